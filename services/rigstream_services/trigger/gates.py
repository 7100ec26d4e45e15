"""Whether behaviour allows a stimulus at a given sample."""

from bisect import bisect_right, insort

from rigstream_protocols.wire.values import Event
from rigstream_services.processing.events import EventMatcher, EventSelector


class Gate:
    """A gate, which is closed until it is known to be open. Events may come early or late.

    The gate of a line `needs_edges`, so that a mark of its name, which never ends, cannot open it.
    """

    def __init__(
        self, opening: EventSelector, closing: EventSelector, memory: int, needs_edges: bool
    ) -> None:
        self._opening, self._closing = EventMatcher(opening), EventMatcher(closing)
        self._memory = memory  # samples; it is closed for any cause from longer ago
        self._needs_edges = needs_edges
        self._changes: list[tuple[int, bool]] = []

    def take(self, event: Event, sample: int, position: int) -> None:
        opens, closes = self._opening.matches(event), self._closing.matches(event)
        if (opens or closes) and (event.edge or not self._needs_edges):
            is_open = not self.is_open(sample) if opens and closes else opens
            insort(self._changes, (sample, is_open), key=lambda change: change[0])
            del self._changes[: max(self._index(position - self._memory), 0)]

    def forget(self) -> None:
        self._changes.clear()

    def is_open(self, sample: int) -> bool:
        return (index := self._index(sample)) >= 0 and self._changes[index][1]

    def _index(self, sample: int) -> int:
        return bisect_right(self._changes, sample, key=lambda change: change[0]) - 1
