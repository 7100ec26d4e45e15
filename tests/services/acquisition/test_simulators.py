import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream_services.processing.spikes.detector import SpikeDetector


@pytest.mark.parametrize(("kind", "length"), [("photometry", 9000), ("ephys", 70_000)])
def test_samples_depend_on_the_seed_and_not_on_how_they_are_asked_for(kind, length):
    whole, pieces = (rigstream.simulator(f"sim:{kind}:seed=5") for _ in range(2))
    starts = range(0, length, 1000)
    backwards = [pieces.samples(at, at + 1000) for at in reversed(starts)]
    assert_array_equal(np.concatenate(backwards[::-1]), whole.samples(0, length))
    assert [e for at in starts for e in pieces.events(at, at + 1000)] == whole.events(0, length)
    assert not np.array_equal(
        rigstream.simulator(f"sim:{kind}:seed=6").samples(0, 100), whole.samples(0, 100)
    )


def test_photometry_is_its_stated_parts_and_noise():
    source, span = rigstream.simulator("sim:photometry"), (0, 130 * 600)
    clean = source.bleaching(*span) * (1 + source.motion(*span))[:, None]
    clean[:, 0] *= 1 + source.dff(*span)
    assert_allclose(
        (source.samples(*span) * source.info.scales - clean).std(axis=0), 0.003, rtol=0.02
    )
    assert source.motion(*span).std() == pytest.approx(0.004, rel=0.05)
    assert (source.bleaching(*span)[-1] < 0.96 * source.bleaching(0, 1)).all()
    rises = {
        line: [e.sample for e in source.events(*span) if e.name == line and e.is_onset]
        for line in source.info.lines
    }
    assert rises["digital_1"] == source.rewards(*span)
    assert 130 <= min(np.diff(rises["digital_2"])) < max(np.diff(rises["digital_2"])) <= 650


def test_the_reward_response_peaks_when_and_where_the_truth_says():
    source = rigstream.simulator("sim:photometry:rate=1000,transients=0,response=0.2")
    first = source.rewards(0, 2000)[0]
    dff = source.dff(first, first + 2000)
    assert dff.max() == pytest.approx(0.2, rel=1e-4)
    assert dff.argmax() / 1000 == pytest.approx(
        source.info.metadata["truth"]["response_peak"], abs=0.001
    )


def test_the_laser_runs_at_20_hz_for_2_s_and_rests_for_3():
    pulses = np.array(rigstream.simulator("sim:ephys").pulses(0, 11 * 30_000)) / 30_000
    assert_allclose(pulses, [train + pulse / 20 for train in (1, 6) for pulse in range(40)])


def test_driven_units_have_the_stated_latency_jitter_and_reliability():
    source = rigstream.simulator(
        "sim:ephys:background=0,latency=0.003,jitter=0.0005,reliability=0.6"
    )
    pulses, (samples, units) = np.array(source.pulses(0, 3_000_000)), source.spikes(0, 3_000_000)
    assert [source.units[index].tetrode for index in np.unique(units)] == [1, 5]
    delays = (samples - pulses[np.searchsorted(pulses, samples) - 1]) / 30_000
    assert (delays.mean(), delays.std()) == pytest.approx((0.003, 0.0005), abs=5e-5)
    assert len(samples) / 2 / len(pulses) == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("channels", [1, 6, 32])
def test_each_true_spike_is_a_trough_on_its_tetrode(channels):
    source = rigstream.simulator(f"sim:ephys:channels={channels},noise=0,common_noise=0,artifact=0")
    microvolts = source.samples(0, 60_000) * source.info.scales
    samples, units = source.spikes(100, 59_900)
    alone = np.minimum(np.diff(samples, prepend=0), np.diff(samples, append=60_000)) > 50
    assert alone.sum() > 5
    for sample, index in zip(samples[alone], units[alone], strict=True):
        unit = source.units[index]
        wires = microvolts[sample, 4 * unit.tetrode - 4 : 4 * unit.tetrode]
        assert_allclose(-wires, unit.amplitudes[: len(wires)], rtol=0.03, atol=0.2)


def test_the_default_detector_finds_the_simulated_spikes_under_common_noise():
    source = rigstream.simulator("sim:ephys:artifact=0")
    found = SpikeDetector(30_000, source.info.scales).process(0, source.samples(0, 150_000))
    samples, units = source.spikes(3100, 149_900)
    hits = [
        (np.abs(found.samples[found.rows // 4 == unit // 2] - sample) <= 3).any()
        for sample, unit in zip(samples, units, strict=True)
    ]
    assert np.mean(hits) > 0.97


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sim:efys", "did you mean 'ephys'"),
        ("sim:ephys:chanels=4", "did you mean 'channels'"),
        ("sim:ephys:channels=0", "greater than"),
    ],
)
def test_mistakes_are_named(text, cause):
    with pytest.raises(rigstream.RigstreamError, match=cause):
        rigstream.simulator(text)


def test_a_simulator_prints_briefly():
    source = rigstream.simulator("sim:ephys:channels=384,seed=2")
    assert repr(source) == "<EphysSimulator: 384 channels at 30000 Hz, seed 2>"
