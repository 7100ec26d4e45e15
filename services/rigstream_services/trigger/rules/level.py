"""A level of one channel: raw, or as dF/F or its z-score."""

import numpy as np

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.crossings import Crossings
from rigstream_services.processing.photometry.settings import DffSettings
from rigstream_services.processing.quality.quality_log import CONSTANT
from rigstream_services.processing.step import StepInput, StepOutput
from rigstream_services.processing.streams import column_of
from rigstream_services.trigger.rules.base import Detector
from rigstream_services.trigger.settings import Rule


def crossings_of(rule: Rule, rate: float, usual_hysteresis: float = 0.0) -> Crossings:
    """Make the search for a rule's level, with its hysteresis and least duration."""
    level = float(rule.below or 0) if rule.above is None else rule.above
    hysteresis = usual_hysteresis * abs(level) if rule.hysteresis is None else rule.hysteresis
    return Crossings(level, rule.above is not None, hysteresis, 1 + round(rule.min_duration * rate))


def comparison(rule: Rule, unit: str) -> str:
    """Describe a rule's level, as in "> 3 SD"."""
    level = f"< {rule.below:g}" if rule.above is None else f"> {rule.above:g}"
    return f"{level} {unit}".rstrip()


class Level(Detector):
    """Finds where one channel, as it is, crosses a level."""

    def __init__(self, source: StreamInfo, rule: Rule) -> None:
        super().__init__(source, rule)
        self.column = column_of(source, str(rule.channel))
        channel = source.channels[self.column]
        self._crossings = crossings_of(rule, source.rate)
        self.unit = {"dff": "% dF/F", "zscore": "SD"}.get(rule.measure or "", channel.unit)
        self.description = f"{channel.name} {comparison(rule, self.unit)}"
        self.needs = StepInput({self.column: CONSTANT}, "level", with_nan=True)

    def process(self, block: Block) -> list[StepOutput]:
        self.trace = block.start, block.data[:, 0]
        return self.causes(block.start, self._crossings.process(self.trace[1]))

    def skip(self, count: int) -> None:
        self._crossings.reset()


class DffLevel(Level):
    """Finds where dF/F or its z-score crosses a level. It runs `peth`'s step, which saves a hop."""

    def __init__(self, source: StreamInfo, rule: Rule) -> None:
        from rigstream_services.processing.photometry import dff  # raw levels never wait for numba

        super().__init__(source, rule)
        shared = rule.model_dump(include={*DffSettings.model_fields}, exclude_none=True)
        self._dff = dff.DffStep(source, DffSettings.parse(shared | {"signal": rule.channel}))
        self._output = dff.DFF if rule.measure == "dff" else dff.ZSCORE
        self.needs = self._dff._input()

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        from rigstream_services.processing.photometry.dff import OnlineDff

        OnlineDff(100, 10, 300, 30).process(np.empty(0))

    def process(self, block: Block) -> list[StepOutput]:
        values = self._dff.trusted(self._dff.correct(block))[:, self._output]
        self.trace = block.start, values
        return self.causes(block.start, self._crossings.process(values))

    def reset(self) -> None:
        self._dff.reset()

    def skip(self, count: int) -> None:
        super().skip(count)
        self._dff.skip(count)
