"""What histograms and averages have in common, as the last step of `peth`."""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.results import BaseResult, PethResult
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.events import EventSelector
from rigstream_services.processing.quality.quality_log import QualityLog
from rigstream_services.processing.step import SOURCE_BLOCKS, Step, StepInput, StepOutput


class TrialCounts(Protocol):
    """How many events there were, how many became trials, and why the others did not."""

    @property
    def seen(self) -> int: ...

    @property
    def used(self) -> int: ...

    @property
    def rejected(self) -> Counter[str]: ...


class Engine(Step):
    """A step that cuts trials around events, and keeps a result."""

    Settings = PethSettings
    settings: PethSettings
    selectors: list[EventSelector]
    start: int  # of its trials
    derived: Sequence[StreamInfo] = ()  # the streams that it publishes
    continues = False  # it has the trials of the engine before it

    @property
    def trials(self) -> Sequence[tuple[str, TrialCounts]]:
        """The counts by label. Where a label has several, the first stands for it."""
        raise NotImplementedError

    @property
    def progress(self) -> object:
        """A value that changes when the result does, for any other cause than a trial."""
        raise NotImplementedError

    @property
    def quality(self) -> list[QualityLog]:
        """The bad stretches of the channels that it uses."""
        raise NotImplementedError

    @property
    def failures(self) -> dict[str, str]:
        """Why steps have stopped, by the run of their streams."""
        return {}

    def health(self) -> str | None:
        return None

    def lose_events(self, start: int, stop: int) -> None:
        """Note that events between these samples will never arrive."""

    def settle(self) -> list[StepOutput]:
        """Bring the counts up to date with all that has come."""
        return []

    def end(self) -> list[StepOutput]:
        """Finish what waited for more samples, since none will come. Events still may."""
        return []

    def abandon(self) -> list[StepOutput]:
        """Give up the trials that still wait for their windows to end."""
        raise NotImplementedError

    def result(self, base: BaseResult) -> PethResult:
        raise NotImplementedError

    def _input(self) -> StepInput:
        return SOURCE_BLOCKS
