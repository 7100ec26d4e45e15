"""Any recording as CSV tables: each stream's values, and its events."""

from pathlib import Path

import numpy as np

from rigstream_protocols.formats.disk import safe_name
from rigstream_protocols.formats.exporting import ExportProgress, gap_seconds
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.tables.event_table import clock_name, write_events
from rigstream_protocols.formats.tables.writing import table_bytes, write_table
from rigstream_protocols.names import unused

VALUES_AT_ONCE = 2**17
_DIGITS = {"float32": 9, "float64": 17, "int32": 12, "uint32": 12}  # enough to give each back


def export_tables(
    recording: Recording, streams: list[Stream], folder: Path, progress: ExportProgress
) -> None:
    """Write a new folder with tables of each stream's values and events, and of the gaps."""
    folder.mkdir()
    taken = {"gaps"}
    for stream in streams:
        taken.add(stem := unused(safe_name(stream.name).lower(), taken))
        if len(stream):
            _write_values(folder / f"{stem}.csv", stream, progress)
        if stream.records:
            seconds = stream.timeline.seconds(np.array([event.place for event in stream.records]))
            events = zip(stream.records, seconds.tolist(), strict=True)
            write_events(folder / f"{stem}.events.csv", events, clock_name(recording, stream))
    gaps = [
        (stream.name, gap.kind, *gap_seconds(stream, gap), gap.count, gap.reason)
        for stream in streams
        for gap in stream.gaps
    ]
    if gaps:
        write_table(folder / "gaps.csv", ["stream", "kind", "from", "to", "count", "reason"], gaps)


def _write_values(path: Path, stream: Stream, progress: ExportProgress) -> None:
    """Write a stream's samples. A gap's rows have their times, and empty cells."""
    channels = stream.info.channels
    titles = [f"{each.name} ({each.unit})" if each.unit else each.name for each in channels]
    row = "%.9f" + f",%.{_DIGITS.get(stream.info.dtype, 9)}g" * len(channels) + "\r\n"
    step = max(1, VALUES_AT_ONCE // len(channels))
    with path.open("xb") as file:
        file.write(table_bytes(["time (s)", *titles], []))
        for first in range(0, len(stream), step):
            values = stream.values(first, first + step)
            cells = np.column_stack([stream.times(first, first + step), values]).ravel().tolist()
            file.write((row * len(values) % tuple(cells)).replace("nan", "").encode())
            progress.add(values.size)
