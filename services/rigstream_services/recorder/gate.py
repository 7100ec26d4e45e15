"""Debouncing the TTL line that starts and stops recordings."""

from collections import deque
from typing import NamedTuple

from rigstream_protocols.wire.values import Event


class Change(NamedTuple):
    high: bool
    sample: int  # the edge
    certain_at: int  # the sample by which it is known to count
    clock: int


class Gate:
    """Works on sample numbers alone, so that every recorder comes to the same decisions."""

    def __init__(self, line: str, by_level: bool, debounce: int) -> None:
        self._line, self._by_level, self._debounce = line, by_level, debounce
        self._changes: deque[Change] = deque()
        self._seq = 0
        self._last_edge: int | None = None
        self._level: bool | None = None

    def event(self, event: Event) -> None:
        if event.name != self._line or event.seq <= self._seq:
            return  # a pre-roll brings the same events by again
        self._seq, changes = event.seq, self._changes
        bouncing = self._last_edge is not None and event.sample - self._last_edge < self._debounce
        self._last_edge = event.sample
        if self._by_level:
            if bouncing and changes and changes[-1].certain_at > event.sample:
                changes.pop()
            changes.append(
                Change(event.is_onset, event.sample, event.sample + self._debounce, event.clock)
            )
        elif event.is_onset and not bouncing:
            changes.append(Change(True, event.sample, event.sample, event.clock))

    def put_back(self, change: Change) -> None:
        self._changes.appendleft(change)
        self._level = None

    def next_change(self, reached: int) -> Change | None:
        """The next change that is certain once the stream has reached this sample."""
        while self._changes and self._changes[0].certain_at <= reached:
            change = self._changes.popleft()
            if not self._by_level or change.high != self._level:
                self._level = change.high
                return change
        return None
