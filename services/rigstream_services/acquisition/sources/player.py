"""Playing recordings and simulators, in real time or as fast as subscribers follow."""

import time
from collections.abc import Callable
from typing import Protocol

from rigstream_protocols.bus.hub import Outlet
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.acquisition.settings import AcquireSettings


class Playable(Protocol):
    """A stream of which any stretch can be read at once."""

    info: StreamInfo
    stop: int | None  # None if it never ends

    def items(self, start: int, stop: int) -> list[Event | Block]:
        """Return the events, and then the blocks, between two sample numbers."""


class Player:
    """A source that publishes a `Playable` at the speed that the settings ask for."""

    def __init__(self, playable: Playable, settings: AcquireSettings) -> None:
        self.info = info = playable.info
        self.speed = settings.speed
        self._playable = playable
        ends = [] if playable.stop is None else [playable.stop]
        if settings.seconds is not None:
            ends.append(info.start + round(settings.seconds * info.rate))
        self._stop = min(ends, default=2**62)
        self._most_rows = max(1, min(limits.BLOCK_BYTES // info.row_bytes, round(info.rate)))
        self._rows = min(max(1, round(settings.block * info.rate * self.speed)), self._most_rows)

    def run(
        self, outlet: Outlet, stopped: Callable[[], bool], wait_for_room: Callable[[], None]
    ) -> None:
        first = position = self.info.start
        began, per_second = now(), self.info.rate * self.speed
        while position < self._stop and not stopped():
            if per_second:  # when late, one larger block catches up
                overdue = first + int((now() - began) * per_second) + 1 - position
                rows = min(max(overdue, self._rows), self._most_rows)
            else:
                wait_for_room()
                rows = self._most_rows
            upto = min(position + rows, self._stop)
            items = self._playable.items(position, upto)  # made early, so that they leave on time
            # Against an absolute deadline, so that coarse timers cause jitter but no drift.
            while per_second and (left := began + (upto - 1 - first) / per_second - now()) > 0:
                if stopped():
                    return
                time.sleep(min(left, 0.1))
            for item in items:
                if isinstance(item, Block):
                    outlet.samples(item.start, item.data)
                else:
                    outlet.event(item)
            position = upto
        outlet.end(position)
