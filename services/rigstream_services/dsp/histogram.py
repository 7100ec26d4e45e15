"""Peri-event histograms of detected spikes."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_services.dsp.spikes import SpikeDetector
from rigstream_services.dsp.trials import GAP, LATE_SECONDS, WARM_UP, Recent, Trials

_ROUNDING = 1e-6


def bin_numbers(window: tuple[float, float], width: float) -> range:
    """Bin k runs from k to k + 1 widths after the event, so that the event lies on an edge."""
    first = math.floor(window[0] / width + _ROUNDING)
    return range(first, max(math.ceil(window[1] / width - _ROUNDING), first + 1))


class Histogram:
    """Counts for each channel and bin. A bin includes its left edge and not its right."""

    def __init__(
        self,
        detector: SpikeDetector,
        rate: float,
        window: tuple[float, float],
        width: float,
        start: int,
    ) -> None:
        numbers = bin_numbers(window, width)
        edges = np.arange(numbers.start, numbers.stop + 1) * width
        self.lags = np.round(edges[:-1] + width / 2, 12)
        self._edges = np.ceil(edges * rate - _ROUNDING).astype(np.int64)
        # Where the rate is no multiple of 1 / width, some bins hold one sample more.
        self.bin_seconds = np.diff(self._edges) / rate
        self.counts = np.zeros((len(detector.thresholds), len(numbers)), np.int64)
        self.spikes = 0
        self.detector = detector
        self.trials = Trials(
            int(self._edges[0]), int(self._edges[-1]), start, round(LATE_SECONDS * rate)
        )
        self.trials.spoil(start, start + detector.warm_up, WARM_UP)
        self._recent = Recent()
        self._position = self._settled = start

    def event(self, sample: int) -> None:
        self.trials.add(sample)
        self._settle(self._settled)

    def samples(self, start: int, data: NDArray[Any]) -> None:
        self._position = start + len(data)
        self._keep(self.detector.process(start, data))
        self._settle(self._position - self.detector.longest - 1)

    def gap(self, start: int, stop: int) -> None:
        self._keep(self.detector.reset())
        self.trials.spoil(start, stop, GAP)
        self.trials.spoil(stop, stop + self.detector.warm_up, WARM_UP)
        self._position = stop
        self._settle(stop)

    def end(self) -> None:
        self._keep(self.detector.reset())
        self._settle(self._position)

    def _keep(self, spikes: NDArray[np.int64]) -> None:
        self.spikes += len(spikes)
        self._recent.add(self._position, spikes)

    def _settle(self, settled: int) -> None:
        self._settled = max(self._settled, settled)
        trials = self.trials
        for sample in trials.due(self._settled):
            reported_by = sample + trials.last + self.detector.longest + 1
            parts = self._recent.covering(sample + trials.first, reported_by)
            if parts:
                spikes = np.concatenate([part for _, part in parts])
                bins = np.searchsorted(self._edges, spikes[:, 0] - sample, side="right") - 1
                inside = (bins >= 0) & (bins < len(self.lags))
                np.add.at(self.counts, (spikes[inside, 1], bins[inside]), 1)
        self._recent.forget(trials.needed_from)
