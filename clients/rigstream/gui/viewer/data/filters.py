"""How traces are processed for display."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.quality.masking import stretches

LOW_PASS_HZ = 10.0
SPIKE_LEAD_SECONDS = 0.02


class Filter:
    """Filters blocks for display, and begins afresh after each hole. Making one takes a second."""

    lead: int  # the samples that it needs to settle

    def __init__(self, source: StreamInfo, columns: list[int], unit: str | None = None) -> None:
        channels = tuple(replace(c, unit=unit or c.unit, scale=1.0) for c in source.channels)
        self.info = replace(source, channels=channels, dtype="float32")
        self._columns, self._position = columns, -1
        self._others = sorted(set(range(len(channels))) - set(columns))

    def __call__(self, block: Block) -> Block:
        out = np.full(block.data.shape, np.nan, np.float32)
        floats = block.data.dtype.kind == "f"
        for first, last, good in stretches(block.data[:, self._columns] if floats else block.data):
            if good and last > first:
                part = Block(block.info, block.start + first, block.data[first:last])
                self._fill(out[first:last], part, afresh=part.start != self._position)
                self._position = part.stop
        out[:, self._others] = np.nan
        return Block(self.info, block.start, out)

    def _fill(self, out: NDArray[np.float32], block: Block, afresh: bool) -> None:
        raise NotImplementedError


MakeFilter: TypeAlias = Callable[[], Filter]


class LowPass(Filter):
    """Smooths every channel."""

    def __init__(self, source: StreamInfo) -> None:
        from scipy import signal  # slow to import

        super().__init__(source, list(range(len(source.channels))))
        self.lead = round(10 / LOW_PASS_HZ * source.rate)
        self._sos = signal.butter(2, LOW_PASS_HZ, fs=source.rate, output="sos")

    def _fill(self, out: NDArray[np.float32], block: Block, afresh: bool) -> None:
        from scipy import signal

        values = block.values()
        if afresh:
            self._state = signal.sosfilt_zi(self._sos)[:, :, None] * values[0]
        out[:], self._state = signal.sosfilt(self._sos, values, axis=0, zi=self._state)


class SpikeFilter(Filter):
    """Gives the signal that a `peth` with these settings compares with its thresholds."""

    SETTINGS = "filter", "band", "reference", "reference_per_group", "group", "groups", "disabled"

    def __init__(self, source: StreamInfo, settings: PethSettings) -> None:
        from rigstream_services.processing.spikes.step import (
            ThresholdSpikes,  # numba is slow to import
        )

        detected = ThresholdSpikes(source, settings, "report")
        super().__init__(source, detected.columns, "uV")
        self.lead, self._detector = round(SPIKE_LEAD_SECONDS * source.rate), detected.detector

    def _fill(self, out: NDArray[np.float32], block: Block, afresh: bool) -> None:
        if afresh:
            self._detector.reset()
        self._detector.process(block.start, block.data, out)
