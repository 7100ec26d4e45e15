"""Flat, saturated and non-finite stretches: what is found, and what is kept out of filters."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rigstream
from rigstream_services.processing.quality import quality_log
from rigstream_services.processing.quality.masking import Masker
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.spikes import detections, kernels
from rigstream_services.processing.spikes.detections import Detections
from rigstream_services.processing.spikes.detector import SpikeDetector
from support.broken import noise, probe, splice, spliced, splices, stream_of

FIBRE = stream_of(2, 130, "int16", "photometry")


def watched(info, data, size=10**7, **how):
    monitor = QualityMonitor(info, **how)
    for at in range(0, len(data), size):
        monitor.take(at, data[at : at + size])
    return monitor.log


def found(info, data, **how):
    return [tuple(each) for each in watched(info, data, **how).stretches()]


def masks(info, data, size, purpose):
    masker, codes = Masker(QualityMonitor(info, purpose=purpose)), np.zeros(data.shape, np.uint8)
    given_up_to = 0
    for at in range(0, len(data), size):
        start, part, own = masker.take(at, data[at : at + size])
        assert start == given_up_to
        assert_array_equal(part, data[start : start + len(part)])
        given_up_to += len(part)
        codes[start:given_up_to] = 0 if own is None else own
    return codes[:given_up_to], masker.log.stretches()


def test_each_kind_is_found_to_the_sample_on_its_own_channel():
    data = noise(info := probe(4, "float32"), 1)
    data[3000:6000, 0], data[9000, 1], data[12_000:12_010, 2] = 0, np.inf, np.nan
    data[15_000:15_059, 3] = data[18_000:18_060, 3] = 7  # 2 ms is 60 samples
    assert found(info, data) == [
        (0, "flat", 3000, 6000),
        (1, "not finite", 9000, 9001),
        (2, "not finite", 12_000, 12_010),
        (3, "flat", 18_000, 18_060),
    ]
    data = noise(info := probe(2), 1)
    data[100, 0], data[300, 0], data[2000:2003, 0], data[5000, 1] = 32767, 32767, -32767, 32766
    assert found(info, data) == [(0, "saturated", 100, 301), (0, "saturated", 2000, 2003)]


def test_a_stream_may_state_its_rails():
    data = noise(info := probe(2, metadata={"saturation": [-512, 511]}), 0.2)
    data[1000, 0], data[2000, 1], data[3000, 1] = 511, -512, 510
    assert found(info, data) == [(0, "saturated", 1000, 1001), (1, "saturated", 2000, 2001)]
    assert found(replace(info, metadata={"saturation": "none"}), data) == []


def test_where_the_rails_are_unknown_a_flat_top_is_saturation():
    times = np.arange(3000) / 100
    bump = 3 + 0.6 * np.exp(-((times - 15) ** 2)) + np.random.default_rng(0).normal(0, 0.002, 3000)
    data = np.minimum(bump, 3.3)[:, None]
    first, last = np.flatnonzero(data == 3.3)[[0, -1]]
    assert found(stream_of(1, 100, "float64"), data) == [(0, "saturated", first, last + 1)]


def test_three_samples_at_the_top_are_saturation_at_a_camera_s_rate():
    data = noise(info := stream_of(1, 15, "float64"), 60, level=1, sd=0.01)
    data[300:303] = data[600:604] = 1.1
    data[700:704] = 1.0
    assert found(info, data) == [(0, "saturated", 300, 303), (0, "saturated", 600, 604)]


def test_a_short_dropout_to_zero_is_flat():
    data = noise(FIBRE, 10, level=15_000)
    data[500:503, 0] = 0
    assert found(FIBRE, data) == [(0, "flat", 500, 503)]


@pytest.mark.parametrize("digits", [2, 3, 4])
def test_a_smooth_signal_saved_with_few_digits_is_not_flat(digits):
    rough = np.random.default_rng(1).normal(0, 0.3, 120_000)
    data = np.round(1.5 + signal.sosfilt(signal.butter(2, 6, fs=1000, output="sos"), rough), digits)
    repeats = np.diff(np.flatnonzero(np.diff(data)))
    assert repeats.max() > (20 if digits < 4 else 5)
    assert found(stream_of(1, 1000, "float64"), data[:, None]) == []


def test_constant_is_normal_for_a_channel_of_clean_steps_and_not_for_a_sensor():
    data = noise(FIBRE, 20, level=15_000)
    data[:, 1] = 0
    assert found(FIBRE, data) == [(1, "flat", 0, 2600)]
    data[500:600, 1] = data[1500:1520, 1] = 9000
    assert found(FIBRE, data) == []
    data[:700, 0] = 0
    assert found(FIBRE, data) == [(0, "flat", 0, 700)]


def test_real_recordings_have_no_bad_stretch(reference):
    paths = [
        "board/data/m53_NAc_L-2019-11-24-093939.ppd",
        "board/data/P14-NAc-L-2018-11-29-143403.ppd",
        "analysis/data/npm_systemtimestamp/raw_photometry.csv",
        "analysis/data/npm_flags/fpData.csv",
        "analysis/data/npm_spreadsheet_edited/Sample2_NPM_1fiber.csv",
        "ephys/data/oe067_cortex/Record Node 101",
    ]
    for path in paths:
        for stream in rigstream.read(reference / path).streams.values():
            monitor = QualityMonitor(stream.info)
            for block in stream.blocks(stream.info.start, stream.stop, 50_000):
                monitor.take(block.start, block.data)
            assert monitor.log.stretches() == [], path
    theta = np.load(reference / "neurons/data/theta_1000hz.npy")
    assert found(stream_of(1, 1000, "int16"), theta.reshape(-1, 1)) == []


@pytest.mark.parametrize("name", ["2EX_1EM_pulsed", "2EX_2EM_continuous", "3EX_2EM_pulsed"])
def test_saturation_in_the_stock_firmwares_files_is_found_though_subtraction_hides_it(
    reference, name
):
    (stream,) = rigstream.read(
        reference / f"board/data/simulated/sim_v1.1_{name}.ppd"
    ).streams.values()
    (block,) = stream.blocks(0, stream.stop, 10**6)
    (own,) = [each for each in watched(stream.info, block.data).stretches() if each.column == 0]
    assert own.kind == "saturated"
    assert_allclose([own.start / stream.rate, own.stop / stream.rate], [7.0, 7.1], atol=0.012)


@settings(max_examples=40)
@given(
    st.sampled_from(["int16", "float32"]),
    st.sampled_from(
        [
            (15, "signal"),
            (130, "level"),
            (130, "signal"),
            (1000, "signal"),
            (30_000, "spikes"),
            (30_000, "signal"),
        ]
    ),
    splices(0, 900, 1, 150, 3),
    st.sampled_from([(0, 50), (5000, 50), (0, 1), (5000, 0)]),
    st.sampled_from([1, 7, 30, 101]),
)
def test_nothing_depends_on_the_blocks(dtype, use, faults, background, size):
    rate, purpose = use
    info = stream_of(3, rate, dtype, "extracellular" if rate > 1000 else "other")
    data, _ = spliced(noise(info, 1300 / rate, 1, *background), faults)
    (codes, stretches), whole = (masks(info, data, own, purpose) for own in (size, 10**6))
    assert_array_equal(codes, whole[0])
    assert stretches == whole[1] == watched(info, data, size).stretches()


def detected(info, data, size=30, **how):
    how = {"reference": "auto"} | how
    detector = SpikeDetector(
        info.rate, info.scales, quality=QualityMonitor(info, purpose="spikes"), **how
    )
    for at in range(0, len(data), size):
        detector.feed(at, data[at : at + size])
    thresholds, stretches = detector.thresholds, detector.masker.log.stretches()
    return Detections.in_order(detector.reset()), thresholds, stretches


@settings(max_examples=25)
@given(
    st.sampled_from(["int16", "float32"]),
    splices(0, 6000, 1, 2500, 10),
    st.sampled_from(["auto", "mean"]),
    st.sampled_from([11, 30, 200]),
)
def test_the_quick_look_misses_nothing_that_the_monitor_finds(dtype, faults, reference, size):
    data, _ = spliced(noise(info := probe(10, dtype), 0.35, offsets=800), faults)
    how = {"reference": reference, "noise_factor": 3}
    (spikes, *rest), (whole, *wanted) = (detected(info, data, own, **how) for own in (size, 10**6))
    assert_array_equal(spikes.samples, whole.samples)
    assert_array_equal(spikes.waveforms, whole.waveforms)
    assert_array_equal(rest[0], wanted[0])
    assert rest[1] == wanted[1]


@pytest.mark.parametrize("fault", ["zeros", "held", "top", "nan"])
def test_bad_signal_teaches_no_threshold(fault):
    data = noise(info := probe(12, "float32" if fault == "nan" else "int16"), 6.5, offsets=500)
    before = detected(info, data[:30_000], 3000)[1]
    splice(data, 30_000, 180_000, fault)
    spikes, after, _ = detected(info, data, 3000)
    assert_allclose(after, before, rtol=0.05)
    assert len(spikes.samples) <= 2


@pytest.mark.parametrize("reference", ["mean", "median"])
@pytest.mark.parametrize("fault", ["zeros", "top", "nan"])
def test_a_dead_channel_stays_out_of_the_reference(reference, fault):
    source = rigstream.simulator("sim:ephys:channels=12")
    info, data = replace(source.info, dtype="float32"), source.samples(0, 30_000).astype(np.float32)
    wanted, _, _ = detected(
        replace(info, channels=info.channels[:9]), data[:, :9], reference=reference
    )
    splice(data, 0, len(data), fault, [9, 10, 11])
    spikes, thresholds, _ = detected(info, data, reference=reference)
    assert len(wanted.samples) > 30
    assert_array_equal(spikes.samples, wanted.samples)
    assert_allclose(spikes.waveforms, wanted.waveforms, atol=1e-3)
    assert np.isnan(thresholds).tolist() == [False] * 9 + [True] * 3


@pytest.mark.parametrize(("level", "sd"), [(0, 1), (32_000, 2), (0, 12)])
def test_noise_that_collapses_for_seconds_teaches_no_threshold(level, sd):
    data = noise(info := probe(4), 8)
    before = detected(info, data[:30_000], 3000)[1]
    data[30_000:180_000] = noise(info, 5, seed=1, level=level, sd=sd)
    spikes, after, _ = detected(info, data, 3000)
    assert_allclose(after, before, rtol=0.05)
    assert np.count_nonzero(spikes.samples > 180_300) <= 2


def test_noise_that_has_fallen_for_good_is_learned_in_the_end():
    data = noise(info := probe(1), 45, sd=12)
    wanted = detected(info, data[:60_000], 30_000)[1]
    data[:30_000] *= 10
    assert_allclose(detected(info, data, 30_000)[1], wanted, rtol=0.1)


def test_a_channel_that_comes_alive_learns_its_own_threshold_first():
    data = noise(info := probe(12), 3, offsets=3000)
    data[:45_000, 0] = 0
    data[[60_000, 75_000], 0] -= 3000
    spikes, thresholds, _ = detected(info, data)
    assert np.unique((spikes.samples[spikes.rows == 0] + 500) // 1000).tolist() == [60, 75]
    assert thresholds[0] == pytest.approx(thresholds[1:].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("wires", "reference"), [(4, "auto"), (3, "median"), (4, "median"), (9, "auto")]
)
def test_noise_crosses_the_threshold_as_rarely_as_5_sd_promise_for_any_number_of_wires(
    wires, reference
):
    spikes, _, _ = detected(info := probe(wires), noise(info, 20), 30_000, reference=reference)
    assert len(spikes.samples) < 0.05 * 20 * wires  # Gaussian noise gives 0.01 a second


def test_the_constants_that_numba_s_cache_makes_the_kernel_repeat_agree():
    assert (kernels.GOOD, kernels.CONSTANT) == (quality_log.GOOD, quality_log.CONSTANT)
    assert kernels.ENOUGH_WIRES == detections.ENOUGH_WIRES


def test_the_log_is_bounded_and_still_covers_every_bad_sample(monkeypatch):
    monkeypatch.setattr(quality_log, "MOST_STRETCHES", 20)
    data = noise(FIBRE, 600, level=15_000)
    clipped = np.sort(np.random.default_rng(2).choice(len(data), 150, replace=False))
    data[clipped, 0] = 32767
    log = watched(FIBRE, data, 130)
    assert len(log.stretches()) <= 25
    assert all(log.reasons(at, at + 1) == {0: "saturated"} for at in clipped)


def test_the_words_name_channels_and_say_what_is_wrong_now():
    data = noise(info := probe(10), 4)
    data[:, :8], data[30_000:45_000, 9] = 0, 32767
    assert watched(info, data[:50_000]).warnings() == [
        "CH10 is saturated (clipped)",
        "CH1, CH2, CH3, CH4, CH5, CH6 and 2 more are flat",
    ]
    log = watched(info, data, 3000)
    assert log.warnings() == ["CH1, CH2, CH3, CH4, CH5, CH6 and 2 more are flat"]
    assert log.summary()[0] == "CH10 was saturated (clipped) for 0.5 s in all"
