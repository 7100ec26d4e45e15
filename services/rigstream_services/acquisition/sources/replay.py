"""The source that replays a recording of any format."""

import logging
import math
import re
from dataclasses import replace

from rigstream_protocols import formats
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.player import Player
from rigstream_services.runtime.settings import BadSetting

log = logging.getLogger(__name__)

LOOP_EVENT = "replay_loop"


def open_replay(path: str, settings: AcquireSettings) -> list[Player]:
    """Open a recording, with a source for each of its streams."""
    if re.fullmatch(r"COM\d+|/dev/(tty|cu\.).*", path, re.IGNORECASE):
        raise BadSetting(f"{path} is a serial port; for a pyPhotometry board, write board:{path}")
    recording = formats.read(path, rate=settings.rate, leds=settings.leds)
    for warning in (*recording.warnings, *(gap for gap in recording.gaps if gap.kind == "events")):
        log.warning("%s: %s", recording.path.name, warning)
    # A derived stream is left for the service that made it to make again.
    streams = [each for each in recording.streams.values() if len(each) and not each.info.parent]
    if not streams:
        raise FormatError(f"{recording.path} holds no samples to replay")
    name, loop, spikes = recording.path.name, settings.loop, settings.spikes
    return [Player(Replay(stream, name, loop, spikes), settings) for stream in streams]


class Replay:
    """A recorded stream with its own sample numbers and gaps. A loop counts on from its end."""

    def __init__(self, stream: Stream, file_name: str, loop: bool, spikes: bool) -> None:
        self._stream, self._loop, self._spikes = stream, loop, spikes
        lines = dict.fromkeys([*stream.events, *([LOOP_EVENT] if loop else [])])
        metadata = stream.info.metadata | {"replay_of": file_name}
        self.info = replace(stream.info, lines=tuple(lines), metadata=metadata)
        self.stop = None if loop else stream.stop
        inside = stream.records_between(self.info.start, stream.stop)
        levels = {event.name: event.edge for event in inside if event.edge}
        self._left_high = [name for name, edge in levels.items() if edge == "rising"]

    def items(self, start: int, stop: int) -> list[Event | Block]:
        stream, origin = self._stream, self.info.start
        events: list[Event] = []
        blocks: list[Block] = []
        while start < stop:
            lap = (start - origin) // len(stream)
            shift = lap * len(stream)
            first, last = start - shift, min(stop - shift, stream.stop)
            if lap and first == origin:
                events += [Event(self.info, name, start, "falling") for name in self._left_high]
                events.append(Event(self.info, LOOP_EVENT, start, value=lap))
            # Played once, events that lie outside the signal are passed on too.
            since = -math.inf if first == origin and not self._loop else first
            until = math.inf if last == stream.stop and not self._loop else last
            events += [
                replace(event, sample=event.sample + shift, clock=0)
                for event in stream.records_between(since, until, self._spikes)
            ]
            blocks += [
                Block(self.info, block.start + shift, block.data)
                for block in stream.blocks(first, last, last - first, reads_on=True)
            ]
            start = last + shift
        return [*events, *blocks]
