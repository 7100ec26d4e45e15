"""Opening a rigstream recording: finished, still growing, or cut short at any byte."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.bad_signal import LOG_KIND, BadSamples
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.model.stream import Segment, Stream, file_rows
from rigstream_protocols.formats.native import layout, losses, records
from rigstream_protocols.formats.native.checksums import Checksums
from rigstream_protocols.formats.native.parts import next_part
from rigstream_protocols.formats.native.results import (
    PublishedSpikes,
    StoredResults,
    is_spike_batch,
)
from rigstream_protocols.wire.codec import event_from_fields
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields, maps, optional, required
from rigstream_protocols.wire.values import Gap, Result


def recognises(path: Path) -> bool:
    return bool(_recordings(path))


def _recordings(path: Path) -> list[Path]:
    """The recording at `path`, or else those directly inside it, as in a recorder's --out."""
    if not path.is_dir():
        return [path.parent] if path.name in layout.DESCRIPTIONS else []
    if any((path / name).exists() for name in layout.DESCRIPTIONS):
        return [path]
    return sorted(
        {found.parent for name in layout.DESCRIPTIONS for found in path.glob(f"*/{name}")}
    )


def read(path: Path, options: ReadOptions) -> Recording:
    folder, *others = _recordings(path)
    if others:
        raise FormatError(
            f"{path} holds {1 + len(others)} recordings; open one of them, such as {others[-1]}"
        )
    return read_folder(folder)


def read_folder(folder: Path) -> Recording:
    description, warnings = layout.read_description(folder)
    goes_on = next_part(folder)
    warnings += losses.of_description(description, goes_on)
    gaps = [gap_from_fields(fields) for fields in maps(description, "gaps")]
    by_run = defaultdict(list)
    for gap in gaps:
        by_run[gap.run].append(gap)
    streams = [
        _stream(folder, entry, by_run[required(entry, "run", str)], warnings)
        for entry in maps(description, "streams")
    ]
    warnings += losses.of_clients(streams)
    files = [
        StoredResults(
            required(entry, "service", str),
            layout.inside(folder, layout.RESULTS, required(entry, "file", str)),
            optional(entry, "count", int) or 0,
            warnings,
        )
        for entry in maps(description, "results")
    ]
    for stream in streams:
        stream.spike_files.extend(PublishedSpikes(each, stream.info.run) for each in files)
    metadata = {
        key: value
        for key, value in description.items()
        if key not in ("streams", "results", "gaps")
    }
    metadata["streams_started"] = {
        entry["name"]: entry.get("started") for entry in maps(description, "streams")
    }
    if goes_on is not None:
        metadata["next_part"] = asdict(goes_on)
    lost = [gap for gap in gaps if gap.kind == "results"]
    return Recording(
        folder, layout.FORMAT, named(streams), metadata, warnings, lost, partial(_results, files)
    )


def gap_from_fields(fields: Fields) -> Gap:
    kind: Any = required(fields, "kind", str)
    start, stop, count = (required(fields, key, int) for key in ("start", "stop", "count"))
    stream, reason, run = (required(fields, key, str) for key in ("stream", "reason", "run"))
    return Gap(stream, start, stop, count, kind, reason, run)


def stream_folder(folder: Path, entry: Fields) -> Path:
    return layout.inside(folder, layout.STREAMS, required(entry, "folder", str))


def _stream(folder: Path, entry: Fields, gaps: list[Gap], warnings: list[str]) -> Stream:
    info, place = StreamInfo.from_fields(entry), stream_folder(folder, entry)
    # Read before the samples are measured: while recording, the log never runs ahead of them.
    log, events = (records.read_lines(place / name) for name in (layout.LOG, layout.EVENTS))
    segments: list[Segment] = []
    for start, path in layout.segment_paths(place):
        if start < (segments[-1].stop if segments else info.start):
            raise FormatError(f"{path} overlaps the samples before it; it may not belong here")
        if rows := path.stat().st_size // info.row_bytes:
            reader = file_rows(path, info.sample_type, len(info.channels))
            segments.append(Segment(start, start + rows, reader))
    stream = Stream.of(info, segments, (event_from_fields(each, info) for each in events.good))

    own = [replace(gap, stream=info.name) for gap in gaps]
    promised = [optional(entry, "stop", int) or info.start]
    promised += [gap.stop for gap in own if gap.kind == "samples"]
    checksums = [line for line in log.good if line.get("kind") == "checksum"]
    promised += [line["stop"] for line in checksums]
    expected_events = optional(entry, "events", int) or 0
    if missing := max(events.damaged, expected_events - len(events.good)):
        reason = f"damaged or cut off in {layout.EVENTS}"
        own.append(Gap(info.name, info.start, max(promised), missing, "events", reason, info.run))
    pairs = [(line["sample"], line["clock"]) for line in log.good if line.get("kind") == "clock"]
    if (copy := optional(entry, "board_file", dict) or {}).get("error"):
        warnings.append(f"{copy.get('name')} is incomplete; `rigstream export` makes it anew")
    if log.damaged:
        warnings.append(f"{log.damaged} lines of {place / layout.LOG} are damaged")
    return replace(
        stream,
        stop=max(stream.stop, *promised),
        known_gaps=own,
        known_bad=[BadSamples.from_fields(e, info) for e in log.good if e.get("kind") == LOG_KIND],
        checksums=Checksums(folder, info, segments, checksums, warnings),
        clock_pairs=np.array(sorted(dict(pairs).items()), np.int64).reshape(-1, 2),
    )


def _results(files: list[StoredResults]) -> Iterator[Result]:
    return (
        Result(file.service, *(each[key] for key in ("name", "data", "interim", "seq", "clock")))
        for file in files
        for each in file
        if "data" in each and not is_spike_batch(each)
    )
