"""The rules that do not look at the signal: a schedule, an event, or the command `fire`."""

import math

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.step import StepOutput
from rigstream_services.trigger.rules.base import Detector
from rigstream_services.trigger.settings import Rule


class Schedule(Detector):
    """Finds causes at regular times, counted from the stream's first sample."""

    def __init__(self, source: StreamInfo, rule: Rule) -> None:
        super().__init__(source, rule)
        self.description = f"every {rule.every:g} s"
        self._period = max((rule.every or 0) * source.rate, 1)

    def process(self, block: Block) -> list[StepOutput]:
        origin, period = self.source.start, self._period
        first, last = (block.start - origin) / period, (block.stop - origin) / period
        numbers = range(max(math.floor(first), 1), math.ceil(last) + 1)
        samples = (origin + round(number * period) for number in numbers)
        return self.causes(0, (sample for sample in samples if block.start <= sample < block.stop))


class NoSignal(Detector):
    """Stands for a rule whose causes, events or commands, go straight to the decider."""

    watches_signal = False

    def __init__(self, source: StreamInfo, rule: Rule) -> None:
        super().__init__(source, rule)
        self.description = rule.event or "manual"
