"""Where things are in a recording's folder, and its description file."""

import re
from pathlib import Path

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.native import journal
from rigstream_protocols.textfiles import read_json
from rigstream_protocols.wire.fields import Fields, required

FORMAT = "rigstream"
# A description is of the later version only while it is incomplete without its journal, so that
# a reader that knows no journals refuses it.
WHOLE_VERSION, JOURNAL_VERSION = 1, 2
DESCRIPTION = "recording.json"
DESCRIPTION_COPY = "recording.copy.json"  # without a description, samples are only bytes
DESCRIPTIONS = (DESCRIPTION, DESCRIPTION_COPY)
STREAMS, RESULTS = "streams", "results"
EVENTS, LOG = "events.jsonl", "log.jsonl"
LOCK = ".lock"


def inside(folder: Path, part: str, name: str) -> Path:
    """A path that a description names. It cannot lead out of the recording."""
    if not name or name.strip(".") == "" or re.search(r"[/\\:\0]", name):
        raise FormatError(f"{folder / DESCRIPTION} names {name!r}, which is not a plain file name")
    return folder / part / name


def segment_path(stream_folder: Path, start: int) -> Path:
    """The name holds the first sample's number, so no other file is needed to place it in time."""
    return stream_folder / f"{start:012d}.dat"


def segment_paths(stream_folder: Path) -> list[tuple[int, Path]]:
    paths = (path for path in stream_folder.glob("*.dat") if re.fullmatch(r"-?[0-9]+", path.stem))
    return sorted((int(path.stem), path) for path in paths)


def read_description(folder: Path) -> tuple[Fields, list[str]]:
    """The description as it is now, and warnings of any damage to its files."""
    warnings = []
    try:
        description = read_json(folder / DESCRIPTION)
    except FormatError as error:
        try:
            description = read_json(folder / DESCRIPTION_COPY)
        except FormatError:
            raise error from None
        warnings.append(f"{DESCRIPTION} is damaged, so {DESCRIPTION_COPY} was read instead")
    if description.get("format") != FORMAT:
        raise FormatError(f"{folder / DESCRIPTION} does not describe a rigstream recording")
    if required(description, "version", int) > JOURNAL_VERSION:
        raise FormatError(
            f"{folder} is in format version {description['version']}, and this rigstream "
            f"reads up to {JOURNAL_VERSION}; upgrade rigstream"
        )
    if description["version"] == JOURNAL_VERSION:
        warnings += journal.replay(folder, description)
    return description, warnings
