"""A straight line through millions of points, by least squares or with Tukey's bisquare weights."""

import math
from typing import NamedTuple

import numpy as np

from rigstream_services.processing.compiling import Doubles
from rigstream_services.processing.photometry import fit_kernels

TUNING, MAD_OF_NORMAL = 4.685, 0.6744897501960817
_GUESSED_FROM = 20_000  # residuals, by which the median's neighbourhood is found
_STARTED_FROM = 200_000  # points
_MOST_ROUNDS = 50
_SETTLED = 1e-6  # of the SD of y: how little the line moves in the last round


class StraightLine(NamedTuple):
    """The line y = intercept + slope * x."""

    intercept: float
    slope: float


class LineFit:
    """A line through points without NaN. It is the least-squares one until it is refitted."""

    def __init__(self, x: Doubles, y: Doubles, *, leverage: bool = False) -> None:
        self._points = np.ascontiguousarray(x), np.ascontiguousarray(y)
        self._centre, self._level, self._slope = float(x.mean()), float(y.mean()), 0.0
        self._lever, self._skipped = np.array([1.0, 0.0]), 0
        _, _, self._xx, _, xy, self._yy = self._sums(math.inf)
        self.correlation = xy / math.sqrt(self._xx * self._yy) if self._xx * self._yy else math.nan
        self.refit(math.inf)
        if leverage and self._xx:  # as MATLAB's robustfit, which also skips the smallest residual
            self._lever, self._skipped = np.array([1 - 1 / len(x), 1 / self._xx]), 1

    def __len__(self) -> int:
        return len(self._points[0])

    @property
    def line(self) -> StraightLine:
        return StraightLine(self._level - self._slope * self._centre, self._slope)

    def robust(self) -> StraightLine:
        """Refit with bisquare weights until the line settles, and return it."""
        if (step := len(self) // _STARTED_FROM) > 3:  # some of the points give a near start
            start = LineFit(*(each[::step] for each in self._points)).robust()
            self._level, self._slope = start.intercept + start.slope * self._centre, start.slope
        spread_x, spread_y = (math.sqrt(each / len(self)) for each in (self._xx, self._yy))
        for _ in range(_MOST_ROUNDS):
            level, slope = self._level, self._slope
            self.refit(TUNING * max(self.scale(), 1e-6 * spread_y, 1e-150))
            moved = abs(self._level - level) + abs(self._slope - slope) * spread_x
            if moved <= _SETTLED * spread_y:
                break
        return self.line

    def refit(self, reach: float) -> float:
        """Refit once, ignoring residuals beyond `reach`. Return the weighted sum of squares."""
        w, wx, wxx, wr, wxr, wrr = self._sums(reach)
        if not w:
            return 0.0
        spread = wxx - wx * wx / w
        slope = (wxr - wx * wr / w) / spread if spread > 1e-14 * wxx else 0.0
        level = (wr - slope * wx) / w
        self._level, self._slope = self._level + level, self._slope + slope
        return max(wrr - level * wr - slope * wxr, 0.0)

    def bisquare_sum(self, reach: float) -> float:
        """Sum (1 - (r / reach)²)³ over the residuals r that are within reach."""
        return fit_kernels.bisquare_sum(
            *self._points, self._centre, self._level, self._slope, reach
        )

    def scale(self) -> float:
        """Find the median absolute residual, as an SD. It is exact, but sorts only likely ones."""
        (x, y), state = self._points, (self._centre, self._level, self._slope, self._lever)
        ranks = np.array([len(self) + self._skipped - 1, len(self) + self._skipped]) // 2
        low, high, room = 0.0, math.inf, len(self) + 1
        if (step := len(self) // _GUESSED_FROM) > 2:
            some = np.empty(len(x[::step]) + 1)
            fit_kernels.squares_between(x[::step].copy(), y[::step].copy(), *state, low, high, some)
            low, high = np.quantile(some[:-1], [0.485, 0.515])
            room = len(self) // 10
        while True:
            found = np.empty(room)
            below, count = fit_kernels.squares_between(x, y, *state, low, high, found)
            if below <= ranks[0] and ranks[1] < below + count and count < room:
                middle = np.partition(found[:count], ranks - below)[ranks - below]
                return float(np.sqrt(middle).mean()) / MAD_OF_NORMAL
            if high == math.inf:
                return math.nan
            low, high, room = 0.0, math.inf, len(self) + 1

    def _sums(self, reach: float) -> tuple[float, float, float, float, float, float]:
        state = self._centre, self._level, self._slope
        return fit_kernels.weighted_sums(*self._points, *state, reach, self._lever)
