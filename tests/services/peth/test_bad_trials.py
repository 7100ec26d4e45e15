"""Trials that touch flat, saturated or non-finite signal, in histograms and in averages."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from support.analysis import Fed
from support.broken import noise, probe, splice, stream_of

SOURCE = rigstream.simulator("sim:ephys:channels=16")
DATA = SOURCE.samples(0, 300_000)
PULSES = [(e.name, e.sample, e.edge) for e in SOURCE.events(0, len(DATA))]
ONSETS = np.array([sample for _, sample, edge in PULSES if edge == "rising"])


def histograms(data, size=3000, events=PULSES, **settings):
    return Fed(SOURCE.info, data, size, events, event="ttl_1", **settings).result


@pytest.fixture(scope="module")
def sound():
    return histograms(DATA)


def touching(start, stop):
    """The pulses whose windows reach into these samples, or into the 20 ms after them."""
    return (start < ONSETS + 1500) & (stop + 600 > ONSETS - 600)


@pytest.mark.parametrize(("fault", "reason"), [("zeros", "flat"), ("top", "saturated")])
def test_seconds_of_bad_signal_cost_their_trials_and_add_no_spikes(fault, reason):
    splice(data := noise(info := probe(32), 12), 60_000, 210_000, fault)
    events = [("e", at) for at in range(6000, 350_000, 3000)]
    result = Fed(info, data, 3000, events, event="e").result
    assert (result["trials"], result["rejected"]) == (len(events) - 51, {reason: 51})
    assert sum(plot["counts"].sum() for plot in result["plots"]) < 6
    assert result["warnings"][0].startswith(f"all 32 channels were {reason}")


def test_the_thresholds_that_a_verdict_needs_outlast_the_stream(sound):
    assert all((plot["thresholds"] < -20).all() for plot in sound["plots"])


def test_one_tetrode_of_noise_gives_no_spikes_by_default():
    events = [("e", at) for at in range(6000, 590_000, 3000)]
    result = Fed(info := probe(4), noise(info, 20), 3000, events, event="e").result
    assert result["plots"][0]["counts"].sum() <= 2  # 5 SD allow one in 20 s
    assert result["detection"]["reference"] == result["settings"]["reference"] == "none"


def test_a_bad_wire_costs_only_its_own_group_and_its_rate_stays_right(sound):
    tagged = next(n for n, plot in enumerate(sound["plots"]) if plot["verdict"] == "tagged")
    first, last = ONSETS[20] - 300, ONSETS[35] + 100
    splice(data := DATA.copy(), first, last, "top", 4 * tagged)
    result, lost = histograms(data), touching(first, last)
    kept = [each for each in PULSES if each[2] == "falling" or each[1] not in ONSETS[lost]]
    own, wanted = result["plots"][tagged], histograms(DATA, events=kept)["plots"][tagged]
    assert own["rejected"] == sound["rejected"] | {"saturated": lost.sum()}
    assert own["trials"] == own["evidence"]["trials"] == wanted["trials"]
    assert own["mean"].max() == pytest.approx(wanted["mean"].max(), rel=0.05)
    assert len(own["raster"]["lags"]) == own["counts"].sum()
    assert [plot["verdict"] for plot in result["plots"]] == [p["verdict"] for p in sound["plots"]]
    assert result["trials"] == result["plots"][tagged - 1]["trials"] == sound["trials"]
    np.testing.assert_equal(histograms(data, 37_777), result)


def test_a_dead_wire_is_like_a_disabled_one_and_a_dead_tetrode_has_no_trials(sound):
    splice(data := DATA.copy(), 0, len(DATA), "zeros", [0, 12, 13, 14, 15])
    result, wanted = histograms(data), histograms(DATA, disabled="1, 13-16")
    for own, other in zip(result["plots"], wanted["plots"], strict=False):
        assert (own["trials"], own["verdict"]) == (sound["trials"], other["verdict"])
        assert_array_equal(own["counts"], other["counts"])
    dead = result["plots"][3]
    assert (dead["trials"], dead["rejected"]["flat"]) == (0, sound["trials"])
    assert dead["verdict"] == "undecided" and np.isnan(dead["mean"]).all()


def test_a_sound_group_loses_the_trials_in_which_its_reference_is_gone(sound):
    first, last = ONSETS[20] - 300, ONSETS[25]
    splice(data := DATA.copy(), first, last, "zeros", slice(4, None))
    assert histograms(data)["plots"][0]["rejected"]["flat"] == touching(first, last).sum()
    assert histograms(data, reference="none")["plots"][0]["trials"] == sound["trials"]


def test_a_light_that_saturates_can_be_blanked_with_the_check_off(sound):
    data = DATA.copy()
    data[ONSETS] = 32767
    assert histograms(data)["rejected"]["saturated"] == sound["trials"]
    unchecked = histograms(data, quality_check=False, blank=(-0.0002, 0.002))
    assert unchecked["trials"] == sound["trials"]


@pytest.mark.parametrize(
    ("fault", "reason"), [("zeros", "flat"), ("top", "saturated"), ("inf", "not finite")]
)
def test_each_channel_of_an_average_loses_its_own_trials(fault, reason):
    data = noise(info := stream_of(2, 100, scale=1), 60, level=15_000)
    splice(data, 2000, 3000, fault, 0)
    samples = np.arange(200, 5800, 150)
    events, good = [("e", at) for at in samples], (samples + 100 < 2000) | (samples - 50 > 3001)
    result = Fed(info, data, 7, events, event="e", window=(-0.5, 1), single_trials=100).result
    for plot, own, column in zip(result["plots"], (samples[good], samples), data.T, strict=True):
        trials = np.array([column[at - 50 : at + 101] for at in own], float)
        assert plot["trials"] == len(own)
        assert_allclose(plot["mean"], trials.mean(axis=0))
        assert_allclose(plot["sem"], trials.std(axis=0, ddof=1) / np.sqrt(len(own)))
        assert_allclose(plot["single_trials"], trials)
        assert np.isfinite(plot["recent_mean"]).all()
    assert result["rejected"] == {reason: (~good).sum()}


def test_dff_learns_nothing_from_a_bad_stretch_and_its_trials_say_why():
    source = rigstream.simulator("sim:photometry")
    data, rewards = source.samples(0, 26_000).copy(), source.rewards(4200, 25_000)
    how = {"signal": "analog_1", "control": "analog_2", "event": "e", "window": (-0.5, 1.5)}
    events = [("e", at) for at in rewards]
    wanted = Fed(source.info, data, 13, events, [(10_000, 10_653)], **how)
    splice(data, 10_000, 10_650, "zeros", 1)
    fed = Fed(source.info, data, 13, events, **how)
    assert_array_equal(fed["analog_1_zscore"][:25_900], wanted["analog_1_zscore"][:25_900])
    lost = sum(10_000 - 195 <= at < 10_653 + 65 for at in rewards)
    assert [plot["rejected"].get("flat") for plot in fed.result["plots"]] == [None, *[lost] * 3]


def test_a_control_that_comes_alive_starts_the_fit_anew():
    source = rigstream.simulator("sim:photometry")
    splice(data := source.samples(0, 20_000).copy(), 0, 6500, "zeros", 1)
    dff = Fed(source.info, data, 130, signal="analog_1", control="analog_2")["analog_1_dff"]
    assert np.isnan(dff[6500:10_400]).all() and np.isfinite(dff[[6000, 10_500]]).all()
    assert np.nanmax(np.abs(dff)) < 12


def test_a_control_that_is_dead_throughout_costs_dff_no_trial():
    source = rigstream.simulator("sim:photometry")
    splice(data := source.samples(0, 9000).copy(), 0, 9000, "zeros", 1)
    how = {"signal": "analog_1", "control": "analog_2", "event": "e"}
    result = Fed(source.info, data, 130, [("e", 5000), ("e", 7000)], **how).result
    assert [plot["trials"] for plot in result["plots"]] == [2, 0, 2, 2]


def test_a_saturated_detector_gives_no_amplitudes():
    info = replace(stream_of(1, 5000, "int16", scale=1), kind="photometry")
    light = 8000 + 4000 * np.sin(2 * np.pi * 211 * np.arange(20_000) / 5000)
    data = noise(info, 4, sd=5) + light[:, None].astype(np.int16)
    data[10_000:10_500] = 32767
    fed = Fed(
        info, data, 333, [("e", 5000), ("e", 10_200)], carrier="211", event="e", window=(-0.1, 0.1)
    )
    assert_allclose(fed["CH1_211"][np.isfinite(fed["CH1_211"])], 4000, rtol=0.01)
    assert (fed.result["trials"], fed.result["rejected"]) == (1, {"saturated": 1})
