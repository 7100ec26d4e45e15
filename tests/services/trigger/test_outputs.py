"""Each output against a fake device, and the board against its real firmware."""

import time

import numpy as np
import pytest

import rigstream
from support import devices
from support.rig import posix_only, refusal, wait_until

pytestmark = posix_only
FAKES = {
    "pulsepal": (devices.PulsePal, "pulsepal:{}:channel=2,volts=3.3", 2),
    "firmata": (devices.Arduino, "firmata:{}:pin=15", 15),
    "openephys": (devices.NetworkEvents, "openephys:127.0.0.1:{}:line=5", 5),
    "openephys 0.5": (
        lambda: devices.NetworkEvents(("channel", "on"), 8),
        "openephys:localhost:{}:line=5",
        5,
    ),
}


class Bench:
    def __init__(self, rig, kind):
        make, output, self.line = FAKES[kind]
        self.rig, self.fake = rig, rig.enter_context(make())
        self.output = output.format(self.fake.port)

    def start(self, *options):
        self.daemon = self.rig.acquire("sim:photometry")
        usual = "--output", self.output, "--max-age", 30, "--refractory", 0, "--arm"
        self.trigger = self.rig.start("trigger", *usual, *options).says("attached")
        self.rig.health("trigger")
        wait_until(lambda: self.rig.health("trigger"))
        self.rig.runs_for(0.3)
        assert self.fake.edges == [], "connecting must emit nothing"

    def fire(self, **which):
        return self.rig.client.command("trigger", "fire", **which)

    @property
    def is_high(self):
        return self.fake.levels.get(self.line)


@pytest.mark.parametrize("kind", FAKES)
def test_a_train_comes_out_as_it_was_asked_for(rig, kind):
    bench = Bench(rig, kind)
    bench.start("--manual", "--pulse", 0.03, "--period", 0.15, "--count", 4)
    asked = time.monotonic()
    assert bench.fire()["outcome"] == "fired"
    wait_until(lambda: len(bench.fake.pulses(bench.line)) == 4)
    rig.runs_for(0.3)
    bench.trigger.interrupt().finishes()
    onsets, lengths = np.transpose(bench.fake.pulses(bench.line))
    assert len(bench.fake.edges) == 8
    assert (onsets + lengths - asked >= 0.03 + 0.15 * np.arange(4)).all()
    if kind == "pulsepal":  # it keeps its own time, so that can be checked exactly
        assert np.allclose([*lengths, *np.diff(onsets)], [0.03] * 4 + [0.15] * 3, atol=1e-6)
        assert (bench.fake.programmed[2], bench.fake.volts) == (set(range(1, 18)), {3.3})
        assert bench.fake.parameters[2][12] == 0
        wait_until(lambda: not bench.fake.connected)


@pytest.mark.parametrize(
    ("kind", "ending"),
    [("pulsepal", "disarm"), ("pulsepal", "silence"), ("firmata", "stop"), ("openephys", "disarm")],
)
def test_a_long_pulse_is_ended(rig, kind, ending):
    bench = Bench(rig, kind)
    bench.start("--manual", "--pulse", 900, "--max-pulse", 900, "--max-duty", 1)
    bench.fire()
    wait_until(lambda: bench.is_high)
    with pytest.raises(rigstream.Refused, match="busy"):
        bench.fire()
    {"disarm": rig.client.disarm, "stop": bench.trigger.interrupt, "silence": bench.daemon.kill}[
        ending
    ]()
    wait_until(lambda: not bench.is_high)
    bench.trigger.interrupt().finishes() if ending != "stop" else bench.trigger.finishes()
    assert len(bench.fake.edges) == 2


def test_a_pulse_pal_that_was_left_with_a_waiting_train_is_stopped_without_starting_it(rig):
    fake = devices.PulsePal()
    fake.parameters[1] |= {11: 10_000_000}  # long delayed, so that any output would be our doing
    fake.trigger(1), fake.trigger(1)
    fake.parameters[1] |= {11: 0}
    rig.enter_context(fake)
    rig.start("trigger", "--manual", "--output", f"pulsepal:{fake.port}").says("waiting for a rig")
    assert (fake.edges, fake.remembered) == ([], set())


def test_firing_as_fast_as_allowed_never_triggers_a_pulse_pal_during_a_train(rig):
    bench = Bench(rig, "pulsepal")
    bench.start("--event", "go", "--pulse", 0.2, "--max-duty", 1)
    for _ in range(20):
        rig.client.mark("go", wait=True)
    wait_until(
        lambda: (
            sum(rig.health("trigger")["refused"].values()) + rig.health("trigger")["fired"] == 20
        )
    )
    wait_until(lambda: len(bench.fake.pulses(2)) == rig.health("trigger")["fired"] < 20)


def test_two_pins_of_one_port_do_not_disturb_each_other_and_a_reset_ends_it_all(rig):
    bench = Bench(rig, "firmata")
    rules = (
        "--rule=name=long manual pulse=900",
        f"--rule=name=short manual output=firmata:{bench.fake.port}:pin=8",
    )
    bench.start(*rules, "--max-pulse", 900, "--max-duty", 1)
    bench.fire(rule="long"), bench.fire(rule="short")
    wait_until(lambda: bench.fake.pulses(8))
    assert bench.is_high
    bench.fake.reset()
    assert "was reset" in bench.trigger.finishes(1).err


def test_a_train_that_a_freeze_held_up_is_not_carried_on(rig):
    bench = Bench(rig, "firmata")
    bench.start("--manual", "--count", 100, "--period", 0.3, "--max-age", 1)
    bench.fire()
    wait_until(lambda: bench.fake.edges)
    with bench.trigger.frozen():
        began = time.monotonic()
        wait_until(lambda: time.monotonic() > began + 1.5, "the train to fall behind")
        onsets = sum(level for _, _, level in bench.fake.edges)
    assert "held up" in bench.trigger.finishes(1).err
    wait_until(lambda: not bench.is_high)
    assert len(bench.fake.pulses(15)) == onsets


def test_a_ttl_that_open_ephys_drops_is_an_error_and_is_recorded(rig):
    bench, recorder = Bench(rig, "openephys 0.5"), rig.record()
    assert "InvalidChannel" in refusal("trigger", "--manual", "--output", bench.output[:-1] + "9")
    bench.start("--event", "go")
    bench.fake.acquiring = False
    recorder.says("attached")
    rig.client.mark("go")
    assert "not acquiring" in bench.trigger.finishes(1).err
    rig.end()
    assert "not acquiring" in recorder.recording().events["trigger_failed"].values[0]["error"]


@pytest.mark.parametrize("kind", ["firmata", "openephys"])
def test_a_line_that_a_crash_left_high_goes_low_on_connecting(rig, kind):
    bench = Bench(rig, kind)
    bench.fake.set(bench.line, 1)
    rig.start("trigger", "--manual", "--output", bench.output)
    wait_until(lambda: not bench.is_high)


def test_disarming_reaches_a_trigger_that_is_still_starting(rig):
    fake = rig.enter_context(devices.Arduino(boot=3))
    rig.acquire("sim:photometry")
    rig.status()
    rig.start("trigger", "--every", 0.1, "--output", f"firmata:{fake.port}:pin=7", "--arm")
    wait_until(lambda: fake.is_opened)
    rig.client.disarm()
    wait_until(lambda: rig.health("trigger").get("refused", {}).get("disarmed"))
    assert fake.edges == []


def test_a_function_that_hangs_does_not_keep_a_pulse_going(rig):
    (rig.folder / "mine.py").write_text(
        "import os\ndef rule(_):\n    while os.path.exists('hang'): pass"
    )
    bench = Bench(rig, "firmata")
    bench.start("--function", "mine.py:rule", "--pulse", 900, "--max-pulse", 900, "--max-duty", 1)
    bench.fire()
    wait_until(lambda: bench.is_high)
    (rig.folder / "hang").touch()
    wait_until(lambda: not bench.is_high and not rig.health("trigger")["armed"])


def test_the_boards_pin_gives_the_train_and_is_ended_by_disarming(rig):
    recorder = rig.record()
    rig.acquire("board:virtual", "--outputs", "Y9", "--wait-for", "record")
    rules = "--rule=name=few manual count=3", "--rule=name=many manual count=5000"
    options = "--output", "board:y9", "--pulse", 0.02, "--period", 0.1, "--max-age", 30, "--arm"
    rig.start("trigger", *rules, *options).says("attached")
    rig.runs_for(0.3)
    rig.client.command("trigger", "fire", rule="few")
    rig.runs_for(1)
    rig.client.command("trigger", "fire", rule="many")
    rig.runs_for(0.3)
    rig.client.command("trigger", "disarm")
    rig.runs_for(0.1)
    stopped = rig.seconds()
    rig.runs_for(0.5)
    rig.end()
    events = recorder.recording().events
    pulses, (second,) = events["pulse_Y9"], events["trigger_many"].onsets
    assert np.count_nonzero(pulses.onsets < second - 0.02) == 3 < len(pulses)
    assert np.allclose(np.diff(pulses.onsets[:3]), 0.1, atol=0.01)
    assert pulses.offsets[-1] < stopped


def test_a_pin_that_the_board_does_not_have_is_refused(rig):
    rig.acquire("board:virtual")
    assert (
        "--outputs y9" in rig.start("trigger", "--manual", "--output", "board:Y9").finishes(2).err
    )


def test_devices_that_are_not_what_was_said_are_refused():
    with devices.PulsePal(firmware=5) as old, devices.Serial() as mute:
        assert "Pulse Pal 1" in refusal("trigger", "--manual", "--output", f"pulsepal:{old.port}")
        assert "no Pulse Pal" in refusal("trigger", "--manual", "--output", f"pulsepal:{mute.port}")
