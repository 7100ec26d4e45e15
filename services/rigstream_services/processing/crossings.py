"""Threshold crossings of one channel, across the joins between blocks."""

import numpy as np
from numpy.typing import NDArray


class Crossings:
    """Finds crossings of a level. A crossing is the `length`th sample in a row beyond it.

    It counts only if the signal has been within the level, by `hysteresis` or more, since the
    last crossing or NaN.
    """

    def __init__(
        self, level: float, upward: bool, hysteresis: float = 0.0, length: int = 1
    ) -> None:
        self._sign = 1.0 if upward else -1.0
        self._level, self._release = self._sign * level, self._sign * level - hysteresis
        self._length = length
        self._ready, self._run = False, 0

    def process(self, values: NDArray[np.float64]) -> list[int]:
        """Return the rows at which `values` cross the level."""
        if not len(values):
            return []
        values = values if self._sign > 0 else -values
        if values.max() <= self._release:  # as nearly always
            self._ready, self._run = True, 0
            return []
        zones = (values > self._release) * 1 + (values > self._level) + 3 * np.isnan(values)
        edges = (np.flatnonzero(zones[1:] != zones[:-1]) + 1).tolist()
        rows = []
        for first, last in zip([0, *edges], [*edges, len(values)], strict=True):
            if (zone := zones[first]) != _BEYOND:
                self._ready, self._run = zone == _WITHIN or (zone == _BETWEEN and self._ready), 0
                continue
            if self._ready and self._run + last - first >= self._length:
                rows.append(first + self._length - self._run - 1)
                self._ready = False
            self._run += last - first
        return rows

    def reset(self) -> None:
        """Forget on which side of the level the signal was, as after a gap."""
        self._ready, self._run = False, 0


_WITHIN, _BETWEEN, _BEYOND = range(3)
