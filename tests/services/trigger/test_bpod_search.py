"""The byte 222 on Bpod's app port, which its software asks for to find that port."""

import os

import pytest

from support import devices
from support.rig import posix_only


@posix_only
@pytest.mark.parametrize(
    ("option", "name"), [("", "bpod_search"), (":softcode_222=true", "softcode_222")]
)
def test_it_is_no_soft_code_unless_the_user_says_so(rig, option, name):
    port = rig.enter_context(devices.Serial())
    daemon = rig.acquire("sim:photometry", f"bpod:{port.port}{option}")
    rig.runs_for(0.3)
    with rig.client.subscribe(kinds="events") as events:
        os.write(port.far, b"\xde\x05")
        names = []
        while "softcode_5" not in names:
            if getattr(event := events.get(60), "origin", None) == "bpod":
                names.append(event.name)
    assert names == [name, "softcode_5"]
    assert ("start Bpod first" in daemon.interrupt().finishes().err) == (not option)
