"""The recent past of a live stream, raw or processed."""

import copy
import threading
from collections import deque

import numpy as np

from rigstream.gui.viewer.data.envelope import LEVEL_BYTES, LONGEST_SECONDS, Pyramid
from rigstream.gui.viewer.data.filters import MakeFilter
from rigstream.gui.viewer.data.lanes import Lanes
from rigstream.gui.viewer.data.traces import (
    BadSpans,
    PictureRequest,
    TracePicture,
    Traces,
    bad_in,
    picture_of,
)
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.limits import MIB
from rigstream_protocols.wire.values import Block, Gap
from rigstream_services.processing.quality.monitor import QualityMonitor, monitor_for
from rigstream_services.processing.quality.quality_log import warning_of

MOST_GAPS = 1000
FILTER_BYTES, FILTER_REST_SECONDS = 2 * MIB, 0.02


class LiveTraces(Traces):
    """The recent past of a live stream. One thread adds to it, and any may read."""

    longest = LONGEST_SECONDS

    def __init__(
        self,
        pyramid: Pyramid,
        lanes: Lanes,
        gaps: deque[Gap] | None = None,
        monitor: QualityMonitor | None = None,
    ) -> None:
        self._monitor = monitor
        self.info, self.lanes = pyramid.info, lanes
        self.gaps: deque[Gap] = deque(maxlen=MOST_GAPS) if gaps is None else gaps
        self.arrived = now()
        self._pyramid, self._lock = pyramid, threading.Lock()
        self._pending: list[Block] = []

    @classmethod
    def of(cls, info: StreamInfo, start: int, lanes: Lanes) -> "LiveTraces":
        return cls(Pyramid(info, start), lanes, monitor=monitor_for(info))

    @property
    def warning(self) -> str | None:
        """The warning about its channels that are flat, saturated or not finite now."""
        with self._lock:
            return warning_of([self._monitor.log] if self._monitor else [])

    @property
    def extent(self) -> tuple[int, int]:
        start, stop = self._pyramid.start, self._pyramid.position
        return max(start, stop - round(self.longest * self.info.rate)), stop

    def add(self, block: Block) -> None:
        if self._pending and self._pending[-1].stop != block.start:
            self.flush()
        self._pending.append(block)

    def flush(self) -> None:
        """Take in the added blocks together, since a few cost as much as one."""
        if self._pending:
            data = np.concatenate([block.data for block in self._pending])
            with self._lock:
                self._pyramid.add(Block(self.info, self._pending[0].start, data))
                if self._monitor is not None:
                    self._monitor.take(self._pending[0].start, data)
            self._pending, self.arrived = [], now()

    def blocks(self, start: int, stop: int) -> list[Block]:
        with self._lock:
            return self._pyramid.blocks(start, stop)

    @property
    def oldest_raw(self) -> int:
        """The first sample that is still held in full."""
        return max(self._pyramid.start, self._pyramid.position - self._pyramid.raw.rows)

    def picture(self, request: PictureRequest) -> TracePicture:
        with self._lock:
            envelope = self._pyramid.read(*request)
        return picture_of(
            self.info, request, envelope, self.lanes, self.gaps.copy(), self.bad_in(request)
        )

    def bad_in(self, request: PictureRequest) -> BadSpans:
        with self._lock:
            return bad_in(self._monitor, request)

    def filtered(self, make: MakeFilter) -> Traces:
        return _Filtered(self, make)

    def frozen(self) -> "LiveTraces":
        with self._lock:
            pyramid, monitor = copy.deepcopy((self._pyramid, self._monitor))
            return LiveTraces(pyramid, self.lanes.frozen(), self.gaps.copy(), monitor)


class _Filtered(Traces):
    """Follows the raw stream on a thread of its own, so that receiving never waits for it."""

    def __init__(self, raw: LiveTraces, make: MakeFilter) -> None:
        self.info, self.lanes, self.longest = raw.info, raw.lanes, raw.longest
        self._raw, self._closing = raw, threading.Event()
        self._done: LiveTraces | None = None
        threading.Thread(target=self._run, args=(make,), name="display filter").start()

    @property
    def extent(self) -> tuple[int, int]:
        return self._raw.extent[0], (self._done or self._raw).extent[1]

    def picture(self, request: PictureRequest) -> TracePicture | None:
        if self._done is None:
            return None
        return self._done.picture(request)._replace(bad=self._raw.bad_in(request))

    def frozen(self) -> Traces | None:
        return self._done.frozen() if self._done else None

    def close(self) -> None:
        self._closing.set()

    def _run(self, make: MakeFilter) -> None:
        raw, rows = self._raw, max(FILTER_BYTES // self._raw.info.row_bytes, 1)
        try:
            process, position = make(), raw.oldest_raw
            done = LiveTraces(Pyramid(process.info, position, LEVEL_BYTES), raw.lanes, raw.gaps)
            while not self._closing.is_set() and threading.main_thread().is_alive():
                position = max(position, raw.oldest_raw)
                stop = min(position + rows, raw.extent[1])
                for block in raw.blocks(position, stop):
                    done.add(process(block))
                done.flush()
                if stop < position + rows:  # it has caught up
                    self._done = done
                    self._closing.wait(FILTER_REST_SECONDS)
                position = stop
        except Exception as error:  # the panel says so, and goes back to the raw signal
            self.failure = str(error)
