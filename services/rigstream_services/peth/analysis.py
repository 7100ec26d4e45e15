"""One run's peri-event result. A rig and a file feed it the same items."""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol, cast

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.results import PethResult
from rigstream_protocols.wire.values import Block, Event, Gap
from rigstream_services.peth.averages import Averages, Publish
from rigstream_services.peth.groups import reference_of
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.quality.quality_log import QualityLog, summary_of
from rigstream_services.runtime.help_texts import doubt_about_window


class TrialCounts(Protocol):
    @property
    def seen(self) -> int: ...

    @property
    def used(self) -> int: ...

    @property
    def rejected(self) -> Counter[str]: ...


class Engine(Protocol):
    kind: str
    derived: list[StreamInfo]  # the streams that it publishes
    continues: bool  # it has the trials of the engine before it
    start: int

    @property
    def trials(self) -> Sequence[tuple[str, TrialCounts]]:
        """By event. Where one has several, the first speaks for it."""

    @property
    def progress(self) -> object:
        """Changes when the result does, for any other cause than a trial."""

    @property
    def quality(self) -> list[QualityLog]:
        """The bad stretches of the channels that it uses."""

    def health(self) -> str | None: ...

    def block(self, block: Block) -> None: ...

    def event(self, event: Event) -> None: ...

    def gap(self, gap: Gap) -> None: ...

    def end(self) -> None:
        """No more samples will come, though events may."""

    def abandon(self) -> None:
        """The trials that still wait will never be complete."""

    def result(self) -> Fields: ...


class Analysis:
    """A histogram of spikes for an extracellular stream, and an average for any other."""

    def __init__(
        self,
        info: StreamInfo,
        start: int,
        settings: PethSettings,
        name: str = "peth",
        publish: Publish | None = None,
    ) -> None:
        self.info, self.settings, self.lost_events = info, settings, 0
        self.position, self._name, self._publish = start, name, publish
        self.engine = self._engine(settings, None, afresh=True)

    @property
    def progress(self) -> object:
        """Changes whenever the result has."""
        trials = [(each.seen, each.used, each.rejected.total()) for _, each in self.engine.trials]
        return trials, self.engine.progress, [log.changes for log in self.engine.quality]

    def take(self, item: Block | Event | Gap) -> None:
        if isinstance(item, Block):
            self.position = item.stop
            self.engine.block(item)
        elif isinstance(item, Event):
            self.engine.event(item)
        else:
            if item.kind == "samples":
                self.position = item.stop
            else:
                self.lost_events += item.count
            self.engine.gap(item)

    def change(self, settings: PethSettings, afresh: bool = False) -> PethResult | None:
        """Go on with these settings. If the trials so far cannot, their result is returned."""
        engine, ended = self._engine(settings, self.engine, afresh), None
        if not engine.continues:
            self.engine.abandon()
            ended, self.lost_events = self.result(), 0
        self.engine, self.settings = engine, settings
        return ended

    def next_position(self) -> PethResult:
        """The result so far. What follows starts afresh."""
        ended = self.change(self.settings, afresh=True)
        assert ended is not None
        return ended

    def finish(self) -> None:
        self.engine.end()
        self.engine.abandon()

    def counts(self) -> Fields:
        """Of each event, and at the top those of the first."""
        events: dict[str, Fields] = {}
        for event, trials in self.engine.trials:
            counts = {"trials": trials.used, "events_seen": trials.seen}
            events.setdefault(event, counts | {"rejected": dict(trials.rejected)})
        first = next(iter(events), None)
        top = {"trials": 0, "events_seen": 0, "rejected": {}} if first is None else events[first]
        return {"event": first, **top, "events": events}

    def applied_settings(self) -> Fields:
        """With the reference that "auto" has come to, since earlier viewers know no such value."""
        return self.settings.of_analysis() | {"reference": reference_of(self.info, self.settings)}

    def result(self) -> PethResult:
        own = self.engine.result()  # first, because it brings the counts up to date
        about = {
            "kind": self.engine.kind,
            "stream": self.info.name,
            "run": self.info.run,
            "span": [self.engine.start / self.info.rate, self.position / self.info.rate],
            "joined_late": self.engine.start > self.info.start,
            "lost_events": self.lost_events,
            "settings": self.applied_settings(),
        }
        own = own | {
            "warnings": [*summary_of(self.engine.quality, self.engine.start), *own["warnings"]]
        }
        if (window := self.settings.window) and (doubt := doubt_about_window(*window)):
            own = own | {"warnings": [*own["warnings"], doubt]}
        return cast(PethResult, self.counts() | about | own)

    def _engine(self, settings: PethSettings, previous: Engine | None, afresh: bool) -> Engine:
        shared = self.info, self.position, settings
        spiking = self.info.kind == "extracellular" or settings.spikes == "source"
        if spiking and not settings.asks_for_averages:
            # Imported here, so that plain averages never wait for numba.
            from rigstream_services.peth.histograms import Histograms

            counted = previous if isinstance(previous, Histograms) else None
            return Histograms(*shared, self._publish, counted, afresh)
        averaged = previous if isinstance(previous, Averages) else None
        return Averages(*shared, self._name, self._publish or (lambda item: None), averaged, afresh)
