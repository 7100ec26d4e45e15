"""A level of one channel: raw, or as dF/F or its z-score."""

import heapq

import numpy as np

from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.formats.model.sampled import is_mark
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Event
from rigstream_services.processing.crossings import Crossings
from rigstream_services.processing.quality.masking import Masked
from rigstream_services.processing.quality.quality_log import CONSTANT
from rigstream_services.processing.streams import column_of, low_pass_of
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.rules.base import SignalDetector, Values
from rigstream_services.trigger.settings import Rule

USUAL_WARM_UP = 30.0


def crossings_of(rule: Rule, rate: float, usual_hysteresis: float = 0.0) -> Crossings:
    level = float(rule.below or 0) if rule.above is None else rule.above
    hysteresis = usual_hysteresis * abs(level) if rule.hysteresis is None else rule.hysteresis
    return Crossings(level, rule.above is not None, hysteresis, 1 + round(rule.min_duration * rate))


def comparison(rule: Rule, unit: str) -> str:
    level = f"< {rule.below:g}" if rule.above is None else f"> {rule.above:g}"
    return f"{level} {unit}".rstrip()


class Level(SignalDetector):
    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        super().__init__(info, rule)
        self.column = column_of(info, str(rule.channel))
        channel = info.channels[self.column]
        self._crossings = crossings_of(rule, info.rate)
        self.unit = {"dff": "% dF/F", "zscore": "SD"}.get(rule.measure or "", channel.unit)
        self.description = f"{channel.name} {comparison(rule, self.unit)}"
        self._corrected = _Corrected(info, rule, self.column) if _is_corrected(rule) else None
        if self._corrected:
            self.watch(self._corrected.columns)
        else:
            self.watch([self.column], "level")

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        if _is_corrected(rule):
            from rigstream_services.processing.photometry.dff import OnlineDff

            OnlineDff(100, 10, 300, 30).process(np.empty(0))

    def search(self, masked: Masked) -> list[int]:
        if self._corrected:
            values = self._corrected.process(masked)
        else:
            values = masked.values([self.column], self.info.scales, CONSTANT)[:, 0]
        self.trace = masked.start, values
        return [masked.start + row for row in self._crossings.process(values)]

    def event(self, event: Event, sample: int) -> bool:
        if self._corrected and event.name == CURRENT_EVENT and not is_mark(event):
            heapq.heappush(self._corrected.restarts, sample)
        return False

    def forget(self, count: int) -> None:
        self._crossings.reset()
        if self._corrected:
            self._corrected.correction.skip(max(count, 1))


def _is_corrected(rule: Rule) -> bool:
    return rule.measure in ("dff", "zscore")


class _Corrected:
    """As `peth` works it out, but in this process, which saves a hop."""

    def __init__(self, info: StreamInfo, rule: Rule, signal: int) -> None:
        from rigstream_services.processing.photometry import dff  # raw levels never wait for numba

        control = [] if rule.control is None else [column_of(info, rule.control)]
        if signal in control:
            raise BadSetting(f"'{rule.channel}' cannot be its own control")
        self.columns, self._scales = [signal, *control], info.scales
        how = low_pass_of(info, rule.low_pass), rule.memory, rule.warm_up or USUAL_WARM_UP
        self.correction = dff.OnlineDff(info.rate, *how)
        self.restarts: list[int] = []
        self._wanted, self._trusted = dff.DFF if rule.measure == "dff" else dff.ZSCORE, dff.ZSCORE

    def process(self, masked: Masked) -> Values:
        start, values = masked.start, masked.signal_and_control(self.columns, self._scales)
        out, first = np.empty(len(values)), 0
        while first < len(values):
            while self.restarts and self.restarts[0] <= start + first:
                heapq.heappop(self.restarts)
                self.correction.restart()
            rows = slice(first, min([start + len(values), *self.restarts[:1]]) - start)
            part = self.correction.process(*values[rows].T)
            out[rows] = np.where(np.isfinite(part[:, self._trusted]), part[:, self._wanted], np.nan)
            first = rows.stop
        return out
