"""Where things are in a recording's folder, and its description file."""

import itertools
import re
from pathlib import Path
from typing import cast

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.native import journal
from rigstream_protocols.formats.native.schema import (
    Description,
    GapEntry,
    OtherPart,
    ResultsEntry,
    StreamEntry,
)
from rigstream_protocols.textfiles import read_json
from rigstream_protocols.wire.fields import maps, optional, required, typed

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
_NEEDED_TEXTS = {"streams": ("run", "name", "folder"), "results": ("service", "file"), "gaps": ()}


def inside(folder: Path, part: str, name: str) -> Path:
    """Return a path that a description names, unless it leads out of the recording."""
    if not name or name.strip(".") == "" or re.search(r"[/\\:\0]", name):
        raise FormatError(f"{folder / DESCRIPTION} names {name!r}, which is not a plain file name")
    return folder / part / name


def stream_folder(folder: Path, entry: StreamEntry) -> Path:
    """Return the folder that holds a stream's files."""
    return inside(folder, STREAMS, entry["folder"])


def results_path(folder: Path, entry: ResultsEntry) -> Path:
    """Return the file that holds a service's results."""
    return inside(folder, RESULTS, entry["file"])


def segment_path(stream_folder: Path, start: int) -> Path:
    """Name a file of samples by the first one's number, which alone places it in time."""
    return stream_folder / f"{start:012d}.dat"


def segment_paths(stream_folder: Path) -> list[tuple[int, Path]]:
    """List a stream's files of samples in order, each with its first sample's number."""
    paths = (path for path in stream_folder.glob("*.dat") if re.fullmatch(r"-?[0-9]+", path.stem))
    return sorted((int(path.stem), path) for path in paths)


def read_description(folder: Path) -> tuple[Description, list[str]]:
    """Read the description as it is now, and give warnings of any damage to its files."""
    warnings = []
    try:
        fields = read_json(folder / DESCRIPTION)
    except FormatError as error:
        try:
            fields = read_json(folder / DESCRIPTION_COPY)
        except FormatError:
            raise error from None
        warnings.append(f"{DESCRIPTION} is damaged, so {DESCRIPTION_COPY} was read instead")
    if fields.get("format") != FORMAT:
        raise FormatError(f"{folder / DESCRIPTION} does not describe a rigstream recording")
    if (version := required(fields, "version", int)) > JOURNAL_VERSION:
        raise FormatError(
            f"{folder} is in format version {version}, and this rigstream "
            f"reads up to {JOURNAL_VERSION}; upgrade rigstream"
        )
    description = cast(Description, fields)  # checked below, once it is whole
    if version == JOURNAL_VERSION:
        warnings += journal.replay(folder, description)
    for key, texts in _NEEDED_TEXTS.items():
        fields[key] = maps(fields, key)
        for entry, text in itertools.product(fields[key], texts):
            required(entry, text, str)
    maps(fields, "changes")
    for gap in description["gaps"]:
        typed(gap, GapEntry)
    if (earlier := optional(fields, "continues", dict)) is not None:
        typed(earlier, OtherPart)
    return description, warnings
