"""One run's peri-event result. A rig and a file feed it the same items."""

from collections.abc import Callable, Collection, Iterable

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.results import (
    BaseResult,
    EventCounts,
    PethResult,
    ResultCounts,
)
from rigstream_protocols.wire.values import Block, Event, Gap
from rigstream_services.peth.averages import Averages
from rigstream_services.peth.engine import Engine
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.quality.quality_log import summary_of
from rigstream_services.processing.spikes.groups import reference_of
from rigstream_services.processing.step import StepHost, StepOutput
from rigstream_services.runtime.help_texts import doubt_about_window

Publish = Callable[[StepOutput], object]


class PethAnalysis:
    """A histogram of spikes for an extracellular stream, and an average for any other.

    `known` has a recording's events. Live, only the stream's lines are known beforehand.
    """

    def __init__(
        self,
        info: StreamInfo,
        start: int,
        settings: PethSettings,
        name: str = "peth",
        publish: Publish | None = None,
        known: Collection[str] = (),
    ) -> None:
        self.info, self.settings, self.lost_events = info, settings, 0
        self._name, self._publish, self._known = name, publish, known or info.lines
        self.engine = self._engine(settings, start, None, afresh=True)
        self._host = StepHost(self.engine, start)

    @property
    def position(self) -> int:
        return self._host.expected

    @property
    def progress(self) -> object:
        """A value that changes whenever the result has."""
        trials = [(each.seen, each.used, each.rejected.total()) for _, each in self.engine.trials]
        return trials, self.engine.progress, [log.changes for log in self.engine.quality]

    def take(self, item: Block | Event | Gap) -> None:
        if isinstance(item, Block):
            self._give(self._host.block(item))
        elif isinstance(item, Event):
            self._host.event(item)
        elif item.kind != "samples":
            self.lost_events += item.count
            self.engine.lose_events(item.start, item.stop)
        elif item.stop > self.position:
            self._give(self._host.skip_to(item.stop))

    def change(self, settings: PethSettings, afresh: bool = False) -> PethResult | None:
        """Go on with these settings. If the trials so far cannot, their result is returned."""
        engine, ended = self._engine(settings, self.position, self.engine, afresh), None
        if not engine.continues:
            self.abandon()
            ended, self.lost_events = self.result(), 0
        self.engine, self.settings, self._host = engine, settings, StepHost(engine, self.position)
        return ended

    def next_position(self) -> PethResult:
        """Return the result so far, and start afresh."""
        ended = self.change(self.settings, afresh=True)
        assert ended is not None
        return ended

    def end(self) -> None:
        """Finish what was held back, since no more samples will come. Events still may."""
        self._give(self._host.flush())
        self._give(self.engine.end())

    def abandon(self) -> None:
        """Give up the trials that still wait for their windows to end."""
        self._give(self.engine.abandon())

    def finish(self) -> None:
        self.end()
        self.abandon()

    def counts(self) -> ResultCounts:
        events: dict[str, EventCounts] = {}
        for label, own in self.engine.trials:
            counts = EventCounts(trials=own.used, events_seen=own.seen, rejected=dict(own.rejected))
            events.setdefault(label, counts)
        first = next(iter(events), None)
        top = EventCounts(trials=0, events_seen=0, rejected={}) if first is None else events[first]
        return {"event": first, **top, "events": events}

    def applied_settings(self) -> Fields:
        """Return the settings, with the reference that "auto" came to, as earlier viewers need."""
        return self.settings.of_analysis() | {"reference": reference_of(self.info, self.settings)}

    def result(self) -> PethResult:
        engine, info = self.engine, self.info
        self._give(engine.settle())
        counts = self.counts()
        base = BaseResult(
            event=counts["event"],
            trials=counts["trials"],
            events_seen=counts["events_seen"],
            rejected=counts["rejected"],
            events=counts["events"],
            stream=info.name,
            run=info.run,
            span=[engine.start / info.rate, self.position / info.rate],
            joined_late=engine.start > info.start,
            lost_events=self.lost_events,
            settings=self.applied_settings(),
        )
        result = engine.result(base)
        result["warnings"][:0] = summary_of(engine.quality, engine.start)
        if (window := self.settings.window) and (doubt := doubt_about_window(*window)):
            result["warnings"].append(doubt)
        return result

    def _give(self, items: Iterable[StepOutput]) -> None:
        if self._publish is not None:
            for item in items:
                self._publish(item)

    def _engine(
        self, settings: PethSettings, start: int, previous: Engine | None, afresh: bool
    ) -> Engine:
        shared = self.info, settings, start, self._known
        spiking = self.info.kind == "extracellular" or settings.spikes == "source"
        if spiking and not settings.asks_for_averages:
            # Imported here, so that plain averages never wait for numba.
            from rigstream_services.peth.histograms import Histograms

            counted = previous if isinstance(previous, Histograms) else None
            return Histograms(*shared, self._publish is not None, counted, afresh)
        averaged = previous if isinstance(previous, Averages) else None
        return Averages(*shared, self._name, averaged, afresh)
