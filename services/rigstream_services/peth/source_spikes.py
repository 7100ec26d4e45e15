"""Spikes that a source or a sorter has already found, by electrode and unit."""

import re

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.model.spikes import reported_spike
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.spikes import SourceSpike
from rigstream_protocols.wire.values import Event
from rigstream_services.processing.spikes.detections import Detections, waveform_reach
from rigstream_services.processing.spikes.groups import Group

MOST_UNITS = 4096
LONGEST_WAIT = 30.0  # seconds; a spike that comes later still counts, at the cost of a recount


class SourceSpikes:
    """Turns a source's spike events into detections, with one row for each unit."""

    warm_up, least_rebound = 0, 0.0

    def __init__(self, info: StreamInfo) -> None:
        self.delay = round(0.05 * info.rate)
        self.unusable = 0
        self._rate = info.rate
        self._units: dict[tuple[str, int], Group] = {}

    @property
    def rows(self) -> int:
        return len(self._units)

    @property
    def thresholds(self) -> NDArray[np.float32]:
        return np.full(self.rows, np.nan, np.float32)

    @property
    def groups(self) -> list[Group]:
        def natural(key: tuple[str, int]) -> tuple[list[str], int]:
            return [part.zfill(12) for part in re.split(r"(\d+)", key[0])], key[1]

        return [self._units[key] for key in sorted(self._units, key=natural)]

    def take(self, event: Event, position: int) -> Detections:
        try:
            spike = reported_spike(event)
            if (spike.electrode, spike.unit) not in self._units:
                self._add_unit(spike)
        except Malformed:
            self.unusable += 1
            return Detections.none(self._rate)
        self.delay = max(
            self.delay, min(2 * (position - event.sample), int(LONGEST_WAIT * self._rate))
        )
        before, after = waveform_reach(self._rate)
        waveform = np.full(before + after + 1, np.nan, np.float32)
        if spike.waveform:
            peak = int(np.argmax(np.abs(spike.waveform)))
            waveform[:] = np.pad(spike.waveform, (before, after))[peak : peak + len(waveform)]
        row = self._units[spike.electrode, spike.unit].rows
        size = np.nan_to_num(waveform[before : before + 1])
        return Detections(
            np.array([event.sample], np.int64), np.array(row, np.int64), size, waveform[None]
        )

    def _add_unit(self, spike: SourceSpike) -> None:
        if self.rows >= MOST_UNITS:
            raise Malformed(f"over {MOST_UNITS} units")
        name = f"{spike.electrode} unit {spike.unit}" if spike.unit else spike.electrode
        self._units[spike.electrode, spike.unit] = Group(name, [self.rows], spike.channels)
