"""A table of events, added to the recording that it belongs to."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rigstream_protocols.formats.model.recording import Recording, named
from rigstream_protocols.formats.model.sampled import TimedEvent, with_timed_events
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.model.timeline import through_knots
from rigstream_protocols.formats.model.timestamps import Doubles
from rigstream_protocols.formats.tables import event_table
from rigstream_protocols.formats.tables.number_table import SECONDS_IN
from rigstream_protocols.names import unused

MOVED_EVENTS = "moved_events"  # in the metadata: the events that were put on the signal's clock
TABLE_EVENTS = "table_events"  # in the metadata: the events that came from tables
COMPUTER_CLOCK = "computer_clock"  # in the metadata: ms since midnight, and our seconds at each
DAY_MS = 86_400_000
_UNIT_NAMES = {"s": "seconds", "ms": "ms", "us": "µs", "min": "minutes"}


class TimingProblem(NamedTuple):
    """Why some events seem to be in another unit, or on another clock, than the signal."""

    is_certain: bool  # most of them miss the signal
    explanation: str


def timing_problem(name: str, times: Doubles, first: float, last: float) -> TimingProblem | None:
    """Check that events fit a signal that lasts from `first` to `last` seconds."""
    if not len(times):
        return None

    def share(seconds: Doubles) -> float:
        return float(np.mean((seconds >= first) & (seconds <= last)))

    def is_crowded(seconds: Doubles) -> bool:
        return bool(seconds.max() - first < (last - first) / 59)

    inside = share(times)
    is_suspect = len(times) >= 5 and inside == 1 and is_crowded(times)
    if inside == 1 and not is_suspect:
        return None
    guesses = [
        (unit, counted, times * factor + (first if counted else 0))
        for unit, factor in SECONDS_IN.items()
        for counted in ((False, True) if abs(first) > 1 else (False,))
        if unit != "s" or counted
    ]
    fitting = [g for g in guesses if share(g[2]) >= max(inside + 0.05, 0.9) or is_suspect]
    fitting = [g for g in fitting if share(g[2]) >= 0.9 and not is_crowded(g[2])]
    if not fitting and inside >= 0.5:
        return None
    remedy = "they are on another clock; align them by sync pulses, with --align"
    if fitting:
        unit, counted, _ = fitting[0]
        flags = [f"--event-unit {unit}"] * (unit != "s") + ["--event-clock start"] * counted
        remedy = (
            f"they would fit as {_UNIT_NAMES[unit]}{' from the first sample' * counted}: "
            f"analyze with {' '.join(flags)}"
        )
    ours, theirs = (
        f"{a:.10g} to {b:.10g} s" for a, b in ((times.min(), times.max()), (first, last))
    )
    return TimingProblem(
        inside < 0.5, f"the events '{name}' lie from {ours}, and the signal from {theirs}; {remedy}"
    )


def with_table(recording: Recording, path: Path) -> Recording:
    """Add the events of one table to a recording."""
    return with_tables(recording, {path: event_table.events_in(path)[0]})


def with_tables(recording: Recording, tables: dict[Path, list[TimedEvent]]) -> Recording:
    """Add tables' events. A sampled line of the same name is renamed, as a log is more exact."""
    if not tables:
        return recording
    about, notes, every = recording.metadata, list[str](), list[TimedEvent]()
    moved, earlier = set(about.get(MOVED_EVENTS, [])), dict.fromkeys(about.get(TABLE_EVENTS, []))
    taken, sampled, limits = set(recording.events), dict[str, str](), _time_span(recording)
    for path, as_written in tables.items():
        notes += event_table.similar_name_warnings(events := as_written)
        if pairs := about.get(COMPUTER_CLOCK):
            events = _from_computer_clock(events, np.array(pairs), limits, path, notes)
            moved |= {each.name for each in events if events is not as_written}
        clashing = [name for name in dict.fromkeys(each.name for each in events) if name in taken]
        renamed = {name: f"{path.stem}_{name}" for name in clashing if name in earlier}
        lines = {name: unused(f"{name}_sampled", taken) for name in clashing if name not in earlier}
        notes += [
            f"'{a}' is in {path.name} too, so one is called '{b}'"
            for a, b in (renamed | lines).items()
        ]
        events = [each._replace(name=renamed.get(each.name, each.name)) for each in events]
        every += events
        sampled |= lines
        earlier |= dict.fromkeys(each.name for each in events)
        taken |= {*lines.values(), *(each.name for each in events)}

    def name_of(line: str) -> str:
        return name_of(sampled[line]) if line in sampled else line

    def added(stream: Stream) -> Stream:
        if sampled:
            records = [replace(e, name=name_of(e.name)) for e in stream.records]
            info = replace(stream.info, lines=tuple(map(name_of, stream.info.lines)))
            stream = replace(stream, records=records, info=info)
        return with_timed_events(stream, every)

    return replace(
        recording,
        streams=named(map(added, recording.streams.values())),
        metadata=about
        | {TABLE_EVENTS: [*earlier]}
        | ({MOVED_EVENTS: sorted(moved)} if moved else {}),
        warnings=recording.warnings + notes,
    )


def _from_computer_clock(
    events: list[TimedEvent],
    pairs: np.ndarray,
    limits: tuple[float, float],
    path: Path,
    notes: list[str],
) -> list[TimedEvent]:
    """Move events to the signal's clock, if they are clearly in ms or seconds since midnight."""
    times = np.array([each.seconds for each in events])

    def inside(seconds: np.ndarray) -> int:
        return int(((seconds >= limits[0]) & (seconds <= limits[1])).sum())

    for stamps in (times, times * 1000):
        stamps = stamps + DAY_MS * (stamps < pairs[0, 0] - DAY_MS / 2)
        moved = through_knots(stamps, pairs[:, 0], pairs[:, 1])
        if inside(moved) > inside(times) and 2 * inside(moved) >= len(times):
            notes.append(f"{path.name} is on the computer's clock, and was moved to the signal's")
            return [m._replace(seconds=at) for m, at in zip(events, moved.tolist(), strict=True)]
    return events


def _time_span(recording: Recording) -> tuple[float, float]:
    ends = [(each.times(0, 1), each.times(-1)) for each in recording.streams.values() if len(each)]
    known = np.concatenate([end for both in ends for end in both] or [np.zeros(1)])
    return float(known.min()), float(known.max())


def timing_problems(recording: Recording) -> Iterator[str]:
    """Yield a warning for each event from a table that does not fit the recording's signal."""
    limits = _time_span(recording)
    for name in recording.metadata.get(TABLE_EVENTS, []):
        if found := timing_problem(name, recording.events[name].onsets, *limits):
            yield found.explanation
