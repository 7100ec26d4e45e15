"""From an Event Broadcaster's messages to runs and events."""

import numpy as np

from rigstream_protocols.devices.event_broadcaster import Broadcast
from rigstream_protocols.devices.open_ephys import (
    USUAL_LINES,
    printable,
)
from rigstream_protocols.devices.open_ephys_runs import (
    DEFAULT_NAME,
    PAUSE_SECONDS,
    EventNames,
    Known,
    Reading,
)
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.values import Block


class BroadcastRuns:
    """Of one stream of an Event Broadcaster, which sends no samples.

    A rig tells time by samples, so the stream has one empty channel. It advances only as far as
    the latest event, since nothing else shows that the GUI is still acquiring.
    """

    def __init__(self, known: Known, stream: str | None) -> None:
        self.stream, self.others = stream, set[str]()
        self._known, self._names = known, EventNames(known.node)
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
        if (rate := self._known.rate or broadcast.rate) is None:
            raise Malformed("raw packets do not say the sampling rate; add :rate=HZ to the source")
        return StreamInfo(
            DEFAULT_NAME
            if broadcast.stream.isdecimal()
            else printable(broadcast.stream) or "events",
            rate,
            (Channel("empty", auxiliary=True),),
            "uint8",
            "extracellular",
            USUAL_LINES,
            broadcast.content.sample,
            metadata={"open_ephys": "Event Broadcaster", "sporadic": True},
        )
