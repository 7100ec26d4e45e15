"""Samples reduced to the lowest and highest of each column, so that no spike vanishes."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.limits import MIB
from rigstream_protocols.wire.values import Block

LONGEST_SECONDS = 600.0
RAW_BYTES, LEVEL_BYTES = 64 * MIB, 16 * MIB
LEVEL_ROWS, LEVEL_FACTOR = (512, 8192), 4


class Envelope(NamedTuple):
    """The lowest and highest value in each row of `step` samples. A row is empty if low > high."""

    first: int  # row n begins at sample (first + n) * step
    step: int
    low: NDArray[Any]  # rows x channels, as stored
    high: NDArray[Any]

    @classmethod
    def of(cls, block: Block) -> "Envelope":
        return cls(block.start, 1, block.data, block.data)

    def coarser(self, factor: int) -> "Envelope":
        """Join each `factor` rows into one."""
        if factor == 1:
            return self
        floats = self.low.dtype.kind == "f"
        lowest, highest = (np.fmin, np.fmax) if floats else (np.minimum, np.maximum)
        head = -self.first % factor
        low = pooled(self.low, factor, lowest, head)
        high = pooled(self.high, factor, highest, head)
        return Envelope(self.first // factor, self.step * factor, low, high)

    def values(self, scales: NDArray[np.float64]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the lows and highs in physical units, with NaN where nothing is known."""
        kind = np.float32 if self.low.itemsize <= 2 else np.float64
        low, high = (np.multiply(each, scales.astype(kind)) for each in (self.low, self.high))
        empty = self.low > self.high
        if self.low.dtype.kind == "f":
            empty |= np.isinf(low) | np.isinf(high)
        if empty.any():
            low[empty] = high[empty] = np.nan
        return (np.minimum(low, high), np.maximum(low, high)) if scales.min() < 0 else (low, high)


def pooled(rows: NDArray[Any], factor: int, how: np.ufunc, head: int = 0) -> NDArray[Any]:
    """Reduce the first `head` rows to one, and then each `factor` rows to one."""
    head = min(head, len(rows))
    end = len(rows) - (len(rows) - head) % factor
    parts = rows[None, :head], rows[head:end].reshape(-1, factor, rows.shape[1]), rows[None, end:]
    return np.concatenate([how.reduce(part, axis=1) for part in parts if part.size] or [rows])


class Ring:
    """A ring buffer that holds the latest rows of an envelope."""

    def __init__(self, step: int, rows: int, channels: int, dtype: np.dtype[Any]) -> None:
        self.step, self.rows = step, rows
        self._low = np.full((rows, channels), 0, dtype)  # filled, so that memory never creeps up
        self._high = self._low if step == 1 else self._low.copy()
        self._held = np.full(rows, np.iinfo(np.int64).min)

    def add(self, new: Envelope) -> None:
        low, high = new.low[-self.rows :], new.high[-self.rows :]
        numbers = np.arange(new.first + len(new.low) - len(low), new.first + len(new.low))
        slots = numbers % self.rows
        if self.step > 1 and self._held[slots[0]] == numbers[0]:  # the last block ended inside it
            low, high = low.copy(), high.copy()
            low[0] = np.fmin(low[0], self._low[slots[0]])
            high[0] = np.fmax(high[0], self._high[slots[0]])
        self._low[slots], self._held[slots] = low, numbers
        if self.step > 1:
            self._high[slots] = high

    def holds(self, first: int, last: int) -> NDArray[np.bool_]:
        numbers = np.arange(first, last)
        return np.asarray(self._held[numbers % self.rows] == numbers)

    def read(self, first: int, last: int, columns: list[int]) -> Envelope:
        slots, missing = np.arange(first, last) % self.rows, ~self.holds(first, last)
        in_a_row = columns == list(range(columns[0], columns[0] + len(columns)))
        cells = (
            (slots, slice(columns[0], columns[-1] + 1)) if in_a_row else (slots[:, None], columns)
        )
        low, high = self._low[cells], self._high[cells]
        kind = None if low.dtype.kind == "f" else np.iinfo(low.dtype)
        low[missing], high[missing] = (np.nan, np.nan) if kind is None else (kind.max, kind.min)
        return Envelope(first, self.step, low, high)


class Pyramid:
    """Holds a stream's last seconds as they are, and its last minutes ever more coarsely."""

    def __init__(self, info: StreamInfo, start: int, raw_bytes: int = RAW_BYTES) -> None:
        self.info, self.start, self.position = info, start, start
        longest = math.ceil(LONGEST_SECONDS * info.rate)
        shape = len(info.channels), info.sample_type
        rows = int(np.clip(LEVEL_BYTES // (2 * info.row_bytes), *LEVEL_ROWS))
        self.raw = Ring(1, max(min(raw_bytes // info.row_bytes, longest), rows), *shape)
        self._rings = [self.raw]
        while self._rings[-1].step * (rows - 2) < longest:
            self._rings.append(Ring(self._rings[-1].step * LEVEL_FACTOR, rows, *shape))

    def add(self, block: Block) -> None:
        if len(block.data):
            envelope = Envelope.of(block)
            for ring in self._rings:
                ring.add(envelope := envelope.coarser(ring.step // envelope.step))
            self.position = block.stop

    def read(self, start: int, stop: int, columns: list[int], width: int) -> Envelope:
        """Return the envelope of these samples, in at most `width` rows and two for the ends."""
        wanted = max(math.ceil((stop - start) / width), 1)
        back = self.position - max(start, self.start)
        reaching = [r for r in self._rings if (r.rows - 1) * r.step >= back] or self._rings[-1:]
        ring = next((r for r in reversed(reaching) if 2 * r.step <= wanted), reaching[0])
        factor = math.ceil(wanted / ring.step)
        step = ring.step * factor
        return ring.read(start // step * factor, -(-stop // step) * factor, columns).coarser(factor)

    def blocks(self, start: int, stop: int) -> list[Block]:
        """Return the unbroken stretches between two samples that are still held in full."""
        start = max(start, self.position - self.raw.rows)
        held = np.pad(self.raw.holds(start, min(stop, self.position)), 1)
        edges = (np.flatnonzero(np.diff(held)) + start).reshape(-1, 2).tolist()
        every = list(range(len(self.info.channels)))
        return [Block(self.info, a, self.raw.read(a, b, every).low) for a, b in edges]
