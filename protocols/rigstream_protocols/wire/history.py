"""The daemon's recent messages, from which subscribers repair holes."""

import heapq
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import takewhile
from typing import NamedTuple

from rigstream_protocols.wire.heartbeat import Position

ENTRY_OVERHEAD = 450  # bytes that Python spends on an entry besides its frames
RESULTS_SHARE = 0.25  # of a full history, so that no flood of results pushes the samples out


class HistoryEntry(NamedTuple):
    """One message that the history holds."""

    order: int  # among all topics
    topic: str
    seq: int
    sample: int  # where the topic's stream stood afterwards
    clock: int
    header: bytes
    payload: bytes

    @property
    def size(self) -> int:
        return len(self.header) + len(self.payload) + ENTRY_OVERHEAD


class History:
    """Recent messages, bounded in age and in bytes. The oldest goes first, but see RESULTS_SHARE.

    One thread may `read` while another adds, so that a repair never holds up acquisition.
    """

    def __init__(self, max_seconds: float, max_bytes: int) -> None:
        self.max_seconds, self.max_bytes = max_seconds, max_bytes
        self.bytes = 0
        self._entries: deque[HistoryEntry] = deque()  # samples and events
        self._results: deque[HistoryEntry] = deque()
        self._result_bytes = 0
        self._by_topic: dict[str, dict[int, HistoryEntry]] = {}
        self._floors: dict[str, Position] = {}  # each topic's last message that is gone
        self._added = 0

    def open(self, topic: str, sample: int) -> None:
        self._by_topic[topic] = {}
        self._floors[topic] = Position(0, sample)

    def holds(self, topic: str) -> bool:
        return bool(self._by_topic[topic])

    def close(self, topic: str) -> None:
        """Forget a topic of which nothing is held."""
        del self._by_topic[topic], self._floors[topic]

    def add(
        self, topic: str, seq: int, sample: int, clock: int, header: bytes, body: bytes
    ) -> None:
        self._added += 1
        entry = HistoryEntry(self._added, topic, seq, sample, clock, header, body)
        if topic.startswith("results/"):
            self._results.append(entry)
            self._result_bytes += entry.size
        else:
            self._entries.append(entry)
        self._by_topic[topic][seq] = entry
        self.bytes += entry.size
        self.trim(clock)

    def trim(self, now: int) -> None:
        oldest = now - self.max_seconds * 1e9
        while queue := self._oldest():
            is_full = self.bytes > self.max_bytes
            if not is_full and queue[0].clock >= oldest:
                return
            if is_full and self._result_bytes > RESULTS_SHARE * self.max_bytes:
                queue = self._results
            entry = queue.popleft()
            if queue is self._results:
                self._result_bytes -= entry.size
            self._floors[entry.topic] = Position(entry.seq, entry.sample)
            del self._by_topic[entry.topic][entry.seq]
            self.bytes -= entry.size

    def seconds(self, now: int) -> float:
        """How far back it reaches."""
        queue = self._entries or self._results
        return (now - queue[0].clock) / 1e9 if queue else 0.0

    def _oldest(self) -> deque[HistoryEntry]:
        """The queue that begins with the oldest message."""
        entries, results = self._entries, self._results
        if results and (not entries or results[0].order < entries[0].order):
            return results
        return entries

    def read(
        self, after: Mapping[str, int], upto: Mapping[str, int], max_bytes: int
    ) -> tuple[list[HistoryEntry], bool]:
        """The next messages in the order published, and whether they are all there are."""
        behind = (name for name in after if after[name] < upto[name])
        merged = heapq.merge(*(self._topic(name, after[name], upto[name]) for name in behind))
        batch: list[HistoryEntry] = []
        size = 0
        for entry in merged:
            size += entry.size
            if batch and size > max_bytes:
                return batch, False
            batch.append(entry)
        return batch, True

    def _topic(self, topic: str, after: int, upto: int) -> Iterator[HistoryEntry]:
        held = self._by_topic[topic]
        for seq in range(max(after, self._floors[topic].seq) + 1, upto + 1):
            if (entry := held.get(seq)) is not None:
                yield entry

    def position_at(self, topic: str, latest: Position, clock: int) -> Position:
        """Where `topic` stood at `clock`, or as early as is held."""
        held = self._by_topic[topic]
        position = self._floors[topic]
        low, high = position.seq, latest.seq
        while low < high:
            middle = (low + high + 1) // 2
            entry = held.get(middle)
            if entry is None or entry.clock <= clock:
                low = middle
                position = Position(middle, entry.sample) if entry else self._floors[topic]
            else:
                high = middle - 1
        return position

    def seq_before(self, topic: str, latest: Position, sample: int) -> int:
        """The last message that ends at or before `sample`, or else the last one that is gone."""
        earlier = takewhile(lambda entry: entry.sample <= sample, self._topic(topic, 0, latest.seq))
        return max((entry.seq for entry in earlier), default=self._floors[topic].seq)

    def floor(self, topic: str) -> Position:
        return self._floors[topic]

    def waiting_since(self, topic: str, seq: int) -> int | None:
        """When the message after `seq`, or else the oldest held after it, was published."""
        entry = self._by_topic[topic].get(max(seq, self._floors[topic].seq) + 1)
        return entry.clock if entry else None
