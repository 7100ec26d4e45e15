"""A stream's values in blocks of one length, filtered if asked, as Open Ephys's clients expect."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.wire.description import MICROVOLTS, StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.streams import check_band

STALL_SECONDS = 0.1


class EvenBlocks:
    def __init__(
        self,
        info: StreamInfo,
        seconds: float,
        band: tuple[float, float] | None,
        send: Callable[[int, NDArray[np.float32]], None],
    ) -> None:
        self.rows, self.start = max(1, round(seconds * info.rate)), info.start
        self._send, self._scales = send, info.scales.copy()
        for column in info.main_columns if info.kind == "extracellular" else ():
            self._scales[column] *= MICROVOLTS.get(info.channels[column].unit, 1.0)
        self._buffer = np.empty((self.rows, len(info.channels)), np.float32)
        self._filled, self._added = 0, now()
        self._filter = _BandPass(info, band) if band else None

    def add(self, block: Block) -> None:
        if block.start != self.start + self._filled:
            self.flush()
            self.start = block.start
        data, self._added = block.data, now()
        while len(data):
            part, data = np.split(data, [self.rows - self._filled])
            np.multiply(part, self._scales, out=self._buffer[self._filled :][: len(part)])
            self._filled += len(part)
            if self._filled == self.rows:
                self.flush()

    def flush_if_stalled(self) -> None:
        if now() - self._added > STALL_SECONDS:
            self.flush()

    def flush(self) -> None:
        if self._filled:
            values = self._buffer[: self._filled]
            if self._filter is not None:
                self._filter.apply(self.start, values)
            self._send(self.start, values)
            self.start, self._filled = self.start + self._filled, 0


class _BandPass:
    """Like the GUI's: a causal second-order Butterworth, on the main channels."""

    def __init__(self, info: StreamInfo, band: tuple[float, float]) -> None:
        from scipy import signal

        check_band(info, band)
        self._signal, self._columns = signal, info.main_columns
        self._sections = signal.butter(2, band, "bandpass", fs=info.rate, output="sos")
        self._next: int | None = None
        self._state: NDArray[np.float64] = np.empty(0)

    def apply(self, start: int, values: NDArray[np.float32]) -> None:
        main = values[:, self._columns].astype(np.float64)
        if start != self._next or not np.isfinite(self._state).all():
            # Settled on the first sample, or an offset would ring like a spike.
            self._state = self._signal.sosfilt_zi(self._sections)[:, :, None] * main[0]
        values[:, self._columns], self._state = self._signal.sosfilt(
            self._sections, main, axis=0, zi=self._state
        )
        self._next = start + len(values)
