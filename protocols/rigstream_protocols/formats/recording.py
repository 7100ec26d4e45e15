"""What every reader gives."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.alignment import timeline_on
from rigstream_protocols.formats.events import Events, Named, across_streams
from rigstream_protocols.formats.stream import Stream
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Gap, Result

ONE_CLOCK = "one_clock"  # in a stream's metadata: its file times all its streams alike


@dataclass(frozen=True)
class ReadOptions:
    """For files that do not state these."""

    rate: float | None = None
    leds: tuple[int, ...] = ()  # wavelengths, in the order of the frames


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Streams, events and gaps of one recording, whatever its format."""

    path: Path
    format: str
    streams: Named[Stream]
    metadata: Fields = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # what the reader had to work around
    lost_results: list[Gap] = field(default_factory=list)
    load_results: Callable[[], Iterable[Result]] = list  # each service's in order

    def __repr__(self) -> str:
        return f"<Recording {self.path.name!r} ({self.format}): {', '.join(self.streams)}>"

    @cached_property
    def events(self) -> Named[Events]:
        return across_streams({name: stream.events for name, stream in self.streams.items()})

    @property
    def gaps(self) -> list[Gap]:
        return [gap for stream in self.streams.values() for gap in stream.gaps] + self.lost_results

    @cached_property
    def results(self) -> list[Result]:
        """What services published while it was being recorded."""
        return sorted(self.load_results(), key=lambda result: result.clock)

    def aligned(self, to: str | None = None) -> "Recording":
        """The same recording with all times on one stream's clock, by default the first's."""
        if not self.streams:
            raise RigstreamError(f"{self.path} has no streams to align")
        reference = self.streams[to if to is not None else next(iter(self.streams))]
        if has_file_clock(reference):
            return self
        runs = {stream.info.run: stream for stream in self.streams.values() if stream.info.run}
        reference = runs.get(reference.info.parent, reference)

        def moved(stream: Stream) -> Stream:
            source = runs.get(stream.info.parent, stream)  # a derived stream keeps its time
            timeline = source.timeline if source is reference else timeline_on(source, reference)
            return replace(stream, timeline=timeline.at_rate(stream.rate))

        return replace(self, streams=named(map(moved, self.streams.values())))


def has_file_clock(stream: Stream) -> bool:
    """A recording of such a file's replay has the metadata too, but is on the daemon's clock."""
    return stream.clock_pairs is None and bool(stream.info.metadata.get(ONE_CLOCK))


def named(streams: Iterable[Stream]) -> Named[Stream]:
    return Named({stream.name: stream for stream in streams})
