"""Power in a frequency band, such as a sharp-wave ripple's."""

import numpy as np

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.oscillations.band_power import BandPower
from rigstream_services.processing.quality.masking import stretches
from rigstream_services.processing.quality.quality_log import CONSTANT, GOOD
from rigstream_services.processing.step import StepInput, StepOutput
from rigstream_services.processing.streams import check_band, columns_of
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.rules.base import Detector, Values
from rigstream_services.trigger.rules.level import comparison, crossings_of
from rigstream_services.trigger.settings import Rule

USUAL_WARM_UP = 5.0
VETO_SHARE, VETO_SECONDS = 0.8, 0.03


class _Envelope:
    def __init__(self, info: StreamInfo, rule: Rule, channels: str) -> None:
        assert rule.band is not None
        check_band(info, rule.band)
        self.columns = columns_of(info, channels)
        warm_up = None if rule.measure == "raw" else rule.warm_up or USUAL_WARM_UP
        self.power = BandPower(info.rate, rule.band, len(self.columns), warm_up, rule.memory)

    def process(self, values: Values) -> Values:
        out = np.full(len(values), np.nan)
        for first, last, finite in stretches(values):
            if finite:
                out[first:last] = self.power.process(values[first:last])
            else:
                self.power.reset()
        return out


class Band(Detector):
    """Finds where a band's power crosses a level, unless a veto channel has power too."""

    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        super().__init__(info, rule)
        assert rule.band is not None
        self._own = _Envelope(info, rule, str(rule.channel))
        self._other = _Envelope(info, rule, rule.veto) if rule.veto else None
        if self._other and set(self._other.columns) & set(self._own.columns):
            raise BadSetting("a channel cannot be its own --veto")
        self._crossings, self.column = crossings_of(rule, info.rate, 0.5), self._own.columns[0]
        self._veto_level = rule.veto_level or VETO_SHARE * (rule.above or 0)
        self._vetoes = np.empty(0, np.int64)
        # A cause may wait while another rule's samples are held back.
        self._remembered = (VETO_SECONDS + 0.5) * info.rate
        self.unit = info.channels[self.column].unit if rule.measure == "raw" else "SD"
        band = f"{rule.band[0]:g}-{rule.band[1]:g} Hz"
        self.description = f"{rule.channel} at {band} {comparison(rule, self.unit)}"
        columns = self._own.columns + (self._other.columns if self._other else [])
        worst = CONSTANT if rule.measure == "raw" else GOOD
        self.needs = StepInput(dict.fromkeys(columns, worst), with_nan=True)

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        BandPower(1000, (150, 250), 1, None, 60)

    def process(self, block: Block) -> list[StepOutput]:
        own = len(self._own.columns)
        start, envelope = self.trace = block.start, self._own.process(block.data[:, :own])
        if self._other is not None:  # which also vetoes while it is unknown
            rows = np.flatnonzero(~(self._other.process(block.data[:, own:]) < self._veto_level))
            recent = self._vetoes >= start - self._remembered
            self._vetoes = np.append(self._vetoes[recent], start + rows)
        return self.causes(start, self._crossings.process(envelope))

    def is_vetoed(self, sample: int) -> bool:
        since = sample - self._vetoes
        return bool(((since >= 0) & (since <= VETO_SECONDS * self.source.rate)).any())

    def skip(self, count: int) -> None:
        self._crossings.reset()
        for envelope in filter(None, (self._own, self._other)):
            envelope.power.reset()
