"""What every kind of rule does. None may depend on how the stream is cut into blocks."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.processing.quality.masking import Masked, Masker
from rigstream_services.processing.quality.monitor import Purpose, QualityMonitor
from rigstream_services.trigger.settings import Rule

Values = NDArray[np.float64]


class Detector:
    watches_signal = True
    ahead = 0.0  # seconds from a cause to the moment that it predicts
    description: str
    column = 0  # the channel that a figure shows
    trace: tuple[int, Values] | None = None  # from which sample, what it last compared with a level
    unit = ""  # of that trace
    masker: Masker | None = None  # of a rule that needs sound signal

    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        self.info, self.rule = info, rule

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        """Import and compile what it needs, before there is a stream to fall behind."""

    def block(self, block: Block) -> Sequence[int]:
        """The samples that are causes."""
        return ()

    def event(self, event: Event, sample: int) -> bool:
        """Whether it is a cause."""
        return False

    def completes(self, sample: int) -> bool:
        """Asked of each cause in turn, unless it is the trigger's own artifact."""
        return True

    def is_vetoed(self, sample: int) -> bool:
        return False

    def skip(self, count: int) -> None:
        """That many samples are missing."""

    def broken_between(self, first: int, last: int) -> str | None:
        """How its signal broke after sample `first` and by sample `last`, if it did."""
        if self.masker is None or not (log := self.masker.log).changes:
            return None
        begun = (each for each in log.stretches(first, last + 1) if each.start > first)
        return next((each.kind for each in begun if self.depends_on(each.column)), None)

    def depends_on(self, column: int) -> bool:
        return True


class SignalDetector(Detector):
    """A rule on some channels, which sees each sample once its quality is known."""

    masker: Masker

    def watch(self, columns: list[int], purpose: Purpose = "signal") -> None:
        self.masker = Masker(QualityMonitor(self.info, columns, purpose, self.rule.quality_check))

    def block(self, block: Block) -> Sequence[int]:
        return self.search(self.masker.take(block.start, block.data))

    def search(self, masked: Masked) -> Sequence[int]:
        """The samples that are causes."""
        raise NotImplementedError

    def skip(self, count: int) -> None:
        self.search(self.masker.flush())
        self.forget(count)

    def forget(self, count: int) -> None:
        """That many samples are missing, so nothing before them may lead to a cause."""
        raise NotImplementedError
