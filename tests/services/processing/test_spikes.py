import json
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rigstream
from rigstream_services.processing.spikes import kernels
from rigstream_services.processing.spikes.detections import Detections
from rigstream_services.processing.spikes.detector import SpikeDetector

RATE = 30_000
SOURCE = rigstream.simulator("sim:ephys:channels=13,seed=3")
DATA = SOURCE.samples(0, 45_000) + np.arange(-6000, 7000, 1000, dtype=np.int16)


def plain_filter(microvolts):
    sos = signal.butter(2, (600, 6000), "bandpass", fs=RATE, output="sos")
    at_rest = signal.sosfilt_zi(sos)[:, :, None] * microvolts[0]
    return signal.sosfilt(sos, microvolts, axis=0, zi=at_rest)[0]


def plain_detect(trace, threshold, hold_off=22):
    spikes = []
    for channel, values in enumerate(trace.T.tolist()):
        at = 0
        while at < len(values):
            end = at
            while end < len(values) and values[end] <= -threshold:
                end += 1
            if end > at:
                spikes.append([at + int(np.argmin(values[at:end])), channel])
            at = max(at + hold_off, end) if end > at else at + 1
    return sorted(spikes)


def detect(detector, data, sizes=None, start=0):
    cuts = np.cumsum(sizes or [len(data)])
    starts = [0, *cuts[cuts < len(data)], len(data)]
    parts = [detector.process(start + a, data[a:b]) for a, b in pairwise(starts)]
    return pairs(Detections.joined([*parts, detector.reset()]).in_order())


def pairs(found):
    return np.column_stack([found.samples, found.rows])


@pytest.mark.parametrize("reference", ["mean", "median", "none"])
@pytest.mark.parametrize("sets", [None, [range(4), range(4, 8), [8, 10, 12], [9], [11]]])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_kernel_equals_a_plain_scipy_version(reference, sets, sign):
    scales = sign * SOURCE.info.scales * (np.arange(13) != 5)  # one is disabled
    expected, trace = plain_filter(DATA * scales), np.empty(DATA.shape, np.float32)
    for own in ([c for c in each if c != 5] for each in sets or [range(13)]):
        if reference != "none" and len(own) > 1:
            expected[:, own] -= getattr(np, reference)(expected[:, own], axis=1, keepdims=True)
    how = {"reference": reference, "reference_sets": sets, "positive": sign < 0}
    detector = SpikeDetector(RATE, scales, threshold=35, **how)
    found = Detections.joined([detector.process(0, DATA, trace), detector.reset()]).in_order()
    assert_allclose(np.delete(trace, 5, 1), np.delete(expected, 5, 1), atol=5e-3)
    assert pairs(found).tolist() == plain_detect(sign * expected, 35)
    assert len(found.samples) > 30
    for sample, row, amplitude, waveform in zip(*found[:4], strict=True):
        assert amplitude == trace[sample, row]
        if 9 <= sample < len(DATA) - 30:
            assert_array_equal(waveform, trace[sample - 9 : sample + 31, row])
    assert kernels.detect_spikes.signatures, "it must have run compiled"


@pytest.mark.parametrize("threshold", [35, np.nan])
@pytest.mark.parametrize("size", [1, 7, 30, 1024, 1025, "random"])
def test_the_output_does_not_depend_on_the_blocks(threshold, size):
    sizes = (
        [0, *np.random.default_rng(0).choice([0, 0, 1, 29, 3000], 200)]
        if size == "random"
        else [size] * len(DATA)
    )
    whole, pieces = (SpikeDetector(RATE, SOURCE.info.scales, threshold=threshold) for _ in range(2))
    assert_array_equal(detect(pieces, DATA, sizes), detect(whole, DATA))
    assert_array_equal(pieces.thresholds, whole.thresholds)


def test_it_gives_opeths_spikes(reference):
    cases = json.loads((reference / "ephys/data/opeth_detector_cases.json").read_text())
    assert len(cases["synthetic"]) == 10
    for case in cases["synthetic"]:
        data = np.zeros((case["length"], 1), np.float32)
        for index, value in case["nonzero_samples"].items():
            data[int(index)] = value
        for size in (1, 80):
            detector = SpikeDetector(case["rate"], np.ones(1), None, "none", case["threshold_uv"])
            assert detect(detector, data, [size] * 80)[:, 0].tolist() == case["spikes"], case[
                "name"
            ]
    real = cases["real"]
    data = np.fromfile(reference / "ephys/data" / real["file"], "<i2").reshape(-1, 16)
    detector = SpikeDetector(
        real["rate"], np.full(16, real["uv_per_bit"]), None, "none", real["threshold_uv"]
    )
    found = detect(detector, data, [853] * 200)
    assert [found[found[:, 1] == channel, 0].tolist() for channel in range(16)] == real[
        "spike_rows_per_channel"
    ]


def test_the_busiest_possible_signal_fits_the_kernels_buffer():
    data = np.tile(np.array([[-100], [0]], np.int16), (2500, 9))
    found = detect(SpikeDetector(RATE, np.ones(9), None, "none", 50), data)
    assert sorted(found.tolist()) == plain_detect(data, 50)


def test_a_channel_stuck_beyond_threshold_gives_one_spike_without_waiting_for_its_end():
    detector = SpikeDetector(RATE, np.ones(1), None, "none", 50)
    assert detector.process(2**40, np.full((5000, 1), -80, np.int16)).samples.tolist() == [2**40]
    assert detector.reset().samples.tolist() == []


@pytest.mark.parametrize("noise", [3, 20, 400])
def test_the_automatic_threshold_finds_each_channels_noise(noise):
    sds = noise * np.array([1.0, 2.0, 1.0])
    data = np.random.default_rng(1).normal(0, sds, (RATE, 3)).astype(np.float32)
    data[::500, 2] -= 50 * noise  # spikes must not raise it
    detector = SpikeDetector(RATE, np.ones(3), None, "none")
    assert len(detector.process(0, data[: detector.warm_up]).samples) == 0
    assert_allclose(detector.thresholds, -5 * sds, rtol=0.1)
    detector.process(detector.warm_up, data[detector.warm_up :])
    assert_allclose(detector.thresholds, -5 * sds, rtol=0.07)


@pytest.mark.parametrize("length", [29, 30, 31, 32, 200, 400])
@pytest.mark.parametrize("end", [None, 135, 250])
def test_a_long_run_keeps_the_waveform_around_its_peak(length, end):
    data = np.random.default_rng(0).uniform(-5, 5, (700, 1)).astype(np.float32)
    data[100 : 100 + length] -= 80
    data[101] = -200
    detector = SpikeDetector(RATE, np.ones(1), None, "none", 50)
    found = Detections.joined([detector.process(0, data[:end]), detector.reset()])
    assert_array_equal(found.waveforms, data[92:132].T)


def test_spikes_keep_until_they_are_collected_however_many_there_are():
    data = np.tile(np.array([[-100], [0]], np.int16), (15_000, 9))
    fed, asked = (SpikeDetector(RATE, np.ones(9), None, "none", 50) for _ in range(2))
    for start in range(0, len(data), 300):
        fed.feed(start, data[start : start + 300])
    assert_array_equal(pairs(fed.reset().in_order()), detect(asked, data, [300] * 100))


def test_flat_channels_give_no_spikes():
    assert len(detect(SpikeDetector(RATE, np.ones(4)), np.full((RATE, 4), -3000, np.int16))) == 0


def test_a_lone_channel_is_not_referenced_away():
    data = np.zeros((100, 1), np.int16)
    data[40] = -90
    assert detect(SpikeDetector(RATE, np.ones(1), None, "mean", 50), data).tolist() == [[40, 0]]


def test_a_block_of_the_wrong_shape_never_reaches_the_kernel():
    with pytest.raises(ValueError, match="4 channels"):
        SpikeDetector(RATE, np.ones(4)).process(0, DATA)
