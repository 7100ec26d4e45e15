"""One folder of a recording: writing to it, and knowing what has really reached its disk."""

import contextlib
import shutil
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, Unpack

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.formats.model.bad_signal import BadSamples
from rigstream_protocols.formats.native import journal
from rigstream_protocols.formats.native.open_ephys_view import has_view
from rigstream_protocols.formats.native.parts import name_next_part
from rigstream_protocols.formats.native.schema import Description, OtherPart
from rigstream_protocols.formats.native.writer import RecordingWriter, folder_name, timestamp
from rigstream_protocols.wire import limits, topics
from rigstream_protocols.wire.heartbeat import read_positions
from rigstream_protocols.wire.values import Block, Event, Gap, Result, Start
from rigstream_services.recorder.destination import Destination, NotMounted, reason
from rigstream_services.recorder.disk_writer import STALL_SECONDS, DiskWriter

QUEUE_BYTES = 256 * limits.MIB  # beyond this nothing is received, and the history repairs it later
ITEM_OVERHEAD = 512
IN_EARLIER_PART = "only in the earlier part"
_OF_ONE_FOLDER = ("format", "version", "software", "started", "ended", "gaps", "streams", "results")

Stored: TypeAlias = Start | Block | Event | Result | Gap | BadSamples


class _Unsaved(NamedTuple):
    job: int
    item: Stored
    size: int
    since: float


class SavedCounts:
    """How much a part holds."""

    def __init__(self) -> None:
        self.counts = Counter(samples=0, events=0, gaps=0)
        self.starts: dict[str, Start] = {}  # by run, like the next three
        self.stops: dict[str, int] = {}
        self.events = Counter[str]()  # with those that are known to be lost
        self.event_seqs: dict[str, int] = {}  # the last one's number
        self.results: dict[str, int] = {}  # each service's last number
        self._seconds: defaultdict[str, float] = defaultdict(float)  # by source, over its runs

    @classmethod
    def of(cls, writer: RecordingWriter) -> "SavedCounts":
        saved = cls()
        for entry in writer.description["streams"]:
            stream = writer.streams[entry["run"]]
            info = replace(stream.info, name=entry["source_name"])
            saved.add(Start(info, info.start))
            saved._reach(info.run, stream.position)
            saved.events[info.run], saved.event_seqs[info.run] = stream.events, stream.event_seq
            saved.counts.update(samples=0 if info.parent else stream.samples, events=stream.events)
        saved.counts["gaps"] = len(writer.description["gaps"])
        saved.results = {name: each.seq for name, each in writer.results.items() if each.seq}
        return saved

    @property
    def seconds(self) -> float:
        """The length of its longest stream, gaps included."""
        return max(self._seconds.values(), default=0.0)

    def add(self, item: Stored) -> None:
        if isinstance(item, Block):
            self.counts["samples"] += 0 if item.info.parent else len(item.data)
            self._reach(item.info.run, item.stop)
        elif isinstance(item, Event):
            self.counts["events"] += 1
            self.events[item.info.run] += 1
            self.event_seqs[item.info.run] = item.seq
        elif isinstance(item, Result):
            self.results[item.service] = item.seq
        elif isinstance(item, Start):
            self.starts.setdefault(item.info.run, item)
            self.stops.setdefault(item.info.run, item.sample)
        elif isinstance(item, Gap):
            self.counts["gaps"] += 1
            if item.kind == "samples":
                self._reach(item.run, item.stop)
            elif item.kind == "events":
                self.events[item.run] += item.count
            else:
                self.results[item.stream] = item.stop - 1

    def _reach(self, run: str, sample: int) -> None:
        info = self.starts[run].info
        self._seconds[info.name] += (sample - self.stops[run]) / info.rate
        self.stops[run] = sample


class Part:
    """One folder of a recording. It touches its writer only through its disk writer's thread.

    It keeps every item until a sync has followed it, so that another part can take them over.
    """

    def __init__(
        self, destination: Destination, details: Description, writer: RecordingWriter | None = None
    ) -> None:
        """Begin a new folder that has `details` in its description, or else resume `writer`'s."""
        self.destination, self._writer = destination, writer
        self.details = deepcopy(journal.without(details, _OF_ONE_FOLDER))
        self.folder = (
            writer.folder if writer else destination.folder / folder_name(details["subject"])
        )
        self.saved = SavedCounts.of(writer) if writer else SavedCounts()
        # By run, when it was first recorded, which a part that is filled in later must keep.
        entries = writer.description["streams"] if writer else []
        self.started: dict[str, str] = {entry["run"]: entry["started"] for entry in entries}
        self._editor = journal.DescriptionEditor(self.details)
        self._unsaved: deque[_Unsaved] = deque()
        self._unwritten: deque[_Unsaved] = deque()
        self._left_behind: dict[str, Start] = {}  # runs that only earlier parts have
        self._queued_bytes = 0
        self._closing: int | None = None
        self._is_open = writer is not None  # belongs to the disk writer
        self._disk_writer = destination.last_used_by = DiskWriter(self._sync)
        if writer is None:
            self._disk_writer.submit(partial(self._create, deepcopy(self.details)))

    @property
    def exists(self) -> bool:
        return self._writer is not None

    @property
    def failure(self) -> BaseException | None:
        return self._disk_writer.failure

    @property
    def has_vanished(self) -> bool:
        """Whether its folder has been moved, deleted or unmounted."""
        return isinstance(self.failure, FileNotFoundError)

    @property
    def busy_seconds(self) -> float:
        return self._disk_writer.busy_seconds

    @property
    def problem(self) -> str | None:
        """Why nothing reaches its disk."""
        if (failure := self.failure) is None:
            return "the disk does not respond" if self._disk_writer.is_stalled else None
        if self.has_vanished and not isinstance(failure, NotMounted):
            return self.destination.problem or "the folder or a file in it was moved or deleted"
        return reason(failure)

    @property
    def is_closed(self) -> bool:
        return self._closing is not None and self._disk_writer.done >= self._closing

    @property
    def queued_bytes(self) -> int:
        self.count_synced()
        return self._queued_bytes

    @property
    def has_room(self) -> bool:
        return self.queued_bytes <= QUEUE_BYTES

    @property
    def unsaved_seconds(self) -> float:
        """How long the oldest item that is not on the disk has waited."""
        self.count_synced()
        return now() - self._unsaved[0].since if self._unsaved else 0.0

    @property
    def oldest_unsaved_clock(self) -> int | None:
        items = (each.item for each in self._unsaved)
        return min((e.clock for e in items if isinstance(e, Block | Event | Result)), default=None)

    @property
    def suits_open_ephys(self) -> bool:
        """Whether the closed recording has a stream that Open Ephys's layout can show."""
        return any(map(has_view, self._written.description["streams"]))

    def add(self, item: Stored, size: int = 0) -> None:
        if self._left_behind and (start := self._left_behind.pop(run_of(item), None)):
            self.add(start)  # an event may come after its run
        if isinstance(item, Start):
            self.started.setdefault(item.info.run, timestamp())
        job = self._disk_writer.submit(partial(self._write, item))
        self._unsaved.append(unsaved := _Unsaved(job, item, size + ITEM_OVERHEAD, now()))
        self._unwritten.append(unsaved)
        self._queued_bytes += unsaved.size
        self.count_synced()

    def describe(self, **fields: Unpack[Description]) -> None:
        """Merge these into the description. Entries of its lists are added to them."""
        self._editor.apply(deepcopy(fields))
        own = deepcopy(fields)
        self._disk_writer.submit(lambda: self._written.describe(**own))

    def flush(self) -> bool:
        """Wait until all that was added is on the disk. False if the disk is in trouble."""
        return self._disk_writer.wait(self._disk_writer.sync_now())

    def wait_for_folder(self) -> bool:
        return self.exists or self._disk_writer.wait(1)

    def count_synced(self) -> None:
        """Count, and let go of, what has been synced."""
        disk_writer = self._disk_writer
        while self._unwritten and self._unwritten[0].job <= disk_writer.done:
            self._queued_bytes -= self._unwritten.popleft().size
        synced = disk_writer.done if self.is_closed else disk_writer.synced
        while self._unsaved and self._unsaved[0].job <= synced:
            self.saved.add(self._unsaved.popleft().item)

    def take_over(self, earlier: "Part") -> None:
        """Go on from the last that `earlier` saved, with gaps for what only that one holds."""
        earlier.count_synced()
        left = earlier._left_behind | earlier.saved.starts
        for item in earlier._saved_as_gaps():
            left.pop(run_of(item), None)
            self.add(item)
        self._left_behind = left
        for each in earlier._unsaved:
            self.add(each.item, each.size - ITEM_OVERHEAD)

    def close(self) -> None:
        """Begin to close it, and wait while the disk responds. `is_closed` tells the outcome."""

        def finish() -> None:
            self._written.close()
            self._is_open = False

        self._closing = self._disk_writer.submit(finish)
        self._disk_writer.wait(self._closing, STALL_SECONDS)

    def abandon(self, successor: OtherPart | None = None) -> None:
        """Write no more, except where the recording goes on, if ever the disk responds."""

        def name_successor(writer: RecordingWriter) -> None:
            if successor is not None and self._is_open:
                writer.name_next_part(successor)
            elif successor is not None:
                name_next_part(writer.folder, successor)

        self._end(name_successor)

    def discard(self) -> None:
        """Remove a folder that was made too late to be of use."""

        def remove(writer: RecordingWriter) -> None:
            writer.abandon()
            shutil.rmtree(writer.folder)

        self._end(remove)

    def _end(self, final_step: Callable[[RecordingWriter], None]) -> None:
        def last_job() -> None:
            if self._writer is not None:
                with contextlib.suppress(OSError), contextlib.ExitStack() as files:
                    files.callback(self._writer.abandon)
                    final_step(self._writer)

        self.count_synced()
        self._disk_writer.end(last_job)
        self._unsaved.clear()
        self._unwritten.clear()

    def _saved_as_gaps(self) -> Iterator[Start | Gap]:
        saved = self.saved
        wanted = set({start.stream: run for run, start in saved.starts.items()}.values())
        wanted |= {run_of(each.item) for each in self._unsaved}
        for run, start in saved.starts.items():
            if run not in wanted:
                continue
            yield start
            name, first, stop = start.stream, start.sample, saved.stops[run]
            if stop > first:
                yield Gap(name, first, stop, stop - first, "samples", IN_EARLIER_PART, run)
            if count := saved.events[run]:
                yield Gap(name, first, max(stop, first + 1), count, "events", IN_EARLIER_PART, run)
        begun = read_positions(self.details["plan"], "topics")
        for service, last in saved.results.items():
            first = begun[topic].seq + 1 if (topic := topics.results(service)) in begun else 1
            yield Gap(service, first, last + 1, last + 1 - first, "results", IN_EARLIER_PART)

    @property
    def _written(self) -> RecordingWriter:
        assert self._writer is not None
        return self._writer

    def _create(self, details: Description) -> None:
        self.destination.prepare()
        self._writer = RecordingWriter.create(self.destination.folder, details, self.folder.name)
        self.folder, self._is_open = self._writer.folder, True

    def _write(self, item: Stored) -> None:
        if isinstance(item, Start):
            self._written.add_stream(item.info, item.sample, self.started[item.info.run])
        else:
            self._written.add(item)

    def _sync(self) -> None:
        if self._is_open:
            self._written.sync()


def run_of(item: Stored) -> str:
    """The run that an item belongs to, or an empty string for a result."""
    return "" if isinstance(item, Result) else item.run if isinstance(item, Gap) else item.info.run


def from_the_start(details: Description) -> Description:
    """The details for a part that goes through the history again, from the recording's start."""
    plan, changes = details["plan"].copy(), details.get("changes", [])
    plan.pop("passed", None)
    plan.pop("counted", None)
    return details | {
        "plan": plan,
        "changes": [change for change in changes if "lost_runs" not in change],
    }


def is_of_subject(details: Description, subject: str | None) -> bool:
    """Whether a recorder that is launched with `subject` may go on with this recording."""
    # The subject that it was launched with counts too: a command may have changed it since.
    return subject in (None, details["subject"], details["settings"]["subject"])
