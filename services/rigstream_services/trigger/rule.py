"""Finds the samples at which a trigger's condition is met."""

import numpy as np

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.dsp.crossings import Crossings
from rigstream_services.streams import column_of
from rigstream_services.trigger.settings import TriggerSettings


class Rule:
    def __init__(self, info: StreamInfo, settings: TriggerSettings) -> None:
        self.info = info
        self._event = settings.event
        self._crossings: Crossings | None = None
        self._next_sample: int | None = None
        self.description = settings.event or ""
        if settings.channel is not None:
            self._column = column_of(info, settings.channel)
            channel, upward = info.channels[self._column], settings.above is not None
            level = settings.above if upward else settings.below
            assert level is not None
            self._scale, self._crossings = np.float64(channel.scale), Crossings(level, upward)
            self.description = f"{channel.name} {'>' if upward else '<'} {level:g} {channel.unit}"

    def causes(self, item: Block | Event) -> list[int]:
        if isinstance(item, Event):
            return [item.sample] if item.name == self._event and item.is_onset else []
        if self._crossings is None:
            return []
        if item.start != self._next_sample:
            self._crossings.reset()
        self._next_sample = item.stop
        rows = self._crossings.process(item.data[:, self._column] * self._scale)
        return [item.start + row for row in rows]
