"""Which events become trials, and the recent data that they are cut from."""

import heapq
import math
from bisect import bisect_left, bisect_right
from collections import Counter, deque
from typing import Any, NamedTuple

from numpy.typing import NDArray

from rigstream_services.processing.quality.quality_log import REASONS

# The one set of reasons why an event is no trial, live and offline, besides the three kinds of
# bad signal. docs/events.md lists them.
BEFORE_START, UNFINISHED, GAP, WARM_UP = "before the start", "unfinished", "gap", "warm-up"
TOO_LATE, FORGOTTEN, CURRENT_CHANGE = "arrived too late", "forgotten", "LED current change"
HOLD_OFF, IN_TRAIN, TOO_MANY_LABELS = "hold-off", "inside a train", "too many labels"
ARTIFACT = "artifact"
DROP_REASONS = (
    *(BEFORE_START, UNFINISHED, GAP, WARM_UP, TOO_LATE, FORGOTTEN, CURRENT_CHANGE),
    *(HOLD_OFF, IN_TRAIN, TOO_MANY_LABELS, ARTIFACT, *REASONS),
)
LATE_SECONDS = 30.0  # an event that arrives this long after its window still counts


class Counts(NamedTuple):
    """How many events there were, how many became trials, and why the others did not."""

    seen: int
    used: int
    rejected: Counter[str]  # by reason


class Trials:
    """Holds each event until its window, samples `first` to `last - 1` around it, is complete.

    A window that touches anything but good signal is left out, and counted by its reason.
    """

    def __init__(self, first: int, last: int, start: int, lateness: int) -> None:
        self.first, self.last = first, last
        self.seen = self.used = 0
        self.rejected: Counter[str] = Counter()
        self.needed_from: float = -math.inf  # older data may be dropped
        self._start, self._lateness = start, lateness
        self._pending: list[int] = []
        self._excluded: deque[tuple[int, int, str]] = deque()

    def add(self, sample: int) -> None:
        self.seen += 1
        if sample + self.first < self._start:
            self.rejected[BEFORE_START] += 1
        elif sample + self.first < self.needed_from:
            self.rejected[TOO_LATE] += 1
        else:
            heapq.heappush(self._pending, sample)

    def reject(self, reason: str) -> None:
        self.seen += 1
        self.rejected[reason] += 1

    def exclude(self, start: int, stop: int, reason: str) -> None:
        if self._excluded and self._excluded[-1][1:] == (start, reason):
            start = self._excluded.pop()[0]
        if stop > start:
            self._excluded.append((start, stop, reason))

    def due(self, settled: int) -> list[int]:
        """Return the events whose windows lie wholly in good signal before sample `settled`."""
        good = []
        while self._pending and self._pending[0] + self.last <= settled:
            sample = heapq.heappop(self._pending)
            first, last = sample + self.first, sample + self.last
            reasons = {why for start, stop, why in self._excluded if start < last and first < stop}
            if reasons:
                self.rejected[GAP if GAP in reasons else reasons.pop()] += 1
            else:
                good.append(sample)
        self.used += len(good)
        reach = max(self.last, 0) - self.first + self._lateness
        self.needed_from = max(self.needed_from, settled - reach)
        while self._excluded and self._excluded[0][1] <= self.needed_from:
            self._excluded.popleft()
        return good

    def abandon(self) -> None:
        """Give up the waiting events, since no more signal will come."""
        if self._pending:
            self.rejected[UNFINISHED] += len(self._pending)
            self._pending.clear()


class RecentBlocks:
    """Keeps arrays in order of arrival, each under the sample that the stream had reached."""

    def __init__(self) -> None:
        self._stops: list[int] = []
        self._arrays: list[NDArray[Any]] = []

    def add(self, stop: int, array: NDArray[Any]) -> None:
        self._stops.append(stop)
        self._arrays.append(array)

    def covering(self, start: int, stop: int) -> list[tuple[int, NDArray[Any]]]:
        """Return the arrays that hold the samples from `start` up to `stop`, each with its stop."""
        low = bisect_right(self._stops, start)
        high = bisect_left(self._stops, stop)
        return list(zip(self._stops[low : high + 1], self._arrays[low : high + 1], strict=True))

    def forget(self, before: float) -> None:
        # In batches, so that the cost per block stays constant.
        if len(self._stops) > 8 and self._stops[len(self._stops) // 8] <= before:
            count = bisect_right(self._stops, before)
            del self._stops[:count], self._arrays[:count]
