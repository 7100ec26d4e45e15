"""Members' roles, and reading a health that any program may have written."""

import pytest

from rigstream_protocols.wire.health import (
    BoardHealth,
    PethHealth,
    RecorderHealth,
    Role,
    TriggerHealth,
    health_texts,
    is_armed,
    plain_health,
    read_health,
    role_of,
)
from support.odd_client import PLAIN


def member(health, kind="service", **others):
    return {"name": "m", "kind": kind, "health": health} | others


@pytest.mark.parametrize(
    ("entry", "role"),
    [
        (member({}, role="trigger"), Role.TRIGGER),
        (member({"armed": True}, role="script"), Role.SCRIPT),
        (member({"trials": 3}, role="sorter"), "sorter"),
        (member({"armed": False}), Role.TRIGGER),
        (member({"armed": True}, "client", role=None), Role.TRIGGER),
        (member({"recording": True, "trials": 1, "armed": "yes"}), Role.TRIGGER),
        (member({"armed": True, "role": "left box", "declared_role": 7}), Role.TRIGGER),
        (member({"recording": False}), Role.RECORDER),
        (member({"trials": 0}), Role.PETH),
        (member({"summary": "here"}, "viewer"), Role.VIEWER),
        (member({"summary": "here"}), None),
    ],
)
def test_a_declared_role_wins_and_otherwise_the_health_decides(entry, role):
    assert role_of(entry) == role
    assert is_armed(entry) == (role == Role.TRIGGER and bool(entry["health"].get("armed")))


def test_a_misleading_health_carries_the_role_past_a_daemon_that_drops_it():
    assert plain_health({"armed": True}, Role.TRIGGER) == {"armed": True}
    assert plain_health({"summary": "x"}, Role.BRIDGE) == {"summary": "x"}
    for health in ({"armed": True}, {"armed": True, "large": list(range(5000))}):
        assert role_of(member(plain_health(health, Role.SCRIPT))) == Role.SCRIPT


def test_another_role_or_no_report_yet_gives_no_health():
    assert read_health(member({}, role="recorder"), RecorderHealth) is None
    assert read_health(member({"recording": "yes"}), RecorderHealth) is None
    assert read_health(member({"recording": True}, role="script"), RecorderHealth) is None
    assert read_health(member({"recording": True}), PethHealth) is None
    assert read_health({"run": "a", "health": {"warning": "slow"}}, BoardHealth) is None


def test_what_an_older_service_leaves_out_is_empty():
    assert read_health(member({"armed": True, "fired": 2, "new": 1}), TriggerHealth) == {
        **dict.fromkeys(("summary", "warning", "outputs", "latency")),
        "armed": True,
        "rules": [],
        "fired": 2,
        "sham": 0,
        "refused": {},
    }


@pytest.mark.parametrize("value", PLAIN, ids=repr)
def test_a_value_of_the_wrong_type_is_left_out_and_named(value):
    entry = member({"recording": True, "warning": "low", "seconds": value})
    health, is_number = read_health(entry, RecorderHealth), type(value) in (int, float)
    assert health["seconds"] == (value if is_number else None)
    named = "" if is_number or value is None else "; its health has an unusable 'seconds'"
    assert health["warning"] == health_texts(entry)["warning"] == "low" + named
    assert health_texts(entry | {"kind": "client"})["warning"] == "low"
