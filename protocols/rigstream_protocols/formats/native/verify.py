"""Checking a recording against the checksums that were stored as it was written."""

import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.native import layout, records
from rigstream_protocols.formats.native.schema import ChecksumLine


@dataclass
class Verification:
    """How many samples were checked, and what damage was found."""

    checked: int = 0  # samples
    unchecked: int = 0  # samples stored after the last checksum of an unclosed recording
    damage: list[str] = field(default_factory=list)


def verify(recording: Recording) -> Verification:
    """Check every file of a rigstream recording."""
    folder = recording.path
    description, fallback = layout.read_description(folder)
    result, closed = Verification(damage=fallback), description.get("ended") is not None
    copies = [folder / name for name in layout.DESCRIPTIONS]
    if closed and not fallback and not _identical(*copies):
        result.damage.append(f"{layout.DESCRIPTION} and {layout.DESCRIPTION_COPY} differ")
    for entry in description["streams"]:
        place, stream = layout.stream_folder(folder, entry), recording.streams[entry["name"]]
        log, events = (records.read_lines(place / name) for name in (layout.LOG, layout.EVENTS))
        _check_records(place / layout.LOG, log, entry.get("log"), closed, result)
        _check_records(place / layout.EVENTS, events, entry.get("events"), closed, result)
        _check_samples(replace(stream, checksums=None), records.checksum_lines(log), closed, result)
    for results in description["results"]:
        path = layout.results_path(folder, results)
        _check_records(path, records.survey_frames(path), results.get("count"), closed, result)
    return result


def _identical(one: Path, other: Path) -> bool:
    return other.exists() and one.read_bytes() == other.read_bytes()


def _check_records(
    path: Path, found: records.Records, expected: int | None, closed: bool, result: Verification
) -> None:
    if found.damaged:
        result.damage.append(f"{path}: {found.damaged} or more records fail their checksum")
    elif closed and expected is not None and len(found.good) != expected:
        result.damage.append(
            f"{path}: {expected} records were written, {len(found.good)} are there"
        )
    elif closed and path.exists() and found.whole_bytes != path.stat().st_size:
        result.damage.append(f"{path} ends in an unfinished record")


def _check_samples(
    stream: Stream, log: list[ChecksumLine], closed: bool, result: Verification
) -> None:
    rows = max(1, 2**22 // stream.info.row_bytes)
    covered = 0
    for line in log:
        if not closed and line["stop"] > stream.stop:
            continue  # written since the recording was opened
        crc = present = 0
        for block in stream.blocks(line["start"], line["stop"], rows):
            crc, present = zlib.crc32(block.data.data, crc), present + len(block.data)
        covered += present
        where = f"{stream.name}: samples {line['start']} to {line['stop']}"
        if present != line["stop"] - line["start"]:
            result.damage.append(f"{where} were written, but only {present} of them are there")
        elif crc != line["crc32"]:
            result.damage.append(f"{where} do not match their checksum")
    unchecked = sum(segment.stop - segment.start for segment in stream.segments) - covered
    result.checked += covered
    result.unchecked += unchecked
    if unchecked and closed:
        result.damage.append(f"{stream.name}: {unchecked} samples have no checksum")
