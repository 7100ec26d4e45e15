"""Any recording as an NWB file. Import it only when needed: pynwb is optional, and slow to load."""

import json
import logging
import math
import re
import uuid
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pynwb
from hdmf.common import VectorData
from pynwb.event import DurationVectorData, EventsTable, TimestampVectorData

from rigstream_protocols.errors import FormatError, RigstreamError
from rigstream_protocols.formats.exporting import ExportProgress, gap_seconds
from rigstream_protocols.formats.model.events import Events
from rigstream_protocols.formats.model.recording import Recording, has_file_clock, named
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.nwb.metadata import UNKNOWN, NwbMetadata
from rigstream_protocols.formats.nwb.series import SeriesWriter
from rigstream_protocols.names import choices, unused
from rigstream_protocols.version import __version__

log = logging.getLogger(__name__)


def export_nwb(
    recording: Recording,
    streams: list[Stream],
    path: Path,
    progress: ExportProgress,
    details: NwbMetadata,
) -> None:
    """Write the streams, their events and their gaps as one NWB file."""
    channels = [name for stream in streams for name in stream.channels]
    known = {*channels, *(f"{each.name}/{name}" for each in streams for name in each.channels)}
    if wrong := next((name for name in details.channels if name not in known), None):
        raise FormatError(
            f"the metadata describe '{wrong}', no channel; {choices(wrong, channels)}"
        )
    streams = _on_one_clock(recording, streams)
    file, taken = _described(recording, streams, details), set[str]()

    def name_for(text: str) -> str:
        taken.add(name := unused(re.sub(r"[/\\:]", "_", text).strip(".") or "_", taken))
        return name

    series = SeriesWriter(file, details, progress, name_for)
    for stream in streams:
        if stream.segments:
            series.add(stream)
    series.finish()
    _add_events(file, streams, name_for)
    _add_gaps(file, streams)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)


def _on_one_clock(recording: Recording, streams: list[Stream]) -> list[Stream]:
    sources = [stream for stream in streams if not stream.info.parent]
    if len(sources) > 1:
        try:
            together = replace(recording, streams=named(streams)).aligned(sources[0].name)
            return list(together.streams.values())
        except RigstreamError:
            log.warning(
                "NWB has one clock, but here each stream keeps its own, and they may differ"
            )
    return streams


def _described(recording: Recording, streams: list[Stream], details: NwbMetadata) -> Any:
    about, header = recording.metadata, streams[0].info.metadata.get("ppd") or {}
    subject = details.subject.model_dump(exclude_none=True)
    own = (
        about.get("subject") or header.get("subject_ID") or streams[0].info.metadata.get("subject")
    )
    subject.setdefault("subject_id", str(own or UNKNOWN))
    if missing := [
        key for key in ("species", "sex", "age") if key not in details.subject.model_fields_set
    ]:
        log.warning("archives ask for the subject's %s; see --metadata", ", ".join(missing))
    general = details.model_dump(exclude={"subject", "channels", "location"}, exclude_none=True)
    notes = [each.get("text", "") for each in about.get("notes") or () if isinstance(each, dict)]
    clock = recording.streams.get(streams[0].aligned_to, streams[0])
    return pynwb.NWBFile(
        **{"session_description": f"{recording.path.name} ({recording.format})"} | general,
        identifier=str(uuid.uuid4()),
        session_start_time=_time_zero(recording, clock),
        subject=pynwb.file.Subject(**subject),
        notes="\n".join([*notes, *recording.warnings]) or None,
        was_generated_by=[["rigstream", __version__]],
    )


def _time_zero(recording: Recording, stream: Stream) -> datetime:
    """Return the date and time of sample number 0, from which rigstream's times count."""
    about = recording.metadata
    stated = about.get("streams_started", {}).get(stream.name) or about.get("started")
    try:
        started = datetime.fromisoformat(str(stated or about.get("date_time")))
    except ValueError:
        log.warning(
            "%s does not say when it began, so its file's date is used", recording.path.name
        )
        started = datetime.now()  # for one that was made from arrays
        if recording.path.is_absolute():
            started = datetime.fromtimestamp(recording.path.stat().st_mtime)
    zoned = started if started.tzinfo else started.astimezone()
    if has_file_clock(stream) and stated:
        return zoned  # such files state when their own clock began
    return zoned - timedelta(seconds=stream.info.start / stream.rate)


def _add_events(file: Any, streams: list[Stream], name_for: Callable[[str], str]) -> None:
    is_shared = all(map(has_file_clock, streams))
    for stream in streams[:1] if is_shared else streams:  # each of those has all the events
        for name, events in stream.events.items():
            if len(events):
                is_plain = is_shared or len(streams) == 1
                title = name_for(name if is_plain else f"{stream.name}_{name}")
                about = f"'{name}', as timed by the samples of '{stream.name}'"
                columns = _columns(events, 1 / stream.rate)
                table = EventsTable(name=title, description=about, columns=columns)
                file.add_events_table(table)


def _columns(events: Events, resolution: float) -> list[Any]:
    onsets, values = events.onsets, events.values
    columns = [
        TimestampVectorData(
            name="timestamp", description="The onset.", data=onsets, resolution=resolution
        )
    ]
    if np.isfinite(lengths := events.offsets - onsets).any():
        about = "Of the pulse; NaN if no end was recorded."
        columns.append(DurationVectorData(name="duration", description=about, data=lengths))
    if any(value is not None for value in values):
        cells: list[Any]
        if all(value is None or type(value) in (int, float) for value in values):
            cells = [math.nan if value is None else float(value) for value in values]
        else:
            texts = (
                v if isinstance(v, str) else "" if v is None else json.dumps(v) for v in values
            )
            cells = [text.replace("\0", "") for text in texts]
        columns.append(VectorData(name="value", description="Sent with the event.", data=cells))
    return columns


def _add_gaps(file: Any, streams: list[Stream]) -> None:
    gaps = [(*gap_seconds(stream, gap), str(gap)) for stream in streams for gap in stream.gaps]
    for start, stop, text in sorted(gaps):
        file.add_invalid_time_interval(start, stop, tags=[text])
