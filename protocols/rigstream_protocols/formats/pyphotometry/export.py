"""Writing a recording's board streams in pyPhotometry's formats."""

from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.pyphotometry.writer import (
    BoardFile,
    BoardFilePlan,
    default_file_name,
    local_time,
    subject_of,
)
from rigstream_protocols.names import unused
from rigstream_protocols.wire.fields import Fields


def export_board_stream(
    recording: Recording,
    stream: Stream,
    out: Path,
    suffix: str,
    version: str | None = None,
    mode: str | None = None,
) -> Path:
    """Write one stream to a new file: `out` if that ends in `suffix`, and else one inside it."""
    info = stream.info
    if mode is not None and info.metadata.get("mode") not in (None, mode):
        raise FormatError(f"'{info.name}' was recorded in mode {info.metadata['mode']}, not {mode}")
    info = replace(info, metadata=info.metadata | ({"mode": mode} if mode else {}))
    plan, (fields, started) = (
        BoardFilePlan.of(info, suffix, version),
        _header_fields(recording, stream),
    )
    endings = (".csv", ".json") if suffix == ".csv" else (suffix,)
    if out.suffix.lower() != suffix or out.is_dir():
        out.mkdir(parents=True, exist_ok=True)
        name = default_file_name(fields["subject_ID"], started) if started else recording.path.stem
        taken = [each.stem for each in out.iterdir() if each.suffix.lower() in endings]
        out = out / (unused(name, taken) + suffix)
    paths = [out, *(out.with_suffix(ending) for ending in endings[1:])]
    if existing := [path for path in paths if path.exists()]:
        raise FormatError(f"{existing[0]} already exists; choose another --out")
    out.parent.mkdir(parents=True, exist_ok=True)
    file = BoardFile(out, plan, fields)
    try:
        try:
            file.copy_from(stream)
        finally:
            file.close()
    except BaseException:  # a short file would pass for a whole one
        for path in paths:
            path.unlink(missing_ok=True)
        raise
    return out


def _header_fields(recording: Recording, stream: Stream) -> tuple[Fields, datetime | None]:
    metadata = stream.info.metadata
    fields: Fields = {"subject_ID": "", "date_time": "", "LED_current": metadata.get(CURRENT_EVENT)}
    if metadata.get("ppd") and "replay_of" not in metadata:
        fields |= metadata["ppd"]
    else:
        fields["subject_ID"] = subject_of(metadata, recording.metadata) or ""
        own = recording.metadata.get("streams_started", {}).get(stream.name)
        fields["date_time"] = own or recording.metadata.get("started") or ""
    try:
        started = datetime.fromisoformat(str(fields["date_time"]))
    except ValueError:
        return {"end_time": ""} | fields, None
    ended = started + timedelta(seconds=len(stream) / stream.rate)
    return {"end_time": local_time(ended)} | fields | {"date_time": local_time(started)}, started
