"""Turns whatever arrives into each message once, in order, or a Gap that says what is missing."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from numpy import dtype, frombuffer

from rigstream_protocols.wire import limits, topics
from rigstream_protocols.wire.codec import Bytes, SamplesHeader
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import LARGEST_INTEGER
from rigstream_protocols.wire.heartbeat import Heartbeat, Position, RunState
from rigstream_protocols.wire.values import (
    LOSS_EVENT,
    Block,
    End,
    Event,
    Gap,
    Item,
    Result,
    Resumed,
    Silence,
    Start,
)

LOST_AT_SOURCE = "the source lost them"
MAYBE_LOST = "at most; the source lost messages, and cannot tell what they held"
AGED_OUT = "older than the daemon's history"
SKIPPED = "skipped to stay current"
CUT_OFF = "the daemon could not be reached to repair them"


@dataclass(slots=True)
class _Cursor:
    kind: str
    name: str
    info: StreamInfo | None  # None for results
    seq: int  # the last message accounted for
    sample: int  # the next sample expected
    reason: str = LOST_AT_SOURCE  # what to blame if the next block starts later than that
    learned: int = 0  # the daemon's clock when it described the run


class Continuity:
    """One subscriber's place in every topic of one daemon. Its output collects in `ready`.

    A lossless subscriber that meets a hole becomes `behind`. It then ignores live messages,
    and its owner feeds it the daemon's history from `positions()` until `caught_up`.
    """

    def __init__(
        self, daemon: str, prefixes: tuple[str, ...], lossless: bool, begin: Mapping[str, Position]
    ) -> None:
        self.ready: deque[Item] = deque()
        self.behind = False
        self.gaps = 0
        self.runs: dict[str, StreamInfo] = {}
        self.forgotten: set[str] = set()  # runs that are over, and that the daemon no longer lists
        self._daemon, self._prefixes = daemon, prefixes
        self._flows: dict[bytes, tuple[_Cursor, StreamInfo, SamplesHeader, dtype[Any], int]] = {}
        self._lossless = lossless
        self._begin = dict(begin)  # topics not named here are followed from their beginning
        self._cursors: dict[str, _Cursor] = {}
        self._furthest: dict[str, Position] = {}  # what is known to have been published
        self._superseded: dict[str, tuple[Position | None, str | None]] = {}  # how each ended
        self._states: dict[str, str] = {}  # by run, once its Start has been given
        self._unended: dict[str, dict[str, StreamInfo]] = {}  # by stream and run, oldest first
        self.learned = 0  # the daemon's clock at its last description

    def learn(self, runs: Iterable[StreamInfo], status: Heartbeat) -> None:
        """Take the daemon's description. Nothing of a run can be accepted before it is in one."""
        self.learned = max(self.learned, status.clock)
        for info in runs:
            if info.run in self.runs or info.run in self.forgotten:
                continue
            self.runs[info.run] = self._unended.setdefault(info.name, {})[info.run] = info
            for kind, topic in (("samples", topics.samples(info)), ("events", topics.events(info))):
                if topic.startswith(self._prefixes) and topic not in self._cursors:
                    begin = self._begin.get(topic, Position(0, info.start))
                    self._cursors[topic] = _Cursor(
                        kind, info.name, info, *begin, learned=status.clock
                    )
        # A run must be complete before its successor starts, even if no heartbeat comes between.
        latest = {run.name: run for run in status.runs}
        for run in status.runs:
            if (
                run is not latest[run.name]
                and run.run in self.runs
                and run.run not in self._superseded
            ):
                topic = topics.samples(self.runs[run.run])
                self._superseded[run.run] = status.topics.get(topic), run.error
                if self._lossless and topic in status.topics:
                    self._note(topic, status.topics[topic])

    def positions(self) -> dict[str, Position]:
        return {topic: Position(at.seq, at.sample) for topic, at in list(self._cursors.items())}

    def progress(self) -> dict[str, Position]:
        """The positions that the daemon needs to hear of: all but those of runs long over."""
        return {
            topic: Position(at.seq, at.sample)
            for topic, at in list(self._cursors.items())
            if at.info is None
            or at.info.run not in self._superseded
            or self._states.get(at.info.run) != "ended"
        }

    def live(self, topic: str, seq: int, message: Block | Event | Result | None) -> None:
        """Take a message from the data socket."""
        cursor = self._cursors.get(topic) or self._results_cursor(topic)
        if cursor is None or seq <= cursor.seq:
            return
        if self._lossless and (self.behind or seq != cursor.seq + 1):
            self._note(topic, Position(seq, _sample_after(message, cursor)))
        else:
            self._deliver(cursor, seq, message, SKIPPED)

    def next_block(self, topic: bytes, header: bytes, payload: Bytes) -> Block | None:
        """A shortcut for the usual message: the block that follows on from the last.

        None leaves everything as it was; the message must then be decoded and given to `live`.
        """
        flow = self._flows.get(topic)
        if flow is None or self.behind:
            return None
        cursor, info, layout, row, row_bytes = flow
        if len(header) != layout.size:
            return None
        a, seq, b, clock, c, start, d, count = layout.unpack(header)
        if (
            seq != cursor.seq + 1
            or start != cursor.sample
            or not 0 <= clock <= LARGEST_INTEGER
            or (a, b, c, d) != layout.texts
            or not 0 < len(payload) == count * row_bytes <= limits.MESSAGE_BYTES
        ):
            return None
        cursor.seq, cursor.sample = seq, start + count
        return Block(info, start, frombuffer(payload, row), clock)

    def skip(self, topic: str, seq: int) -> None:
        """Pass over a block that is too old to be of use. It becomes part of the next Gap."""
        cursor = self._cursors.get(topic)
        if cursor is not None and seq > cursor.seq:
            cursor.seq, cursor.reason = seq, SKIPPED

    def repaired(self, topic: str, seq: int, message: Block | Event | Result | None) -> None:
        """Take a message from history. Whatever history passes over is gone for good."""
        cursor = self._cursors.get(topic) or self._results_cursor(topic)
        if cursor is not None and seq > cursor.seq:
            self._deliver(cursor, seq, message, AGED_OUT)

    def caught_up(self, checkpoint: Heartbeat) -> None:
        """Take the end of a repair: the history has given all it holds, up to `checkpoint`."""
        self.behind = False
        # A topic that the daemon has forgotten counts as far as we know that it went. But one
        # that was described after the checkpoint may be missing from it because it is new.
        old = {
            topic: at
            for topic, at in self._furthest.items()
            if self._cursors[topic].learned <= checkpoint.clock
        }
        self._advance(old | checkpoint.topics, AGED_OUT)
        self._furthest = {
            topic: at for topic, at in self._furthest.items() if at.seq > self._cursors[topic].seq
        }
        self.behind = bool(self._furthest)
        self.heartbeat(checkpoint)

    def heartbeat(self, beat: Heartbeat) -> None:
        """Take a heartbeat, which reveals lost last messages and the state of each run."""
        if self._lossless:
            for topic, position in beat.topics.items():
                self._note(topic, position)
            if self.behind:
                return
        self._advance(beat.topics, SKIPPED)
        for run in beat.runs:
            if run.run in self.runs:
                self._update_state(self.runs[run.run], run, beat)
        if len(self.runs) > len(beat.runs) and beat.clock > self.learned:
            self._forget(self.runs.keys() - {run.run for run in beat.runs})

    def give_up(self) -> None:
        """Report what is known to have been published, and can no longer be fetched."""
        self._advance(self._furthest, CUT_OFF)
        for topic, position in self._furthest.items():
            self._close_hole(self._cursors[topic], position.sample)
        self._furthest, self.behind = {}, False

    def _forget(self, unlisted: set[str]) -> None:
        """Drop runs that are over, which would otherwise make every report of positions longer."""
        for run in unlisted:
            info = self.runs[run]
            if self._states.get(run) == "ended" or self._cursor_of(info) is None:
                self.forgotten.add(run)
                for by_run in (self.runs, self._states, self._superseded, self._unended[info.name]):
                    by_run.pop(run, None)
                for topic in (topics.samples(info), topics.events(info)):
                    self._cursors.pop(topic, None)
                    self._flows.pop(topic.encode(), None)

    def _results_cursor(self, topic: str) -> _Cursor | None:
        if not (topic.startswith("results/") and topic.startswith(self._prefixes)):
            return None
        begin = self._begin.get(topic, Position(0, 0))
        self._cursors[topic] = _Cursor("results", topic.split("/")[1], None, *begin)
        return self._cursors[topic]

    def _note(self, topic: str, position: Position) -> None:
        cursor = self._cursors.get(topic) or self._results_cursor(topic)
        if cursor is not None and position.seq > cursor.seq:
            self._furthest[topic] = max(position, self._furthest.get(topic, position))
            self.behind = True

    def _deliver(
        self, cursor: _Cursor, seq: int, message: Block | Event | Result | None, reason: str
    ) -> None:
        if cursor.info is not None and cursor.info.run not in self._states:
            self._start(cursor.info)
        if seq != cursor.seq + 1:
            self._lose(cursor, Position(seq - 1, _sample_after(message, cursor)), reason)
        cursor.seq = seq
        if type(message) is Block:
            if message.start != cursor.sample:
                self._close_hole(cursor, message.start)
            if message.start < cursor.sample:  # a subscriber may resume in mid-block
                message.data = message.data[cursor.sample - message.start :]
                message.start = cursor.sample
                if not len(message.data):
                    return
            cursor.sample, cursor.reason = message.start + len(message.data), LOST_AT_SOURCE
        elif type(message) is Event:
            cursor.sample = max(cursor.sample, message.sample)
            if message.name == LOSS_EVENT and (gap := lost_events(message)) is not None:
                self._report(gap)
        if message is not None:
            self.ready.append(message)

    def _advance(self, positions: Mapping[str, Position], reason: str) -> None:
        for topic, position in positions.items():
            cursor = self._cursors.get(topic) or self._results_cursor(topic)
            if cursor is None:
                continue
            if position.seq > cursor.seq:
                self._lose(cursor, position, reason)
            if cursor.kind == "events" and position.seq == cursor.seq:
                cursor.sample = max(cursor.sample, position.sample)

    def _lose(self, cursor: _Cursor, upto: Position, reason: str) -> None:
        count = upto.seq - cursor.seq
        if cursor.info is None:
            self._report(Gap(cursor.name, cursor.seq + 1, upto.seq + 1, count, "results", reason))
        elif cursor.kind == "events":
            self._start(cursor.info)
            bounds = cursor.sample, max(upto.sample, cursor.sample + 1)
            self._report(Gap(cursor.name, *bounds, count, "events", reason, cursor.info.run))
        else:
            cursor.reason = reason  # reported with the next block, so that one hole is one Gap
        cursor.seq = upto.seq

    def _close_hole(self, cursor: _Cursor, sample: int) -> None:
        if cursor.kind == "samples" and cursor.info is not None and sample > cursor.sample:
            self._start(cursor.info)
            start, count = cursor.sample, sample - cursor.sample
            gap = Gap(cursor.name, start, sample, count, "samples", cursor.reason, cursor.info.run)
            self._report(gap)
            cursor.sample, cursor.reason = sample, LOST_AT_SOURCE

    def _report(self, gap: Gap) -> None:
        self.gaps += 1
        self.ready.append(gap)

    def _cursor_of(self, info: StreamInfo) -> _Cursor | None:
        return self._cursors.get(topics.samples(info)) or self._cursors.get(topics.events(info))

    def _start(self, info: StreamInfo) -> None:
        cursor = self._cursor_of(info)
        if info.run in self._states or cursor is None:
            return
        unended = self._unended[info.name].values()
        for earlier in list(takewhile(lambda each: each.run != info.run, unended)):
            self._end(earlier, *self._superseded.get(earlier.run, (None, None)))
        self._states[info.run] = "live"
        self.ready.append(Start(info, cursor.sample))
        if cursor.kind == "samples":
            layout = SamplesHeader(self._daemon, info.run)
            row = dtype((info.sample_type, (len(info.channels),)))
            self._flows[topics.samples(info).encode()] = cursor, info, layout, row, row.itemsize

    def _end(self, info: StreamInfo, last: Position | None, error: str | None) -> None:
        cursor = self._cursor_of(info)
        if cursor is None or self._states.get(info.run) == "ended":
            return
        self._start(info)
        if last is not None and cursor.kind == "samples":
            self._advance({topics.samples(info): last}, AGED_OUT if self._lossless else SKIPPED)
            self._close_hole(cursor, last.sample)
        self._states[info.run] = "ended"
        del self._unended[info.name][info.run]
        self.ready.append(End(info.name, last.sample if last else cursor.sample, error, info.run))

    def _update_state(self, info: StreamInfo, run: RunState, beat: Heartbeat) -> None:
        if run.state == "ended":
            if self._states.get(info.run) != "ended":
                self._end(info, beat.topics.get(topics.samples(info)), run.error)
            return
        self._start(info)
        state = "silent" if run.state == "silent" else "live"
        if self._states.get(info.run) not in (None, "ended", state):
            self._states[info.run] = state
            self.ready.append(Silence(info.name) if state == "silent" else Resumed(info.name))


def loss_event(info: StreamInfo, start: int, stop: int, most: int) -> Event:
    """The event which says that up to `most` of a source's events never reached the daemon."""
    return Event(info, LOSS_EVENT, start, value={"samples": max(stop - start, 1), "most": most})


def lost_events(event: Event) -> Gap | None:
    """The Gap that a source's `events_lost` stands for, or None if the event is not one."""
    value = event.value if event.origin is None and isinstance(event.value, dict) else {}
    if not all(type(value.get(key)) is int for key in ("samples", "most")):
        return None
    bounds = event.sample, event.sample + value["samples"]
    return Gap(event.stream, *bounds, value["most"], "events", MAYBE_LOST, event.info.run)


def _sample_after(message: Block | Event | Result | None, cursor: _Cursor) -> int:
    if type(message) is Block:
        return message.stop
    return message.sample + 1 if type(message) is Event else cursor.sample
