"""Whom `disarm` takes for a trigger, among members and daemons that know roles or do not."""

import sys

import pytest

from rigstream_protocols.bus.link import Link
from support.rig import wait_until

# As before there were roles, its heartbeats have none, or its status lists none.
WITHOUT_ROLES = """
from rigstream.cli import main
from rigstream_services.acquisition.roster import Member
from rigstream_services.trigger.service import TriggerService
status = Member.status
Member.status = lambda *given: {k: v for k, v in status(*given).items() if k != "role"}
TriggerService.role = None
main()
"""


@pytest.mark.parametrize("daemon", ["with roles", "without"])
def test_disarm_reaches_every_trigger_and_no_script_that_only_says_armed(rig, daemon):
    older, firing = (sys.executable, "-c", WITHOUT_ROLES), ("--event", "digital_1", "--arm")
    rig.spawn(*older, "trigger", *firing, "--name", "older", "--rig", rig.address)
    if daemon == "without":
        rig.spawn(*older, "acquire", "sim:photometry", "--listen", rig.address)
    else:
        rig.acquire("sim:photometry")
    rig.start("trigger", *firing, "--name", "newer")
    for kind in ("service", "client"):  # neither would ever answer a command
        rig.callback((link := Link(rig.address, f"camera {kind}", kind=kind, role="camera")).close)
        link.health = {"armed": True}
    names = "older", "newer", "camera service", "camera client"
    wait_until(lambda: all(rig.health(name).get("armed") for name in names))
    listed = [rig.member(name).get("role") for name in (*names, "test")]
    expected = ["trigger", "trigger", "camera", "camera", "script"]
    assert listed == (expected if daemon == "with roles" else [None] * 5)

    assert sorted(rig.client.disarm()) == ["newer", "older"]
    assert [rig.health(name)["armed"] for name in names] == [False, False, True, True]
