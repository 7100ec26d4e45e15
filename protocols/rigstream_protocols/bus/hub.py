"""The daemon's publishing side: it numbers, sends and remembers every message."""

import secrets
import threading
from collections.abc import Callable
from dataclasses import replace
from types import MethodType
from typing import Any

import zmq
import zmq.backend
from numpy.typing import NDArray

from rigstream_protocols.bus.sockets import MORE, Lock, Socket, now_ns
from rigstream_protocols.bus.yielding import YieldAfterSend
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire import codec, limits, topics
from rigstream_protocols.wire.clocks import SampleClock
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.health import BoardHealth, SourceHealth
from rigstream_protocols.wire.heartbeat import Position
from rigstream_protocols.wire.history import History
from rigstream_protocols.wire.status import DaemonStatus, RigStatus, StreamState, StreamStatus
from rigstream_protocols.wire.values import Event

_STATUS_FRAME = topics.STATUS.encode()
_HISTORY_BATCH = 16
_LISTED_CHANGES = 32


class Topic:
    """A numbered sequence of messages. Use it only while holding the hub's lock."""

    def __init__(self, hub: "Hub", name: str, sample: int = 0) -> None:
        self.name, self.seq = name, 0
        self._position = Position(0, sample)
        self._frame = name.encode()
        # The compiled method, without its Python wrapper.
        self._send: Callable[..., object] = MethodType(zmq.backend.Socket.send, hub.socket)
        self._hub, self._after_send = hub, hub.yielding.after_send
        hub.history.open(name, sample)

    def position(self, sample: int) -> Position:
        if self._position != (self.seq, sample):
            self._position = Position(self.seq, sample)
        return self._position

    def send(self, header: bytes, payload: bytes | NDArray[Any], sample: int, clock: int) -> None:
        """Publish message number `seq + 1`. A PUB socket drops rather than waits."""
        self._send(self._frame, MORE)
        self._send(header, MORE)
        if isinstance(payload, bytes):
            self._send(payload, 0, False)
            self._after_send(clock)
        else:
            self._send(payload)
            self._after_send(clock)
            payload = payload.tobytes()
        self.seq += 1
        pending = self._hub.pending
        pending.append((self.name, self.seq, sample, clock, header, payload))
        if len(pending) >= _HISTORY_BATCH or len(payload) > zmq.COPY_THRESHOLD:
            self._hub.flush_history()


class Outlet:
    """Where a source puts one run of one stream."""

    def __init__(self, hub: "Hub", info: StreamInfo, speed: float, ordinal: int = 1) -> None:
        self.info = info
        self.ordinal = ordinal  # among the runs of this stream, from 1
        self.position = info.start  # the next sample
        self.gaps = self.lost_samples = 0
        self.error: str | None = None
        self.ended = False
        self.speed = speed
        self.health: SourceHealth | BoardHealth = {}  # shown in every heartbeat
        self.changes: list[tuple[int, Fields]] = []
        self.clock = SampleClock(info, speed) if speed and not info.parent else None
        self.samples_topic = Topic(hub, topics.samples(info), info.start)
        self.events_topic = Topic(hub, topics.events(info), info.start)
        self._hub = hub
        self._rows = max(1, limits.BLOCK_BYTES // info.row_bytes)
        self._small_rows = zmq.COPY_THRESHOLD // info.row_bytes
        self._dtype, self._channels = info.sample_type, len(info.channels)
        self._shape: tuple[int, ...] | None = None  # of the last block
        self._header = codec.SamplesHeader(hub.id, info.run)
        self._last_block: int | None = None
        self._final: StreamStatus | None = None
        # An unpaced source waits for subscribers, which is no silence.
        steady = speed and not info.metadata.get("sporadic")
        self._silent_after = (
            max(limits.SILENCE_SECONDS, 3 / (info.rate * speed)) if steady else None
        )

    def samples(self, start: int, data: NDArray[Any], acquired: int = 0) -> None:
        """Publish samples x channels. Starting beyond `position` declares the rest lost.

        `acquired` is the clock when they were taken, or what they come from was, if not just now.
        """
        clock, topic = now_ns(), self.samples_topic
        # Most blocks are like the last, which is quick to see.
        if data.shape != self._shape or data.dtype is not self._dtype:
            self._check(data)
            if not 0 < len(data) <= self._rows and start >= self.position and not self.ended:
                for first in range(0, len(data), self._rows):
                    self.samples(start + first, data[first : first + self._rows], acquired)
                return
        if start < self.position or self.ended:
            raise RigstreamError(f"stream '{self.info.name}' is already past sample {start}")
        count = len(data)
        with self._hub.lock:
            header = self._header.pack(topic.seq + 1, acquired or clock, start, count)
            # A small block leaves before the history's copy is made; a large one shares it.
            small = count <= self._small_rows and data.flags.c_contiguous
            topic.send(header, data if small else data.tobytes(), start + count, clock)
            if start > self.position:
                self._move_to(start)
            self.position, self._last_block, self._shape = start + count, clock, data.shape
        if self.clock is not None:
            self.clock.add(start + count - 1, acquired or clock)

    def _check(self, data: NDArray[Any]) -> None:
        if data.dtype != self._dtype or data.shape[1:] != (self._channels,):
            raise RigstreamError(
                f"stream '{self.info.name}' takes {self.info.dtype} samples of {self._channels} "
                f"channels, not {data.dtype} of shape {data.shape}"
            )

    def event(self, event: Event) -> Event:
        """Publish an event on this run, and return it as numbered and stamped."""
        topic, clock = self.events_topic, now_ns()
        with self._hub.lock:
            event = replace(event, info=self.info, seq=topic.seq + 1, clock=event.clock or clock)
            topic.send(codec.event_header(self._hub.id, event), b"", self.position, clock)
        return event

    def change(self, sample: int, metadata: Fields) -> None:
        """Say that part of the metadata differs from `sample` on, for those who join later."""
        changes = [*self.changes, (sample, metadata)]
        if len(changes) > _LISTED_CHANGES:
            changes[:2] = [(changes[1][0], changes[0][1] | changes[1][1])]
        self.changes = changes

    def successor(self, info: StreamInfo) -> "Outlet":
        """A new run of this stream, for a source that had to start again."""
        return self._hub.open(replace(info, name=self.info.name), self.speed)

    def end(self, stop: int | None = None, error: str | None = None) -> None:
        """End the run. A `stop` beyond `position` declares the rest lost."""
        with self._hub.lock:
            if not self.ended:
                self._move_to(stop or self.position)
                self.ended, self.error = True, error
        self._hub.changed.set()

    def _move_to(self, sample: int) -> None:
        if sample > self.position:
            self.gaps += 1
            self.lost_samples += sample - self.position
            self.position = sample

    def status(self, clock: int) -> StreamStatus:
        """The run's entry in a heartbeat. A past run's is cached, as there may be thousands."""
        if self._final is not None and self._final["events"] == self.events_topic.seq:
            return self._final
        info = self.info
        status = StreamStatus(
            name=info.name,
            run=info.run,
            ordinal=self.ordinal,
            state=self.state(clock),
            error=self.error,
            rate=info.rate,
            channels=len(info.channels),
            samples=self.position - info.start - self.lost_samples,
            events=self.events_topic.seq,
            gaps=self.gaps,
            lost_samples=self.lost_samples,
            health=self.health,
            changes=self.changes,
        )
        self._final = status if self._hub.latest()[self.info.name] is not self else None
        return status

    def state(self, clock: int) -> StreamState:
        if self.ended:
            return "ended"
        if self._last_block is None:
            return "waiting"
        late = (
            self._silent_after is not None and clock - self._last_block > self._silent_after * 1e9
        )
        return "silent" if late else "live"


class Hub:
    """The daemon's topics, runs and history.

    Any thread may publish. The lock is never held while waiting for anything.
    """

    def __init__(self, socket: Socket, history: History, lock: Lock | None = None) -> None:
        """`lock` is a reentrant one that every other user of `socket` holds too."""
        self.id = secrets.token_hex(6)
        self.socket, self.history = socket, history
        self.lock = lock or threading.RLock()
        self.changed = threading.Event()  # a heartbeat should go out at once
        self.outlets: list[Outlet] = []
        self.started = now_ns()
        # Added to the history in batches, since work just after a send holds up ZeroMQ.
        self.pending: list[tuple[str, int, int, int, bytes, bytes]] = []
        self.yielding = YieldAfterSend()
        self._results: dict[str, Topic] = {}
        self._latest: dict[str, Outlet] = {}

    def open(self, info: StreamInfo, speed: float = 1.0, run: str | None = None) -> Outlet:
        """Begin a run, ending any other of the same stream. `speed` 0 means unpaced."""
        with self.lock:
            if (previous := self._latest.get(info.name)) is not None:
                previous.end()
            info = replace(info, run=run or secrets.token_hex(6))
            outlet = Outlet(self, info, speed, previous.ordinal + 1 if previous else 1)
            # New containers, because other threads may be reading the old ones.
            self.outlets = [*self.outlets, outlet]
            self._latest = self._latest | {info.name: outlet}
        self.changed.set()
        return outlet

    def latest(self) -> dict[str, Outlet]:
        """The present run of each stream."""
        return self._latest

    def forget_old_runs(self) -> None:
        """Drop ended runs, so that heartbeats stay small when a source restarts often."""
        with self.lock:
            self.flush_history()
            latest = self.latest()
            past = [outlet for outlet in self.outlets if latest[outlet.info.name] is not outlet]
            forgotten = set()
            for outlet in past[: -limits.PAST_RUNS]:
                names = outlet.samples_topic.name, outlet.events_topic.name
                if not any(map(self.history.holds, names)):
                    forgotten.add(outlet)
                    for name in names:
                        self.history.close(name)
            self.outlets = [outlet for outlet in self.outlets if outlet not in forgotten]

    def result(self, service: str, name: str, payload: bytes, interim: bool) -> bytes:
        """Publish a service's result, and return the header that it was sent with."""
        with self.lock:
            if service not in self._results:
                self._results[service] = Topic(self, topics.results(service))
            topic, clock = self._results[service], now_ns()
            header = codec.result_header(self.id, topic.seq + 1, clock, service, name, interim)
            topic.send(header, payload, 0, clock)
        return header

    def flush_history(self) -> None:
        for message in self.pending:
            self.history.add(*message)
        self.pending.clear()

    def positions(self) -> dict[str, Position]:
        """Where each topic stands. The history has been given every message up to there."""
        with self.lock:
            self.flush_history()
            positions = {topic.name: Position(topic.seq, 0) for topic in self._results.values()}
            for outlet in self.outlets:
                for topic in (outlet.samples_topic, outlet.events_topic):
                    positions[topic.name] = topic.position(outlet.position)
        return positions

    def status(self, own: DaemonStatus) -> RigStatus:
        """A heartbeat's fields, all true of one instant."""
        with self.lock:
            positions, clock = self.positions(), now_ns()
            self.history.trim(clock)
            return {
                **own,
                "daemon": self.id,
                "clock": clock,
                "uptime": (clock - self.started) / 1e9,
                "topics": positions,
                "streams": [outlet.status(clock) for outlet in self.outlets],
                "history": {
                    "seconds": self.history.seconds(clock),
                    "bytes": self.history.bytes,
                    "max_seconds": self.history.max_seconds,
                    "max_bytes": self.history.max_bytes,
                },
            }

    def beat(self, own: DaemonStatus) -> None:
        """Publish a heartbeat."""
        with self.lock:
            header = codec.heartbeat_header(self.status(own))
            self.socket.send(_STATUS_FRAME, MORE)
            self.socket.send(header, MORE)
            self.socket.send(b"")
