"""Verdicts on simulated experiments, and quick versions of the benchmarks."""

import numpy as np
import pytest

import rigstream
import spike_accuracy
import tagging
from rigstream import Channel, StreamInfo
from support.analysis import Fed
from tetrodes import Experiment


def simulated(options="", seconds=9, **settings):
    source = rigstream.simulator(f"sim:ephys:channels=20,{options}".rstrip(","))
    stop = round(seconds * source.info.rate)
    events = [(each.name, each.sample, each.edge) for each in source.events(0, stop)]
    return Fed(
        source.info, source.samples(0, stop), 30_000, events, event="ttl_1", **settings
    ).result


def verdicts(result):
    return [plot["verdict"] for plot in result["plots"]]


@pytest.mark.parametrize(
    "options",
    [
        "",
        "rate=20000",
        "artifact=2000",
        "reliability=0.3",
        "jitter=0,reliability=1",
        "jitter=0,reliability=1,background=0",
        "jitter=0,reliability=1,latency=0.003",
        "latency=0.0015",
        "latency=0.008,jitter=0.001,background=40",
    ],
)
def test_the_simulators_truth_is_found(options):
    assert verdicts(simulated(options)) == ["tagged", "none", "none", "artifact", "tagged"]


def test_the_evidence_measures_what_was_simulated():
    result = simulated("latency=0.006,jitter=0.0005,reliability=0.6", 24)
    evidence = result["plots"][0]["evidence"]
    assert evidence["trials"] == 200
    assert evidence["latency"] == pytest.approx(0.006, abs=0.00015)
    assert evidence["jitter"] == pytest.approx(0.0005, rel=0.25)
    assert evidence["reliability"] == pytest.approx(0.6, abs=0.1)
    assert (evidence["salt_p"], evidence["waveform_correlation"] > 0.95) == (0, True)
    assert result["plots"][1]["evidence"]["salt_p"] > 0.01
    assert [bool(plot["evidence"]["artifact"]) for plot in result["plots"]] == [0, 0, 0, 1, 0]
    assert result["conditions"]["ttl_1"]["baseline"]["kind"] == "outside trains"


@pytest.mark.parametrize("settings", [{}, {"reference_per_group": True}, {"reference": "mean"}])
def test_no_reference_turns_an_artifact_into_a_tagged_neuron_or_hides_one(settings):
    tagged = [each == "tagged" for each in verdicts(simulated("artifact=2000", **settings))]
    assert tagged == [True, False, False, False, True]


def test_a_late_response_is_responsive_and_few_trials_decide_nothing():
    assert verdicts(simulated("latency=0.02,jitter=0.003"))[0] == "responsive"
    assert set(verdicts(simulated(seconds=1.4))) == {"undecided"}
    assert verdicts(simulated(seconds=2))[:2] == ["tagged", "undecided"]


def test_inhibition_is_responsive():
    source = rigstream.simulator("sim:ephys:channels=8,reliability=0,background=60")
    data, events = source.samples(0, 420_000), source.events(0, 420_000)
    silent = rigstream.simulator("sim:ephys:channels=8,reliability=0,background=0")
    for onset in source.pulses(0, 420_000):
        data[onset : onset + 750, 4:] = silent.samples(onset, onset + 750)[:, 4:]
    edges = [(each.name, each.sample, each.edge) for each in events]
    result = Fed(source.info, data, 30_000, edges, event="ttl_1", reference_per_group=True).result
    change = result["plots"][1]["evidence"]["rate_change"]
    assert verdicts(result) == ["none", "responsive"]
    assert change["rate"] < 0.2 * change["baseline_rate"]


@pytest.mark.parametrize("band", [(300, 6000), (600, 6000)])
def test_real_spikes_are_not_taken_for_artifacts(reference, band):
    """Triggers are placed 4 ms before the real, faint spikes of each stereotrode in turn."""
    path = reference / "ephys/data/oe067_cortex"
    raw, sorter = (
        rigstream.read(path / f"Record Node {n}").streams["example_data"] for n in (101, 105)
    )
    data = raw.values().astype(np.float32)
    info = StreamInfo(
        "probe",
        raw.rate,
        tuple(Channel(name, "uV", 1) for name in raw.channels),
        "float32",
        "extracellular",
    )
    random, found = np.random.default_rng(0), []
    for number, spikes in enumerate(sorter.spikes.values()):
        rows = spikes.samples - sorter.info.start
        rows = rows[(rows > 50_000) & (rows < len(data))]
        onsets = rows - np.rint(random.normal(160, 10, len(rows))).astype(int)
        events = [("light", int(onset)) for onset in onsets]
        result = Fed(
            info, data, events=events, event="light", group=2, band=band, hold_off=0.01
        ).result
        found.append(verdicts(result)[number])
    assert found == ["tagged"] * 8


def placed(spikes, onsets, tetrodes, width=0.00018, **settings):
    """Spikes with a large rebound, as (sample, tetrode from 0, µV on each wire), in white noise."""
    data = (
        np.random.default_rng(0).normal(0, 10, (onsets[-1] + 9000, 4 * tetrodes)).astype(np.float32)
    )
    lags = np.arange(-30, 60)
    time = lags / 30_000 / width
    shape = 0.35 * np.exp(-(((time - 2.5) / 1.9) ** 2)) - np.exp(-(time**2))
    for sample, tetrode, sizes in spikes:
        data[int(sample) + lags, 4 * tetrode : 4 * tetrode + 4] += shape[:, None] * sizes
    channels = tuple(Channel(f"CH{n}", "uV", 1) for n in range(4 * tetrodes))
    info = StreamInfo("probe", 30_000.0, channels, "float32", "extracellular")
    return Fed(
        info, data, events=[("e", int(onset)) for onset in onsets], event="e", **settings
    ).result


ONSETS = 60_000 + 3000 * np.arange(100)
EVOKED = ONSETS + np.random.default_rng(1).normal(90, 9, 100)


@pytest.mark.parametrize("width", [0.00011, 0.00018, 0.00024])
def test_a_spike_that_rings_counts_once_and_is_no_artifact_and_a_burst_goes_by_its_first(width):
    spikes = [(sample + later, 0, [400, 240, 130, 80]) for sample in EVOKED for later in (0, 150)]
    plot = placed(spikes, ONSETS, 4, width)["plots"][0]
    assert plot["counts"].sum() == pytest.approx(200, abs=8)
    assert (plot["verdict"], plot["evidence"]["artifact"]) == ("tagged", None)
    assert plot["evidence"]["latency"] == pytest.approx(0.003, abs=0.0002)


@pytest.mark.parametrize("size", [200, 400])
def test_a_small_reference_tags_no_second_tetrode_and_is_warned_of(size):
    result = placed(
        [(sample, 0, size * np.array([1, 0.75, 0.6, 0.5])) for sample in EVOKED],
        ONSETS,
        2,
        reference="median",
    )
    assert [each == "tagged" for each in verdicts(result)] == [True, False]
    assert "a reference of 8 channels" in result["warnings"][0]


def test_a_slow_excitation_is_found_in_one_long_train():
    random, onsets = np.random.default_rng(2), 60_000 + 3000 * np.arange(200)
    times = [
        *random.uniform(100, onsets[-1], 220),
        *(random.choice(onsets, 260) + random.uniform(360, 1350, 260)),
    ]
    result = placed([(sample, 0, [150, 90, 50, 30]) for sample in times], onsets, 3)
    assert verdicts(result) == ["responsive", "none", "none"]


def test_varied_tetrodes_are_judged_rightly():
    pairs = [pair for seed in range(20_000, 20_003) for pair in tagging.judged(seed)]
    wrong = [pair for pair in pairs if (pair[0].kind == "tagged") != (pair[1] == "tagged")]
    assert len(wrong) <= 1, wrong


def test_looking_after_every_trial_raises_no_false_alarm():
    assert tagging.ever_alarmed(20_000, tetrodes=16, pulses=100) == []


def test_looking_changes_nothing():
    experiment = Experiment(20_001, tetrodes=3, pulses=60)
    assert list(tagging.looks(experiment, True))[-1] == next(tagging.looks(experiment))


def test_detection_is_no_worse_than_spikeinterfaces_on_the_same_signal():
    counts = spike_accuracy.beside_spikeinterface(seed=200, seconds=10.0)
    for signal in ("both unfiltered", "both on our filter"):
        (hits, found, _), (their_hits, their_found, _) = (
            counts[signal, name] for name in ("rigstream", "detect_peaks")
        )
        assert hits >= their_hits > 100
        assert hits / found >= their_hits / their_found - 0.002


def test_detection_agrees_with_open_ephys_on_real_spikes(reference):
    counts = spike_accuracy.beside_open_ephys(reference)
    assert counts == {"once a stereotrode": (891, 905, 902), "on each wire": (902, 1084, 902)}
