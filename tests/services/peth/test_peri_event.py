"""Histograms and averages against plain loops, however the stream is cut and its events timed."""

import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rigstream import Block, Channel, Event, Gap, StreamInfo
from rigstream_services.peth.analysis import PethAnalysis
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.crossings import Crossings
from rigstream_services.runtime.settings import BadSetting

FIBER = StreamInfo("fiber", 100.0, (Channel("a", "V", 0.5), Channel("b", "V", -2.0)))
SIGNAL = np.random.default_rng(0).integers(20_000, 30_000, (6000, 2)).astype(np.int16)


def probe(rate=30_000.0, unit="uV", scale=1.0):
    channels = [Channel(f"CH{n}", unit, scale) for n in range(3)] + [Channel("ADC", "V", 1, True)]
    return StreamInfo("probe", rate, tuple(channels), kind="extracellular")


def analyse(info, data, events, size=10**6, delay=0, gaps=(), **settings):
    """Each event is given once the stream has come within `-delay` samples of it."""
    analysis = PethAnalysis(info, 0, PethSettings(event="e", **settings))
    waiting, position = sorted(events), 0
    for first, last in [*gaps, (len(data), len(data))]:
        for start in range(position, first, size):
            stop = min(start + size, first)
            while waiting and waiting[0] + delay < stop:
                sample = waiting.pop(0)
                for name, edge in (("e", "rising"), ("e", "falling"), ("other", None)):
                    analysis.take(Event(info, name, sample, edge))
            analysis.take(Block(info, start, data[start:start]))
            analysis.take(Block(info, start, data[start:stop]))
        if last > first:
            analysis.take(Gap(info.name, first, last, last - first))
        position = last
    for sample in waiting:
        analysis.take(Event(info, "e", sample))
    analysis.finish()
    return analysis.result()


@pytest.mark.parametrize("size", [1, 7, 300, 10_000])
@pytest.mark.parametrize("delay", [-500, 0, 2000])
@pytest.mark.parametrize("window", [(-0.5, 1.0), (0.2, 0.4), (-0.9, -0.3)])
def test_the_average_equals_plain_slicing(size, delay, window):
    events = [100, 130, 130, 777, 2500, 5899]
    result = analyse(FIBER, SIGNAL, events, size, delay, window=window)
    lags = np.arange(round(window[0] * 100), round(window[1] * 100) + 1)
    trials = np.array([SIGNAL[event + lags] * [0.5, -2.0] for event in events])
    assert (result["trials"], result["rejected"]) == (6, {})
    assert_allclose(result["lags"], lags / 100)
    for column, plot in enumerate(result["plots"]):
        assert_allclose(plot["mean"], trials.mean(axis=0)[:, column], rtol=1e-13)
        assert_allclose(
            plot["sem"], trials.std(axis=0, ddof=1)[:, column] / math.sqrt(6), rtol=1e-10
        )


@pytest.mark.parametrize("size", [1, 64, 10_000])
def test_every_event_that_is_left_out_is_counted_by_its_reason(size):
    # With samples -10 to +20 around each event, these are the last to fit and the first not to.
    events = [9, 10, 979, 980, 1109, 1110, 5979, 5980]
    result = analyse(FIBER, SIGNAL, events, size, gaps=[(1000, 1100)], window=(-0.1, 0.2))
    assert result["rejected"] == {"before the start": 1, "gap": 2, "unfinished": 1}
    assert_allclose(result["plots"][0]["mean"][10], SIGNAL[[10, 979, 1110, 5979], 0].mean() / 2)


def test_an_event_from_long_ago_is_counted_as_too_late():
    result = analyse(FIBER, SIGNAL, [100], size=50, delay=4000, window=(-0.1, 0.2))
    assert (result["trials"], result["rejected"]) == (0, {"arrived too late": 1})
    assert np.isnan(result["plots"][0]["mean"]).all()


def test_a_nan_costs_one_trial_and_not_the_result():
    data = SIGNAL.astype(np.float32)
    data[[0, 505], 1] = np.nan
    info = StreamInfo("fiber", 100.0, FIBER.channels, "float32")
    result = analyse(info, data, [500, 900], size=70, window=(-0.1, 0.2))
    assert [plot["rejected"] for plot in result["plots"]] == [{}, {"not finite": 1}]
    assert_allclose(result["plots"][1]["mean"], data[890:921, 1] * -2)


@pytest.mark.parametrize("size", [1, 77, 10**6])
@pytest.mark.parametrize(("rate", "delay"), [(30_000, 0), (Fraction(390_625, 16), 9000)])
def test_the_histogram_equals_plain_counting(size, rate, delay):
    random, data = np.random.default_rng(2), np.zeros((24_000, 4), np.int16)
    spikes = [
        (sample + int(random.integers(15)), int(random.integers(4)))
        for sample in range(0, 23_900, 50)
    ]
    for sample, channel in spikes:
        data[sample : sample + 4, channel] = -90, -70, -70, -60
    events = [700, 1400, 9000, 9001, 22_000]
    result = analyse(
        probe(float(rate)),
        data,
        events,
        size,
        delay,
        group=2,
        hold_off=0,
        threshold=50,
        filter=False,
        reference="none",
    )
    expected = np.zeros((2, 70), int)
    for event in events:
        for sample, channel in spikes:
            ms = math.floor(Fraction(1000 * (sample - event)) / rate)
            if -20 <= ms < 50 and channel < 3:
                expected[channel // 2, ms + 20] += 1
    assert [(plot["name"], plot["channels"]) for plot in result["plots"]] == [
        ("Stereotrode 1", [1, 2]),
        ("Stereotrode 2", [3]),
    ]
    assert_array_equal([plot["counts"] for plot in result["plots"]], expected)
    assert_allclose(result["lags"], np.arange(-19.5, 50) / 1000)
    samples_in_bin = np.diff([math.ceil(Fraction(ms, 1000) * rate) for ms in range(-20, 51)])
    assert_allclose(result["plots"][0]["mean"], expected[0] / 5 / (samples_in_bin / float(rate)))


@pytest.mark.parametrize(("unit", "scale"), [("uV", 1.0), ("mV", 1e-3), ("V", 1e-6)])
def test_a_bin_holds_its_left_edge_and_thresholds_are_in_microvolts(unit, scale):
    data = np.zeros((3000, 4), np.int16)
    data[1000 + 150, 0] = data[1000 + 149, 1] = data[1000 - 600, 2] = data[1000 + 1500, 2] = -51
    data[1200, 0] = -49
    result = analyse(
        probe(unit=unit, scale=scale),
        data,
        [1000],
        group=1,
        threshold=50,
        filter=False,
        reference="none",
    )
    assert [result["lags"][plot["counts"] > 0].tolist() for plot in result["plots"]] == [
        [0.0055],
        [0.0045],
        [-0.0195],
    ]


def test_trials_wait_for_the_automatic_threshold_after_the_start_and_after_a_gap():
    data = np.random.default_rng(0).normal(0, 10, (30_000, 4)).astype(np.int16)
    result = analyse(
        probe(),
        data,
        [3599, 3600, 10_000, 14_599, 14_600],
        500,
        gaps=[(10_000, 11_000)],
        hold_off=0,
    )
    assert (result["trials"], result["rejected"]) == (2, {"warm-up": 2, "gap": 1})


@pytest.mark.parametrize(
    ("info", "settings", "cause"),
    [
        (probe(10_000.0), {}, "below 5000 Hz"),
        (probe(), {"bin": 1e-5}, "shorter than one sample"),
        (probe(), {"window": (-900_000, 900_000)}, "over the limit"),
        (probe(unit="counts"), {}, "counts"),
        (FIBER, {"window": (-900_000, 900_000)}, "over the limit"),
    ],
)
def test_settings_that_do_not_suit_the_stream_are_refused(info, settings, cause):
    with pytest.raises(BadSetting, match=cause):
        PethAnalysis(info, 0, PethSettings(event="e", **settings))


@pytest.mark.parametrize("size", [1, 2, 5, 20])
@pytest.mark.parametrize("sign", [1, -1])
def test_crossings_do_not_depend_on_the_blocks(size, sign):
    values = sign * np.array([3, 0, 1, 2, 2, 0, np.nan, 2, 1, 5], float)
    crossings = Crossings(sign * 1.0, upward=sign > 0)
    found = [
        at + row for at in range(0, 10, size) for row in crossings.process(values[at : at + size])
    ]
    assert found == [3, 9]
