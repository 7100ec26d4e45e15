"""The flat, saturated and non-finite stretches of a rig's streams, for its status and recording."""

from dataclasses import replace

import numpy as np

from rigstream_protocols.formats.model.bad_signal import BadSamples, grouped
from rigstream_protocols.wire.values import Block, End, Item
from rigstream_services.processing.quality.monitor import QualityMonitor, monitor_for
from rigstream_services.processing.quality.quality_log import KINDS, joined

MOST_AT_ONCE = 5  # times in a second that new stretches are listed without waiting for its end
MOST_LINES = 50  # beyond that, a channel's stretches within a second are listed as one


class _WatchedStream:
    def __init__(self, monitor: QualityMonitor, start: int) -> None:
        self.monitor, self.position = monitor, start
        self._listed, self._changes = start, 0
        self._second, self._early = start // max(round(monitor.info.rate), 1), 0

    def check(self, block: Block) -> list[BadSamples]:
        """Check a block. A new stretch is listed at once, so a killed recorder has not lost it."""
        self.monitor.take(block.start, block.data)
        self.position, changes = block.stop, self.monitor.log.changes
        if (second := block.stop // max(round(block.info.rate), 1)) != self._second:
            self._second, self._early = second, 0
        elif changes == self._changes or self._early == MOST_AT_ONCE:
            return []
        else:
            self._early += 1
        return self.unlisted()

    def unlisted(self) -> list[BadSamples]:
        log, info = self.monitor.log, self.monitor.info
        if not log.changes:
            return []
        rows = log.between(self._listed - 1, self.position)
        self._listed, self._changes = self.position, log.changes
        if len(np.unique(rows[:, 1:], axis=0)) > MOST_LINES:
            rows = joined(rows, round(info.rate))
        lines = grouped(info, ((column, KINDS[kind], a, b) for column, kind, a, b in rows.tolist()))
        return [replace(line, goes_on=line.stop == self.position) for line in lines]


class SignalWatch:
    """Watches every source's stream, whether or not it is being recorded."""

    def __init__(self) -> None:
        self._streams: dict[str, _WatchedStream] = {}  # by name

    @property
    def warning(self) -> str | None:
        several = len(self._streams) > 1
        phrases = (
            f"in {name}, " * several + phrase
            for name, own in self._streams.items()
            for phrase in own.monitor.log.warnings()
        )
        return "; ".join(phrases) or None

    def observe(self, item: Item) -> list[BadSamples]:
        """What the recording should list once it has this item."""
        if isinstance(item, End) and (own := self._streams.get(item.stream or "")):
            if own.monitor.info.run == item.run:
                return self._streams.pop(own.monitor.info.name).unlisted()
        elif isinstance(item, Block):
            own = self._streams.get(item.stream)
            # The subscription goes back for a pre-roll, and to fill a fallback.
            if own is None or own.monitor.info.run != item.info.run or item.start < own.position:
                if (monitor := monitor_for(item.info)) is None:
                    return []
                own = self._streams[item.stream] = _WatchedStream(monitor, item.start)
            return own.check(item)
        return []

    def unlisted(self) -> list[BadSamples]:
        return [line for own in self._streams.values() for line in own.unlisted()]
