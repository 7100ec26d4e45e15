"""Causal detection of transients in dF/F. The output does not depend on how it is cut up."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.compiling import Doubles
from rigstream_services.processing.photometry import kernels


def quiet_median_and_mad(values: Doubles, mads: float) -> tuple[float, float]:
    """The median and MAD of the values that are at most `mads` MADs above the median of all."""
    ordered = np.sort(values)
    middle, spread = _median_and_mad(ordered)
    return _median_and_mad(ordered[: np.searchsorted(ordered, middle + mads * spread, "right")])


def _median_and_mad(ordered: Doubles) -> tuple[float, float]:
    ranks = [(len(ordered) - 1) // 2, len(ordered) // 2]
    middle = float(ordered[ranks].mean())
    # Two ordered runs, which a stable sort merges in one pass.
    return middle, float(np.sort(np.abs(ordered - middle), kind="stable")[ranks].mean())


SMOOTHING_SECONDS = 0.05
LEVEL_SECONDS, LEVEL_RATE = 60, 100.0  # the stretch that sets the threshold, and its sampling
QUIET_SDS, LEAST_QUIET = 2.0, 0.2  # the latter is the share of the time taken to be quiet at least


class Transient(NamedTuple):
    sample: int  # of its peak
    amplitude: float  # above the quiet level
    rise: float  # from the trough before it


def quiet_level(values: NDArray[np.float64]) -> tuple[float, float]:
    """The median and SD of what lies between transients, even where those fill most of the time.

    The SD is the distance down to the 16th percentile, since transients go upward. Whatever lies
    well above the median is left out, again and again until the rest stays the same.
    """
    ordered, count = np.sort(values), len(values)
    while True:
        level = float(ordered[count // 2])
        spread = level - float(ordered[round(0.1587 * (count - 1))])
        quiet = int(ordered.searchsorted(level + QUIET_SDS * spread, "right"))
        if not LEAST_QUIET * len(values) <= quiet < count:
            return level, spread
        count = quiet


class TransientDetector:
    """A transient rises by the threshold, from the quiet level or a higher trough, and falls again.

    The threshold is `factor` times the quiet signal's SD.
    """

    def __init__(self, rate: float, factor: float, fixed: float | None) -> None:
        self.level, self.threshold = 0.0, math.inf
        self._factor, self._fixed = factor, fixed
        self._smoothing = 1 - math.exp(-1 / (SMOOTHING_SECONDS * rate))
        self._second, self._stride = max(1, round(rate)), max(1, int(rate / LEVEL_RATE))
        self._seconds: deque[NDArray[np.float64]] = deque(maxlen=LEVEL_SECONDS)
        self._present = np.full(self._second, np.nan)
        self._filled = 0
        self._state = np.full(kernels.TRANSIENT_VALUES, np.nan)
        self._found = np.empty((self._second, 3))

    def process(
        self, start: int, dff: NDArray[np.float64], trusted: NDArray[np.bool_]
    ) -> list[Transient]:
        """Those that were confirmed in this block. Samples not `trusted` only set the threshold."""
        transients, searched, at = [], np.where(trusted, dff, np.nan), 0
        while at < len(dff):
            stop = min(at + self._second - self._filled, len(dff))
            settings = self._smoothing, self.level, self.threshold
            count = kernels.find_transients(
                searched[at:stop], start + at, *settings, self._state, self._found
            )
            for sample, peak, rise in self._found[:count].tolist():
                transients.append(Transient(int(sample), peak - self.level, rise))
            self._present[self._filled : self._filled + stop - at] = dff[at:stop]
            self._filled, at = self._filled + stop - at, stop
            if self._filled == self._second:
                self._set_threshold()
        return transients

    def skip(self) -> None:
        self._state[:] = np.nan

    def restart(self) -> None:
        self.skip()
        self._seconds.clear()
        self._filled, self.threshold = 0, math.inf

    def _set_threshold(self) -> None:
        picked, self._filled = self._present[:: self._stride], 0
        self._seconds.append(picked[np.isfinite(picked)])
        recent = np.concatenate(self._seconds)
        if len(recent):
            self.level, spread = quiet_level(recent)
            self.threshold = self._fixed or max(self._factor * spread, 1e-6)
