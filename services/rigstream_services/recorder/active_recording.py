"""One recording, from its start to its stop: what belongs in it, and where to go on from."""

import logging
from dataclasses import replace
from typing import Unpack

from rigstream_protocols.formats.model.bad_signal import BadSamples
from rigstream_protocols.formats.native.losses import lost_runs_warning
from rigstream_protocols.formats.native.schema import ChangeEntry, RecordingPlan
from rigstream_protocols.formats.native.writer import timestamp
from rigstream_protocols.wire import codec, limits, topics
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.heartbeat import Position, read_positions
from rigstream_protocols.wire.status import RigStatus
from rigstream_protocols.wire.values import Block, End, Event, Gap, Item, Result, Start
from rigstream_services.recorder.part import Part
from rigstream_services.recorder.planning import RunCounter

log = logging.getLogger(__name__)


class ActiveRecording:
    """Decides which items belong in a recording, and hands them to its present `part`."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self._stops: dict[str, int] = dict(self.plan["stops"])
        self._open = set(self._stops)  # runs that have yet to reach their stop
        self._any_stop_reached = False  # a stream that merely ends does not fulfil a duration
        self._starts: dict[str, Start] = {}  # runs announced, of which nothing is stored yet
        self._stored = set(part.saved.starts)
        self._rates: dict[str, float] = {}
        self._remaining: dict[
            str, float
        ] = {}  # by stream, the seconds that its last run fell short
        self._failed = {each.get("run") for each in part.details.get("changes", [])}
        self._runs = RunCounter(self.plan, part.saved.starts.values())

    @property
    def plan(self) -> RecordingPlan:
        return self.part.details["plan"]

    @property
    def is_complete(self) -> bool:
        return self._any_stop_reached and not self._open

    def stop_at(self, run: str, sample: int) -> None:
        """End the whole recording where this run reaches `sample`."""
        self._stops[run] = min(sample, self._stops.get(run, sample))

    def accept(self, item: Item) -> None:
        if isinstance(item, Start):
            if item.info.run not in self._stored:
                self._starts[item.info.run] = replace(item, info=self._as_of(item))
            self._runs.begin(item)
            self._carry_duration_over(item.info)
        elif isinstance(item, End):
            if item.run in self._open and item.stream is not None and item.sample is not None:
                rate = self._rates[item.run]
                self._remaining[item.stream] = (self._stops[item.run] - item.sample) / rate
            self._open.discard(item.run)
            if item.error is not None and item.stream is not None and item.run not in self._failed:
                self.change(stream=item.stream, run=item.run, failed=item.error)
        elif isinstance(item, Result):
            self._store(item, None, len(codec.pack(item.data)))
        elif isinstance(item, Block):
            self._accept_block(item)
        elif isinstance(item, Event):
            self._accept_event(item)
        elif isinstance(item, Gap):
            self._accept_gap(item)

    def list_bad_signal(self, lines: list[BadSamples]) -> None:
        """Store stretches of bad signal. Readers leave out what lies outside the recording."""
        for line in lines:
            if line.info.run in self._stored:
                self.part.add(line)

    def count_runs(self, status: RigStatus) -> None:
        """Note any runs that this heartbeat shows to be lost."""
        if status["daemon"] == self.part.details["daemon"]:
            for change in self._runs.count(status):
                self.part.describe(**change)
                for lost in change.get("changes", []):
                    log.warning("%s", lost_runs_warning(lost, {}))

    def change(self, **fields: Unpack[ChangeEntry]) -> None:
        self.part.describe(changes=[{"time": timestamp(), **fields}])

    def set_subject(self, subject: str) -> None:
        self.change(subject=subject)
        self.part.describe(subject=subject)

    def add_note(self, text: str, seconds: dict[str, float]) -> None:
        self.part.describe(notes=[{"time": timestamp(), "seconds": seconds, "text": text}])

    def resume_positions(self) -> dict[str, Position]:
        """Where its files end. A block's number is not stored, so is 0."""
        saved = self.part.saved
        positions = read_positions(self.plan, "topics") | read_positions(self.plan, "passed")
        for run, start in saved.starts.items():
            topic, stop = topics.events(start.info), saved.stops[run]
            begun = positions.get(topic, Position(0, 0))
            positions[topic] = Position(max(begun.seq, saved.event_seqs.get(run, 0)), stop)
            positions[topics.samples(start.info)] = Position(0, stop)
        for service, seq in saved.results.items():
            positions[topics.results(service)] = Position(seq, 0)
        return positions

    def _as_of(self, start: Start) -> StreamInfo:
        metadata = start.info.metadata
        for sample, changed in self.plan.get("changes", {}).get(start.info.run, []):
            metadata = metadata | changed if sample <= start.sample else metadata
        return replace(start.info, metadata=metadata)

    def _carry_duration_over(self, info: StreamInfo) -> None:
        self._rates[info.run] = info.rate
        if (seconds := self._remaining.pop(info.name, None)) is not None:
            stop = self._stops.setdefault(info.run, info.start + round(seconds * info.rate))
            self._open.add(info.run)
            self.part.describe(plan={"stops": {info.run: stop}})

    def _reach_stop(self, run: str) -> None:
        self._open.discard(run)
        self._any_stop_reached = True

    def _accept_event(self, event: Event) -> None:
        run, sample = event.info.run, event.sample
        if self.plan["firsts"].get(run, sample) <= sample < self._stops.get(run, sample + 1):
            self._store(event, run, limits.VALUE_BYTES if event.value else 0)
        else:  # noted as dealt with, or a resumed recorder would take it for lost
            self.part.describe(plan={"passed": {topics.events(event.info): [event.seq, sample]}})

    def _accept_block(self, block: Block) -> None:
        stop = self._stops.get(block.info.run)
        if stop is not None and block.stop >= stop:
            self._reach_stop(block.info.run)
            block = replace(block, data=block.data[: max(stop - block.start, 0)])
        if len(block.data):
            self._store(block, block.info.run, block.data.nbytes)

    def _accept_gap(self, gap: Gap) -> None:
        stop = self._stops.get(gap.run)
        if gap.kind == "samples" and stop is not None and gap.stop >= stop:
            self._reach_stop(gap.run)
            gap = replace(gap, stop=stop, count=stop - gap.start)
        if gap.count > 0:
            self._store(gap, gap.run, 0)

    def _store(self, item: Block | Event | Result | Gap, run: str | None, size: int) -> None:
        if run in self._starts:
            start = self._starts.pop(run)
            self._stored.add(start.info.run)
            self._runs.store(start)
            self.part.add(start)
        self.part.add(item, size)
