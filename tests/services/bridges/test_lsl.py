"""pylsl at both ends of a rig, confined to loopback."""

import secrets
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.rig import PROJECT, wait_until


@pytest.fixture(autouse=True)
def confined(tmp_path, monkeypatch):
    (path := tmp_path / "lsl_api.cfg").write_text(
        "[ports]\nIPv6 = disable\n"
        "[multicast]\nResolveScope = machine\nMachineAddresses = {127.0.0.1}\n"
        "ListenAddress = 127.0.0.1\n"
        f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {secrets.token_hex(8)}\n"
        "[log]\nlevel = -2\n"
    )
    monkeypatch.setenv("LSLAPICFG", str(path))


def test_samples_and_markers_go_from_pylsl_through_a_rig_and_back(rig):
    peer = rig.spawn(sys.executable, PROJECT / "tests/support/lsl_peer.py", "back.npz")
    recorder, bridge = rig.record(), rig.start("bridge", "--lsl", "--insecure")
    daemon = rig.acquire("lsl:force", "lsl:task", "--wait-for", "record,bridge")
    peer.finishes()
    wait_until(lambda: "has gone" in daemon.err)
    rig.end()
    first, second = recorder.recording().streams.values()
    bridge.finishes(), daemon.finishes()
    back = np.load(rig.folder / "back.npz")
    rig.callback(back.close)
    assert (first.rate, first.channels, first.units) == (100, ["left", "CH2"], ["uV", ""])
    assert_array_equal(np.diff(first.values(), axis=0), [[1, -1]] * (len(first) - 1))
    # Each marker was stamped like a sample, whose number it carries.
    (cue,) = first.events["cue"].samples
    assert abs(first.values()[cue, 0] - back["cued"]) <= 1
    assert first.events["task"].values == ['{"side": "left"}', "x" * 1000]
    (slipped,) = first.events["slipped"].samples
    assert abs(first.values()[0, 0] + slipped - back["slipped"]) <= 1 and "pèse" in first.events
    assert first.events["lsl_jump"].values == [pytest.approx(0.2, abs=0.01)]
    assert second.values()[0, 0] == first.values()[-1, 0] + 1
    assert_array_equal(np.diff(back["samples"], axis=0), [[1, -1]] * (len(back["samples"]) - 1))
    assert back["markers"][0] == "cue"
    assert_allclose(back["marker_stamps"][0], back["cue_stamp"], atol=0.03)
    assert_allclose(back["stamps"][0], back["began"] + back["samples"][0, 0] / 100, atol=0.03)
