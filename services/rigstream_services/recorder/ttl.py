"""Watching the line that starts and stops recordings, without a lapse across a crash."""

import json
import logging
from collections import deque
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rigstream_protocols import formats
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.disk import replace_file
from rigstream_protocols.textfiles import read_json
from rigstream_protocols.wire import topics
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.heartbeat import Position, read_positions
from rigstream_protocols.wire.requests import SeekReply
from rigstream_protocols.wire.values import Block, End, Event, Gap, Item, Start
from rigstream_services.processing.streams import choose_stream, unknown_event_hint
from rigstream_services.recorder.destination import Destination
from rigstream_services.recorder.part import run_of
from rigstream_services.recorder.settings import RecordSettings

log = logging.getLogger(__name__)


class LineChange(NamedTuple):
    """A change of the line that starts or stops a recording."""

    high: bool
    sample: int  # the edge
    certain_at: int  # the sample by which it is known to count
    clock: int
    seq: int


class Debouncer:
    """Debounces a line by sample numbers alone, so that every recorder decides alike."""

    def __init__(self, line: str, by_level: bool, debounce: int, seq: int) -> None:
        self._line, self._by_level, self._debounce = line, by_level, debounce
        self._changes: deque[LineChange] = deque()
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
            changes.append(LineChange(event.is_onset, sample, certain_at, event.clock, event.seq))
        elif event.is_onset and not bouncing:
            changes.append(LineChange(True, sample, sample, event.clock, event.seq))

    def due(self, reached: int) -> LineChange | None:
        """The next change that is certain at this sample. It stays due until `acted`."""
        while self._changes and self._changes[0].certain_at <= reached:
            if not self._by_level or self._changes[0].high != self._level:
                return self._changes[0]
            self._changes.popleft()
        return None

    def acted(self) -> None:
        self._level = self._changes.popleft().high


class TtlWatch:
    """Follows the line. Between recordings it saves its position, for a restarted recorder."""

    def __init__(
        self, line: str, settings: RecordSettings, out: Destination, identity: str
    ) -> None:
        """`identity` tells this recorder from any other that has the same `out`."""
        self.info: StreamInfo | None = None
        self.debouncer: Debouncer | None = None
        self.reached = 0  # the line's stream has been seen up to here
        self._line, self._settings, self._out = line, settings, out
        self._bookmark = out.folder / f".standby-{identity}.json"
        self._saved: tuple[str, int] | None = None  # the topic, and its last event
        self._stored: list[Event] = []

    def stream(self, subscription: Subscriber) -> str:
        return choose_stream(subscription.streams, self._settings.stream, self._line).name

    def observe(self, item: Item, subscription: Subscriber) -> bool:
        """Take an item, and return whether it moves the line's stream on."""
        if isinstance(item, Start):
            if item.stream == self.stream(subscription):
                self._begin(item, subscription)
            return False
        if self.info is None or self.debouncer is None:
            return False
        run = self.info.run
        if isinstance(item, Event) and item.info.run == run:
            self.debouncer.event(item)
        elif isinstance(item, Gap) and item.run == run and item.kind == "events":
            log.warning(
                "edges of %s may be among the lost; check what is being recorded", self._line
            )
        elif isinstance(item, Block | Gap) and run_of(item) == run:
            self.reached = item.stop
            return True
        return isinstance(item, End) and item.run == run

    def recall_recording(self, folder: Path) -> None:
        """Take up the edges that a dead recorder had stored, but perhaps not yet acted on."""
        streams = formats.read(folder).streams.values()
        self._stored = sorted((e for each in streams for e in each.records), key=lambda e: e.seq)

    def recall_bookmark(self, daemon: str) -> dict[str, Position]:
        """Where a recorder that died in standby had got to."""
        try:
            saved = self._out.call(partial(read_json, self._bookmark))
        except (FormatError, OSError):
            return {}
        return read_positions(saved, "topics") if saved.get("daemon") == daemon else {}

    def save_bookmark(self, daemon: str) -> None:
        if self.info is None or self.debouncer is None:
            return
        topic, seq = topics.events(self.info), self.debouncer.settled_seq
        if self._saved != (topic, seq):
            self._saved = topic, seq
            bookmark = SeekReply(daemon=daemon, topics={topic: (seq, self.reached)})
            content = json.dumps(bookmark).encode()
            self._out.submit(partial(replace_file, self._bookmark, content))

    def remove_bookmark(self) -> None:
        self._out.submit(partial(self._bookmark.unlink, missing_ok=True))

    def _begin(self, start: Start, subscription: Subscriber) -> None:
        info, self.reached = start.info, start.sample
        if self.info is not None and self.info.run == info.run:
            return  # a rewind
        if (hint := unknown_event_hint(info, self._line)) is not None:
            log.warning("%s", hint)
        stored = [event for event in self._stored if event.info.run == info.run]
        seq = 0 if stored else subscription.beginning.get(topics.events(info), Position(0, 0)).seq
        by_level = self._settings.ttl_mode == "level"
        rows = round(self._settings.debounce * info.rate)
        self.info, self.debouncer, self._stored = (
            info,
            Debouncer(self._line, by_level, rows, seq),
            [],
        )
        for event in stored:
            self.debouncer.event(event)
