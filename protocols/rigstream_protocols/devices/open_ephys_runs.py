"""Turning Open Ephys's messages into runs, blocks and events. A doubt gives a gap or a new run."""

from collections import deque
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from rigstream_protocols.devices.event_broadcaster import Broadcast
from rigstream_protocols.devices.open_ephys import (
    USUAL_LINES,
    Spike,
    Ttl,
    describe_channel,
    printable,
    stream_kind,
)
from rigstream_protocols.devices.zmq_interface import COUNTER, Message, Samples
from rigstream_protocols.errors import Malformed
from rigstream_protocols.names import unused
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.continuity import loss_event
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.spikes import SPIKE_EVENT
from rigstream_protocols.wire.values import Block, Edge, Event, Gap

# A description begins a run. A Gap says how far a run had got, should nothing follow it.
Reading: TypeAlias = StreamInfo | Block | Event | Gap

DEFAULT_NAME = "openephys"
PAUSE_SECONDS = 5.0  # by which sample numbers may fall behind the clock within one acquisition
HELD_EVENTS = 100_000


class EventNames:
    """Names TTL events. Of two processors on one line, the first or chosen keeps the name."""

    def __init__(self, node: int | None = None) -> None:
        self._node = node
        self._owners: dict[int, int | None] = {}

    def event(self, info: StreamInfo, content: Ttl | Spike) -> Event:
        if isinstance(content, Spike):
            return Event(info, SPIKE_EVENT, content.sample, value=content.value.to_value())
        owner = self._owners.setdefault(content.line, self._node or content.node)
        prefix = "" if content.node in (None, owner) else f"node{content.node}_"
        edge: Edge = "rising" if content.high else "falling"
        return Event(info, f"{prefix}ttl_{content.line}", content.sample, edge)


@dataclass(frozen=True)
class StreamHints:
    """What the user has said about the stream, because the plugin does not."""

    rate: float | None = None
    node: int | None = None
    kinds: dict[int, int] = field(default_factory=dict)  # by channel from 0: 1 AUX, 2 ADC


class BlockAssembler:
    """Joins a ZMQ Interface's messages, which tell neither a block's channels nor its end.

    A run begins only with a block whose first message, TTLs included, and whose end were seen.
    From then on a block is released as soon as it has that run's channels.
    """

    def __init__(self, hints: StreamHints) -> None:
        self.lost_messages = 0
        self._hints, self._names = hints, EventNames(hints.node)
        self._number, self._old = 0, False
        self._info: StreamInfo | None = None
        self._layout: list[tuple[int, str | None]] | None = None  # None: a new run must begin
        self._form: tuple[object, ...] = ()
        self._position, self._released_at = 0, 0.0
        self._events: deque[Ttl | Spike] = deque(maxlen=HELD_EVENTS)  # until their run is known
        self._parts: list[Samples] = []
        self._released = False
        self._intact = True  # no message of the present block has been missed
        self._missed = 0  # messages since the last release that may have been events
        self._ready: list[Reading] = []

    @property
    def is_mid_block(self) -> bool:
        """Whether so many channels are yet to come that it pays to wait for them together."""
        return bool(self._parts) and len(self._layout or ()) - len(self._parts) > 32

    def feed(self, message: Message, seconds: float) -> list[Reading]:
        """Take one message, and return what it completes. `seconds` is any steady clock."""
        number, old, content = message
        parts, first = self._parts, self._parts[0] if self._parts else None
        same_block = (
            type(content) is Samples
            and first is not None
            and content[:3] == first[:3]
            and content.channel > parts[-1].channel
        )
        skipped = (number - self._number - 1) % COUNTER
        if old != self._old or skipped >= COUNTER // 2:
            self._restart(number)
        elif skipped:
            self._skip(skipped, same_block)
        elif parts and not same_block:
            self._end_block(seconds)
        self._number, self._old = number, old
        if isinstance(content, Samples):
            self._add(content, seconds)
        elif content is not None:
            self._events.append(content)
        return self._taken()

    def idle(self) -> list[Reading]:
        """Return the events that no block has followed, unless they may be of a later run."""
        if self._layout is not None and self._info is not None:
            earliest = self._position - self._info.rate
            if all(each.sample >= earliest for each in self._events):
                self._release_events()
        return self._taken()

    def _taken(self) -> list[Reading]:
        ready, self._ready = self._ready, []
        return ready

    def _restart(self, number: int) -> None:
        self._drop_block()
        self._end_run()
        self._events.clear()
        self._intact = number == 1

    def _skip(self, count: int, same_block: bool) -> None:
        if not same_block:
            self._drop_block()
            self._missed += count
        self.lost_messages += count if self._info else 0
        self._intact = False

    def _add(self, part: Samples, seconds: float) -> None:
        if not self._parts and self._layout is not None and not self._follows(part, seconds):
            held, self._events = self._events, deque(maxlen=HELD_EVENTS)
            self._end_run()
            self._events = held
        self._parts.append(part)
        if self._old:
            self._end_block(seconds)
        elif self._layout and len(self._parts) == len(self._layout) and self._has_layout():
            self._release(seconds)

    def _follows(self, part: Samples, seconds: float) -> bool:
        assert self._info is not None
        ahead = (part.start - self._position) / self._info.rate
        # During a long cut the GUI may have been restarted, and have counted past where it was.
        paused = self._missed and seconds - self._released_at > ahead + PAUSE_SECONDS
        return ahead >= 0 and not paused and (part.rate, part.stream) == self._form

    def _channels(self) -> list[tuple[int, str | None]]:
        first = self._parts[0]
        if self._old:
            return [(n, None) for n in range(len(first.content) // (4 * first.length))]
        return [(part.channel, part.name) for part in self._parts]

    def _has_layout(self) -> bool:
        return self._channels() == self._layout

    def _end_block(self, seconds: float) -> None:
        try:
            if self._released:
                if len(self._parts) != len(self._layout or ()):  # channels were added after ours
                    self._end_run()
            elif self._has_layout():
                self._release(seconds)
            elif self._intact:
                self._begin_run()
                self._release(seconds)
        finally:
            self._drop_block()
            self._intact = True

    def _drop_block(self) -> None:
        if self._layout is not None and self._info is not None and self._parts:
            self._release_events()
            stop = self._parts[0].start + self._parts[0].length
            if stop > self._position:
                self._ready.append(
                    Gap(self._info.name, self._position, stop, stop - self._position)
                )
        self._parts, self._released = [], False

    def _end_run(self) -> None:
        if self._layout is not None:
            self._release_events()
            self._report_loss(self._position)
        self._layout, self._missed = None, 0

    def _begin_run(self) -> None:
        first, layout, channels = self._parts[0], self._channels(), dict[str, Channel]()
        for number, given in layout:
            name = unused(printable(given or "") or f"CH{number + 1}", channels)
            channels[name] = describe_channel(name, 1.0, kind=self._hints.kinds.get(number, 0))
        if (rate := self._hints.rate or first.rate) is None:
            raise Malformed("the plugin does not say its sampling rate; add :rate=HZ to the source")
        info = StreamInfo(
            printable(first.stream) or DEFAULT_NAME,
            rate,
            tuple(channels.values()),
            "float32",
            stream_kind(rate, channels.values()),
            USUAL_LINES,
            first.start,
            metadata={"open_ephys": "ZMQ Interface of GUI " + ("0.4/0.5" if self._old else "0.6+")},
        )
        held, self._events = self._events, deque(maxlen=HELD_EVENTS)
        self._end_run()
        self._ready.append(info)
        self._info, self._layout, self._events = info, layout, held
        self._form, self._position = (first.rate, first.stream), first.start

    def _release(self, seconds: float) -> None:
        assert self._info is not None
        start, count = self._parts[0][:2]
        rows = np.frombuffer(b"".join([part.content for part in self._parts]), "<f4")
        self._report_loss(start + count)
        self._release_events()
        self._ready.append(Block(self._info, start, rows.reshape(-1, count).T.copy()))
        self._position, self._released, self._released_at = start + count, True, seconds

    def _report_loss(self, stop: int) -> None:
        """Report missed messages as lost events, since a block's TTLs come before it."""
        if self._missed and self._info is not None:
            self._ready.append(loss_event(self._info, self._position, stop, self._missed))
        self._missed = 0

    def _release_events(self) -> None:
        assert self._info is not None
        while self._events:
            self._ready.append(self._names.event(self._info, self._events.popleft()))


class BroadcastRuns:
    """Makes runs of the events of one stream of an Event Broadcaster, which sends no samples.

    A rig tells time by samples, so the stream has one empty channel. It advances only as far as
    the latest event, since nothing else shows that the GUI is still acquiring.
    """

    def __init__(self, hints: StreamHints, stream: str | None) -> None:
        self.stream, self.others = stream, set[str]()
        self._hints, self._names = hints, EventNames(hints.node)
        self._info: StreamInfo | None = None
        self._position, self._heard = 0, 0.0

    def feed(self, broadcast: Broadcast, seconds: float) -> list[Reading]:
        self.stream = broadcast.stream if self.stream is None else self.stream
        if broadcast.stream != self.stream:
            if len(self.others) < 16:
                self.others.add(printable(broadcast.stream))
            return []
        sample, info, ready = broadcast.content.sample, self._info, list[Reading]()
        ahead = (sample - self._position) / info.rate if info else 0.0
        if (
            info is None
            or ahead < -1.0
            or not -PAUSE_SECONDS < ahead - (seconds - self._heard) < 60
        ):
            ready.append(info := self._described(broadcast))
            self._info, self._position = info, sample
        ready.append(self._names.event(info, broadcast.content))
        while self._position <= sample:
            count = min(sample + 1 - self._position, limits.BLOCK_BYTES)
            ready.append(Block(info, self._position, np.broadcast_to(np.uint8(0), (count, 1))))
            self._position, self._heard = self._position + count, seconds
        return ready

    def _described(self, broadcast: Broadcast) -> StreamInfo:
        if (rate := self._hints.rate or broadcast.rate) is None:
            raise Malformed("raw packets do not say the sampling rate; add :rate=HZ to the source")
        name = DEFAULT_NAME if broadcast.stream.isdecimal() else printable(broadcast.stream)
        return StreamInfo(
            name or "events",
            rate,
            (Channel("empty", auxiliary=True),),
            "uint8",
            "extracellular",
            USUAL_LINES,
            broadcast.content.sample,
            metadata={"open_ephys": "Event Broadcaster", "sporadic": True},
        )
