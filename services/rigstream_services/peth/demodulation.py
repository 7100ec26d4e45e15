"""A stream of modulated light, turned into a stream of amplitudes."""

import logging
import math

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.photometry.lock_in import LockIn, find_carrier, window_needed
from rigstream_services.processing.quality.masking import Masked, Masker
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.quality.quality_log import CONSTANT
from rigstream_services.processing.streams import column_of, derived_stream
from rigstream_services.runtime.settings import BadSetting

log = logging.getLogger(__name__)

LISTEN_SECONDS = 0.5  # for a reference's frequency
LONGEST_WINDOW = 1.0


class Demodulation:
    """Its stream has no holes but its parent's gaps: what cannot be worked out yet is NaN."""

    def __init__(self, parent: StreamInfo, start: int, settings: PethSettings, name: str) -> None:
        self._parent, self._seconds = parent, settings.lock_in_window
        self._frequencies = [_frequency(parent, carrier) for carrier in settings.carrier]
        references = [
            None if hertz else column_of(parent, carrier)
            for carrier, hertz in zip(settings.carrier, self._frequencies, strict=True)
        ]
        detectors = [column_of(parent, channel) for channel in settings.detector]
        others = [column for column in parent.main_columns if column not in references]
        if not detectors and len(others) != 1:
            raise BadSetting("say with --detector which channel holds the modulated light")
        self._columns = sorted({*(detectors or others), *(c for c in references if c is not None)})
        self._detectors = [self._columns.index(column) for column in detectors or others]
        self._references = [None if c is None else self._columns.index(c) for c in references]
        # A reference may well be a square wave, so only the detectors are watched.
        self._watched = detectors or others
        self.masker = Masker(
            QualityMonitor(parent, self._watched, "signal", settings.quality_check)
        )
        self._clock = 0
        self.step = max(1, round(parent.rate / settings.lock_in_rate))
        channels = [
            Channel(f"{detector.name}_{carrier}", detector.unit)
            for detector in (parent.channels[column] for column in detectors or others)
            for carrier in settings.carrier
        ]
        self._position = first = -(-start // self.step)
        about = {"carriers": settings.carrier, "window": self._seconds}
        self.info = derived_stream(parent, name, channels, first, about, self.step)
        self._heard: list[NDArray[np.float64]] = []
        self._listening = round(LISTEN_SECONDS * parent.rate)
        self._warned = False
        self._lock_in: LockIn | None = None
        self._tune()

    def describe(self) -> Fields:
        window = self._lock_in and 2 * self._lock_in.half / self._parent.rate
        return {"frequencies": self._frequencies, "window": window, "rate": self.info.rate}

    def sources_of(self, column: int) -> list[int]:
        """The detector that one of its own columns is worked out from."""
        return [self._watched[column // len(self._frequencies)]]

    def reach(self, first: int, last: int) -> tuple[int, int]:
        """The parent's samples that these of its own are worked out from."""
        half = self._lock_in.half if self._lock_in else 0
        return first * self.step - half, (last - 1) * self.step + half + 1

    def process(self, block: Block) -> Block:
        self._clock = block.clock
        return self._demodulated(self.masker.take(block.start, block.data))

    def flush(self) -> Block:
        """At a gap or the end: what comes of the samples that were held back."""
        return self._demodulated(self.masker.flush())

    def _demodulated(self, masked: Masked) -> Block:
        start, data = masked.start, masked.values(self._columns, self._parent.scales, CONSTANT)
        if not len(data):
            return Block(
                self.info, self._position, np.empty((0, len(self.info.channels)), np.float32)
            )
        stop = start + len(data)
        while self._lock_in is None and len(data):
            wanted = self._listening - sum(map(len, self._heard))
            self._heard.append(data[:wanted])
            start, data = start + len(self._heard[-1]), data[wanted:]
            if len(self._heard[-1]) == wanted:
                self._listen(np.concatenate(self._heard))
        first, values = -(-start // self.step), np.empty((0, len(self.info.channels)))
        if self._lock_in is not None:
            first, values = self._lock_in.process(start, data)
        # Never beyond the samples that have come, or a gap would be covered up.
        unknown = min(first, -(-stop // self.step)) - self._position
        values = np.concatenate([np.full((unknown, values.shape[1]), np.nan), values])
        start, self._position = self._position, self._position + len(values)
        return Block(self.info, start, values.astype(np.float32), self._clock)

    def skip_to(self, sample: int) -> None:
        """The parent has a gap that ends here."""
        self._position, self._heard = max(self._position, -(-sample // self.step)), []

    def _listen(self, heard: NDArray[np.float64]) -> None:
        self._heard = []
        for carrier, column in enumerate(self._references):
            if column is not None:
                self._frequencies[carrier] = find_carrier(heard[:, column], self._parent.rate)
        self._tune()
        if self._lock_in is None and not self._warned:
            self._warned = True
            log.warning("a reference channel shows no modulation yet; waiting for it")

    def _tune(self) -> None:
        found, rate = [hertz for hertz in self._frequencies if hertz], self._parent.rate
        if len(found) < len(self._frequencies):
            return
        needed = window_needed(found, rate) if len(set(found)) == len(found) else math.inf
        if needed > LONGEST_WINDOW:
            listed = ", ".join(f"{hertz:.1f}" for hertz in found)
            raise BadSetting(
                f"carriers of {listed} Hz are too close together, or to 0, to separate"
            )
        if self._seconds is not None and self._seconds < needed:
            log.warning(
                "with a window under %.1f ms, steady light or another carrier leaks in",
                needed * 1e3,
            )
        seconds = self._seconds or max(needed, 2 * self.step / rate)
        self._lock_in = LockIn(rate, found, self._references, self._detectors, seconds, self.step)


def _frequency(info: StreamInfo, carrier: str) -> float | None:
    """None if it names a reference channel."""
    try:
        hertz = None if carrier in info.channel_names else float(carrier)
    except ValueError:
        return None
    if hertz is not None and not 0 < hertz < info.rate / 2:
        raise BadSetting(f"at {info.rate:g} Hz a carrier must lie below {info.rate / 2:g} Hz")
    return hertz
