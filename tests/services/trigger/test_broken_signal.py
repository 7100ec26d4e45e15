"""No rule fires on a flat, saturated or non-finite stretch or on its edges, and each recovers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rigstream
from support.broken import FAULTS, noise, probe, splice, spliced, splices, stream_of
from support.rules import decided, fired

FUNCTION = """
import numpy as np

class Jump:
    def __init__(self, info):
        self.last = None

    def __call__(self, block):
        values = block.data.astype(float)
        steps = np.diff(values, axis=0, prepend=values[:1] if self.last is None else self.last)
        self.last = values[-1:]
        return ~(np.abs(steps) < 600).all(axis=1)
"""
# Each is a stream's rate, its channels, its seconds, and a rule that its noise does not meet.
QUIET = {
    "above": (130, 2, 12, {"channel": "1", "above": 15_400}),
    "below": (1000, 2, 3, {"channel": "1", "below": 14_600}),
    "dff": (130, 2, 25, {"channel": "1", "control": "2", "measure": "dff", "above": 1.5}),
    "dff below": (130, 2, 25, {"channel": "1", "control": "2", "measure": "dff", "below": -1.5}),
    "zscore": (130, 2, 25, {"channel": "1", "control": "2", "measure": "zscore", "above": 7}),
    "band": (1500, 2, 6, {"channel": "1", "band": (150, 250), "above": 7, "warm_up": 2}),
    "band raw": (1500, 2, 3, {"channel": "1,2", "band": (150, 250), "above": 60, "measure": "raw"}),
    "band below": (1500, 2, 3, {"channel": "1", "band": (100, 400), "below": 4, "measure": "raw"}),
    "phase": (500, 2, 6, {"channel": "1", "phase": 0, "above": 60}),
    "function": (130, 2, 12, {}),
    "spike": (30_000, 4, 0.6, {"channel": "1-4", "spikes": 1, "noise_factor": 7}),
    "spike fixed": (30_000, 12, 0.6, {"channel": "1-4", "spikes": 1, "threshold": 45}),
    "spike median": (30_000, 12, 0.6, {"channel": "1-4", "spikes": 1, "noise_factor": 7}),
    "spike mean": (
        30_000,
        12,
        0.6,
        {"channel": "1", "spikes": 1, "noise_factor": 7, "reference": "mean"},
    ),
}


@pytest.fixture(scope="module")
def function(tmp_path_factory):
    (path := tmp_path_factory.mktemp("rule") / "jump.py").write_text(FUNCTION)
    return f"{path}:Jump"


@pytest.mark.parametrize("name", QUIET)
@settings(max_examples=20)
@given(st.data(), st.sampled_from(["int16", "float32"]), st.sampled_from([13, 30, 10**6]))
def test_no_splice_into_noise_causes_a_stimulus(name, function, drawn, dtype, size):
    rate, channels, seconds, rule = QUIET[name]
    rule = rule | {"warm_up": 6} if "control" in rule else rule or {"function": function}
    if rate == 30_000:
        info, shortest = probe(channels, dtype), 60
        data = noise(info, seconds, offsets=1500)
    else:
        info, shortest = stream_of(channels, rate, dtype, scale=1), max(rate // 40, 13)
        data = noise(info, seconds, level=15_000)
    # In its first samples, noise that turns flat cannot be told from a clean step.
    faults = drawn.draw(splices(40, len(data) * 3 // 4, shortest, len(data) // 4, channels))
    assert decided(info, spliced(data, faults)[0], size=size, **rule) == []


@pytest.mark.parametrize("rule", [{"event": "cue"}, {"every": 0.5}, {"manual": True}])
@settings(max_examples=10)
@given(splices(0, 2000, 30, 1000, 2))
def test_rules_that_do_not_look_at_the_signal_decide_as_on_a_sound_one(rule, faults):
    data = noise(info := stream_of(2, 1000), 3)
    cues = [("cue", at) for at in range(250, 3000, 500)]
    sound = decided(info, data, cues, 50, **rule)
    assert len(fired(sound)) == {"event": 6, "every": 5, "manual": 0}[next(iter(rule))]
    assert decided(info, spliced(data, faults)[0], cues, 50, **rule) == sound


@pytest.mark.parametrize("fault", ["zeros", "top"])
def test_seconds_of_bad_signal_leave_a_spike_rule_as_it_was(fault):
    data = noise(info := probe(32), 12)
    splice(data, 60_000, 210_000, fault)
    for at in (210_900, 211_000, 211_100):  # 30 ms after it
        data[at : at + 4, 0] -= np.array([300, 700, 700, 300], np.int16)
    (sample,) = fired(decided(info, data, size=3000, channel="1-4", spikes=3, window=0.05))
    assert 211_100 <= sample < 211_104


def test_a_flat_stretch_that_follows_infinity_is_found_as_quickly_as_any():
    data = noise(info := stream_of(1, 130, scale=1), 3, level=15_000)
    data[100:200], data[200:213] = np.inf, 0
    assert decided(info, data, size=30, channel="1", above=10_000) == []


def test_one_tetrode_of_noise_fires_nothing_by_default():
    data = noise(info := probe(4), 20)
    assert decided(info, data, size=30_000, channel="1-4", spikes=3, window=0.05) == []


def test_a_dead_wire_does_not_stop_a_rule_on_its_tetrode():
    data = noise(info := probe(4), 1)
    data[9000:, 2] = 32767
    data[20_000:20_004, 0] -= np.array([300, 700, 700, 300], np.int16)
    assert fired(decided(info, data, size=30, channel="1-4", spikes=1)) == [20_001]


def test_a_probe_whose_reference_has_gone_with_its_channels_fires_nothing():
    data = noise(info := probe(16), 2)
    data += noise(probe(1), 2, seed=1, sd=400)  # common to all, which the reference takes off
    splice(data, 30_000, 45_000, "top", slice(1, None))
    assert decided(info, data, size=300, channel="1", spikes=1, noise_factor=7) == []


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("seconds", [3, 40])
def test_a_zscore_rule_catches_what_follows_within_its_recovery_time(fault, seconds):
    source = rigstream.simulator("sim:photometry:transients=0")
    info = stream_of(2, 130, scale=source.info.scales[0], unit="V")
    data, back = source.samples(0, 24_000).astype(np.float32), 130 * (70 + seconds)
    splice(data, 130 * 70, back, fault)
    rule = {"channel": "1", "control": "2", "measure": "zscore", "above": 1.5, "refractory": 1}
    samples = np.array(fired(decided(info, data, size=13, **rule)))
    rewards = np.array(source.rewards(back + 130 * (2.2 if seconds > 10 else 0.2), 24_000))[:16]
    since = samples[:, None] - np.array(source.rewards(0, 24_000))
    assert ((since > 0) & (since < 130)).any(axis=1).all()
    assert not ((samples >= 130 * 70) & (samples < back)).any()
    assert [((samples > at) & (samples < at + 130)).sum() for at in rewards] == [1] * 16


@pytest.mark.parametrize(("first", "last", "blind"), [(70, 110, 2.2), (0, 20, 30), (70, 150, 30)])
def test_a_dark_fibre_causes_no_stimulus_though_it_is_not_flat(first, last, blind):
    source = rigstream.simulator("sim:photometry:transients=0")
    data = source.samples(0, 33_000).copy()
    data[130 * first : 130 * last] = noise(source.info, last - first, level=40, sd=8)
    rule = {"channel": "1", "control": "2", "measure": "zscore", "above": 1.5, "refractory": 1}
    samples = np.array(fired(decided(source.info, data, size=130, **rule)))
    since = samples[:, None] - np.array(source.rewards(0, len(data)))
    assert ((since > 0) & (since < 130)).any(axis=1).all()
    rewards = source.rewards(130 * (last + blind), len(data))[:16]
    assert [((samples > at) & (samples < at + 130)).sum() for at in rewards] == [1] * 16


def test_a_band_rule_keeps_its_baseline():
    data = noise(info := stream_of(1, 1500, "int16"), 60, level=2000)
    splice(data, 15_000, 75_000, "zeros")
    for at in range(75_150, 90_000, 1500):  # the first is 0.1 s after it
        data[at : at + 90, 0] += (150 * np.sin(np.arange(90) * 2 * np.pi * 200 / 1500)).astype(
            np.int16
        )
    samples = fired(decided(info, data, size=150, channel="1", band=(150, 250), above=6))
    assert [(each - 75_150) // 100 for each in samples] == [*range(0, 150, 15)]


def test_a_stimulus_that_waits_is_cancelled_when_its_signal_breaks():
    data = noise(info := stream_of(1, 1000, "int16", scale=1), 3)
    data[500:520] += 1000
    data[1500:1520] += 1000
    data[1600:1700] = 32767
    outcomes = [each[1:] for each in decided(info, data, size=9, channel="1", above=600, delay=0.5)]
    assert outcomes == [(1000, "fired"), (2000, "saturated")]


def test_a_channel_of_clean_steps_fires_as_ever():
    data = np.zeros((3000, 1), np.float32)
    data[500:900] = data[1500] = data[2000:2002] = 5
    assert fired(decided(stream_of(1, 1000, scale=1), data, size=7, channel="1", above=1)) == [
        500,
        1500,
        2000,
    ]


def test_the_check_can_be_turned_off_for_a_speed_but_not_for_infinity():
    speed = np.abs(noise(info := stream_of(1, 50, scale=1), 20, level=10, sd=1))
    speed[200:400], speed[600:700], speed[650] = 0, 0, np.inf
    assert fired(decided(info, speed, channel="1", above=2)) == []
    assert fired(decided(info, speed, channel="1", above=2, quality_check=False)) == [400, 700]
