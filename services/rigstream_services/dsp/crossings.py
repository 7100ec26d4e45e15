"""Threshold crossings of one channel, across the joins between blocks."""

import numpy as np
from numpy.typing import NDArray


class Crossings:
    """A crossing is the first sample beyond the level after one that was not."""

    def __init__(self, level: float, upward: bool) -> None:
        self._level, self._upward = level, upward
        self._was_within = False

    def process(self, values: NDArray[np.float64]) -> list[int]:
        """The rows at which `values` cross. NaN is on neither side."""
        if not len(values):
            return []
        beyond = values > self._level if self._upward else values < self._level
        was_within, last = self._was_within, values[-1]
        self._was_within = bool(not beyond[-1] and last == last)
        if not beyond.any():
            return []
        within = ~beyond & ~np.isnan(values)
        rows: list[int] = np.flatnonzero(beyond & np.append(was_within, within[:-1])).tolist()
        return rows

    def reset(self) -> None:
        """After a gap, when nobody knows on which side the signal was."""
        self._was_within = False
