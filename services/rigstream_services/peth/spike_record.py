"""The spikes, events and bad stretches so far, which outlive a change of settings."""

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.model.spikes import is_spike
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.limits import MIB
from rigstream_protocols.wire.results import DetectionSettings
from rigstream_protocols.wire.spikes import SPIKE_EVENT
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.peth.broken_groups import broken_groups
from rigstream_services.peth.settings import PethSettings
from rigstream_services.peth.source_spikes import SourceSpikes
from rigstream_services.processing.events import EventLog, EventSelector
from rigstream_services.processing.spans import Integers, Spans
from rigstream_services.processing.spikes.detections import (
    RINGING_SECONDS,
    Detections,
    largest_of_each,
)
from rigstream_services.processing.spikes.groups import Group, channel_groups, group_of_rows
from rigstream_services.processing.spikes.step import DETECTIONS, ThresholdSpikes, detection_of
from rigstream_services.processing.spikes.store import SpikeStore
from rigstream_services.processing.trials import FORGOTTEN, GAP, WARM_UP

MOST_BAD_STRETCHES = 50_000


def detection_for(info: StreamInfo, settings: PethSettings) -> DetectionSettings:
    """Return all that decides which spikes there are, whether they are found or provided."""
    return {"spikes": "source"} if settings.spikes == "source" else detection_of(info, settings)


class SpikeRecord:
    """All spikes and events so far, and the stretches in which spikes could not be seen."""

    def __init__(self, info: StreamInfo, start: int, settings: PethSettings, log: EventLog) -> None:
        self.info, self.log, self.detection = info, log, detection_for(info, settings)
        self.source = (
            SourceSpikes(info) if settings.spikes == "source" else ThresholdSpikes(info, settings)
        )
        self.store = SpikeStore(info.rate, settings.spike_memory * MIB)
        self.position = self.settled = self.published = start
        self.has_late_spikes = False
        self._bad = {GAP: Spans(), WARM_UP: Spans()}
        self._newly_bad = {GAP: [], WARM_UP: [(start, start + self.source.warm_up)]}
        self._fresh: list[Detections] = []
        self._ended = False

    @property
    def excluded(self) -> dict[str, Spans]:
        """The stretches in which spikes could not be seen, by reason, the most telling first."""
        return self._bad | {FORGOTTEN: self.store.forgotten}

    @property
    def unusable(self) -> Spans:
        return self._bad[GAP] | self._bad[WARM_UP] | self.store.forgotten

    def block(self, block: Block) -> None:
        if isinstance(self.source, ThresholdSpikes):
            self.source.process(block)
        self.position = block.stop

    def event(self, event: Event, wanted: bool) -> None:
        # With --spikes-from source, one of that name that is no spike is counted as unusable.
        is_given = isinstance(self.source, SourceSpikes) and event.name == SPIKE_EVENT
        if not (is_spike(event) or is_given):
            self.log.add(event, wanted)
        elif isinstance(self.source, SourceSpikes):
            self._fresh.append(self.source.take(event, self.position))
            self.has_late_spikes |= event.sample < self.settled

    def skip(self, count: int) -> None:
        start, stop = self.position, self.position + count
        self._collect(is_last=True)
        self._newly_bad[GAP].append((start, stop))
        self._newly_bad[WARM_UP].append((stop, stop + self.source.warm_up))
        self.position = stop

    def lose_events(self, start: int, stop: int) -> None:
        if isinstance(self.source, SourceSpikes):  # some may have been spikes
            self._newly_bad[GAP].append((start - self.source.delay, stop + self.source.delay))
            self.has_late_spikes = True

    def end(self) -> None:
        self._collect(is_last=True)
        self._ended = True

    def settle(self) -> None:
        """Store every spike before `settled`, and those that bear on them."""
        self._collect()
        if fresh := [each for each in self._fresh if len(each.samples)]:
            self.store.add(Detections.joined(fresh))
        self._fresh.clear()
        for reason, stretches in self._newly_bad.items():
            if stretches:
                self._bad[reason] = _bounded(self._bad[reason] | Spans(*np.transpose(stretches)))
                stretches.clear()
        unsure = 0 if self._ended else self.source.delay + round(RINGING_SECONDS * self.info.rate)
        self.settled = max(self.settled, self.position - unsure)

    def _collect(self, is_last: bool = False) -> None:
        if isinstance(source := self.source, ThresholdSpikes):
            found = source.flush() if is_last else source.collect()
            self._fresh += (each.data[DETECTIONS] for each in found)


def _bounded(spans: Spans) -> Spans:
    if len(spans) <= MOST_BAD_STRETCHES:
        return spans
    return spans | Spans(spans.starts[0], spans.stops[len(spans) // 2])


class SpikeView:
    """Shows a record as the present settings count it: grouped, blanked and merged."""

    def __init__(
        self, record: SpikeRecord, settings: PethSettings, selectors: list[EventSelector]
    ) -> None:
        self.record, self.rate, self._selectors = record, record.info.rate, selectors
        self._blank = settings.blank and [round(each * self.rate) for each in settings.blank]
        detected = isinstance(record.source, ThresholdSpikes)
        self._merge = settings.merge and detected
        self._groups = channel_groups(record.info, settings) if detected else []
        self._numbers = group_of_rows(self._groups, record.source.rows * detected)

    @property
    def events(self) -> set[str]:
        return {each.event for each in self._selectors}

    @property
    def groups(self) -> list[Group]:
        source = self.record.source
        if isinstance(source, SourceSpikes) and source.rows > len(self._groups):
            self._groups = source.groups
            self._numbers = group_of_rows(self._groups, source.rows)
        return self._groups

    @property
    def group_of_row(self) -> Integers:
        return self._numbers if self.groups else self._numbers[:0]

    def broken(self, first: int, last: int, since: int) -> dict[int, dict[str, Spans]]:
        """Return each group's bad signal between these samples; see `broken_groups`."""
        source = self.record.source
        if not (isinstance(source, ThresholdSpikes) and source.quality.changes):
            return {}
        return broken_groups(source, self.groups, first, last, since)

    def left_out(self, starts: Integers, stops: Integers, since: int) -> NDArray[np.object_] | None:
        """Say why each of windows x groups is unusable, or "". Return None if all are usable."""
        if not len(starts) or not (broken := self.broken(starts.min(), stops.max(), since)):
            return None
        reasons = np.full((len(starts), len(self.groups)), "", object)
        for group, own in broken.items():
            for why, spans in reversed(own.items()):
                reasons[spans.touches(starts, stops), group] = why
        return reasons

    def blanked(self, near: Spans) -> Spans:
        if not (self._blank and len(near)):
            return Spans()
        first, last = self._blank
        start, stop = near.starts[0] - last, near.stops[-1] - first
        return Spans.around(self.record.log.edges(self.events, start, stop), first, last)

    def on_every_wire(self, spans: Spans, waveforms: bool = False) -> Detections:
        found = self.record.store.within(spans - self.blanked(spans), waveforms)
        grouped = self.group_of_row[found.rows] >= 0
        return found if grouped.all() else found.picked(grouped)

    def counted(self, spans: Spans, waveforms: bool = False) -> Detections:
        if not self._merge:
            return self.on_every_wire(spans, waveforms)
        reach = round(RINGING_SECONDS * self.rate)
        found = self.on_every_wire(Spans(spans.starts - reach, spans.stops + reach), waveforms)
        largest = largest_of_each(found, self.group_of_row[found.rows], self.rate)
        return found.picked(largest & spans.holds(found.samples))
