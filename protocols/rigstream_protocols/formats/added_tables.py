"""A table of events, added to the recording that it belongs to."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rigstream_protocols.formats import (
    event_table,
)
from rigstream_protocols.formats.event_clocks import misfit
from rigstream_protocols.formats.neurophotometrics import COMPUTER_CLOCK, DAY_MS
from rigstream_protocols.formats.recording import Recording, named
from rigstream_protocols.formats.sampled import Moment, with_moments
from rigstream_protocols.formats.stream import Stream
from rigstream_protocols.formats.timeline import through_knots

MOVED_EVENTS = "moved_events"  # in metadata: those that were put on the signal's clock
TABLE_EVENTS = "table_events"  # in the metadata: the events that came from tables


def with_table(recording: Recording, path: Path) -> Recording:
    """A log is more exact than a line that was sampled with the signal, so it keeps its name."""
    moments = event_table.moments_in(path)[0]
    notes = event_table.near_namesakes(moments)
    as_written, moved = moments, recording.metadata.get(MOVED_EVENTS, [])
    if pairs := recording.metadata.get(COMPUTER_CLOCK):
        moments = _from_computer_clock(moments, np.array(pairs), span(recording), path, notes)
        moved = sorted({*moved, *(each.name for each in moments if moments is not as_written)})
    earlier = recording.metadata.get(TABLE_EVENTS, [])
    clashing = {each.name for each in moments} & set(recording.events)
    renamed = {name: f"{path.stem}_{name}" for name in clashing if name in earlier}
    moments = [each._replace(name=renamed.get(each.name, each.name)) for each in moments]
    sampled = {name: f"{name}_sampled" for name in clashing if name not in earlier}
    notes += [
        f"'{a}' is in {path.name} too, so one is called '{b}'"
        for a, b in (renamed | sampled).items()
    ]

    def added(stream: Stream) -> Stream:
        if sampled:
            records = [replace(e, name=sampled.get(e.name, e.name)) for e in stream.records]
            lines = tuple(sampled.get(name, name) for name in stream.info.lines)
            stream = replace(stream, records=records, info=replace(stream.info, lines=lines))
        return with_moments(stream, moments)

    names = list(dict.fromkeys([*earlier, *(each.name for each in moments)]))
    return replace(
        recording,
        streams=named(map(added, recording.streams.values())),
        metadata=recording.metadata
        | {TABLE_EVENTS: names}
        | ({MOVED_EVENTS: moved} if moved else {}),
        warnings=recording.warnings + notes,
    )


def _from_computer_clock(
    moments: list[Moment],
    pairs: np.ndarray,
    limits: tuple[float, float],
    path: Path,
    notes: list[str],
) -> list[Moment]:
    """Only if that is where they clearly are: in ms since midnight, or in seconds."""
    times = np.array([each.seconds for each in moments])

    def inside(seconds: np.ndarray) -> int:
        return int(((seconds >= limits[0]) & (seconds <= limits[1])).sum())

    for stamps in (times, times * 1000):
        stamps = stamps + DAY_MS * (stamps < pairs[0, 0] - DAY_MS / 2)
        moved = through_knots(stamps, pairs[:, 0], pairs[:, 1])
        if inside(moved) > inside(times) and 2 * inside(moved) >= len(times):
            notes.append(f"{path.name} is on the computer's clock, and was moved to the signal's")
            return [m._replace(seconds=at) for m, at in zip(moments, moved.tolist(), strict=True)]
    return moments


def span(recording: Recording) -> tuple[float, float]:
    ends = [(each.times(0, 1), each.times(-1)) for each in recording.streams.values() if len(each)]
    known = np.concatenate([end for both in ends for end in both] or [np.zeros(1)])
    return float(known.min()), float(known.max())


def misfits(recording: Recording) -> Iterator[str]:
    for name in recording.metadata.get(TABLE_EVENTS, []):
        if found := misfit(name, recording.events[name].onsets, *span(recording)):
            yield found.explanation
