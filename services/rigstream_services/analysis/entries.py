"""Files that list recordings and settings: saved TOML, and a lab's table of groups."""

import csv
import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, get_origin

import tomli_w

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.disk import replace_file
from rigstream_protocols.formats.tables.cells import BLANKS
from rigstream_protocols.textfiles import read_text, read_toml
from rigstream_services.analysis.presets import resolve
from rigstream_services.analysis.settings import AnalyzeSettings, Method
from rigstream_services.runtime.settings import BadSetting, normalised_keys

log = logging.getLogger(__name__)

Label = Literal["animal", "condition", "day"]
LABELS: tuple[Label, ...] = ("animal", "condition", "day")
_ALSO_CALLED = dict.fromkeys(
    ("recording", "file", "folder", "session", "filename", "file_name"), "path"
)
_ALSO_CALLED |= dict.fromkeys(("subject", "mouse", "rat", "animal_id", "mouse_id"), "animal")
_ALSO_CALLED |= {"group": "condition", "treatment": "condition", "artifacts": "artifact"}
RUN_KEYS = ("out", "groups")


@dataclass
class RecordingEntry:
    """One recording, in one part or several, and what is special to it."""

    paths: list[Path]
    name: str = ""
    labels: dict[Label, str] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)  # as typed, and not yet checked
    checksums: dict[str, str] = field(default_factory=dict)


def read_settings(path: Path) -> tuple[dict[str, Any], list[RecordingEntry]]:
    """Read a TOML file's common settings and its recordings. Its paths start from its folder."""
    common = normalised_keys(read_toml(path))
    listed = common.pop("recording", [])
    try:
        if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
            raise BadSetting("write each recording as [[recording]], with two brackets")
        common = AnalyzeSettings.with_stored_names(common)
        run = {key: _beside(path, common.pop(key)) for key in RUN_KEYS if key in common}
        common = _with_absolute_paths(common, path)
        resolve(common)
        return common | run, [_entry(normalised_keys(each), path) for each in listed]
    except BadSetting as error:
        raise BadSetting(f"{path}: {error}") from None


def write_settings(
    path: Path, common: Mapping[str, Any], entries: Iterable[RecordingEntry]
) -> None:
    """Write a TOML file that `read_settings` reads back."""
    listed = [
        {"path": entry.paths[0] if len(entry.paths) == 1 else entry.paths}
        | {key: value for key, value in [("name", entry.name), *entry.labels.items()] if value}
        | entry.settings
        | ({"checksums": entry.checksums} if entry.checksums else {})
        for entry in entries
    ]
    sections = [f"\n[[recording]]\n{_toml(each)}" for each in listed]
    usage = f"# rigstream analyze --settings {path.name!r} --out DIR\n"
    text = usage + _toml(common) + "".join(sections)
    replace_file(path, text.encode(errors="backslashreplace"))


def _toml(values: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(each) for each in value]
        return str(value.absolute()) if isinstance(value, Path) else value

    text = tomli_w.dumps({key: plain(value) for key, value in values.items() if value is not None})
    return re.sub(r"(?m)^\[checksums\]$", "[recording.checksums]", text)


def read_groups(path: Path) -> list[RecordingEntry]:
    """Read a table with a row for each recording: its labels, and any settings of its own."""
    lines = read_text(path, 2**24).split("\n")
    for skipped, line in enumerate(lines[:30], 1):  # noqa: B007
        separator = max("\t;|,", key=line.count)
        titles = [_title(cell) for cell in next(csv.reader([line], delimiter=separator), [])]
        titles = [
            each if _ALSO_CALLED.get(each) in titles else _ALSO_CALLED.get(each, each)
            for each in titles
        ]
        if "path" in titles and "animal" in titles:
            break
    else:
        raise FormatError(
            f"{path} needs the columns 'recording' and 'animal', and may have 'condition' and "
            f"'day'; it begins {lines[0][:60]!r}"
        )
    known = {"path", "name", *LABELS, *Method.model_fields, *Method.second_names()}
    if twice := next((each for each in titles if each in known and titles.count(each) > 1), None):
        raise FormatError(f"{path} has two columns that mean '{twice}'; keep one")
    if unknown := [title for title in titles if title and title not in known]:
        for title in unknown:  # a misspelt condition would pool the conditions
            if meant := get_close_matches(title, set(LABELS) - set(titles), 1, 0.8):
                raise FormatError(f"{path} has the column '{title}'; did you mean '{meant[0]}'?")
        listed = ", ".join(unknown)
        log.warning("%s: these columns are no settings, and are passed over: %s", path.name, listed)
    entries, body = [], (f"{each}\n" for each in lines[skipped:])
    rows = csv.reader(body, delimiter=separator, skipinitialspace=True)
    try:
        for row in rows:
            cells = [cell.replace("\n", " ").strip(BLANKS) for cell in row]
            is_title = [*map(_title, cells)] == [*map(_title, line.split(separator))]
            if not any(cells) or cells[0].startswith("# ") or is_title:
                continue
            if any(cells[len(titles) :]):
                raise BadSetting(
                    "it has more cells than the title; put quotes around one with a comma"
                )
            pairs = zip(titles, cells, strict=False)
            given = {key: from_text(key, cell) for key, cell in pairs if cell and key in known}
            if "animal" not in given or "path" not in given:
                raise BadSetting("it needs a recording and an animal")
            entries.append(_entry(given, path))
    except (BadSetting, csv.Error) as error:
        raise FormatError(f"{path}, line {skipped + rows.line_num}: {error}") from None
    if not entries:
        raise FormatError(f"{path} lists no recording")
    return entries


def _title(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip(BLANKS + "#\"'").lower())


def from_text(name: str, text: str) -> Any:
    """Split the text of a table's cell, or of a form's field, into a setting's value."""
    if name == "path":
        return [each.strip() for each in text.split(" + ")]
    if name not in Method.model_fields:
        return text
    kind = Method.model_fields[name].annotation
    if get_origin(kind) is list:
        return [each.strip() for each in text.split(";") if each.strip()]
    if kind in (float, float | None):
        return re.sub(r"^(\d+),(\d+)$", r"\1.\2", text)
    if "tuple" in str(kind):  # "-5 10", "-5:10", "-5,10" or "-0,5 10"
        parts = [each.strip(",") for each in re.split(r"[\s:;]+", text.strip("[]() "))]
        return parts[0].split(",") if len(parts) == 1 else [p.replace(",", ".") for p in parts]
    return text


def _entry(given: dict[str, Any], file: Path) -> RecordingEntry:
    given = Method.with_stored_names(given)
    listed = given.pop("path", None)
    if not listed:
        raise BadSetting("each recording needs a 'path'")
    paths = [_beside(file, each) for each in (listed if isinstance(listed, list) else [listed])]
    labels = {key: str(given.pop(key)) for key in LABELS if key in given}
    name, sums = str(given.pop("name", "")), given.pop("checksums", {})
    if not isinstance(sums, dict):
        raise BadSetting("'checksums' must be a table of files")
    return RecordingEntry(paths, name, labels, _with_absolute_paths(given, file), sums)


def _beside(file: Path, given: object) -> Path:
    if not isinstance(given, str) or not given or "\0" in given:
        raise BadSetting(f"{given!r} is not a path")
    path = file.absolute().parent / Path(given).expanduser()
    # A table that was typed on Windows.
    other = file.absolute().parent / given.replace("\\", "/")
    return other if other.exists() and not path.exists() else path


def _with_absolute_paths(settings: dict[str, Any], file: Path) -> dict[str, Any]:
    def listed(key: str) -> list[Any]:
        return settings[key] if isinstance(settings[key], list) else [settings[key]]

    whole: dict[str, Any] = {}
    if "events" in settings:
        whole["events"] = [_beside(file, each) for each in listed("events")]
    if "align" in settings:
        whole["align"] = _beside(file, settings["align"])
    if "covariate" in settings:
        whole["covariate"] = [
            str(p) if (p := _beside(file, each)).is_file() else each for each in listed("covariate")
        ]
    return settings | whole
