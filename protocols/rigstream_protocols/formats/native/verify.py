"""Checking a recording against the checksums that were stored as it was written."""

import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.native import layout, records
from rigstream_protocols.formats.native.reader import stream_folder
from rigstream_protocols.wire.fields import Fields, maps, required


@dataclass
class Verdict:
    checked: int = 0  # samples
    unchecked: int = 0  # samples stored after the last checksum of an unclosed recording
    damage: list[str] = field(default_factory=list)


def verify(recording: Recording) -> Verdict:
    folder = recording.path
    description, fallback = layout.read_description(folder)
    verdict, closed = Verdict(damage=fallback), description.get("ended") is not None
    copies = [folder / name for name in layout.DESCRIPTIONS]
    if closed and not fallback and not _identical(*copies):
        verdict.damage.append(f"{layout.DESCRIPTION} and {layout.DESCRIPTION_COPY} differ")
    for entry in maps(description, "streams"):
        place, stream = stream_folder(folder, entry), recording.streams[entry["name"]]
        log, events = (records.read_lines(place / name) for name in (layout.LOG, layout.EVENTS))
        _check_records(place / layout.LOG, log, entry.get("log"), closed, verdict)
        _check_records(place / layout.EVENTS, events, entry.get("events"), closed, verdict)
        _check_samples(replace(stream, checksums=None), log.good, closed, verdict)
    for entry in maps(description, "results"):
        path = layout.inside(folder, layout.RESULTS, required(entry, "file", str))
        _check_records(path, records.survey_frames(path), entry.get("count"), closed, verdict)
    return verdict


def _identical(one: Path, other: Path) -> bool:
    return other.exists() and one.read_bytes() == other.read_bytes()


def _check_records(
    path: Path, found: records.Records, expected: int | None, closed: bool, verdict: Verdict
) -> None:
    if found.damaged:
        verdict.damage.append(f"{path}: {found.damaged} or more records fail their checksum")
    elif closed and expected is not None and len(found.good) != expected:
        verdict.damage.append(
            f"{path}: {expected} records were written, {len(found.good)} are there"
        )
    elif closed and path.exists() and found.whole_bytes != path.stat().st_size:
        verdict.damage.append(f"{path} ends in an unfinished record")


def _check_samples(stream: Stream, log: list[Fields], closed: bool, verdict: Verdict) -> None:
    rows = max(1, 2**22 // stream.info.row_bytes)
    covered = 0
    for line in log:
        if line.get("kind") != "checksum" or (not closed and line["stop"] > stream.stop):
            continue  # the second: written since the recording was opened
        crc = present = 0
        for block in stream.blocks(line["start"], line["stop"], rows):
            crc, present = zlib.crc32(block.data.data, crc), present + len(block.data)
        covered += present
        where = f"{stream.name}: samples {line['start']} to {line['stop']}"
        if present != line["stop"] - line["start"]:
            verdict.damage.append(f"{where} were written, but only {present} of them are there")
        elif crc != line["crc32"]:
            verdict.damage.append(f"{where} do not match their checksum")
    unchecked = sum(segment.stop - segment.start for segment in stream.segments) - covered
    verdict.checked += covered
    verdict.unchecked += unchecked
    if unchecked and closed:
        verdict.damage.append(f"{stream.name}: {unchecked} samples have no checksum")
