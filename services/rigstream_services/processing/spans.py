"""Sets of samples, as stretches from a start up to but without a stop."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Integers = NDArray[np.int64]


class Spans:
    """An immutable set of samples, kept as sorted stretches that do not touch."""

    def __init__(self, starts: ArrayLike = (), stops: ArrayLike = ()) -> None:
        low, high = (np.asarray(side, np.int64).reshape(-1) for side in (starts, stops))
        order = np.argsort(low[high > low], kind="stable")
        low, high = low[high > low][order], np.maximum.accumulate(high[high > low][order])
        apart = np.ones(len(low) + 1, bool)
        apart[1:-1] = low[1:] > high[:-1]
        self.starts: Integers = low[apart[:-1]]
        self.stops: Integers = high[apart[1:]]
        self._before = np.concatenate([[0], np.cumsum(self.stops - self.starts)])

    @classmethod
    def around(cls, samples: Integers, first: int, last: int) -> "Spans":
        return cls(samples + first, samples + last)

    def __len__(self) -> int:
        return len(self.starts)

    def __or__(self, other: "Spans") -> "Spans":
        return Spans(np.append(self.starts, other.starts), np.append(self.stops, other.stops))

    def __sub__(self, other: "Spans") -> "Spans":
        if not (len(self) and len(other)):
            return self
        edges = np.unique(np.concatenate([self.starts, self.stops, other.starts, other.stops]))
        kept = self.holds(edges[:-1]) & ~other.holds(edges[:-1])
        return Spans(edges[:-1][kept], edges[1:][kept])

    @property
    def total(self) -> int:
        return int(self._before[-1])

    def holds(self, samples: NDArray[Any]) -> NDArray[np.bool_]:
        begun = np.searchsorted(self.starts, samples, "right")
        return np.asarray(begun > np.searchsorted(self.stops, samples, "right"))

    def count_before(self, samples: NDArray[Any]) -> Integers:
        """Count how many of its samples lie before each of these."""
        if not len(self):
            return np.zeros(samples.shape, np.int64)
        index = np.maximum(np.searchsorted(self.starts, samples, "right") - 1, 0)
        inside = np.clip(samples, self.starts[index], self.stops[index]) - self.starts[index]
        return np.asarray(self._before[index] + inside, np.int64)

    def touches(self, starts: ArrayLike, stops: ArrayLike) -> NDArray[np.bool_]:
        return self.count_before(np.asarray(stops)) > self.count_before(np.asarray(starts))

    def latest(self, most: int) -> "Spans":
        """Return its last `most` samples."""
        skipped = np.clip(self.total - most - self._before[:-1], 0, None)
        return Spans(self.starts + skipped, self.stops)

    def cut(self, length: int) -> Integers:
        """Return the starts of as many whole pieces of this length as fit."""
        owners, places = ranges(np.zeros(len(self), np.int64), (self.stops - self.starts) // length)
        return self.starts[owners] + places * length


def ranges(lows: Integers, highs: Integers) -> tuple[Integers, Integers]:
    """Return every number from each low up to its high, preceded by the range that each is in."""
    counts = highs - lows
    owners = np.repeat(np.arange(len(lows)), counts)
    return owners, np.arange(len(owners)) + (lows - np.cumsum(counts) + counts)[owners]


def around(samples: Integers, events: Integers, first: int, last: int) -> tuple[Integers, Integers]:
    """Pair each event with each of the sorted `samples` in its window, as two arrays of indices."""
    return ranges(np.searchsorted(samples, events + first), np.searchsorted(samples, events + last))
