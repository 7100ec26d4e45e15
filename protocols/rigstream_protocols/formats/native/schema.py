"""The types of what a recording stores as JSON or msgpack. docs/recordings.md explains each key.

A change to a description has the same shape as the description, so most keys may be absent.
"""

from collections.abc import Sequence
from typing import Literal, NotRequired, TypedDict

from rigstream_protocols.wire.fields import Fields


class BoardFileEntry(TypedDict, total=False):
    """The pyPhotometry file that is written beside a board's stream."""

    name: str
    layout: str | None
    started: str
    error: str | None


class StreamEntry(TypedDict, total=False):
    """One run of a stream. It also has the other keys of its `StreamInfo`."""

    name: str
    run: str
    rate: float
    kind: str
    dtype: str
    metadata: Fields
    source_name: str
    started: str
    folder: str
    board_file: BoardFileEntry
    stop: int  # this and the next two once it is closed
    events: int
    log: int


class ResultsEntry(TypedDict, total=False):
    """One service's file of results."""

    service: str
    file: str
    count: int  # once it is closed


class GapEntry(TypedDict):
    """A `Gap`."""

    stream: str
    start: int
    stop: int
    count: int
    kind: Literal["samples", "events", "results"]
    reason: str
    run: str


class NoteEntry(TypedDict):
    """What the experimenter noted, and when that was on each stream's clock."""

    time: str
    seconds: dict[str, float]
    text: str


class ChangeEntry(TypedDict, total=False):
    """A new subject, a resumed recorder, a silent daemon, a failed source, or lost runs."""

    time: str
    subject: str
    resumed: bool
    daemon: Literal["silent"]
    stream: str
    run: str
    failed: str
    lost_runs: int | None  # None if the daemon does not number its runs
    cut_run: str | None  # the run before the lost ones, if its end may be missing too
    next_run: str


class OtherPart(TypedDict):
    """The folder that a recording continues, or goes on in."""

    path: str
    why: str


class RecorderSettings(TypedDict, total=False):
    """The recorder's settings that later code looks up. A description holds others too."""

    subject: str | None
    pre_roll: float
    duration: float | None
    board_file: str
    ppd_layout: str


class CountedRun(TypedDict):
    """A stream's run up to which all are accounted for."""

    run: str | None
    ordinal: int | None  # None if the daemon does not number its runs
    stored: int  # how many of the stream's runs the recording had by then


class RecordingPlan(TypedDict, total=False):
    """What belongs in a recording, which a restarted recorder keeps to."""

    topics: dict[str, list[int]]  # the (seq, sample) at which each topic began
    passed: dict[str, list[int]]  # how far events outside the recording have been passed over
    starts: dict[str, int]  # by run, like the next three: the samples that were asked for
    stops: dict[str, int]
    firsts: dict[str, int]  # where a pre-roll or a TTL made the run begin
    changes: dict[str, Sequence[tuple[int, Fields]]]  # how its metadata had changed by then
    ordinals: dict[str, CountedRun]  # by stream: its run at the start
    counted: dict[str, CountedRun]  # by stream: the last run that is accounted for


class Description(TypedDict, total=False):
    """The content of recording.json, or one change to it."""

    format: str
    version: int
    software: str
    started: str
    ended: str | None
    subject: str | None
    daemon: str
    recorder: str
    boards: int
    started_by: str
    stopped_by: str
    cut_off: bool
    settings: RecorderSettings
    plan: RecordingPlan
    continues: OtherPart
    notes: list[NoteEntry]
    changes: list[ChangeEntry]
    gaps: list[GapEntry]
    streams: list[StreamEntry]
    results: list[ResultsEntry]


class JournalLine(TypedDict):
    """One change to a description that is too long to rewrite."""

    number: int
    change: Description


class ChecksumLine(TypedDict):
    """A line of a stream's log, with the CRC-32 of some samples' bytes."""

    kind: Literal["checksum"]
    start: int
    stop: int
    crc32: int


class ClockLine(TypedDict):
    """A line of a stream's log, with a sample and the daemon's clock in ns."""

    kind: Literal["clock"]
    sample: int
    clock: int


class ResultRecord(TypedDict):
    """A `Result`. Of an interim one that was replaced, only `seq` is stored."""

    seq: int
    clock: NotRequired[int]
    name: NotRequired[str]
    interim: NotRequired[bool]
    data: NotRequired[Fields]
