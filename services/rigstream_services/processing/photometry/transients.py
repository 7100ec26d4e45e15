"""Causal detection of transients in dF/F. The output does not depend on how it is cut up."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.compiling import Doubles
from rigstream_services.processing.photometry import kernels

SMOOTHING_SECONDS = 0.05
LEVEL_SECONDS, LEVEL_RATE = 60, 100.0  # the stretch that sets the threshold, and its sampling
QUIET_MADS, SDS_IN_MAD = 2.5, 1.4826
LEAST_QUIET = 0.2  # the share of the time that is taken to be quiet, at least


def quiet_level(values: Doubles, mads: float, repeat: bool = False) -> tuple[float, float]:
    """The median and MAD of the values that are at most `mads` MADs above the median of all.

    With `repeat`, the same is done to those until none is left out. That finds the level even
    where transients fill most of the time.
    """
    ordered = np.sort(values)
    count, (level, spread) = len(ordered), _median_and_mad(ordered)
    while (quiet := int(ordered.searchsorted(level + mads * spread, "right"))) < count:
        if quiet < LEAST_QUIET * len(ordered):
            break
        count, (level, spread) = quiet, _median_and_mad(ordered[:quiet])
        if not repeat:
            break
    return level, spread


def _median_and_mad(ordered: Doubles) -> tuple[float, float]:
    ranks = [(len(ordered) - 1) // 2, len(ordered) // 2]
    middle = float(ordered[ranks].mean())
    # Two ordered runs, which a stable sort merges in one pass.
    return middle, float(np.sort(np.abs(ordered - middle), kind="stable")[ranks].mean())


class Transient(NamedTuple):
    sample: int  # of its peak
    amplitude: float  # above the quiet level
    rise: float  # from the trough before it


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
            self.level, spread = quiet_level(recent, QUIET_MADS, repeat=True)
            self.threshold = self._fixed or max(self._factor * SDS_IN_MAD * spread, 1e-6)
