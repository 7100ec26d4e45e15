"""A phase of a rhythm, predicted far enough ahead for the stimulus to meet it."""

import math

from rigstream_protocols.wire.description import StreamInfo
from rigstream_services.processing.oscillations.phase import PhaseCrossings, PhaseTracker
from rigstream_services.processing.quality.masking import Masked, stretches
from rigstream_services.processing.streams import check_band, column_of
from rigstream_services.trigger.rules.base import SignalDetector
from rigstream_services.trigger.settings import Rule

THETA = (6.0, 10.0)


class Phase(SignalDetector):
    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        super().__init__(info, rule)
        check_band(info, band := rule.band or THETA)
        self.column, self.ahead = column_of(info, str(rule.channel)), rule.ahead
        self._tracker = PhaseTracker(info.rate, band, rule.ahead + rule.lead)
        self._crossings = PhaseCrossings(math.radians(rule.phase or 0))
        name = info.channels[self.column].name
        self.description = f"{name} at {rule.phase:g}° of {band[0]:g}-{band[1]:g} Hz"
        self.watch([self.column])

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        PhaseTracker(1000, THETA, 0)

    def search(self, masked: Masked) -> list[int]:
        signal, found = masked.values([self.column], self.info.scales)[:, 0], []
        for first, last, finite in stretches(signal):
            if not finite:
                self.forget(last - first)
                continue
            phase, amplitude = self._tracker.process(signal[first:last])
            rows = self._crossings.process(phase)
            least = self.rule.above or 0
            found += [masked.start + first + row for row in rows if amplitude[row] > least]
        return found

    def forget(self, count: int) -> None:
        self._tracker.reset()
        self._crossings.reset()
