"""Several events, the recency-weighted mean, single trials and baselines, against plain loops."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rigstream
from rigstream import Channel, StreamInfo
from support.analysis import Fed

FIBER = StreamInfo("fiber", 100.0, (Channel("a", "V", 0.5), Channel("b", "V", -2.0, True)))
SIGNAL = np.random.default_rng(0).integers(20_000, 30_000, (9000, 2)).astype(np.int16)
SAMPLES = {"cue": range(100, 8800, 170), "lick": [333, 340, 7000]}


@pytest.mark.parametrize("baseline", [None, (-0.5, -0.1)])
@pytest.mark.parametrize(
    ("settings", "share"), [({}, 0.181269247), ({"recency": 1}, 1 - 1 / math.e)]
)
def test_each_event_and_channel_gets_its_own_means_and_trials(baseline, settings, share):
    events = [(name, sample) for name, samples in SAMPLES.items() for sample in samples]
    settings = settings | {"event": [*SAMPLES], "channel": ["b", "a"], "single_trials": 4}
    result = Fed(FIBER, SIGNAL, 77, events, window=(-0.5, 1), baseline=baseline, **settings).result
    assert [(plot["event"], plot["name"]) for plot in result["plots"]] == [
        (event, channel) for event in SAMPLES for channel in "ba"
    ]
    for plot in result["plots"]:
        samples, column = SAMPLES[plot["event"]], "ab".index(plot["name"])
        trials = np.array([SIGNAL[at - 50 : at + 101, column] for at in samples])
        trials = trials * FIBER.scales[column]
        if baseline:
            trials -= trials[:, :41].mean(axis=1, keepdims=True)
        recent = trials[0]
        for trial in trials[1:]:
            recent = (1 - share) * recent + share * trial
        assert plot["trials"] == result["events"][plot["event"]]["trials"] == len(samples)
        assert_allclose(plot["mean"], trials.mean(axis=0), atol=1e-8)
        assert_allclose(plot["sem"], trials.std(axis=0, ddof=1) / math.sqrt(len(trials)))
        assert_allclose(plot["recent_mean"], recent, atol=1e-4)
        assert_allclose(plot["single_trials"], trials[-4:], rtol=1e-6)
        assert_allclose(plot["single_trial_times"], np.array(samples[-4:]) / 100)


def test_the_dff_average_is_the_scene_s_response_and_leaves_out_the_warm_up():
    simulator = rigstream.simulator("sim:photometry:transients=0")
    rewards = simulator.rewards(0, 39_000)
    settings = {"signal": "analog_1", "control": "analog_2", "channel": "analog_1_dff"}
    settings |= {"event": "reward", "window": (-0.5, 1.5), "baseline": (-0.5, 0)}
    events = [("reward", sample) for sample in rewards]
    result = Fed(simulator.info, simulator.samples(0, 39_500), 13, events, **settings).result
    (plot,) = result["plots"]
    early = sum(sample - 65 < 3900 for sample in rewards)
    assert (plot["trials"], plot["rejected"]) == (len(rewards) - early, {"warm-up": early})
    assert plot["mean"].max() == pytest.approx(5, rel=0.04)
    peak = simulator.info.metadata["truth"]["response_peak"]
    assert result["lags"][plot["mean"].argmax()] == pytest.approx(peak + 0.023, abs=0.015)


def test_a_trial_that_clips_or_has_a_change_of_current_is_left_out():
    board = StreamInfo("board", 100.0, (Channel("analog_1"),), metadata={"mode": "2EX_2EM_pulsed"})
    data, events = SIGNAL[:, :1].copy(), [("cue", 500), ("cue", 2000), ("cue", 4000)]
    assert Fed(board, data, 77, events, event="cue").result["warnings"] == []
    data[600:603] = 32_200
    result = Fed(board, data, 77, [*events, ("led_current", 2100)], event="cue").result
    assert (result["trials"], result["rejected"]) == (1, {"saturated": 1, "LED current change": 1})
    assert result["warnings"][0] == "analog_1 was saturated (clipped) for 0.03 s in all"
    assert "different LED currents" in result["warnings"][1]
