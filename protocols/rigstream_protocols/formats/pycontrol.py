"""pyControl's logs: .txt before 2.0, and .tsv since. They hold events, and no samples."""

import ast
import contextlib
import csv
import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.tables.cells import first_lines, number_in
from rigstream_protocols.formats.tables.event_table import events_only
from rigstream_protocols.textfiles import read_text
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Edge

FORMAT, RATE = "pyControl", 1000.0
MOST_BYTES = 2**29
_COLUMNS = ["time", "type", "subtype", "content"]


class _LogRow(NamedTuple):
    seconds: float
    kind: str
    content: Any


def recognises(path: Path) -> bool:
    lines = first_lines(path)
    described = any(re.match(r"\W*[SE] \{", line) for line in lines if "{" in line)
    return _title(lines) is not None or (described and any(line[:2] == "I " for line in lines))


def _title(lines: list[str]) -> tuple[int, str, list[int]] | None:
    for number, line in enumerate(lines[:30]):
        for separator in "\t,;|":
            cells = [cell.strip(' "#\xa0\u200b\ufeff').lower() for cell in line.split(separator)]
            if set(_COLUMNS) <= set(cells):
                return number, separator, [cells.index(name) for name in _COLUMNS]
    return None


def read(path: Path, options: ReadOptions) -> Recording:
    lines, warnings, about = read_text(path, MOST_BYTES).split("\n"), list[str](), dict[str, Any]()
    title, declared = _title(lines), list[str]()
    if title is not None:
        rows = list(_new_rows(path, lines, title, about, warnings))
    else:
        if lines[-1].startswith("D"):  # cut anywhere, it could name another event
            warnings.append("its last line is not ended, and was left out")
            lines.pop()
        rows = list(_old_rows(path, lines, about, declared, warnings))
    records: list[tuple[float, str, Edge | None, Any]] = []
    state = None
    for seconds, kind, content in rows:
        if kind == "state":  # it lasts until the next
            records += [(seconds, state, "falling", None)] if state else []
            records.append((seconds, state := content, "rising", None))
        elif kind == "event":
            records.append((seconds, content, None, None))
        else:
            records.append((seconds, kind, None, content))
    stream = events_only("pycontrol", RATE, records, declared)
    metadata = {"subject": about.get("subject_id"), "started": _started(about), "pycontrol": about}
    return Recording(path, FORMAT, named([stream]), metadata, warnings)


def _started(about: Fields) -> str | None:
    with contextlib.suppress(KeyError, ValueError):  # it is UTC, and does not say so
        return datetime.fromisoformat(about["start_time"]).replace(tzinfo=UTC).isoformat()
    with contextlib.suppress(KeyError, ValueError):
        return datetime.strptime(about["start_date"], "%Y/%m/%d %H:%M:%S").isoformat()
    return None


def _new_rows(
    path: Path,
    lines: list[str],
    title: tuple[int, str, list[int]],
    about: Fields,
    warnings: list[str],
) -> Iterator[_LogRow]:
    skipped, separator, places = title
    is_resaved = separator != "\t" or lines[skipped].startswith('"')
    content_is_last = places[-1] == lines[skipped].count("\t")
    for number, line in enumerate(lines[skipped + 1 :], skipped + 2):
        if not line.strip(' \t,;|"\xa0') or line.startswith("#"):
            continue
        # pyControl itself quotes nothing, so a printed quotation mark is only that.
        quoted = is_resaved or re.search(r'(^|\t)"\{""', line)
        cells = next(csv.reader([line], delimiter=separator)) if quoted else line.split("\t")
        if content_is_last and not quoted:  # printed text may hold tabs
            cells = line.split("\t", places[-1])
        cells += [""] * (max(places) + 1 - len(cells))
        time, kind, subtype, content = (cells[place].strip() for place in places)
        kind, seconds = kind.lower(), number_in(time)
        if kind == "info":
            about[subtype.lower()] = content
        elif kind in ("warning", "error"):
            warnings.append(f"pyControl's {kind} at {time or '?'} s: {content[:200]}")
        elif number == len(lines) and "end_time" not in about:
            warnings.append("its last line is not ended, and was left out")
        elif seconds is None or not kind or (kind in ("state", "event") and not content):
            raise FormatError(f"{path}, line {number}: {line[:60]!r} lacks a time, type or name")
        elif kind in ("state", "event", "print", "variable"):
            yield _LogRow(seconds, kind, _parsed(content) if kind == "variable" else content)
    if "end_time" not in about:
        warnings.append("it has no end_time, so the session may have been cut short")


def _old_rows(
    path: Path, lines: list[str], about: Fields, declared: list[str], warnings: list[str]
) -> Iterator[_LogRow]:
    ids: dict[int, tuple[str, str]] = {}
    for number, line in enumerate(lines, 1):
        letter, rest = [*line.split(maxsplit=1), "", ""][:2]
        time, text = [*rest.rstrip().split(maxsplit=1), "", ""][:2]
        try:
            if letter == "I":
                key, _, value = rest.partition(":")
                about["_".join(key.lower().split())] = value.strip()
            elif letter in ("S", "E") and rest.startswith("{"):
                names = ast.literal_eval(rest[:100_000].strip())
                kind = "state" if letter == "S" else "event"
                ids |= {int(id_): (kind, str(name)) for name, id_ in names.items()}
                declared += map(str, names)
            elif letter == "D":
                yield _LogRow(int(time) / 1000, *ids[int(text)])
            elif letter == "P" and time.isdecimal():
                yield _LogRow(int(time) / 1000, "print", text)
            elif letter == "V" and time.isdecimal():  # -1 stands for after the run
                name, _, value = text.partition(" ")
                yield _LogRow(int(time) / 1000, "variable", {name: _parsed(value)})
            elif letter == "!":
                warnings.append(f"pyControl's error: {rest[:200]}")
        except (ValueError, SyntaxError, KeyError, TypeError, AttributeError, MemoryError):
            raise FormatError(
                f"{path}, line {number}: {line[:60]!r} is damaged, or names an id that the "
                "file's S and E lines do not"
            ) from None


def _parsed(text: str) -> Any:
    try:
        return json.loads(text, parse_constant=str)
    except (ValueError, RecursionError):
        return text
