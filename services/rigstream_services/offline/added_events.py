"""--events and --align: another file's events, added to the recording that is analysed."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from rigstream_protocols.formats.model.recording import Recording, named
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.tables import event_table
from rigstream_services.offline.aligning import align, moved_events, with_events
from rigstream_services.offline.files import open_recording
from rigstream_services.runtime.settings import BadSetting

log = logging.getLogger(__name__)


def with_table(recording: Recording, stream: Stream, path: Path) -> Stream:
    """Add a table's events to a stream, taking their times to be on its clock."""
    table = open_recording(path)
    if table.format != event_table.FORMAT:
        raise BadSetting(f"{path} is on a clock of its own; add its events with --align")
    check_clock(recording, [stream], path, table.metadata["clocks"])
    (own,) = table.streams.values()
    events = [(event, event.time) for event in own.records]
    first, last = stream.timeline.seconds(np.array([stream.info.start, stream.stop]))
    if events and not any(first <= seconds <= last for _, seconds in events):
        raise BadSetting(
            f"the events in {path} lie from {events[0][1]:g} to {events[-1][1]:g} s, and the "
            f"signal from {first:g} to {last:g} s; they are on another clock, or not in seconds"
        )
    return with_events(stream, events, "added")


def check_clock(recording: Recording, streams: list[Stream], path: Path, clocks: list[str]) -> None:
    """Refuse a table that `align` has put on another stream's clock."""
    ours = [event_table.clock_name(recording, stream) for stream in streams]
    if other := next((each for each in clocks if each not in ours), None):
        raise BadSetting(
            f"{path} is on the clock of {other}, not of {ours[0]}; align its events to this one "
            "or, if that was only renamed, delete the table's column 'clock'"
        )


def with_aligned(recording: Recording, stream: Stream, path: Path) -> Stream:
    """Add another file's events by the sync pulses in the stream, or in its source if derived."""
    sources = (each for each in recording.streams.values() if each.info.run == stream.info.parent)
    source = next(sources, stream) if stream.info.parent else stream
    found = align(open_recording(path), replace(recording, streams=named([source])))
    log.info(
        "aligned %s by %d pulses of '%s' on '%s', to within %.1f ms",
        path.name,
        found.matched,
        found.line_a,
        found.line_b,
        found.residual_max * 1e3,
    )
    for warning in found.warnings:
        log.warning("%s", warning)
    return with_events(stream, moved_events(found), "added")
