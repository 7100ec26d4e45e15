"""A recording: its streams, their events, and how their clocks are aligned."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigstream_protocols.errors import FormatError, Malformed, RigstreamError
from rigstream_protocols.formats.model.arrays import StreamKind, contents_of_arrays
from rigstream_protocols.formats.model.events import Events, Named, across_streams
from rigstream_protocols.formats.model.sampled import FileContents, streams_of
from rigstream_protocols.formats.model.stream import ONE_CLOCK, Stream
from rigstream_protocols.formats.model.timeline import Timeline, through_knots
from rigstream_protocols.names import counted, some_of
from rigstream_protocols.wire.clocks import fit_samples, pairs_per_fit
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Gap, Result


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file that does not state it."""

    rate: float | None = None
    leds: tuple[int, ...] = ()  # wavelengths, in the order of the frames


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """The streams, events and gaps of one recording, whatever its format.

    `rigstream.read` and `Recording.from_arrays` make one. It can be pickled, and samples that are
    on disk then stay there.

    Attributes
    ----------
    path : Path
        The file or folder that it was read from.
    format : str
        The name of its format.
    streams : dict of str to Stream
        Its signals, by name.
    events : dict of str to Events
        The events of all streams. A line that several streams have is called "stream/line".
    gaps : list of Gap
        The samples, events and results that are known to be missing.
    results : list of Result
        What services published while it was being recorded.
    metadata : dict
        What the file says about the session, such as "subject" and "started".
    warnings : list of str
        What the reader had to work around.
    """

    path: Path
    format: str
    streams: Named[Stream]
    metadata: Fields = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    lost_results: list[Gap] = field(default_factory=list)
    load_results: Callable[[], Iterable[Result]] = list  # each service's in order

    @staticmethod
    def from_arrays(
        values: ArrayLike,
        *,
        channels: Sequence[str],
        rate: float | None = None,
        times: ArrayLike | None = None,
        units: str | Sequence[str] = "",
        events: Mapping[str, ArrayLike] | None = None,
        kind: StreamKind = "photometry",
    ) -> "Recording":
        """Make a recording of one stream from arrays in memory.

        Parameters
        ----------
        values : array
            Samples x channels, or the samples of one channel. Rows of NaN are a gap.
            The array is not copied, so do not change it afterwards.
        channels : sequence of str
            The name of each column.
        rate : float, optional
            The sampling rate in Hz. Without `times`, the first sample is at 0 s.
        times : array, optional
            The seconds of each sample. They give the rate, and show where samples are missing.
        units : str or sequence of str, optional
            The unit of all columns, or of each. Extracellular signals need "uV", "mV" or "V".
        events : mapping, optional
            For each name, the seconds of its onsets, or rows of (onset, offset).
        kind : {"photometry", "extracellular", "other"}
            What was recorded, which is also the stream's name.

        Returns
        -------
        Recording
            Its `warnings` name missing samples, and events that lie outside the signal.

        Raises
        ------
        Malformed
            If the arguments cannot be used, or do not fit one another.
        """
        contents = contents_of_arrays(values, channels, rate, times, units, events, kind)
        try:
            return recording_of(Path("arrays"), contents)
        except FormatError as error:  # there is no file to blame
            raise Malformed(str(error)) from None

    def __repr__(self) -> str:
        streams = [
            f"{name} ({counted(len(each.channels), 'channel')}, {len(each) / each.rate:g} s)"
            if len(each)
            else name
            for name, each in self.streams.items()
        ]
        warned = f"; {counted(len(self.warnings), 'warning')}" * bool(self.warnings)
        return f"<Recording {self.path.name!r} ({self.format}): {some_of(streams, 3)}{warned}>"

    @cached_property
    def events(self) -> Named[Events]:
        """The events of all streams, by name."""
        return across_streams({name: stream.events for name, stream in self.streams.items()})

    @property
    def gaps(self) -> list[Gap]:
        """The samples, events and results that are known to be missing."""
        return [gap for stream in self.streams.values() for gap in stream.gaps] + self.lost_results

    @cached_property
    def results(self) -> list[Result]:
        """What services published while it was being recorded."""
        return sorted(self.load_results(), key=lambda result: result.clock)

    def aligned(self, to: str | None = None) -> "Recording":
        """Put all times on one stream's clock, correcting for offset and drift.

        Parameters
        ----------
        to : str, optional
            The stream whose clock is wanted. By default, the first.

        Returns
        -------
        Recording
            The same samples and events, with `times`, `onsets` and `offsets` on that clock.

        Raises
        ------
        RigstreamError
            If the recording holds no clock readings to align by.
        """
        if not self.streams:
            raise RigstreamError(f"{self.path} has no streams to align")
        reference = self.streams[to if to is not None else next(iter(self.streams))]
        if has_file_clock(reference):
            return self
        runs = {stream.info.run: stream for stream in self.streams.values() if stream.info.run}
        reference = runs.get(reference.info.parent, reference)

        def moved(stream: Stream) -> Stream:
            source = runs.get(stream.info.parent, stream)  # a derived stream keeps its time
            timeline = source.timeline if source is reference else _timeline_on(source, reference)
            clock = reference.aligned_to or reference.name
            return replace(stream, timeline=timeline.at_rate(stream.rate), aligned_to=clock)

        return replace(self, streams=named(map(moved, self.streams.values())))


def recording_of(path: Path, contents: FileContents) -> Recording:
    """Make a recording of columns that each have their times."""
    streams = named(streams_of(path, contents))
    return Recording(path, contents.format, streams, contents.metadata, contents.warnings)


def has_file_clock(stream: Stream) -> bool:
    """Say whether a stream's file times all its streams by one clock."""
    # A recording of such a file's replay has the metadata too, but is on the daemon's clock.
    return stream.clock_pairs is None and bool(stream.info.metadata.get(ONE_CLOCK))


def named(streams: Iterable[Stream]) -> Named[Stream]:
    """Map the streams' names to the streams."""
    return Named({stream.name: stream for stream in streams})


def _timeline_on(stream: Stream, reference: Stream) -> Timeline:
    samples, clocks = _knots(stream)
    reference_samples, reference_clocks = _knots(reference)
    # Both sets of knots, so that neither clock's bends are cut off.
    shared = np.unique(np.round(np.concatenate([clocks, reference_clocks]), -6))
    if len(shared) < 2:
        shared = clocks
    there = through_knots(shared, reference_clocks, reference_samples)
    knots = through_knots(shared, clocks, samples), reference.timeline.seconds(there)
    return Timeline(stream.rate, knots)


def _knots(stream: Stream) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return some sample numbers, and the daemon's clock at each."""
    pairs, speed = stream.clock_pairs, stream.info.metadata.get("speed", 1.0)
    if pairs is None or not len(pairs) or not speed:
        raise RigstreamError(
            f"stream '{stream.name}' has no clock readings to align by; only streams that "
            "rigstream recorded at a steady pace have them"
        )
    pieces = np.array_split(pairs, max(1, round(len(pairs) / pairs_per_fit(stream.info))))
    samples, clocks = [], []
    for index, piece in enumerate(pieces):
        fit = fit_samples(piece, 1e9 / (stream.rate * speed))
        places = [float(piece[:, 0].mean())]
        if index == 0:
            places.insert(0, float(piece[0, 0]) - stream.rate)
        if index == len(pieces) - 1:
            places.append(float(piece[-1, 0]) + stream.rate)
        samples += places
        clocks += [fit.clock + (place - fit.sample) * fit.period for place in places]
    return np.array(samples), np.array(clocks)
