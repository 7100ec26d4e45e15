"""Online dF/F and transients against the simulator's truth, and against an offline analysis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rigstream
from photometry import agreement_on, correlation, detections
from rigstream_services.processing.photometry.transients import quiet_level
from rigstream_services.runtime.settings import BadSetting
from support.analysis import Fed

RATE, BOTH = 130, {"signal": "analog_1", "control": "analog_2"}


def scene(seconds, options="seed=1"):
    simulator = rigstream.simulator(f"sim:photometry:{options}")
    return simulator, simulator.samples(0, seconds * RATE).copy()


def test_motion_and_bleaching_are_removed():
    simulator, data = scene(900, "seed=1,motion=0.02")
    truth, motion = 100 * simulator.dff(0, len(data)), 100 * simulator.motion(0, len(data))
    fed = Fed(simulator.info, data, **BOTH)
    dff, known = fed["analog_1_dff"], slice(30 * RATE, None)
    assert correlation(data[:, 0] * 1.0, truth) < 0.3
    assert correlation(dff, truth) > 0.97
    error = (dff - truth)[known]
    assert abs(np.polyfit(motion[known], error, 1)[0]) < 0.05  # of the motion is left
    # The signal fades by a fifth meanwhile.
    assert np.ptp(error.reshape(-1, 30 * RATE).mean(axis=1)) < 0.6
    assert np.polyfit(truth[known], dff[known], 1)[0] == pytest.approx(1, abs=0.03)
    levels = simulator.bleaching(len(data) - 1, len(data))[0]
    gain = fed.result["dff"]["signals"]["analog_1"]["control_gain"]
    assert gain == pytest.approx(levels[0] / levels[1], rel=0.05)


def test_without_a_control_bleaching_alone_is_removed():
    simulator, data = scene(900, "seed=2,motion=0")
    dff = Fed(simulator.info, data, signal="analog_1")["analog_1_dff"]
    truth = 100 * simulator.dff(0, len(data))
    assert correlation(dff, truth) > 0.97
    assert np.ptp((dff - truth)[30 * RATE :].reshape(-1, 30 * RATE).mean(axis=1)) < 0.6


def test_the_filter_is_scipy_s_and_the_outputs_agree_with_one_another():
    simulator, data = scene(400)
    fed = Fed(simulator.info, data, low_pass=5, warm_up=12, **BOTH)
    volts = data[:, 0] * simulator.info.scales[0]
    expected = signal.sosfilt(signal.butter(2, 5, fs=RATE, output="sos"), volts - volts[0])
    filtered, fit, dff, z = (fed[f"analog_1_{n}"] for n in ("filtered", "fit", "dff", "zscore"))
    assert_allclose(filtered[RATE:], expected[RATE:] + volts[0], rtol=1e-6)
    for values in (dff, z):
        assert_array_equal(np.isfinite(values), np.arange(len(data)) >= 12 * RATE)
    assert_allclose(dff[12 * RATE :], (100 * (filtered - fit) / fit)[12 * RATE :], atol=0.15)
    assert (np.nanmean(z), np.nanstd(z)) == pytest.approx((0, 1), abs=0.07)


def test_it_is_causal_and_does_not_depend_on_the_block_size():
    simulator, data = scene(60)
    options = BOTH | {"warm_up": 6, "gaps": [(2000, 2100)], "event": "analog_1_transient"}
    options["events"] = [("led_current", 4000)]
    whole = Fed(simulator.info, data, **options)
    assert len(whole.events) > 10
    for size, stop in ((1, 7800), (7, 7800), (1000, 7800), (300, 6001)):
        cut = Fed(simulator.info, data[:stop], size, **options)
        assert_array_equal(cut["analog_1_zscore"], whole["analog_1_zscore"][:stop])
        assert cut.events == whole.events[: None if stop == 7800 else len(cut.events)]
        if stop == 7800:
            np.testing.assert_equal(cut.result, whole.result)


@pytest.mark.parametrize(
    ("gap", "light", "withheld"),
    [(5 * RATE, 1, 13), (11 * RATE, 1.04, 2 * RATE - 1), (11 * RATE, 1.3, 30 * RATE)],
)
def test_a_gap_keeps_the_fit_unless_it_is_long_and_the_light_has_changed(gap, light, withheld):
    simulator, data = scene(200)
    data = np.concatenate([data[:10_000], (data[10_000:] * light).astype(data.dtype)])
    dff = Fed(simulator.info, data, gaps=[(10_000, 10_000 + gap)], **BOTH)["analog_1_dff"]
    unknown = np.flatnonzero(np.isnan(dff))[30 * RATE :]
    assert_array_equal(unknown, np.arange(10_000, 10_000 + gap + withheld))
    assert correlation(dff, simulator.dff(0, len(data))) > 0.95


def test_a_change_of_led_current_warms_up_again_and_is_no_transient():
    simulator, data = scene(200, "seed=1,response=0")
    data[10_000:, 0] *= 2
    fed = Fed(simulator.info, data, 50, [("led_current", 10_000)], **BOTH)
    assert np.isnan(fed["analog_1_dff"][10_000 : 10_000 + 30 * RATE]).all()
    assert np.nanmax(np.abs(fed["analog_1_dff"])) < 1
    assert fed.events == []


def test_a_dark_fibre_gives_no_dff_and_a_flat_control_does_no_harm():
    simulator, data = scene(100, "seed=1,motion=0")
    dark = data.copy()
    dark[:, 0] = np.random.default_rng(0).normal(0, 10, len(data))
    assert np.isnan(Fed(simulator.info, dark, **BOTH)["analog_1_dff"]).all()
    data[:, 1] = 5000
    alone = Fed(simulator.info, data, signal="analog_1")["analog_1_dff"]
    assert_allclose(Fed(simulator.info, data, **BOTH)["analog_1_dff"], alone, atol=1e-4)


def test_on_a_real_recording_it_agrees_with_an_offline_analysis(reference):
    assert agreement_on(reference / "board/data/m53_NAc_L-2019-11-24-093939.ppd") >= 0.95


@pytest.mark.parametrize("options", ["", ",motion=0.02", ",rate=1000"])
def test_transients_are_found_with_high_precision_and_recall(options):
    counts = [detections(f"sim:photometry:seed={seed}{options}", 1200) for seed in range(20, 23)]
    true, found, hits = np.sum(counts, axis=0)
    assert hits / found >= 0.95
    assert hits / true >= 0.95


def test_noise_gives_next_to_no_transients_and_a_doubled_rate_shows():
    assert detections("sim:photometry:response=0", 1200)[1] <= 2
    true, found, _ = detections("sim:photometry:transients=25", 600)
    assert true / 9.5 > 40
    assert found > 0.8 * true


def test_amplitude_and_rate_are_those_of_the_scene():
    simulator, data = scene(630, "seed=3,transients=0,response=0.08")
    fed = Fed(simulator.info, data, **BOTH)
    summary = fed.result["dff"]["signals"]["analog_1"]
    rewards = simulator.rewards(30 * RATE, len(data))
    assert summary["per_minute"] == pytest.approx(len(rewards) / 10, abs=0.15)
    assert summary["mean_amplitude"] == pytest.approx(8, rel=0.03)
    assert_allclose(summary["times"], [sample / RATE for _, sample, _ in fed.events])
    for height, found in ((6, summary["transients"]), (10, 0)):
        assert len(Fed(simulator.info, data, transient_height=height, **BOTH).events) == found


def test_the_quiet_level_ignores_activity_that_fills_most_of_the_time():
    random = np.random.default_rng(0)
    noise = random.normal(3, 0.1, 10_000)
    assert quiet_level(noise, 2.5, repeat=True) == pytest.approx((3, 0.0675), abs=0.01)
    active = noise + np.where(np.arange(10_000) < 6000, random.uniform(0, 5, 10_000), 0)
    assert quiet_level(active, 2.5, repeat=True) == pytest.approx((3, 0.0675), abs=0.01)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"signal": "analog_1", "control": "analog_1"}, "its own control"),
        ({"signal": ["analog_1", "1"]}, "twice"),
        ({"signal": "analog_3"}, "analog_1"),
        ({"signal": "analog_1", "low_pass": 65}, "below 65"),
        ({"signal": "analog_1", "event": "e", "channel": "analog_1_df"}, "analog_1_dff"),
        ({"signal": "analog_1", "event": "e", "baseline": (-9, 0)}, "inside the window"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, words):
    simulator, data = scene(1)
    with pytest.raises(BadSetting, match=words):
        Fed(simulator.info, data, **settings)
