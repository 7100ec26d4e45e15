"""One stream of a recording: samples that stay on disk, and the events on their clock."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.bad_signal import BadSamples, BadSignal, merged
from rigstream_protocols.formats.model.events import Events, Named, by_name
from rigstream_protocols.formats.model.spikes import SpikeFile, Spikes
from rigstream_protocols.formats.model.timeline import Timeline
from rigstream_protocols.names import counted, some_of
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event, Gap

Rows = Callable[[int, int], NDArray[Any]]

ONE_CLOCK = "one_clock"  # in a stream's metadata: its file times all its streams alike


class Segment(NamedTuple):
    """An unbroken stretch of samples. `rows(0, n)` gives its first n, as stored."""

    start: int
    stop: int
    rows: Rows


class SampleCheck(Protocol):
    """Warns of samples that are not as they were written, in a format that can tell."""

    warnings: list[str]  # about the samples that have been read so far

    def check(self, block: Block, reads_on: bool) -> None:
        """Check a block. With `reads_on` the next will be read too, so the check may wait."""


def file_rows(path: Path, dtype: np.dtype[Any], columns: int, offset: int = 0) -> Rows:
    """Return a reader of the rows of a flat binary file, which begin at byte `offset`."""
    return partial(_read_rows, path, dtype, columns, offset)


def _read_rows(
    path: Path, dtype: np.dtype[Any], columns: int, offset: int, first: int, last: int
) -> NDArray[Any]:
    # Unlike a memory map, this holds no file open, and one that shrinks gives an error, no crash.
    count = (last - first) * columns
    flat = np.fromfile(path, dtype, count, offset=offset + first * columns * dtype.itemsize)
    if len(flat) != count:
        raise FormatError(f"{path} has become shorter since it was opened")
    return flat.reshape(last - first, columns)


@dataclass(frozen=True, eq=False, repr=False)
class Stream:
    """Channels of a recording that were sampled together, and the events on their clock.

    `len` counts its rows. Rows inside a gap exist and are NaN, so that later rows keep their times.

    Attributes
    ----------
    name : str
        Its name in the recording.
    rate : float
        The sampling rate in Hz.
    channels, units : list of str
        The name and the unit of each column.
    info : StreamInfo
        Its full description. `info.start` is the sample number of row 0.
    events : dict of str to Events
        Its TTL lines and named events.
    spikes : dict of str to Spikes
        Its spikes, by the service or the Open Ephys electrode that found them.
    gaps : list of Gap
        The samples and events that are known to be missing.
    bad_signal : list
        The flat, saturated and non-finite stretches that its recorder found.
    """

    info: StreamInfo
    stop: int
    segments: list[Segment]
    records: Sequence[Event]  # in order of sample
    timeline: Timeline
    known_gaps: list[Gap] = field(default_factory=list)  # those whose reason was stored
    clock_pairs: NDArray[np.int64] | None = None  # rows of (sample, the daemon's clock in ns)
    spike_files: list[SpikeFile] = field(default_factory=list)
    checksums: SampleCheck | None = None
    known_bad: Sequence[BadSamples] = ()  # as its recorder listed them
    aligned_to: str = ""  # the stream whose clock `Recording.aligned` has put it on

    @classmethod
    def of(cls, info: StreamInfo, segments: list[Segment], records: Iterable[Event]) -> "Stream":
        """Make a stream that ends with its last segment, and is timed by its rate."""
        stop = segments[-1].stop if segments else info.start
        ordered = sorted(records, key=lambda event: event.sample)
        return cls(info, stop, segments, ordered, Timeline(info.rate))

    def __len__(self) -> int:
        return self.stop - self.info.start

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        shape = f"{len(self)} samples x {counted(len(self.channels), 'channel')}"
        return f"<Stream {self.name!r}: {shape} at {self.rate:g} Hz ({some_of(self.channels, 4)})>"

    @property
    def name(self) -> str:
        """The stream's name in the recording."""
        return self.info.name

    @property
    def rate(self) -> float:
        """The sampling rate in Hz."""
        return self.info.rate

    @property
    def channels(self) -> list[str]:
        """The name of each column."""
        return self.info.channel_names

    @property
    def units(self) -> list[str]:
        """The unit of each column."""
        return [channel.unit for channel in self.info.channels]

    @cached_property
    def events(self) -> Named[Events]:
        """The TTL lines and named events, by name."""
        return by_name(self.records, self.info.lines, self.timeline)

    @cached_property
    def spikes(self) -> Named[Spikes]:
        """The spikes, by the service or the Open Ephys electrode that found them."""
        loaded = (each.load(self.timeline) for each in self.spike_files)
        return Named({each.name: each for each in loaded if each is not None})

    @cached_property
    def gaps(self) -> list[Gap]:
        """Every stretch without samples, then any lost events."""
        stored = {gap.stop: gap.reason for gap in self.known_gaps if gap.kind == "samples"}
        edges = [self.info.start, *(edge for each in self.segments for edge in each[:2]), self.stop]
        missing = [
            Gap(self.name, a, b, b - a, "samples", stored.get(b, "not in the file"), self.info.run)
            for a, b in zip(edges[::2], edges[1::2], strict=True)
            if b > a
        ]
        return missing + [gap for gap in self.known_gaps if gap.kind != "samples"]

    @cached_property
    def bad_signal(self) -> list[BadSignal]:
        """The flat, saturated and non-finite stretches that its recorder found, in order."""
        found, names = merged(self.info, self.known_bad, self.stop), self.channels
        edges = np.array([(each.start, each.stop) for each in found], np.int64)
        times = self.timeline.seconds(edges.reshape(-1)).reshape(-1, 2).tolist()
        return [
            BadSignal(each.kind, tuple(names[column] for column in each.columns), *own)
            for each, own in zip(found, times, strict=True)
        ]

    def values(self, start: int | None = None, stop: int | None = None) -> NDArray[np.float64]:
        """Read samples in their physical units.

        Parameters
        ----------
        start, stop : int, optional
            The rows to read, as in a slice. By default, all.

        Returns
        -------
        ndarray
            Rows x channels, with NaN in gaps.
        """
        first, last = self._samples(start, stop)
        values = np.full((last - first, len(self.info.channels)), np.nan)
        scales = self.info.scales
        for block in self.blocks(first, last, max(1, 2**22 // self.info.row_bytes)):
            rows = values[block.start - first : block.stop - first]
            # One factor for all is several times as quick, where there are few channels.
            np.multiply(block.data, scales[0] if (scales == scales[0]).all() else scales, out=rows)
        return values

    def times(self, start: int | None = None, stop: int | None = None) -> NDArray[np.float64]:
        """Give the time of each row, on the clock of the events.

        Parameters
        ----------
        start, stop : int, optional
            The rows, as in a slice. By default, all.

        Returns
        -------
        ndarray
            The seconds of each row.
        """
        return self.timeline.seconds(np.arange(*self._samples(start, stop), dtype=np.int64))

    def blocks(self, first: int, last: int, rows: int, reads_on: bool = False) -> Iterator[Block]:
        """Yield what is stored between two sample numbers, unscaled, `rows` at a time.

        `reads_on` promises that the next call begins at `last`, which makes checksums cheaper.
        """
        skipped = bisect_right(self.segments, first, key=lambda segment: segment.stop)
        for segment in map(self.segments.__getitem__, range(skipped, len(self.segments))):
            if segment.start >= last:
                break
            end = min(last, segment.stop)
            for at in range(max(first, segment.start), end, rows):
                data = segment.rows(at - segment.start, min(at + rows, end) - segment.start)
                block = Block(self.info, at, data)
                if self.checksums is not None:
                    self.checksums.check(block, reads_on or block.stop < end)
                yield block

    def records_between(self, first: float, last: float, spikes: bool = False) -> list[Event]:
        """List the events between two samples and, with `spikes`, those of its spike files."""
        low, high = (bisect_left(self.records, at, key=lambda e: e.sample) for at in (first, last))
        more = [e for each in self.spike_files if spikes for e in each.events(first, last)]
        return sorted([*self.records[low:high], *more], key=lambda event: event.sample)

    def _samples(self, start: int | None, stop: int | None) -> tuple[int, int]:
        first, last, _ = slice(start, stop).indices(len(self))
        return self.info.start + first, self.info.start + max(first, last)
