"""Opening a rigstream recording: finished, still growing, or cut short at any byte."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.bad_signal import LOG_KIND, BadSamples
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.model.stream import Segment, Stream, file_rows
from rigstream_protocols.formats.native import journal, layout, losses, records
from rigstream_protocols.formats.native.checksums import Checksums
from rigstream_protocols.formats.native.parts import next_part
from rigstream_protocols.formats.native.results import (
    PublishedSpikes,
    StoredResults,
    is_spike_batch,
)
from rigstream_protocols.formats.native.schema import ClockLine, GapEntry, StreamEntry
from rigstream_protocols.wire.codec import event_from_fields
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields, optional, typed
from rigstream_protocols.wire.values import Gap, Result


def recognises(path: Path) -> bool:
    return bool(_recordings(path))


def _recordings(path: Path) -> list[Path]:
    """List the recording at `path`, or else those directly inside it, as in a recorder's --out."""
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
    """Open the recording that is directly in a folder."""
    description, warnings = layout.read_description(folder)
    following = next_part(folder)
    warnings += losses.description_warnings(description, following)
    gaps = [gap_of(entry) for entry in description["gaps"]]
    by_run = defaultdict(list)
    for gap in gaps:
        by_run[gap.run].append(gap)
    streams = [
        _stream(folder, entry, by_run[entry["run"]], warnings) for entry in description["streams"]
    ]
    warnings += losses.client_warnings(streams)
    files = [
        StoredResults(
            entry["service"],
            layout.results_path(folder, entry),
            optional(entry, "count", int) or 0,
            warnings,
        )
        for entry in description["results"]
    ]
    for stream in streams:
        stream.spike_files.extend(PublishedSpikes(each, stream.info.run) for each in files)
    metadata: Fields = dict(journal.without(description, ("streams", "results", "gaps")))
    metadata["streams_started"] = {
        entry["name"]: entry.get("started") for entry in description["streams"]
    }
    if following is not None:
        metadata["next_part"] = following
    lost = [gap for gap in gaps if gap.kind == "results"]
    return Recording(
        folder, layout.FORMAT, named(streams), metadata, warnings, lost, partial(_results, files)
    )


def gap_of(entry: GapEntry) -> Gap:
    """Make a gap of a description's entry, which may have keys of a later release too."""
    span = entry["start"], entry["stop"], entry["count"]
    return Gap(entry["stream"], *span, entry["kind"], entry["reason"], entry["run"])


def _stream(folder: Path, entry: StreamEntry, gaps: list[Gap], warnings: list[str]) -> Stream:
    info, place = StreamInfo.from_fields(entry), layout.stream_folder(folder, entry)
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
    checksums = records.checksum_lines(log)
    promised += [line["stop"] for line in checksums]
    expected_events = optional(entry, "events", int) or 0
    if missing := max(events.damaged, expected_events - len(events.good)):
        reason = f"damaged or cut off in {layout.EVENTS}"
        own.append(Gap(info.name, info.start, max(promised), missing, "events", reason, info.run))
    clock_lines = (typed(line, ClockLine) for line in log.good if line.get("kind") == "clock")
    pairs = {line["sample"]: line["clock"] for line in clock_lines}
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
        clock_pairs=np.array(sorted(pairs.items()), np.int64).reshape(-1, 2),
    )


def _results(files: list[StoredResults]) -> Iterator[Result]:
    return (
        Result(
            file.service, each["name"], each["data"], each["interim"], each["seq"], each["clock"]
        )
        for file in files
        for each in file
        if "data" in each and not is_spike_batch(each)
    )
