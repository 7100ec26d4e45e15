"""A stream of a recording, of which only what is on the screen is read."""

import threading

from rigstream.gui.viewer.data.envelope import Envelope, Ring
from rigstream.gui.viewer.data.filters import Filter, MakeFilter
from rigstream.gui.viewer.data.lanes import Lanes
from rigstream.gui.viewer.data.traces import (
    PictureRequest,
    TracePicture,
    Traces,
    bad_in,
    picture_of,
)
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.limits import MIB
from rigstream_services.processing.quality.monitor import monitor_for

PICTURE_BYTES, PIECE_BYTES = 512 * MIB, 4 * MIB


class StoredTraces(Traces):
    """A recorded stream, whose pictures are read on a thread of their own."""

    def __init__(self, stream: Stream, lanes: Lanes, make: MakeFilter | None = None) -> None:
        self.stream, self.info, self.lanes = stream, stream.info, lanes
        self.longest = min(len(stream), PICTURE_BYTES // stream.info.row_bytes) / stream.rate
        self._make = make
        self._filter: Filter | None = None
        self._wanted: PictureRequest | None = None
        self._ready: tuple[PictureRequest, TracePicture] | None = None
        self._reader: threading.Thread | None = None

    @property
    def extent(self) -> tuple[int, int]:
        return self.info.start, self.stream.stop

    def picture(self, request: PictureRequest) -> TracePicture | None:
        self._wanted, ready = request, self._ready
        if ready is not None and ready[0] == request:
            return ready[1]
        if not (self.failure or (self._reader and self._reader.is_alive())):
            self._reader = threading.Thread(target=self._read, args=(request,), name="file reader")
            self._reader.start()
        return None

    def filtered(self, make: MakeFilter) -> Traces:
        return StoredTraces(self.stream, self.lanes, make)

    def close(self) -> None:
        self._wanted = None

    def _read(self, request: PictureRequest) -> None:
        try:
            self._filter = self._filter or (self._make() if self._make else None)
            info, (start, stop, columns, width) = (self._filter or self).info, request
            step = max(-(-(stop - start) // width), 1)
            first, last = start // step, -(-stop // step)
            lead = self._filter.lead if self._filter else 0
            ring = Ring(step, max(last - first, 1), len(columns), info.sample_type)
            rows = max(PIECE_BYTES // self.info.row_bytes, 1)
            monitor = monitor_for(self.info)
            for block in self.stream.blocks(first * step - lead, last * step, rows):
                if self._wanted != request:
                    return
                if monitor is not None:
                    monitor.take(block.start, block.data)
                data = (self._filter(block) if self._filter else block).data[:, columns]
                ring.add(Envelope(block.start, 1, data, data).coarser(step))
            envelope = ring.read(first, last, list(range(len(columns))))
            rest = self.lanes, self.stream.gaps, bad_in(monitor, request)
            self._ready = request, picture_of(info, request, envelope, *rest)
        except Exception as error:  # the panel says so
            self.failure = str(error)
