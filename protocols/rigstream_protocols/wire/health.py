"""What each kind of member and stream reports about itself, and how to tell which kind it is."""

import contextlib
from collections.abc import Mapping
from enum import StrEnum
from typing import Any, Literal, NotRequired, TypedDict, TypeVar, cast, get_origin

from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.fields import Fields, key_types, plain_value
from rigstream_protocols.wire.status import MemberStatus, StreamStatus
from rigstream_protocols.wire.typecheck import fits


class Role(StrEnum):
    """What a member does on the rig. Members may also declare roles that are not listed here."""

    TRIGGER = "trigger"
    RECORDER = "recorder"
    PETH = "peth"
    BRIDGE = "bridge"
    VIEWER = "viewer"
    SCRIPT = "script"


class Health(TypedDict):
    """The two lines that are shown to people. A bridge reports nothing else."""

    summary: str | None
    warning: str | None


class RecorderHealth(Health):
    """A recorder's health. The counts and `seconds` are of what has been synced to the disk."""

    # "blocked": a recording has begun, but nothing is written. Older recorders give no state,
    # and know no `fallback` command.
    state: Literal["standby", "recording", "blocked"] | None
    recording: bool  # also while blocked, or a bridge would stop Open Ephys's recording too
    alarm: str | None  # data is in danger, or not where it should be; `warning` begins with it
    path: str | None
    first_path: str | None  # stays the same if the recording has to move
    out: str | None
    fallback: str | None
    subject: str | None
    seconds: float | None
    duration: float | None
    samples: NotRequired[int]
    events: NotRequired[int]
    gaps: NotRequired[int]
    queued_bytes: int
    free_bytes: float | None
    seconds_left: float | None


class PethHealth(Health):
    """A `peth`'s health. The counts are of its first event."""

    trials: int
    rejected: dict[str, int]  # by reason


class OutputClaim(TypedDict):
    """The outputs that a trigger owns or wants."""

    token: str  # random; of two triggers that want one output at once, the lower gets it
    owned: bool  # False while it only wants them
    ids: list[str]


class TriggerHealth(Health):
    """A trigger's health."""

    outputs: OutputClaim | None  # older triggers claim none
    armed: bool
    rules: list[str]
    fired: int
    sham: int
    refused: dict[str, int]  # by reason
    latency: dict[str, float] | None  # seconds, by percentile: p50, p95, p99 and max


class BoardHealth(Health):
    """The health of a photometry board's stream."""

    led_current: list[float]  # mA
    clipping: list[str]  # the signals' names


class SourceHealth(TypedDict, total=False):
    """What any other source may report about its stream."""

    summary: str | None
    warning: str | None


H = TypeVar("H", bound=Health)

# Each role's health, and the key that only it has, by which a member that declares no role is
# known. The trigger comes first, so that no other key can hide one from `disarm`.
_HEALTHS: dict[str, tuple[type, str]] = {
    Role.TRIGGER: (TriggerHealth, "armed"),
    Role.RECORDER: (RecorderHealth, "recording"),
    Role.PETH: (PethHealth, "trials"),
}
# Older daemons drop a heartbeat's `role`, but pass its health on.
_ROLE_IN_HEALTH = "declared_role"


def role_of(member: MemberStatus) -> str | None:
    """The role that a member declares or, if it declares none, the one that its health shows."""
    health = member["health"]
    declared = member.get("role") or health.get(_ROLE_IN_HEALTH)
    if declared and isinstance(declared, str):
        return declared
    return _apparent_role(health) or (Role.VIEWER if member["kind"] == "viewer" else None)


def _apparent_role(health: Mapping[str, object]) -> str | None:
    return next((role for role, (_, key) in _HEALTHS.items() if key in health), None)


def is_armed(member: MemberStatus) -> bool:
    """Whether a member is a trigger that says it is armed, however odd the rest of its health."""
    return role_of(member) == Role.TRIGGER and bool(member["health"].get("armed"))


def read_health(entry: MemberStatus | StreamStatus, kind: type[H]) -> H | None:
    """The health of a member or a stream as a `kind`, such as `RecorderHealth`.

    Returns None if the entry has another role, or has not reported yet. Otherwise every key of
    `kind` is present: one that is absent or of the wrong type is None, zero or empty. Only a
    member whose own `kind` is "service" can be commanded, whatever its role.
    """
    health, (own, key) = entry["health"], _health_type(entry)
    types = key_types(own)
    if kind is not own or not fits(health.get(key), types[key]):
        return None
    usable = {k: health[k] if fits(health.get(k, ...), t) else _empty(t) for k, t in types.items()}
    return cast(H, usable | health_texts(entry))


def health_texts(entry: MemberStatus | StreamStatus) -> Health:
    """The summary and the warning of any member or stream.

    A service's warning also names the first key of its health that is of the wrong type.
    """
    health = entry["health"]
    summary, warning = (str(health.get(key) or "") for key in ("summary", "warning"))
    if entry.get("kind") == "service":
        types = key_types(_health_type(entry)[0])
        checked = (key for key in types if key not in key_types(Health))
        odd = (k for k in checked if health.get(k) is not None and not fits(health[k], types[k]))
        if (key := next(odd, None)) is not None:
            warning = "; ".join(filter(None, (warning, f"its health has an unusable '{key}'")))
    return Health(summary=summary or None, warning=warning or None)


def _health_type(entry: MemberStatus | StreamStatus) -> tuple[type, str]:
    if "run" in entry:
        return BoardHealth, "led_current"
    return _HEALTHS.get(role_of(entry) or "", (Health, "summary"))


def _empty(hint: Any) -> object:
    return None if fits(None, hint) else (get_origin(hint) or hint)()


def plain_health(health: Mapping[str, object], role: str | None = None) -> Fields:
    """A member's health as a heartbeat can carry it: whole, or else the first entries that fit."""
    if role and _apparent_role(health) not in (None, role):
        health = {_ROLE_IN_HEALTH: role, **health}
    try:
        return dict(plain_value(dict(health), "its health"))
    except Malformed as error:
        kept = {"warning": str(error)[:300]}
    for key, value in health.items():
        if value is not None or key not in kept:
            with contextlib.suppress(Malformed):
                kept = plain_value(kept | {key: value[:300] if isinstance(value, str) else value})
    return kept
