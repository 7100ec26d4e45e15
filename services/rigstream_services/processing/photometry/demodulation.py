"""The step that turns modulated light into a stream of amplitudes."""

import logging
import math

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.results import LockInSummary
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.photometry.lock_in import LockIn, find_carrier, window_needed
from rigstream_services.processing.photometry.settings import LockInSettings
from rigstream_services.processing.quality.quality_log import CONSTANT
from rigstream_services.processing.step import UNCHECKED, Step, StepInput
from rigstream_services.processing.streams import column_of
from rigstream_services.runtime.settings import BadSetting

log = logging.getLogger(__name__)

LISTEN_SECONDS = 0.5  # for a reference's frequency
LONGEST_WINDOW = 1.0


class Demodulation(Step):
    """Gives each photodetector's amplitude at each carrier. It is NaN until those are known."""

    Settings = LockInSettings

    def __init__(self, source: StreamInfo, settings: LockInSettings) -> None:
        super().__init__(source, settings)
        self._frequencies = [_frequency(source, carrier) for carrier in settings.carrier]
        references = [
            None if hertz else column_of(source, carrier)
            for carrier, hertz in zip(settings.carrier, self._frequencies, strict=True)
        ]
        named = [column_of(source, channel) for channel in settings.detector]
        self._detectors = named or [each for each in source.main_columns if each not in references]
        if not named and len(self._detectors) != 1:
            raise BadSetting("say with --photodetector which channel holds the modulated light")
        self._columns = sorted({*self._detectors, *(c for c in references if c is not None)})
        self._references = [None if c is None else self._columns.index(c) for c in references]
        self.decimation = max(1, round(source.rate / settings.lock_in_rate))
        self.channels = [
            Channel(f"{source.channels[column].name}_{carrier}", source.channels[column].unit)
            for column in self._detectors
            for carrier in settings.carrier
        ]
        self._listening = round(LISTEN_SECONDS * source.rate)
        self._warned = False
        self._lock_in: LockIn | None = None
        self._tune()

    def summary(self) -> LockInSummary:
        window = None if self._lock_in is None else 2 * self._lock_in.half / self.source.rate
        return {"frequencies": self._frequencies, "window": window, "rate": self.info.rate}

    def reset(self) -> None:
        self._heard: list[NDArray[np.float64]] = []

    def process(self, block: Block) -> list[Block]:
        start, data = block.start, block.data
        while self._lock_in is None and len(data):
            wanted = self._listening - sum(map(len, self._heard))
            self._heard.append(data[:wanted])
            start, data = start + len(self._heard[-1]), data[wanted:]
            if len(self._heard[-1]) == wanted:
                self._listen(np.concatenate(self._heard))
        # Never beyond the samples that have come, or a gap would be covered up.
        first, values = -(-block.stop // self.decimation), np.empty((0, len(self.channels)))
        if self._lock_in is not None:
            known, values = self._lock_in.process(start, data)
            first = min(known, first)
        return [Block(self.info, first, values)]

    def _input(self) -> StepInput:
        # A reference may well be a square wave, so only the detectors are checked.
        worst = {each: CONSTANT if each in self._detectors else UNCHECKED for each in self._columns}
        return StepInput(worst, with_nan=True)

    def _kind(self) -> str:
        return "photometry"

    def _metadata(self) -> Fields:
        return {"carriers": self.settings.carrier, "window": self.settings.lock_in_window}

    def _origin(self, column: int, first: int, last: int) -> tuple[list[int], int, int]:
        half, step = self._lock_in.half if self._lock_in else 0, self.decimation
        detector = self._detectors[column // len(self._frequencies)]
        return [detector], first * step - half, (last - 1) * step + half + 1

    def _listen(self, heard: NDArray[np.float64]) -> None:
        self._heard = []
        for carrier, column in enumerate(self._references):
            if column is not None:
                self._frequencies[carrier] = find_carrier(heard[:, column], self.source.rate)
        self._tune()
        if self._lock_in is None and not self._warned:
            self._warned = True
            log.warning("a reference channel shows no modulation yet; waiting for it")

    def _tune(self) -> None:
        found, rate = [hertz for hertz in self._frequencies if hertz], self.source.rate
        if len(found) < len(self._frequencies):
            return
        needed = window_needed(found, rate) if len(set(found)) == len(found) else math.inf
        if needed > LONGEST_WINDOW:
            listed = ", ".join(f"{hertz:.1f}" for hertz in found)
            raise BadSetting(
                f"carriers of {listed} Hz are too close together, or to 0, to separate"
            )
        if (asked := self.settings.lock_in_window) is not None and asked < needed:
            log.warning(
                "with a window under %.1f ms, steady light or another carrier leaks in",
                needed * 1e3,
            )
        detectors = [self._columns.index(column) for column in self._detectors]
        seconds = asked or max(needed, 2 * self.decimation / rate)
        self._lock_in = LockIn(rate, found, self._references, detectors, seconds, self.decimation)


def _frequency(info: StreamInfo, carrier: str) -> float | None:
    """Return a carrier's frequency in Hz, or None if it names a reference channel."""
    try:
        hertz = None if carrier in info.channel_names else float(carrier)
    except ValueError:
        return None
    if hertz is not None and not 0 < hertz < info.rate / 2:
        raise BadSetting(f"at {info.rate:g} Hz a carrier must lie below {info.rate / 2:g} Hz")
    return hertz
