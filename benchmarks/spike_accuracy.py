"""Detected spikes against SpikeInterface's ground truth, and against Open Ephys's on real data."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np

import rigstream
from rigstream_services.processing.spikes.detections import Detections, largest_of_each
from rigstream_services.processing.spikes.detector import SpikeDetector

RATE, BAND, FACTOR, TOLERANCE_SECONDS = 30_000.0, (600.0, 6000.0), 5.0, 0.0004


def matches(found, wanted, tolerance):
    """How many pairs there are, when each spike is used once."""
    found, wanted, count, at = np.sort(found).tolist(), np.sort(wanted).tolist(), 0, 0
    for sample in wanted:
        while at < len(found) and found[at] < sample - tolerance:
            at += 1
        if at < len(found) and found[at] <= sample + tolerance:
            count, at = count + 1, at + 1
    return count


def detect(data, rate, scales, wires, merge=True, **settings):
    detector = SpikeDetector(rate, scales, reference="none", **settings)
    found = Detections.joined([detector.process(0, data), detector.reset()]).in_order()
    return found.picked(largest_of_each(found, found.rows // wires, rate)) if merge else found


def beside_spikeinterface(seed, seconds):
    """Count each detector's hits and detections, and the true spikes, on a simulated tetrode."""
    import spikeinterface.core as core
    from spikeinterface.preprocessing import bandpass_filter
    from spikeinterface.sortingcomponents.peak_detection import detect_peaks

    recording, sorting = core.generate_ground_truth_recording(
        [seconds], RATE, num_channels=4, num_units=5, seed=seed
    )
    truth, data = sorting.to_spike_vector()["sample_index"], recording.get_traces()

    def theirs(signal):
        noise = core.get_noise_levels(signal, return_in_uV=False, random_slices_kwargs={"seed": 0})
        how = {"peak_sign": "neg", "detect_threshold": FACTOR, "noise_levels": noise}
        peaks = detect_peaks(signal, "locally_exclusive", how, job_kwargs={"progress_bar": False})
        return peaks["sample_index"], FACTOR * noise

    def ours(signal, **settings):
        return detect(signal, RATE, np.ones(4), 4, **settings).samples

    trace, found = np.empty_like(data), {}
    SpikeDetector(RATE, np.ones(4), BAND, "none").process(0, data, trace)
    causal = core.NumpyRecording(trace, RATE)
    causal.set_dummy_probe_from_locations(recording.get_channel_locations())
    core.set_global_job_kwargs(progress_bar=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, signal in (("both unfiltered", recording), ("both on our filter", causal)):
            found[name, "detect_peaks"], thresholds = theirs(signal)
            found[name, "rigstream"] = ours(signal.get_traces(), band=None, threshold=thresholds)
        found["each on its own", "detect_peaks"], _ = theirs(bandpass_filter(recording, *BAND))
        found["each on its own", "rigstream"] = ours(data, band=BAND)
    reach = TOLERANCE_SECONDS * RATE
    return {k: np.array([matches(v, truth, reach), len(v), len(truth)]) for k, v in found.items()}


def beside_open_ephys(folder):
    """By each way of counting: the spikes in common, ours, and the GUI's."""
    (stream,) = rigstream.read(folder / "ephys/data/oe067_cortex/Record Node 105").streams.values()
    (block,) = stream.blocks(stream.info.start, stream.stop, len(stream))
    rows = [each.samples - block.start for each in stream.spikes.values()]
    rows = [each[(each >= 0) & (each < len(stream))] for each in rows]
    counts = {}
    for name, merge in (("once a stereotrode", True), ("on each wire", False)):
        found = detect(
            block.data, stream.rate, stream.info.scales, 2, merge, band=None, threshold=50
        )
        common = sum(
            matches(found.samples[found.rows // 2 == number], own, TOLERANCE_SECONDS * stream.rate)
            for number, own in enumerate(rows)
        )
        counts[name] = common, len(found.samples), sum(map(len, rows))
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tetrodes", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.tetrodes)
    runs = [beside_spikeinterface(seed, 30.0) for seed in seeds]
    print(f"Simulated by SpikeInterface: {len(runs)} tetrodes of 30 s, threshold {FACTOR:g} SD")
    for key in runs[0]:
        hits, found, true = sum(run[key] for run in runs)
        print(f"  {key[0]:<20}{key[1]:<13} recall {hits / true:.4f}  precision {hits / found:.4f}")
    if folder := os.environ.get("RIGSTREAM_REFERENCE_DATA"):
        print("Real: oe067_cortex at -50 µV, beside the Open Ephys GUI's own detections")
        for name, (common, ours, theirs) in beside_open_ephys(Path(folder)).items():
            print(f"  {name:<19} {ours} spikes, which include {common} of the GUI's {theirs}")


if __name__ == "__main__":
    main()
