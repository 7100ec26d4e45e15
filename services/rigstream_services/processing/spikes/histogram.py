"""Peri-event counts of spikes."""

import math

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.spans import Integers, Spans, around
from rigstream_services.processing.spikes.detections import Detections

_ROUNDING = 1e-6


def bin_numbers(window: tuple[float, float], width: float) -> range:
    """Return a window's bins. Bin k begins k widths after the event, which so lies on an edge."""
    first = math.floor(window[0] / width + _ROUNDING)
    return range(first, max(math.ceil(window[1] / width - _ROUNDING), first + 1))


class Bins:
    """A histogram's bins in samples. Each includes its left edge, and widths may differ by one."""

    def __init__(self, window: tuple[float, float], width: float, rate: float) -> None:
        numbers = bin_numbers(window, width)
        edges = np.arange(numbers.start, numbers.stop + 1) * width
        self.rate, self.lags = rate, np.round(edges[:-1] + width / 2, 12)
        self.edges = np.ceil(edges * rate - _ROUNDING).astype(np.int64)
        self.first, self.last = int(self.edges[0]), int(self.edges[-1])


class Histogram:
    """Counts for each row and bin, and the time in which they were counted."""

    def __init__(self, bins: Bins) -> None:
        self._bins = bins
        self._counts = np.zeros((0, len(bins.lags)), np.int64)
        self._samples = np.zeros(len(bins.lags), np.int64)
        self._unused: dict[int, Integers] = {}  # by row, the samples of trials that it left out

    def seconds(self, row: int) -> NDArray[np.float64]:
        """Return the time that a row was counted in each bin, without what was blanked, or NaN."""
        samples = self._samples - self._unused.get(row, 0)
        return np.where(samples > 0, samples / self._bins.rate, np.nan)

    def counts(self, rows: int) -> Integers:
        if rows > len(self._counts):
            self._counts = np.pad(self._counts, ((0, rows - len(self._counts)), (0, 0)))
        return self._counts

    def add(
        self,
        events: Integers,
        spikes: Detections,
        blanked: Spans,
        left_out: NDArray[np.bool_] | None = None,
    ) -> None:
        """Count trials. `left_out`, of events x rows, is true where a row must skip that trial."""
        bins = self._bins
        trials, which = around(spikes.samples, events, bins.first, bins.last)
        if left_out is not None:
            kept = ~left_out[trials, spikes.rows[which]]
            trials, which = trials[kept], which[kept]
        places = np.searchsorted(bins.edges, spikes.samples[which] - events[trials], "right") - 1
        np.add.at(self.counts(spikes.rows.max(initial=-1) + 1), (spikes.rows[which], places), 1)
        self._samples += self._samples_around(events, blanked)
        if left_out is None:
            return
        for row in np.flatnonzero(left_out.any(axis=0)).tolist():
            unused = self._samples_around(events[left_out[:, row]], blanked)
            self._unused[row] = self._unused.get(row, 0) + unused

    def _samples_around(self, events: Integers, blanked: Spans) -> Integers:
        samples = np.diff(self._bins.edges) * len(events)
        if len(blanked):
            samples -= np.diff(blanked.count_before(events[:, None] + self._bins.edges)).sum(axis=0)
        return samples
