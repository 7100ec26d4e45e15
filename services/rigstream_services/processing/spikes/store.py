"""Every detection so far, so that trials can be cut anew, in a bounded amount of memory."""

from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.spans import Spans, ranges
from rigstream_services.processing.spikes.detections import Detections, are_blunt, waveform_reach

CHUNK_OVERHEAD = 1000  # bytes that Python spends on a chunk besides its numbers
BLUNT_BIT = np.uint16(0x8000)  # in a row's number
LARGEST_HALF = 65_000.0


@dataclass(slots=True)
class _Chunk:
    offsets: NDArray[np.int32]
    rows: NDArray[np.uint16]
    amplitudes: NDArray[np.float32]
    waveforms: NDArray[np.float16] | None


class SpikeStore:
    """Keeps detections. Half of `most_bytes` is for times, and half for waveforms, which go first.

    What goes is from the older half of what is held, and outside any trial if there is such.
    """

    def __init__(self, rate: float, most_bytes: float) -> None:
        self.forgotten = Spans()
        self._rate, self._length = rate, max(1, round(rate))
        self._width, self._most = sum(waveform_reach(rate)) + 1, most_bytes / 2
        self._chunks: dict[int, _Chunk] = {}  # by second
        self._needed: set[int] = set()
        self._sizes: tuple[dict[int, int], dict[int, int]] = {}, {}  # of times, of waveforms
        self._totals = [0, 0]

    def resize(self, most_bytes: float) -> None:
        self._most = most_bytes / 2

    def add(self, found: Detections) -> None:
        found = found.in_order()
        seconds = found.samples // self._length
        cuts = [0, *(np.flatnonzero(np.diff(seconds)) + 1).tolist(), len(seconds)]
        for first, last in pairwise(cuts if len(seconds) else []):
            self._add_to(int(seconds[first]), found.picked(slice(first, last)))

    def within(self, spans: Spans, waveforms: bool) -> Detections:
        """Return the detections inside these spans, in order."""
        nothing = Detections.none(self._rate if waveforms else None)
        parts = [nothing._replace(blunt=np.empty(0, np.bool_))]
        for second in self._seconds(spans):
            if (chunk := self._chunks.get(second)) is None:
                continue
            origin = second * self._length
            near = slice(
                np.searchsorted(spans.stops, origin),
                np.searchsorted(spans.starts, origin + self._length),
            )
            lows, highs = (
                np.searchsorted(chunk.offsets, side[near] - origin)
                for side in (spans.starts, spans.stops)
            )
            parts.append(self._unpacked(second, ranges(lows, highs)[1], waveforms))
        return Detections.joined(parts)

    def protect(self, spans: Spans) -> None:
        self._needed.update(second for second in self._seconds(spans) if second in self._chunks)

    def trim(self) -> None:
        for kind, sizes in enumerate(self._sizes):
            if self._totals[kind] <= self._most:
                continue
            older = list(islice(sizes, len(sizes) // 2))
            gone = []
            for second in sorted(older, key=self._needed.__contains__):
                if self._totals[kind] <= 0.95 * self._most:  # in batches, as each one costs a sort
                    break
                self._set_size(1, second, 0)
                self._chunks[second].waveforms = None
                if kind == 0:
                    self._set_size(0, second, 0)
                    del self._chunks[second]
                    self._needed.discard(second)
                    gone.append(second * self._length)
            self.forgotten |= Spans.around(np.array(gone, np.int64), 0, self._length)

    def _seconds(self, spans: Spans) -> list[int]:
        seconds = ranges(spans.starts // self._length, (spans.stops - 1) // self._length + 1)[1]
        return list(dict.fromkeys(seconds.tolist()))

    def _add_to(self, second: int, found: Detections) -> None:
        shapes: NDArray[np.float16] | None
        shapes = found.waveforms.clip(-LARGEST_HALF, LARGEST_HALF).astype(np.float16)
        offsets = (found.samples - second * self._length).astype(np.int32)
        rows, amplitudes = found.rows.astype(np.uint16), found.amplitudes.copy()
        rows |= are_blunt(found.waveforms, self._rate) * BLUNT_BIT
        if (old := self._chunks.get(second)) is not None:
            offsets, rows = np.append(old.offsets, offsets), np.append(old.rows, rows)
            order = np.lexsort((rows, offsets))
            amplitudes = np.append(old.amplitudes, amplitudes)[order]
            offsets, rows = offsets[order], rows[order]
            shapes = None if old.waveforms is None else np.vstack([old.waveforms, shapes])[order]
        self._chunks[second] = _Chunk(offsets, rows, amplitudes, shapes)
        self._set_size(0, second, CHUNK_OVERHEAD + offsets.nbytes + rows.nbytes + amplitudes.nbytes)
        self._set_size(1, second, 0 if shapes is None else shapes.nbytes)

    def _set_size(self, kind: int, second: int, size: int) -> None:
        sizes = self._sizes[kind]
        self._totals[kind] += size - sizes.get(second, 0)
        sizes[second] = size
        if not size:
            del sizes[second]

    def _unpacked(self, second: int, which: NDArray[np.int64], waveforms: bool) -> Detections:
        chunk = self._chunks[second]
        if waveforms and chunk.waveforms is not None:
            shapes = chunk.waveforms[which].astype(np.float32)
        else:
            shapes = np.full((len(which), self._width * waveforms), np.nan, np.float32)
        samples = chunk.offsets[which].astype(np.int64) + second * self._length
        blunt, rows = np.divmod(chunk.rows[which].astype(np.int64), int(BLUNT_BIT))
        return Detections(samples, rows, chunk.amplitudes[which], shapes, blunt > 0)
