"""A phase of a rhythm, predicted far enough ahead for the stimulus to meet it."""

import math

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.oscillations.phase import PhaseCrossings, PhaseTracker
from rigstream_services.processing.quality.quality_log import GOOD
from rigstream_services.processing.step import StepInput, StepOutput
from rigstream_services.processing.streams import check_band, column_of
from rigstream_services.trigger.rules.base import Detector
from rigstream_services.trigger.settings import Rule

THETA = (6.0, 10.0)


class Phase(Detector):
    """Finds where a rhythm is about to reach a phase."""

    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        super().__init__(info, rule)
        check_band(info, band := rule.band or THETA)
        self.column, self.ahead = column_of(info, str(rule.channel)), rule.ahead
        self._tracker = PhaseTracker(info.rate, band, rule.ahead + rule.lead)
        self._crossings = PhaseCrossings(math.radians(rule.phase or 0))
        name = info.channels[self.column].name
        self.description = f"{name} at {rule.phase:g}° of {band[0]:g}-{band[1]:g} Hz"
        self.needs = StepInput({self.column: GOOD})

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        PhaseTracker(1000, THETA, 0)

    def process(self, block: Block) -> list[StepOutput]:
        phase, amplitude = self._tracker.process(block.data[:, 0].copy())
        rows, least = self._crossings.process(phase), self.settings.above or 0
        return self.causes(block.start, (row for row in rows if amplitude[row] > least))

    def skip(self, count: int) -> None:
        self._tracker.reset()
        self._crossings.reset()
