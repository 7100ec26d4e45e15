"""A photometry stream, turned into a stream of dF/F and z-scores with its transients as events."""

import heapq
from collections import deque

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.photometry.dff import DFF, OUTPUTS, ZSCORE, OnlineDff
from rigstream_services.processing.photometry.transients import Transient, TransientDetector
from rigstream_services.processing.quality.masking import Masked, Masker
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.streams import column_of, derived_stream, low_pass_of
from rigstream_services.runtime.settings import BadSetting

LISTED_TRANSIENTS = 5000
RECENT_SECONDS = 60


class _Site:
    """One signal, with its control if it has one."""

    def __init__(
        self, info: StreamInfo, signal: str, control: str | None, cut_off: float, how: PethSettings
    ) -> None:
        self.signal = column_of(info, signal)
        self.control = None if control is None else column_of(info, control)
        if self.signal == self.control:
            raise BadSetting(f"'{signal}' cannot be its own control")
        self.name, self.unit = info.channels[self.signal].name, info.channels[self.signal].unit
        self.correction = OnlineDff(info.rate, cut_off, how.memory, how.warm_up)
        self.detector = TransientDetector(info.rate, how.transient_factor, how.transient_height)
        self.listed: deque[Transient] = deque(maxlen=LISTED_TRANSIENTS)
        self.count, self.total_amplitude, self.searched = 0, 0.0, 0

    @property
    def columns(self) -> list[int]:
        return [self.signal, *([] if self.control is None else [self.control])]

    @property
    def channels(self) -> list[Channel]:
        """In the order of OUTPUTS."""
        return [
            Channel(f"{self.name}_filtered", self.unit, auxiliary=True),
            Channel(f"{self.name}_fit", self.unit, auxiliary=True),
            Channel(f"{self.name}_dff", "%"),
            Channel(f"{self.name}_zscore", "SD"),
        ]

    def process(
        self, start: int, values: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], list[Transient]]:
        out = self.correction.process(*values.T)
        trusted = np.isfinite(out[:, ZSCORE])
        found = self.detector.process(start, out[:, DFF], trusted)
        out[~trusted, DFF] = np.nan
        self.listed += found
        self.count, self.searched = self.count + len(found), self.searched + int(trusted.sum())
        for transient in found:
            self.total_amplitude += transient.amplitude
        return out, found


class Fluorescence:
    def __init__(
        self, base: StreamInfo, parent: StreamInfo, start: int, settings: PethSettings, name: str
    ) -> None:
        """`base` is what it is given: `parent`, a source's stream, or else that one demodulated."""
        cut_off = low_pass_of(base, settings.low_pass)
        controls: list[str | None] = [*settings.control] or [None]
        controls *= len(settings.signal) // len(controls)
        self._sites = [
            _Site(base, signal, control, cut_off, settings)
            for signal, control in zip(settings.signal, controls, strict=True)
        ]
        if len({site.signal for site in self._sites}) < len(self._sites):
            raise BadSetting("one channel is given twice as --signal")
        self._about = {"low_pass": cut_off} | settings.model_dump(
            include={"memory", "warm_up", "transient_factor", "transient_height"}
        )
        self._controls = {
            site.name: None if site.control is None else base.channels[site.control].name
            for site in self._sites
        }
        channels = [channel for site in self._sites for channel in site.channels]
        lines = [f"{site.name}_transient" for site in self._sites]
        about, step = self._about | {"controls": self._controls}, round(parent.rate / base.rate)
        self.info = derived_stream(parent, name, channels, start, about, step, lines)
        self._base, self._position, self._clock = base, start, 0
        needed = sorted({column for site in self._sites for column in site.columns})
        self.masker = Masker(QualityMonitor(base, needed, "signal", settings.quality_check))
        self._restarts: list[int] = []
        self._process(start, [np.zeros((0, 1))] * len(self._sites))  # compiles it now

    @property
    def transients(self) -> int:
        return sum(site.count for site in self._sites)

    def restart_at(self, sample: int) -> None:
        heapq.heappush(self._restarts, sample)

    def sources_of(self, column: int) -> list[int]:
        """The columns that one of its own is worked out from."""
        return self._sites[column // len(OUTPUTS)].columns

    def process(self, block: Block) -> list[Event | Block]:
        items = self.flush() if block.start != self.masker.expected else []
        self._clock = block.clock
        return items + self._corrected(self.masker.take(block.start, block.data))

    def flush(self) -> list[Event | Block]:
        """At a gap or the end: the samples that were held back."""
        return self._corrected(self.masker.flush())

    def _corrected(self, masked: Masked) -> list[Event | Block]:
        if not len(masked.data):
            return []
        if (start := masked.start) > self._position:
            for site in self._sites:
                site.correction.skip(start - self._position)
                site.detector.skip()
        values = [masked.signal_and_control(s.columns, self._base.scales) for s in self._sites]
        stop = self._position = start + len(masked.data)
        items: list[Event | Block] = []
        while start < stop:
            while self._restarts and self._restarts[0] <= start:
                heapq.heappop(self._restarts)
                for site in self._sites:
                    site.correction.restart()
                    site.detector.restart()
            count = min([stop, *self._restarts[:1]]) - start
            items += self._process(start, [each[:count] for each in values], self._clock)
            start, values = start + count, [each[count:] for each in values]
        return items

    def describe(self) -> Fields:
        return self._about | {"signals": {site.name: self._summary(site) for site in self._sites}}

    def health(self) -> str:
        if dark := [site.name for site in self._sites if site.correction.is_dark]:
            return f"no dF/F, since {' and '.join(dark)} or its control has gone dark"
        if left := max(site.correction.seconds_to_go for site in self._sites):
            return f"dF/F in {left:.0f} s"
        rates = (self._summary(site, listed=False)["recent_per_minute"] for site in self._sites)
        return " and ".join(f"{rate or 0:.0f}" for rate in rates) + " transients a minute"

    def _process(
        self, start: int, values: list[NDArray[np.float64]], clock: int = 0
    ) -> list[Event | Block]:
        data, events = np.empty((len(values[0]), len(self.info.channels)), np.float32), []
        for index, (site, line) in enumerate(zip(self._sites, self.info.lines, strict=True)):
            columns = slice(index * len(OUTPUTS), (index + 1) * len(OUTPUTS))
            data[:, columns], found = site.process(start, values[index])
            for sample, amplitude, rise in found:
                value = {"amplitude": amplitude, "rise": rise}
                events.append(Event(self.info, line, sample, value=value, clock=clock))
        return [*events, Block(self.info, start, data, clock)]

    def _summary(self, site: _Site, listed: bool = True) -> Fields:
        rate, seconds = self.info.rate, site.searched / self.info.rate
        since = self._position - RECENT_SECONDS * rate
        recent = next(
            (n for n, each in enumerate(reversed(site.listed)) if each.sample < since),
            len(site.listed),
        )
        summary: Fields = {
            "control": self._controls[site.name],
            "control_gain": None if site.control is None else site.correction.gain,
            "seconds": seconds,
            "threshold": site.detector.threshold,
            "transients": site.count,
            "per_minute": 60 * site.count / seconds if seconds else None,
            "recent_per_minute": 60 * recent / min(seconds, RECENT_SECONDS) if seconds else None,
            "mean_amplitude": site.total_amplitude / site.count if site.count else None,
        }
        if listed:
            summary["times"] = np.array([each.sample for each in site.listed]) / rate
            summary["amplitudes"] = np.array([each.amplitude for each in site.listed])
        return summary
