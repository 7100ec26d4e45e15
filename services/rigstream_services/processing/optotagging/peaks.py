"""Finding and measuring the latencies at which one wire's spikes gather after a pulse."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc

from rigstream_services.processing.spans import Integers

STEP_SECONDS = 0.000125
WIDTHS = (2, 4, 8, 16, 32)  # in steps; windows of each width overlap by half
NARROWEST_SECONDS = 0.00025  # a peak reaches at least this far to each side
REACH_SDS = 3.5
QUARTILES_TO_SD = 1 / 1.349


class Peak(NamedTuple):
    """The latencies, in samples, of each trial's first spike, less what the background explains."""

    latency: float  # the median
    jitter: float  # the SD of a normal distribution with the same quartiles
    reliability: float
    low: int
    high: int
    which: Integers  # those first spikes


class PeakSearch:
    """Searches lags `first` to `last - 1` of some trials, against a baseline without light.

    The chance that one wire's background gives any peak at all is below `alpha`.
    """

    def __init__(
        self, rate: float, first: int, last: int, trials: int, baseline: int, alpha: float
    ) -> None:
        self.first, self.last, self._trials, self._baseline = first, last, trials, baseline
        self._step = max(1, round(STEP_SECONDS * rate))
        self._steps = -(-(last - first) // self._step)
        self._narrowest = NARROWEST_SECONDS * rate
        self._starts = {width: np.arange(0, self._steps, width // 2) for width in WIDTHS}
        self._alpha = alpha / sum(map(len, self._starts.values()))

    def promising(self, rows: Integers, lags: Integers, background: Integers) -> NDArray[np.bool_]:
        """Say which rows may have a peak. `background` is each one's count in the baseline."""
        places = rows * self._steps + (lags - self.first) // self._step
        counts = np.bincount(places, minlength=len(background) * self._steps)
        sums = self._running(counts.reshape(len(background), self._steps))
        found = np.zeros(len(background), bool)
        for width, starts in self._starts.items():
            most = (sums[:, starts + width] - sums[:, starts]).max(axis=1)
            found |= self._is_rare(most, width, background)
        return found

    def narrowest(self, trials: Integers, lags: Integers, background: int) -> Peak | None:
        """Find the sharpest peak among one wire's spikes, given in order of trial and lag."""
        steps = (lags - self.first) // self._step
        sums = self._running(np.bincount(steps, minlength=self._steps))
        for width, starts in self._starts.items():
            start = starts[np.argmax(sums[starts + width] - sums[starts])]
            # Trials are counted and not spikes, or a burst would be several pieces of evidence.
            hits = len(np.unique(trials[(steps >= start) & (steps < start + width)]))
            if self._is_rare(hits, width, background):
                low = self.first + int(start) * self._step
                return self._fitted(trials, lags, background, low, low + width * self._step)
        return None

    def _running(self, counts: Integers) -> Integers:
        edges = [(0, 0)] * (counts.ndim - 1) + [(1, max(WIDTHS))]
        return np.cumsum(np.pad(counts, edges), axis=-1)

    def _is_rare(
        self, hits: Integers | int, width: int, background: Integers | int
    ) -> NDArray[np.bool_]:
        """Whether the exact test rejects that two counts share a rate."""
        exposure = self._trials * width * self._step
        share = exposure / (exposure + self._baseline)
        return np.asarray(
            (hits > 0) & (betainc(np.maximum(hits, 1), background + 1, share) < self._alpha)
        )

    def _fitted(
        self, trials: Integers, lags: Integers, background: int, low: int, high: int
    ) -> Peak:
        """Move a peak's bounds until they hold all of it and little else."""
        peak, tried = None, set[tuple[int, int]]()
        while (low, high) not in tried and len(tried) < 20:
            tried.add((low, high))
            inside = np.flatnonzero((lags >= low) & (lags < high))
            which = inside[np.diff(trials[inside], prepend=-1) > 0]
            fired = np.cumsum(np.bincount(lags[which] - low + 1, minlength=high - low + 1))
            # A trial stays silent only if both the background and the response do.
            chance = np.exp(-np.arange(len(fired)) * background / self._baseline)
            evoked = 1 - (1 - fired / self._trials) / np.maximum(chance, 1e-9)
            if peak is not None and evoked[-1] <= 0:
                return peak._replace(jitter=np.inf)  # it was no more than a high rate
            reliability = max(float(evoked[-1]), 1e-9)
            early, middle, late = _crossings(evoked, reliability * np.array([0.25, 0.5, 0.75]))
            latency, jitter = low + middle - 0.5, (late - early) * QUARTILES_TO_SD
            peak = Peak(latency, jitter, reliability, low, high, which)
            reach = max(REACH_SDS * jitter, self._narrowest)
            low = max(int(np.floor(latency - reach)), self.first)
            high = min(int(np.ceil(latency + reach)) + 1, self.last)
        assert peak is not None
        return peak


def _crossings(curve: NDArray[np.float64], levels: NDArray[np.float64]) -> list[float]:
    """Return where a curve that begins at zero first reaches each level."""
    after = np.maximum(np.argmax(curve[:, None] >= levels, axis=0), 1)
    rise = np.maximum(curve[after] - curve[after - 1], 1e-12)
    return [float(each) for each in after - np.clip((curve[after] - levels) / rise, 0, 1)]
