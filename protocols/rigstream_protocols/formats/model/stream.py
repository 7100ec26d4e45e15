"""One stream of a recording: samples that stay on disk, and the events on their clock."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.bad_signal import BadSamples, BadSignal, merged
from rigstream_protocols.formats.model.events import Events, Named, by_name
from rigstream_protocols.formats.model.spikes import SpikeFile, Spikes
from rigstream_protocols.formats.model.timeline import Timeline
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
        """With `reads_on` the next block will be read too, so the verdict may wait for it."""


def file_rows(path: Path, dtype: np.dtype[Any], columns: int, offset: int = 0) -> Rows:
    """Rows of a flat binary file, from byte `offset`.

    Read rather than mapped for good: memory stays flat, no file is held open, and one that
    shrinks gives an error instead of a crash.
    """

    def rows(first: int, last: int) -> NDArray[Any]:
        count = (last - first) * columns
        flat = np.fromfile(path, dtype, count, offset=offset + first * columns * dtype.itemsize)
        if len(flat) != count:
            raise FormatError(f"{path} has become shorter since it was opened")
        return flat.reshape(last - first, columns)

    return rows


@dataclass(frozen=True, eq=False, repr=False)
class Stream:
    """Row 0 is the first sample. Rows inside a gap exist, and are NaN, so later times hold."""

    info: StreamInfo  # its `start` is the sample number of row 0
    stop: int
    segments: list[Segment]
    records: Sequence[Event]  # in order of sample
    timeline: Timeline
    known_gaps: list[Gap] = field(default_factory=list)  # those whose reason was stored
    clock_pairs: NDArray[np.int64] | None = None  # rows of (sample, the daemon's clock in ns)
    spike_files: list[SpikeFile] = field(default_factory=list)
    checksums: SampleCheck | None = None
    known_bad: Sequence[BadSamples] = ()  # as its recorder listed them

    @classmethod
    def of(cls, info: StreamInfo, segments: list[Segment], records: Iterable[Event]) -> "Stream":
        stop = segments[-1].stop if segments else info.start
        ordered = sorted(records, key=lambda event: event.sample)
        return cls(info, stop, segments, ordered, Timeline(info.rate))

    def __len__(self) -> int:
        return self.stop - self.info.start

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        shape = f"{len(self)} samples x {len(self.info.channels)} channels"
        return f"<Stream {self.name!r}: {shape} at {self.rate:g} Hz>"

    @property
    def name(self) -> str:
        return self.info.name

    @property
    def rate(self) -> float:
        return self.info.rate

    @property
    def channels(self) -> list[str]:
        return self.info.channel_names

    @property
    def units(self) -> list[str]:
        return [channel.unit for channel in self.info.channels]

    @cached_property
    def events(self) -> Named[Events]:
        return by_name(self.records, self.info.lines, self.timeline)

    @cached_property
    def spikes(self) -> Named[Spikes]:
        """By the service that found them, or by Open Ephys's electrode."""
        loaded = (each.load(self.timeline) for each in self.spike_files)
        return Named({each.name: each for each in loaded if each is not None})

    @cached_property
    def gaps(self) -> list[Gap]:
        """Every stretch without samples, then any lost events."""
        stored = {gap.stop: gap.reason for gap in self.known_gaps if gap.kind == "samples"}
        edges = [self.info.start, *(edge for each in self.segments for edge in each[:2]), self.stop]
        holes = [
            Gap(self.name, a, b, b - a, "samples", stored.get(b, "not in the file"), self.info.run)
            for a, b in zip(edges[::2], edges[1::2], strict=True)
            if b > a
        ]
        return holes + [gap for gap in self.known_gaps if gap.kind != "samples"]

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
        """Rows x channels in physical units. `start` and `stop` are rows, as in a slice."""
        first, last = self._samples(start, stop)
        values = np.full((last - first, len(self.info.channels)), np.nan)
        scales = self.info.scales
        for block in self.blocks(first, last, max(1, 2**22 // self.info.row_bytes)):
            rows = values[block.start - first : block.stop - first]
            # One factor for all is several times as quick, where there are few channels.
            np.multiply(block.data, scales[0] if (scales == scales[0]).all() else scales, out=rows)
        return values

    def times(self, start: int | None = None, stop: int | None = None) -> NDArray[np.float64]:
        """Seconds of the same rows, on the clock of the events."""
        return self.timeline.seconds(np.arange(*self._samples(start, stop), dtype=np.int64))

    def blocks(self, first: int, last: int, rows: int, reads_on: bool = False) -> Iterator[Block]:
        """What is stored between two sample numbers, unscaled, `rows` at a time.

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
        """With `spikes`, also those that the source kept in files of their own."""
        low, high = (bisect_left(self.records, at, key=lambda e: e.sample) for at in (first, last))
        more = [e for each in self.spike_files if spikes for e in each.events(first, last)]
        return sorted([*self.records[low:high], *more], key=lambda event: event.sample)

    def _samples(self, start: int | None, stop: int | None) -> tuple[int, int]:
        first, last, _ = slice(start, stop).indices(len(self))
        return self.info.start + first, self.info.start + max(first, last)
