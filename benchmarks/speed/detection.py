"""Reference, band-pass and detection, on the same simulated signal in 1 ms blocks."""

import time
from functools import partial

import numpy as np
from ezmsg.sigproc.affinetransform import CommonRereferenceTransformer
from ezmsg.sigproc.butterworthfilter import ButterworthFilterTransformer
from ezmsg.util.messages.axisarray import AxisArray
from scipy import signal

import rigstream
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.spikes.detector import SpikeDetector
from speed.table import Ratio, Row, duration, interleaved

RATE, ROWS, BAND, THRESHOLD, BLOCKS, REPEATS = 30_000, 30, (600.0, 6000.0), 35.0, 1000, 9
COLLECT_EVERY = 100  # `peth` collects ten times a second


class Peer:
    """At its best: float32, kept state, and bare crossings of a fixed threshold."""

    def __init__(self, scales):
        self.scales = scales.astype(np.float32)
        self.was_below, self.found = np.zeros((1, len(scales)), bool), []

    def feed(self, start, data):
        below = self.filtered(data * self.scales) <= -THRESHOLD
        self.found.append(np.flatnonzero(below & ~np.concatenate([self.was_below, below[:-1]])))
        self.was_below = below[-1:]

    def collect(self):
        found, self.found = self.found, []
        return [np.concatenate(found)]


class SciPyChain(Peer):
    def __init__(self, scales):
        super().__init__(scales)
        self.sos = signal.butter(2, BAND, "bandpass", fs=RATE, output="sos").astype(np.float32)
        self.state = np.zeros((2, 2, len(scales)), np.float32)

    def filtered(self, values):
        values -= values.mean(axis=1, keepdims=True)
        values, self.state = signal.sosfilt(self.sos, values, axis=0, zi=self.state)
        return values


class EzmsgChain(Peer):
    """Its transformers are called directly, with no graph between them."""

    def __init__(self, scales):
        super().__init__(scales)
        self.axes = {"time": AxisArray.TimeAxis(RATE)}
        self.reference = CommonRereferenceTransformer(mode="mean")
        self.band_pass = ButterworthFilterTransformer(
            order=2, cuton=BAND[0], cutoff=BAND[1], coef_type="sos"
        )

    def filtered(self, values):
        return self.band_pass(self.reference(AxisArray(values, ["time", "ch"], self.axes))).data


def detector(info, reference, threshold):
    quality = QualityMonitor(info, purpose="spikes")
    return SpikeDetector(RATE, info.scales, BAND, reference, threshold, quality=quality)


def measure(make, blocks):
    """Seconds for a block, and the detections, once it has settled."""
    chain, found = make(), 0
    for start, data in blocks[:COLLECT_EVERY]:
        chain.feed(start, data)
    chain.collect()
    began = time.perf_counter()
    for at in range(COLLECT_EVERY, len(blocks), COLLECT_EVERY):
        for start, data in blocks[at : at + COLLECT_EVERY]:
            chain.feed(start, data)
        found += len(chain.collect()[0])
    return (time.perf_counter() - began) / (len(blocks) - COLLECT_EVERY), found


def compare(channels):
    source = rigstream.simulator(f"sim:ephys:channels={channels}")
    data, scales = source.samples(0, BLOCKS * ROWS), source.info.scales
    data.flags.writeable = False  # as blocks come off the wire
    blocks = [(at, data[at : at + ROWS]) for at in range(0, len(data), ROWS)]
    makers = {
        "sosfilt": partial(SciPyChain, scales),
        "mean": partial(detector, source.info, "mean", THRESHOLD),
        "ezmsg-sigproc": partial(EzmsgChain, scales),
        "median": partial(detector, source.info, "median", np.nan),
    }
    runs = interleaved({name: partial(measure, m, blocks) for name, m in makers.items()}, REPEATS)
    counts = [runs[name][0, 1] for name in ("sosfilt", "mean", "ezmsg-sigproc")]
    assert max(counts) < 1.2 * min(counts), f"they do different work: {counts} detections"
    return {name: own[:, 0] for name, own in runs.items()}


def rows():
    for channels in (64, 384, 1536):
        times, peers = compare(channels), ("sosfilt", "ezmsg-sigproc")
        faster = times[min(peers, key=lambda name: np.median(times[name]))]
        beside = "; ".join(f"{name}: {duration(times[name])}" for name in peers)
        for reference, aim in (("mean", 12), ("median", 5)):
            case, ratio = f"{channels:,} channels, {reference}", Ratio(faster, times[reference])
            yield Row(case, f"{duration(times[reference])} a block", beside, *ratio.at_least(aim))
