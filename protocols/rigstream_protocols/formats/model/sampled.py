"""Making streams of columns with a time for each row, as most photometry systems save them."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.stream import ONE_CLOCK, Segment, Stream
from rigstream_protocols.formats.model.timeline import Timeline
from rigstream_protocols.formats.model.timestamps import CHUNK, SampleGrid, Sliceable, grid_of
from rigstream_protocols.names import UniqueNames, printable
from rigstream_protocols.wire.description import DTYPES, Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Edge, Event

FROM_FILE = "file"  # the origin of events that all of a file's streams share
_END_ROWS = 1024
_ABUTTING = 1e-6  # seconds; an onset plus a duration is rarely just the next onset


def is_mark(event: Event) -> bool:
    """Say whether a client marked an event, and so chose its name freely."""
    return event.origin not in (None, FROM_FILE) and not event.info.parent


class TimedEvent(NamedTuple):
    """An event as a file gives it: in seconds, and not yet on a stream."""

    seconds: float
    name: str
    edge: Edge | None = None
    value: Any = None


def with_ends(onsets: Iterable[tuple[TimedEvent, float | None]]) -> list[TimedEvent]:
    """Turn onsets that have an end into rising and falling edges, in order of time."""
    # An end after the next onset is left out, as it would be taken for that one's.
    events, following = list[TimedEvent](), dict[str, float]()
    for onset, end in sorted(onsets, key=lambda each: each[0].seconds)[::-1]:
        if end is not None and end <= following.get(onset.name, end) + _ABUTTING:
            at = min(end, following.get(onset.name, end))
            events.append(TimedEvent(at, onset.name, "falling"))
        events.append(onset if end is None else onset._replace(edge="rising"))
        following[onset.name] = onset.seconds
    return events[::-1]


@dataclass
class TimedColumns:
    """Channels of a file that share a column of times."""

    name: str
    times: Sliceable
    channels: list[Channel]
    columns: list[Sliceable]
    kind: str = "photometry"
    stated_rate: float | None = None


@dataclass
class FileContents:
    """What one file holds, or several that belong together. All of it is on one clock."""

    format: str
    signals: list[TimedColumns] = field(default_factory=list)
    events: list[TimedEvent] = field(default_factory=list)
    lines: UniqueNames = field(default_factory=UniqueNames)  # events that may never have happened
    warnings: list[str] = field(default_factory=list)
    metadata: Fields = field(default_factory=dict)

    def add(self, other: "FileContents") -> None:
        """Take in another file of the same recording."""
        self.signals += other.signals
        self.events += other.events
        if shared := {name for name in other.lines if name in self.lines}:  # in each LED's file
            edges = sorted(
                (m for m in self.events if m.name in shared), key=lambda m: (m.name, m.seconds)
            )
            self.events = [m for m in self.events if m.name not in shared]
            self.events += [next(same) for _, same in groupby(edges, lambda m: (m.name, m.edge))]
        for name in other.lines:
            if name not in shared:
                self.lines.add(name)
        self.warnings += other.warnings
        self.metadata = other.metadata | self.metadata

    def add_line(self, name: str, times: Sliceable, levels: Sliceable) -> None:
        """Add the edges of a sampled line. If it is high from the start, that is no onset."""
        name, level = self.lines.add(printable(name)), None
        for at in range(0, min(len(levels), len(times)), CHUNK):
            some = levels[at : min(at + CHUNK, len(times))]
            known = np.flatnonzero(~np.isnan(some))
            if len(known):
                high = some[known] > 0
                turns = np.flatnonzero(np.diff(high, prepend=high[0] if level is None else level))
                seconds, level = times[at : at + CHUNK][known[turns]].tolist(), high[-1]
                for when, is_high in zip(seconds, high[turns], strict=True):
                    self.events.append(TimedEvent(when, name, "rising" if is_high else "falling"))


def streams_of(path: Path, contents: FileContents) -> list[Stream]:
    """Make one stream of the columns that have the same times, and give each all the events."""
    streams: list[Stream] = []
    warnings, names, lines = contents.warnings, UniqueNames(), tuple(contents.lines)
    for sampled in _merged(contents.signals):
        if len(sampled.times) < 2:
            warnings.append(f"'{sampled.name}' has fewer than two samples, and is left out")
            continue
        name = names.add(printable(sampled.name).replace("/", "_"))
        stream = _stream(path, replace(sampled, name=name), lines, warnings)
        streams.append(with_timed_events(stream, contents.events))
    if not streams:
        raise FormatError("; ".join([f"{path} holds no samples", *warnings[:3]]))
    return streams


def with_timed_events(stream: Stream, events: Sequence[TimedEvent]) -> Stream:
    """Add events to a stream, each on its nearest sample and with its distance from it."""
    places = stream.timeline.samples(np.array([each.seconds for each in events], np.float64))
    places = np.clip(places, -(2.0**61), 2.0**61).tolist()
    added = [
        Event(stream.info, name, round(at), edge, value, FROM_FILE, {"fraction": at - round(at)})
        for (_, name, edge, value), at in zip(events, places, strict=True)
    ]
    return replace(stream, records=sorted([*stream.records, *added], key=lambda e: e.place))


def _merged(every: Iterable[TimedColumns]) -> list[TimedColumns]:
    merged: list[TimedColumns] = []
    alike = defaultdict[object, list[TimedColumns]](list)  # so that few pairs are compared in full
    for sampled in every:
        times, count = sampled.times, len(sampled.times)
        ends = np.append(times[:_END_ROWS], times[max(count - _END_ROWS, 0) :]) + 0.0  # no -0.0
        rivals = alike[sampled.kind, count, sampled.stated_rate, hash(ends.tobytes())]
        twin = next((each for each in rivals if _belong_together(each, sampled)), None)
        if twin is None:
            own = replace(sampled, channels=[*sampled.channels], columns=[*sampled.columns])
            merged.append(own)
            rivals.append(own)
        else:
            twin.channels += sampled.channels
            twin.columns += sampled.columns
            twin.name = twin.name if twin.name == sampled.name else twin.kind
    return merged


def _belong_together(one: TimedColumns, other: TimedColumns) -> bool:
    a, b = one.times, other.times
    return one.kind != "extracellular" and all(
        np.array_equal(a[at : at + CHUNK], b[at : at + CHUNK]) for at in _chunks(len(a))
    )


def _chunks(rows: int, columns: int = 1) -> range:
    return range(0, rows, max(1, CHUNK // columns))


def _stream(
    path: Path, sampled: TimedColumns, lines: tuple[str, ...], warnings: list[str]
) -> Stream:
    grid = grid_of(sampled.times, sampled.stated_rate, f"{path}: '{sampled.name}'")
    warnings += [f"'{sampled.name}': {each}" for each in grid.warnings]
    names = UniqueNames()
    channels = tuple(replace(c, name=names.add(printable(c.name))) for c in sampled.channels)
    stored = _stacked(sampled.columns, 0, 1).dtype.name
    dtype = stored if stored in DTYPES else "float64"
    # So that sample / rate, which is all that the wire knows, stays near the true time.
    first_time = float(sampled.times[:1][0])
    start = max(0, round(first_time * grid.rate))
    about = {ONE_CLOCK: True, "stated_rate": sampled.stated_rate}
    info = StreamInfo(
        sampled.name, grid.rate, channels, dtype, sampled.kind, lines, start, "", about
    )
    blank = _blank_rows(sampled, info, warnings) if dtype.startswith("float") else []
    rows = partial(_rows, sampled.columns, info.sample_type)
    segments = [
        Segment(start + sample, start + sample + last - first, partial(rows, first))
        for first, last, sample in _unbroken(grid, blank)
    ]
    if grid.knots is not None:
        grid.knots[0][:] += start
    timeline = Timeline(grid.rate, grid.knots, (start, first_time))
    stream = Stream(info, start + grid.length, segments, [], timeline)
    gaps = [replace(gap, reason="the file has no values there") for gap in stream.gaps]
    return replace(stream, known_gaps=gaps)


def _stacked(columns: list[Sliceable], first: int, last: int) -> NDArray[Any]:
    return np.column_stack([column[first:last] for column in columns])


def _rows(
    columns: list[Sliceable], dtype: np.dtype[Any], origin: int, first: int, last: int
) -> NDArray[Any]:
    return _stacked(columns, origin + first, origin + last).astype(dtype, copy=False)


def _blank_rows(sampled: TimedColumns, info: StreamInfo, warnings: list[str]) -> list[int]:
    """Find where stretches of rows without any value begin and end, in turn."""
    turns: list[int] = []
    counts = np.zeros(len(info.channels), int)
    chunks = _chunks(len(sampled.times), len(info.channels))
    for at in chunks:
        missing = np.isnan(_stacked(sampled.columns, at, min(at + chunks.step, chunks.stop)))
        if missing.any() or len(turns) % 2:
            counts += missing.sum(axis=0)
            changes = np.diff(missing.all(axis=1), prepend=bool(len(turns) % 2))
            turns += (at + np.flatnonzero(changes)).tolist()
    listed = [f"{n} of '{name}'" for name, n in zip(info.channel_names, counts, strict=True) if n]
    if listed:
        warnings.append(f"values are blank or NaN: {', '.join(listed[:8])}")
    return turns


def _unbroken(grid: SampleGrid, blank: list[int]) -> Iterator[tuple[int, int, int]]:
    """Yield each unbroken stretch's first and last row, and the sample at which it begins."""
    edges = np.unique([*grid.run_rows, *blank, grid.rows]).tolist()
    for first, last in pairwise(edges):
        if bisect_right(blank, first) % 2 == 0:
            run = int(np.searchsorted(grid.run_rows, first, "right")) - 1
            yield first, last, int(grid.run_samples[run] + first - grid.run_rows[run])
