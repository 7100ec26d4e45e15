"""A lab's own step, run inside the trigger, for one of its events or a level of a channel."""

import numpy as np

from rigstream_protocols.names import choices
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.processing.events import EventMatcher, parse_event
from rigstream_services.processing.step import StepOutput
from rigstream_services.processing.step_plugins import PluginHost, StepChoice
from rigstream_services.processing.streams import column_of
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.rules.base import Detector
from rigstream_services.trigger.rules.level import comparison, crossings_of
from rigstream_services.trigger.settings import Rule


class PluginRule(Detector):
    """Finds causes in what a lab's step gives."""

    def __init__(self, source: StreamInfo, rule: Rule) -> None:
        super().__init__(source, rule)
        choice = StepChoice.parse(str(rule.step))
        if choice.input is not None:
            raise BadSetting(
                "a trigger's step reads the trigger's stream; use --stream, not input="
            )
        self._host = PluginHost(choice, source, source.start, choice.name, rule.quality_check)
        info, self.masker = self._host.info, self._host.masker
        self.column = next(iter(self._host.step._input().tolerances))
        self._matcher: EventMatcher | None = None
        self._crossings = crossings_of(rule, info.rate)
        if rule.event is not None:
            lines = self._host.step.lines
            if (selector := parse_event(rule.event, lines)).event not in lines:
                hint = choices(selector.event, lines)
                raise BadSetting(
                    f"the step '{choice.name}' has no event '{selector.event}'; {hint}"
                )
            self._matcher, self.description = EventMatcher(selector), f"{choice.name}: {rule.event}"
        elif not self._host.step.channels:
            raise BadSetting(f"the step '{choice.name}' has no channels; give --event")
        else:
            self._output = column_of(info, str(rule.channel))
            channel = info.channels[self._output]
            self.unit = channel.unit
            self.description = f"{choice.name}: {channel.name} {comparison(rule, self.unit)}"

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        StepChoice.parse(str(rule.step))

    def event(self, event: Event) -> None:
        self._host.event(event)
        if self._matcher is not None:
            self._matcher.take(event)  # it may be a message

    def process(self, block: Block) -> list[StepOutput]:
        if block.start != self._host.expected:  # what was held back before a gap is no cause
            self._host.skip_to(block.start)
            self._crossings.reset()
        samples, late, step = list[int](), 0, self._host.step.decimation
        for item in self._host.block(block):
            if isinstance(item, Event) and self._matcher and self._matcher.matches(item):
                samples.append(item.sample * step)
            elif isinstance(item, Block) and self._matcher is None:
                values = item.data[:, self._output].astype(float)
                late = block.stop - item.stop * step if np.isfinite(values[-1]) else late
                self.trace = (
                    item.start * step,
                    values.repeat(step)[: block.stop - item.start * step],
                )
                samples += ((item.start + row) * step for row in self._crossings.process(values))
        held = max(block.start - min(samples, default=block.start), late)
        self.held_seconds = max(self.held_seconds, held / self.source.rate)
        return self.causes(0, samples)
