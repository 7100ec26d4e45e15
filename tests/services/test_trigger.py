import os
import select

import numpy as np
import pytest

import rigstream
from support.rig import posix_only, wait_until

pytestmark = posix_only
PATIENT = "--max-age", 30  # where freshness is not the point, a busy machine must not matter


class Device:
    """The far end of a serial line."""

    def __init__(self):
        self.far, self.near = os.openpty()
        self.port, self._received = os.ttyname(self.near), b""

    def received(self):
        while select.select([self.far], [], [], 0)[0]:
            self._received += os.read(self.far, 4096)
        return self._received

    def unplug(self):
        if self.far is not None:
            os.close(self.far), os.close(self.near)
            self.far = None


@pytest.fixture
def device():
    device = Device()
    yield device
    device.unplug()


def spaced(samples, least):
    kept = []
    for sample in samples:
        if not kept or sample - kept[-1] >= least:
            kept.append(int(sample))
    return kept


def run_through(rig, device, source, seconds, *options):
    recorder = rig.record()
    trigger = rig.start("trigger", "--port", device.port, *PATIENT, *options)
    rig.acquire(
        source, "--speed", 0, "--seconds", seconds, "--wait-for", "record,trigger"
    ).finishes()
    trigger.finishes()
    return recorder.recording()


def test_an_edge_sends_the_byte_and_is_logged_outside_the_refractory_time(rig, device):
    options = "--event", "ttl_1", "--byte", 10, "--refractory", 0.15, "--arm"
    recording = run_through(rig, device, "sim:ephys:channels=4", 9, *options)
    expected = spaced(rigstream.simulator("sim:ephys").pulses(0, 270_000), 4500)
    assert len(expected) == 28
    assert recording.events["trigger"].samples.tolist() == expected
    assert device.received() == b"\n" * 28
    assert all(
        value["rule"] == "ttl_1" and -0.01 < value["latency"] < 30
        for value in recording.events["trigger"].values
    )


@pytest.mark.parametrize(("flag", "level"), [("--above", 1.62), ("--below", 1.56)])
def test_a_threshold_crossing_fires_on_its_first_sample(rig, device, flag, level):
    options = "--channel", "analog_1", flag, level, "--refractory", 1, "--arm"
    recording = run_through(rig, device, "sim:photometry", 60, *options)
    volts = recording.streams["photometry"].values()[:, 0]
    beyond = volts > level if flag == "--above" else volts < level
    expected = spaced(np.flatnonzero(beyond[1:] & ~beyond[:-1]) + 1, 130)
    assert len(expected) > 5
    assert recording.events["trigger"].samples.tolist() == expected
    assert device.received() == b"\1" * len(expected)


def test_nothing_is_sent_unless_armed(rig, device):
    recording = run_through(rig, device, "sim:photometry", 20, "--event", "digital_1")
    assert device.received() == b""
    assert "trigger" not in recording.events
    assert (
        recording.events["trigger_refused"].samples.tolist()
        == recording.events["digital_1"].samples.tolist()
    )


def live_trigger(rig, device, *options):
    daemon = rig.acquire("sim:photometry")
    options = "--event", "go", "--port", device.port, "--refractory", 0, *options
    return daemon, rig.start("trigger", *options).says("attached")


def test_it_is_armed_and_disarmed_by_command(rig, device):
    live_trigger(rig, device, *PATIENT)
    assert rig.client.command("trigger", "arm") == {"armed": True}
    rig.client.mark("go")
    wait_until(device.received)
    assert rig.client.command("trigger", "disarm") == {"armed": False}
    rig.client.mark("go")
    wait_until(lambda: rig.health("trigger")["refused"] == {"disarmed": 1})
    assert device.received() == b"\1"


def test_a_frozen_trigger_fires_nothing_stale_and_obeys_no_late_command(rig, device):
    _, trigger = live_trigger(rig, device, "--arm")
    with trigger.frozen():
        rig.client.mark("go", wait=True)
        with pytest.raises(rigstream.RigstreamError):
            rig.connect(timeout=0.5).command("trigger", "quit")
    wait_until(lambda: rig.health("trigger").get("refused") == {"stale": 1})
    assert rig.client.command("trigger", "disarm") == {"armed": False}
    assert device.received() == b""


def test_a_silent_daemon_disarms_it_for_good(rig, device):
    daemon, trigger = live_trigger(rig, device, "--arm", *PATIENT)
    with daemon.frozen():
        trigger.says("disarmed because")
    trigger.says("the daemon is back")
    rig.status()
    rig.client.mark("go")
    wait_until(lambda: rig.health("trigger").get("refused") == {"disarmed": 1})
    assert device.received() == b""


def test_an_unplugged_device_is_a_loud_failure_that_stays_on_the_roster(rig, device):
    _, trigger = live_trigger(rig, device, "--arm", *PATIENT)
    device.unplug()
    rig.client.mark("go")
    assert "check its cable" in trigger.finishes(1).err
    wait_until(lambda: rig.member("trigger")["state"] == "failed")
