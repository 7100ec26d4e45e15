"""Lock-in demodulation against light whose modulation is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from photometry import overlap_noise
from rigstream import Channel, StreamInfo
from rigstream_services.processing.photometry.lock_in import LockIn
from rigstream_services.runtime.settings import BadSetting
from support.analysis import Fed

RATE, STEP = 10_000.0, 50
RIG = StreamInfo(
    "rig", RATE, tuple(Channel(n, "V") for n in ("light", "blue", "violet")), "float32"
)
KNOWN = {"carrier": ["211", "531"], "detector": "light"}
RECORDED = {"carrier": ["blue", "violet"]}


def first_amplitude(seconds):
    return 0.5 + 0.05 * np.sin(2 * np.pi * 1.5 * seconds)


def light(seconds=4, hertz=(211.0, 531.0), second=0.2, noise=0.0):
    """The detector lags behind each reference by its own angle, and also sees steady light."""
    at = np.arange(round(seconds * RATE)) / RATE
    angles = 2 * np.pi * np.outer(at, hertz)
    seen = (
        1.5 + first_amplitude(at) * np.sin(angles[:, 0] - 0.9) + second * np.sin(angles[:, 1] - 2)
    )
    seen += np.random.default_rng(0).normal(0, noise, len(at))
    return np.column_stack([seen, 1 + np.sin(angles)]).astype(np.float32)


def test_overlap_noise_falls_below_a_thousandth_at_about_11_ms():
    assert overlap_noise(0.010) > 1e-3
    assert max(overlap_noise(ms / 1000) for ms in (11, 12, 14, 20, 50)) < 1e-3


def test_it_equals_mixing_and_then_filtering():
    data = light(0.3, noise=0.1)[:, :1].astype(float)
    first, amplitudes = LockIn(RATE, [211.0], [None], [0], 0.02, 1).process(0, data)
    mixed = data[:, 0] * np.exp(2j * np.pi * 211 * np.arange(len(data)) / RATE)
    window = signal.windows.chebwin(201, 100)
    assert first == 100
    assert_allclose(amplitudes[:, 0], 2 * abs(np.convolve(mixed, window / window.sum(), "valid")))


@pytest.mark.parametrize(
    ("settings", "hertz"), [(KNOWN, (211, 531)), (RECORDED, (211, 531)), (RECORDED, (208.6, 572.2))]
)
def test_each_led_s_amplitude_comes_back_on_time_without_the_other_or_steady_light(settings, hertz):
    fed = Fed(RIG, light(hertz=hertz), **settings)
    first, second = (fed[f"light_{carrier}"][120:] for carrier in settings["carrier"])
    assert_allclose(first, first_amplitude(np.arange(120, 120 + len(first)) / 200), atol=1e-4)
    assert_allclose(second, 0.2, atol=1e-4)
    assert len(first) > 670
    assert_allclose(fed.result["lock_in"]["frequencies"], hertz, atol=0.01)


def test_with_a_reference_noise_does_not_bias_a_faint_signal():
    data = light(40, second=0.01, noise=0.1)
    assert np.nanmean(Fed(RIG, data, **RECORDED)["light_violet"]) == pytest.approx(0.01, rel=0.1)
    assert np.nanmean(Fed(RIG, data, **KNOWN)["light_531"]) > 0.02


@pytest.mark.parametrize("settings", [KNOWN, RECORDED])
def test_the_block_size_does_not_matter_and_a_gap_shifts_nothing(settings):
    data, name, gaps = light(2), f"light_{settings['carrier'][0]}", [(12_345, 13_579)]
    whole, holed = (Fed(RIG, data, gaps=each, **settings)[name] for each in ([], gaps))
    for size in (7, 50, 333):
        assert_allclose(Fed(RIG, data, size, gaps=gaps, **settings)[name], holed, atol=1e-6)
    touched = np.abs(np.arange(len(whole)) * STEP - 12_961.5) < 617 + 93  # and half a window
    assert_array_equal(np.isnan(holed), np.isnan(whole) | touched)
    assert_allclose(holed[~touched], whole[~touched], atol=1e-5)


def test_it_waits_for_a_reference_that_is_switched_on_later_and_stops_with_it(caplog):
    data = light(5)
    data[:12_000] = data[40_000:] = 0
    second = Fed(RIG, data, 1000, **RECORDED)["light_violet"]
    assert "no modulation yet" in caplog.text
    assert np.isnan(second[:240]).all()
    assert_allclose(second[410:790], 0.2, atol=1e-3)
    assert np.isnan(second[805:]).all()


def test_dff_and_averages_follow_on_from_the_amplitudes():
    events = [("e", round(RATE * (5 + 2 * n))) for n in range(5)]  # whole cycles of 1.5 Hz apart
    chain = {"signal": "light_211", "control": "light_531", "warm_up": 3, "low_pass": 50}
    data = light(16, noise=0.001)
    result = Fed(RIG, data, 999, events, event="e", window=(-1, 1), **KNOWN, **chain).result
    plots = {plot["name"]: plot for plot in result["plots"]}
    truth = first_amplitude(5 + result["lags"])
    assert_allclose(plots["light_211"]["mean"], truth, atol=1e-3)
    assert plots["light_211_dff"]["trials"] == 5
    assert_allclose(plots["light_211_dff"]["mean"], 100 * (truth / 0.5 - 1), atol=1.5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"carrier": "211"}, "--photodetector"),
        ({"carrier": "5000", "detector": "light"}, "below 5000"),
        ({"carrier": ["211", "212"], "detector": "light"}, "too close"),
        ({"carrier": "bleu", "detector": "light"}, "blue"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    with pytest.raises(BadSetting, match=words):
        Fed(RIG, light(0.01), **settings)
