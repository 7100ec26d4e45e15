"""Debouncing the TTL line that starts and stops recordings."""

from collections import deque
from typing import NamedTuple

from rigstream_protocols.wire.values import Event


class Change(NamedTuple):
    high: bool
    sample: int  # the edge
    certain_at: int  # the sample by which it is known to count
    clock: int
    seq: int


class Gate:
    """Works on sample numbers alone, so that every recorder comes to the same decisions."""

    def __init__(self, line: str, by_level: bool, debounce: int, seq: int) -> None:
        self._line, self._by_level, self._debounce = line, by_level, debounce
        self._changes: deque[Change] = deque()
        self._seq = seq
        self._last_edge: int | None = None
        self._level: bool | None = None

    @property
    def settled_seq(self) -> int:
        """The last event up to which everything has been acted on."""
        return self._changes[0].seq - 1 if self._changes else self._seq

    def event(self, event: Event) -> None:
        if event.seq <= self._seq:
            return  # a pre-roll brings the same events by again
        self._seq, changes, sample = event.seq, self._changes, event.sample
        if event.name != self._line:
            return
        bouncing = self._last_edge is not None and sample - self._last_edge < self._debounce
        self._last_edge = sample
        if self._by_level:
            if bouncing and changes and changes[-1].certain_at > sample:
                changes.pop()
            certain_at = sample + self._debounce
            changes.append(Change(event.is_onset, sample, certain_at, event.clock, event.seq))
        elif event.is_onset and not bouncing:
            changes.append(Change(True, sample, sample, event.clock, event.seq))

    def due(self, reached: int) -> Change | None:
        """The next change that is certain at this sample. It stays due until `acted`."""
        while self._changes and self._changes[0].certain_at <= reached:
            if not self._by_level or self._changes[0].high != self._level:
                return self._changes[0]
            self._changes.popleft()
        return None

    def acted(self) -> None:
        self._level = self._changes.popleft().high
