"""What every kind of rule does. None may depend on how the stream is cut into blocks."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.values import Event
from rigstream_services.processing.quality.masking import Masker
from rigstream_services.processing.step import SOURCE_BLOCKS, Step, StepInput, StepOutput
from rigstream_services.trigger.settings import Rule

Values = NDArray[np.float64]
CAUSE = "cause"  # the name of the events that a rule gives


class Detector(Step):
    """The step of one rule, which gives an event for each cause that it finds in the signal."""

    Settings = Rule
    settings: Rule
    needs = SOURCE_BLOCKS  # what it is to be given
    watches_signal = True
    ahead = 0.0  # seconds from a cause to the moment that it predicts
    held_seconds = 0.0  # the longest that a lab's step has been seen to keep its output back
    description: str
    column = 0  # the channel that a figure shows
    trace: tuple[int, Values] | None = None  # from which sample, what it last compared with a level
    unit = ""  # of that trace
    masker: Masker | None = None  # of a rule that needs sound signal

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        """Import and compile what it needs, before there is a stream to fall behind."""

    def completes(self, sample: int) -> bool:
        """Count a cause that is not the trigger's own artifact, and say whether it is enough."""
        return True

    def is_vetoed(self, sample: int) -> bool:
        return False

    def broken_between(self, first: int, last: int) -> str | None:
        """Say how its signal broke after sample `first` and by sample `last`, if it did."""
        if self.masker is None or not (log := self.masker.log).changes:
            return None
        begun = (each for each in log.stretches(first, last + 1) if each.start > first)
        return next((each.kind for each in begun if self.depends_on(each.column)), None)

    def depends_on(self, column: int) -> bool:
        return True

    def causes(self, start: int, rows: Iterable[int]) -> list[StepOutput]:
        return [Event(self.source, CAUSE, start + row) for row in rows]

    def _input(self) -> StepInput:
        return self.needs
