"""Putting one recording's events on another's clock, by the sync pulses that both received."""

import logging
import os
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rigstream_protocols import formats
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.spikes import is_spike
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.names import choices, counted
from rigstream_protocols.wire.spikes import SPIKE_EVENT
from rigstream_protocols.wire.values import Event
from rigstream_services.processing.sync import pairing
from rigstream_services.processing.sync.pairing import PulseFit, Seconds

log = logging.getLogger(__name__)

Readable: TypeAlias = Recording | str | os.PathLike[str]

LEAST_TOLERANCE = 0.01
DOUBTFUL_END = 3  # unmatched pulses on both sides, beyond which a clock may have slipped
LOOSER = 4  # times the tolerance, tried as well, for pulses that were timed by a PC or a camera


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """How the clocks of two recordings, A and B, relate, as `rigstream.align` found it.

    Seconds on B's clock = `offset` + (1 + `drift_ppm` / 1e6) x seconds on A's. If a clock slipped,
    that holds for the longest stretch, and `to_b` fits each stretch by itself.

    Attributes
    ----------
    matched : int
        How many pulses were paired.
    offset : float
        The seconds on B's clock at A's time 0.
    drift_ppm : float
        How much faster B's clock runs, in parts per million.
    residuals : ndarray
        By how many seconds each matched pulse of B is later than the fit says.
    residual_max : float
        The size of the largest residual, in seconds.
    line_a, line_b : str
        The names of the two sync lines.
    warnings : list of str
        Where the clocks slipped, or pulses did not match.
    """

    stream_a: Stream
    stream_b: Stream
    line_a: str
    line_b: str
    pieces: list[PulseFit]
    spans: list[tuple[float, float]] = field(default_factory=list)  # of A, that each piece covers
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        warned = f"; {counted(len(self.warnings), 'warning')}" * bool(self.warnings)
        return (
            f"<Alignment of {self.line_a!r} to {self.line_b!r}: {self.matched} pulses, "
            f"offset {self.offset:.6f} s, drift {self.drift_ppm:+.2f} ppm, "
            f"within {self.residual_max * 1e3:.2f} ms{warned}>"
        )

    @property
    def matched(self) -> int:
        """How many pulses were paired."""
        return sum(len(piece.a) for piece in self.pieces)

    @property
    def offset(self) -> float:
        """The seconds on B's clock at A's time 0."""
        return self._longest.offset

    @property
    def drift_ppm(self) -> float:
        """How much faster B's clock runs, in parts per million."""
        return (self._longest.slope - 1) * 1e6

    @property
    def residuals(self) -> Seconds:
        """By how many seconds each matched pulse of B is later than the fit says."""
        return np.concatenate([piece.residuals for piece in self.pieces])

    @property
    def residual_max(self) -> float:
        """The size of the largest residual, in seconds."""
        return float(np.abs(self.residuals).max())

    def to_b(self, seconds: ArrayLike) -> Seconds:
        """Move times from A's clock to B's.

        Parameters
        ----------
        seconds : array
            Times on A's clock.

        Returns
        -------
        ndarray
            The same times on B's clock, with NaN where the pulses do not say how the clocks stood.
        """
        given = np.asarray(seconds, np.float64)
        moved = np.full(given.shape, np.nan)
        for piece, (first, last) in zip(self.pieces, self.spans, strict=True):
            moved = np.where((given >= first) & (given <= last), piece.to_b(given), moved)
        return moved

    @property
    def _longest(self) -> PulseFit:
        return max(self.pieces, key=lambda piece: len(piece.a))


def align(
    a: Readable,
    b: Readable,
    *,
    line_a: str | None = None,
    line_b: str | None = None,
    tolerance: float | None = None,
) -> Alignment:
    """Match the randomly spaced sync pulses of two recordings or event files.

    Parameters
    ----------
    a, b : Recording, str or path
        The one whose times are to be moved, and the one whose clock is wanted.
    line_a, line_b : str, optional
        The sync line of each. By default, whichever lines match.
    tolerance : float, optional
        How many seconds a pulse may be off. By default this follows from the rates.

    Returns
    -------
    Alignment
        Its `to_b` moves times from A's clock to B's.

    Raises
    ------
    RigstreamError
        If no lines match, or they match in more than one way.
    """
    if tolerance is not None and not 0 < tolerance <= 10:
        raise RigstreamError("the tolerance is in seconds, above 0 and at most 10")
    first, second = (each if isinstance(each, Recording) else formats.read(each) for each in (a, b))
    lines_a, lines_b = _lines(first, line_a), _lines(second, line_b)
    found, regular = [], []
    for name_a, (stream_a, times_a) in lines_a.items():
        for name_b, (stream_b, times_b) in lines_b.items():
            usual = max(1 / stream_a.rate + 1 / stream_b.rate + 0.002, LEAST_TOLERANCE)
            try:
                tried = [tolerance] if tolerance else [usual, LOOSER * usual]
                pieces, used = _best_match(times_a, times_b, tried)
            except pairing.TooRegular:
                regular.append(f"'{name_a}' and '{name_b}'")
                continue
            if pieces:
                spans, warnings = _coverage(pieces, times_a, times_b, used)
                found.append(Alignment(stream_a, stream_b, name_a, name_b, pieces, spans, warnings))
    if found:
        return _clear_winner(found)
    if regular:
        raise RigstreamError(
            f"{regular[0]} are too regular to align by, since they also match when shifted; "
            "sync pulses need random intervals"
        )
    raise RigstreamError(
        f"the pulses of {first.path.name} ({_listed(lines_a)}) match none of {second.path.name} "
        f"({_listed(lines_b)}); check that both are of one session and in seconds, and that "
        "these are the sync lines"
    )


def _lines(recording: Recording, named: str | None) -> dict[str, tuple[Stream, Seconds]]:
    """Return the lines that may be sync lines, which are only those so named if there are any."""
    every = {
        f"{stream.name}/{name}" if f"{stream.name}/{name}" in recording.events else name: (
            stream,
            np.unique(events.onsets),
        )
        for stream in recording.streams.values()
        for name, events in stream.events.items()
        if name != SPIKE_EVENT
    }
    if named is not None:
        chosen = {key: line for key, line in every.items() if named in (key, key.partition("/")[2])}
        if not chosen:
            raise RigstreamError(f"{recording.path.name} has no '{named}'; {choices(named, every)}")
        every = chosen
    usable = {key: line for key, line in every.items() if len(line[1]) >= pairing.FEWEST_PULSES}
    if not usable:
        what = "no line of it has" if named is None else f"'{named}' does not have"
        raise RigstreamError(
            f"{recording.path.name} cannot be aligned: "
            f"{what} {pairing.FEWEST_PULSES} pulses or more"
        )
    called = {
        key: line
        for key, line in usable.items()
        # SpikeGLX's own sync line is a steady square wave.
        if "sync" in key.lower() and np.diff(line[1]).std() > 0.1 * np.diff(line[1]).mean()
    }
    return called or usable


def _listed(lines: dict[str, tuple[Stream, Seconds]]) -> str:
    some = [f"{name}: {len(times)}" for name, (_, times) in lines.items()]
    return ", ".join(some[:6]) + ", ..." * (len(some) > 6)


def _best_match(a: Seconds, b: Seconds, tolerances: list[float]) -> tuple[list[PulseFit], float]:
    best, used, most = list[PulseFit](), tolerances[0], 0
    for tolerance in tolerances:
        if most == min(len(a), len(b)):
            break
        try:
            pieces = pairing.match_pulses(a, b, tolerance)
        except pairing.TooRegular:
            if best:
                break
            raise
        matched = sum(len(piece.a) for piece in pieces)
        better = matched > 1.02 * most + 1 or (matched >= most and len(pieces) < len(best))
        if pieces and better and matched >= pairing.LEAST_SHARE * _possible(pieces, a, b):
            best, used, most = pieces, tolerance, matched
    return best, used


def _possible(pieces: list[PulseFit], a: Seconds, b: Seconds) -> int:
    """Count the pulses that could have matched, while both were recording."""
    first, last = max(pieces[0].to_b(a[0]), b[0]), min(pieces[-1].to_b(a[-1]), b[-1])
    moved = pieces[0].to_b(a), pieces[-1].to_b(a)
    in_a = np.count_nonzero((moved[0] >= first) & (moved[1] <= last))
    return int(min(in_a, np.count_nonzero((b >= first) & (b <= last))))


def _coverage(
    pieces: list[PulseFit], a: Seconds, b: Seconds, tolerance: float
) -> tuple[list[tuple[float, float]], list[str]]:
    spans, warnings = [[float(piece.a[0]), float(piece.a[-1])] for piece in pieces], []
    for index, (before, after) in enumerate(pairwise(pieces)):
        since, until = spans[index][1], spans[index + 1][0]
        jump = float(after.to_b(after.a[0]) - before.to_b(after.a[0]))
        if abs(jump) <= 2 * tolerance:
            spans[index][1] = until
        warnings.append(
            f"the clocks slip by {jump:+.3f} s between {since:.1f} and {until:.1f} s of the first, "
            "so each side has a fit of its own"
            + ("" if spans[index][1] == until else "; events in between cannot be placed")
        )
    for end, side, word in ((0, -1, "before"), (-1, 1, "after")):
        if (count := pairing.unmatched_beyond(pieces[end], a, b, side)) >= DOUBTFUL_END:
            warnings.append(
                f"{count} pulses {word} {spans[end][end]:.1f} s of the first do not match, "
                "so events there cannot be placed"
            )
        else:
            spans[end][end] = side * np.inf
    return [(first, last) for first, last in spans], warnings


def _clear_winner(found: list[Alignment]) -> Alignment:
    best = max(found, key=lambda each: (each.matched, -each.residual_max))
    times = best.pieces[0].a
    for other in found:
        same_clocks = other.stream_a is best.stream_a and other.stream_b is best.stream_b
        apart = np.abs(other.to_b(times) - best.to_b(times)) > 2 * best.residual_max + 0.002
        if same_clocks and other.matched >= 0.9 * best.matched and apart.mean() > 0.5:
            raise RigstreamError(
                f"'{best.line_a}' matches '{best.line_b}', but so does '{other.line_a}' match "
                f"'{other.line_b}', at another offset; name the sync lines"
            )
    return best


def moved_events(alignment: Alignment) -> list[tuple[Event, float]]:
    """List the events of A's stream that can be placed, each with its seconds on B's clock."""
    stream = alignment.stream_a
    records = [event for event in stream.records if not is_spike(event)]
    seconds = alignment.to_b(stream.timeline.seconds(np.array([e.place for e in records])))
    placed = [(e, time) for e, time in zip(records, seconds.tolist(), strict=True) if time == time]
    if left := sum(e.is_onset for e in records) - sum(e.is_onset for e, _ in placed):
        log.warning("%d events cannot be placed, and are left out", left)
    for gap in stream.gaps:
        log.warning("events may be missing, since the first has a gap: %s", gap)
    return placed


def with_events(stream: Stream, events: list[tuple[Event, float]], source: str) -> Stream:
    """Add events, each on its nearest sample. A name that is taken gets `source` before it."""
    taken = set(stream.events)
    if clashing := sorted(taken & {event.name for event, _ in events}):
        log.warning(
            "'%s' is in both, so the added one is '%s_%s'", clashing[0], source, clashing[0]
        )
    places = stream.timeline.samples(np.array([seconds for _, seconds in events])).tolist()
    added = [
        Event(
            stream.info,
            f"{source}_{event.name}" if event.name in taken else event.name,
            round(place),
            event.edge,
            event.value,
        )
        for (event, _), place in zip(events, places, strict=True)
    ]
    return replace(stream, records=sorted([*stream.records, *added], key=lambda e: e.sample))
