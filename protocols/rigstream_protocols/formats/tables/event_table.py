"""Events as a CSV table: a column of seconds, and perhaps of names, ends, states and values."""

import csv
import json
import logging
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.model.sampled import TimedEvent, with_ends
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.tables.cells import (
    BLANKS,
    LARGEST,
    first_lines,
    is_ambiguous,
    number_in,
    split,
)
from rigstream_protocols.formats.tables.writing import write_table
from rigstream_protocols.names import printable
from rigstream_protocols.textfiles import read_text
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import typed_value
from rigstream_protocols.wire.values import Edge, Event

log = logging.getLogger(__name__)

FORMAT, RATE = "event table", 1e6
MOST_BYTES, TITLE_LINES = 2**28, 30
# Of several columns that suit a role, the one that matches an earlier pattern is taken.
_ROLES = (
    ("time", r"value\.seconds|system ?timestamp"),
    ("time", r"onsets?|times?|time ?stamps?|start|seconds"),
    ("time", r"computer ?timestamp"),
    ("end", r"offsets?|end|stop"),
    ("length", r"durations?"),
    ("name", r"events?|names?|event name|labels?|behaviou?r|channel ?name|digital ?io ?name"),
    ("name", r"(trial|event) ?type"),
    ("count", r"trials?( (number|no\.?|id))?|index|unnamed: 0"),
    ("state", r"status|behaviou?r type|value\.value|digital ?io ?state|state"),
    ("value", r"values?"),
    ("clock", r"clock"),
)
_UNITS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0}
_EDGES: dict[str, Edge] = dict.fromkeys(("true", "start", "on", "high"), "rising")
_EDGES |= dict.fromkeys(("false", "stop", "off", "low"), "falling")
_NO_SEPARATOR = "\0"
_UNIT_CELL = re.compile(rf"[(\[]?({'|'.join(_UNITS)}|-*)[)\]]?", re.IGNORECASE)  # below a title
_TIMES = ("time", "end", "length")


class _EventLayout(NamedTuple):
    skipped: int  # lines before the first row
    separator: str
    columns: dict[str, tuple[int, float]]  # each role's place, and its unit in seconds


def events_only(
    name: str,
    rate: float,
    records: Iterable[tuple[float, str, Edge | None, Any]],
    declared: Iterable[str] = (),
) -> Stream:
    """Make a stream without samples, whose rate is only how finely its events are timed."""
    info = StreamInfo(name, rate, (Channel("empty", auxiliary=True),), "uint8", lines=(*declared,))
    return Stream.of(info, [], (Event(info, n, round(at * rate), e, v) for at, n, e, v in records))


def recognises(path: Path) -> bool:
    return _title(first_lines(path)) is not None


def has_ends(path: Path) -> bool:
    """Say whether a table of events also says when they end."""
    title = _title(first_lines(path))
    return title is not None and not {"end", "length", "state"}.isdisjoint(title.columns)


def _title(lines: list[str]) -> _EventLayout | None:
    for number, line in enumerate(lines[:TITLE_LINES]):
        separator = next((each for each in "\t;|," if each in line), _NO_SEPARATOR)
        cells = [cell.strip(BLANKS + "#\"'").lower() for cell in line.split(separator)]
        columns: dict[str, tuple[int, float]] = {}
        known = set[int]()
        for role, pattern in _ROLES:
            for place, cell in enumerate(cells):
                found = re.fullmatch(
                    rf"(?:{pattern})(?:[ _]*[(\[]?(?P<unit>{'|'.join(_UNITS)})[)\]]?)?", cell
                )
                if found or re.fullmatch(pattern, cell.replace("_", " ")):
                    unit = "ms" if "computer" in cell else (found and found["unit"]) or "s"
                    columns.setdefault(role, (place, _UNITS[unit]))
                    known.add(place)
        # With other columns and none of names, it is more likely a signal.
        is_whole = len(known) == len([*filter(None, cells)])
        is_log = "value" in columns and _has_switches(lines[number + 1 :], separator, columns)
        if "time" in columns and (is_whole or is_log or "name" in columns or "onset" in cells):
            return _EventLayout(number + 1, separator, columns)
    return _untitled([line for line in lines[:-1] or lines if line.strip(BLANKS)])


def _has_switches(lines: list[str], separator: str, columns: dict[str, tuple[int, float]]) -> bool:
    cells = {_cell(split(line, separator), columns["value"][0]).lower() for line in lines[:20]}
    return any(cells) and cells <= {"true", "false", ""}


def _untitled(lines: list[str]) -> _EventLayout | None:
    """Recognise times alone, times with labels, onsets with offsets, or Bonsai's five columns."""
    if not lines or is_ambiguous(lines):
        return None
    separator = next((s for s in "\t;|, " if all(s in line.strip() for line in lines)), None)
    rows = [split(line.strip(), separator or _NO_SEPARATOR) for line in lines]
    kinds = [
        "".join("w" if number_in(cell) is None else "n" for cell in row if cell) for row in rows
    ]
    shapes = {
        "n": {"time": 0},
        "n[nw]": {"time": 0, "label": 1},
        "wn": {"time": 1, "label": 0},
        "wn[nw]": {"name": 0, "time": 1, "end": 2},
        "nnw": {"time": 0, "end": 1, "name": 2},
        "wnwnn": {"name": 0, "state": 2, "time": 3},
    }
    for shape, places in shapes.items():
        if all(re.fullmatch(shape, kind) for kind in kinds):
            if "label" in places:
                at = places.pop("label")
                labels = [row[at] for row in rows]
                times = [number_in(row[places["time"]]) or 0.0 for row in rows]
                places[_role_of(labels, times)] = at
            columns = {role: (place, 1.0) for role, place in places.items()}
            return _EventLayout(0, separator or _NO_SEPARATOR, columns)
    return None


def _role_of(labels: list[str], times: list[float]) -> str:
    numbers = [number for number in map(number_in, labels) if number is not None]
    if len(numbers) < len(labels):
        return "state" if all(label.lower() in _EDGES for label in labels) else "name"
    pulses = zip(times, numbers, [*times[1:], float("inf")], strict=True)
    return "end" if all(start <= end <= following for start, end, following in pulses) else "value"


def read(path: Path, options: ReadOptions) -> Recording:
    return read_several(path, [path])


def read_several(path: Path, tables: list[Path]) -> Recording:
    """Read tables of events as one recording, which has no samples."""
    found = [events_in(table) for table in tables]
    stream = events_only("events", RATE, (event for events, _ in found for event in events))
    clocks = list(dict.fromkeys(clock for _, clocks in found for clock in clocks))
    warnings = [warning for events, _ in found for warning in similar_name_warnings(events)]
    return Recording(path, FORMAT, named([stream]), {"clocks": clocks}, warnings)


def events_in(path: Path) -> tuple[list[TimedEvent], list[str]]:
    """Read a table's events, and the clocks that it says they are on."""
    lines = read_text(path, MOST_BYTES).split("\n")
    if (title := _title(lines[:1000])) is None:
        raise FormatError(
            f"{path} is no table of events: expected a column 'time' or 'onset', or rows of a time "
            f"and a label, and found {lines[0][:60]!r}"
        )
    skipped, separator, columns = title
    onsets: list[tuple[TimedEvent, float | None]] = []
    clocks: dict[str, None] = {}
    lines = [" ".join(line.split()) for line in lines] if separator == " " else lines
    width, marks = lines[max(skipped - 1, 0)].count(separator) + 1, set[str]()
    rows = csv.reader((f"{line}\n" for line in lines[skipped:]), delimiter=separator, strict=True)
    try:
        for row in rows:
            cells = {role: _cell(row, place) for role, (place, _) in columns.items()}
            if not any(cells.values()) or row[0].lstrip().startswith(("# ", "```")):
                continue
            if not onsets and all(map(_UNIT_CELL.fullmatch, cells.values())):
                columns = columns | {
                    role: (columns[role][0], _UNITS[unit])
                    for role, cell in cells.items()
                    if (unit := cell.strip("()[]").lower()) in _UNITS
                }
                continue
            if any(map(str.strip, row[width if skipped else len(row) :])):
                raise ValueError("it has more cells than the title; is a decimal comma unquoted?")
            marks |= set(re.findall(r"^\d+([.,])\d+$", cells["time"]))
            if len(marks) > 1:
                raise ValueError("some times have a point and some a comma; write all one way")
            time, end, length = (_seconds(cells.get(key), columns.get(key)) for key in _TIMES)
            if end is None and time is not None and length:
                end = time + length
            name = unicodedata.normalize("NFC", cells.get("name", path.stem))
            if time is None or not name or (end is not None and end < time):
                raise ValueError("it needs a time and a name, and no end before its time")
            onsets.append((TimedEvent(time, printable(name), *_edge_and_value(cells)), end))
            clocks[cells.get("clock") or ""] = None
    except (ValueError, csv.Error) as error:
        raise FormatError(f"{path}, line {skipped + rows.line_num}: {error}") from None
    if _is_total(onsets):
        onsets.pop()
    return with_ends(onsets), [*filter(None, clocks)]


def _is_total(onsets: list[tuple[TimedEvent, float | None]]) -> bool:
    """Say whether the last row is a spreadsheet's sum of the times above it."""
    if len(onsets) < 3 or onsets[-1][0].name.lower().strip(":") not in ("total", "sum"):
        return False
    *others, last = (event.seconds for event, _ in onsets)
    return math.isclose(last, sum(others), rel_tol=1e-4)


def similar_name_warnings(events: list[TimedEvent]) -> list[str]:
    """Warn of names that were probably meant to be one. Keys such as "a" and "A" are not."""
    spellings = defaultdict[str, list[str]](list)
    for name in dict.fromkeys(each.name for each in events):
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(name)
    return [
        f"the events {' and '.join(map(repr, names))} are counted apart; are they one?"
        for key, names in spellings.items()
        if len(names) > 1 and len(key) > 1
    ]


def _edge_and_value(cells: dict[str, str]) -> tuple[Edge | None, object]:
    """Read a row's edge and value. In a log of True and False, only True is an onset."""
    state, value = cells.get("state", "").lower(), cells.get("value", "")
    if "name" not in cells and value.lower() in ("true", "false"):
        state, value = value.lower(), ""
    return _EDGES.get({"1": "true", "0": "false"}.get(state, state)), _value(value)


def _cell(row: list[str], place: int) -> str:
    text = row[place].strip(BLANKS) if place < len(row) else ""
    return text[1:] if re.match(r"'\s*[=@+-]", text) else text  # kept from being a formula


def _seconds(cell: str | None, column: tuple[int, float] | None) -> float | None:
    if not cell or column is None or cell.lower() in ("nan", "na", "n/a", "inf"):
        return None
    if (number := number_in(cell)) is None:
        raise ValueError(f"{cell[:40]!r} is not a number of seconds")
    return number * column[1]


def _value(cell: str | None) -> object:
    if cell and cell[0] in "[{":
        try:
            return json.loads(cell, parse_constant=str)
        except (ValueError, RecursionError):
            return cell
    return typed_value(cell or None)


def clock_name(recording: Recording, stream: Stream) -> str:
    """Name a stream's clock for a table. A derived stream is on its source's."""
    name = stream.info.metadata.get("derived_from") if stream.info.parent else stream.name
    return f"{recording.path.name}/{stream.aligned_to or name}"


def write_events(path: Path, events: Iterable[tuple[Event, float]], clock: str) -> None:
    """Write a table with a row for each onset, and the end of its pulse."""
    rows: list[list[object]] = []
    high: dict[str, list[object]] = {}
    far: dict[str, None] = {}
    for event, seconds in events:
        if abs(seconds) >= LARGEST:  # the whole table would be refused for it
            far[event.name] = None
        elif event.is_onset:
            plain = event.value is None or type(event.value) in (str, int, float)
            value = event.value if plain else json.dumps(event.value, ensure_ascii=False)
            rows.append([event.name, round(seconds, 9), None, value, clock])
            if event.edge:
                high[event.name] = rows[-1]
        elif event.name in high:
            high.pop(event.name)[2] = round(seconds, 9)
    if far:
        names = ", ".join(list(far)[:8])
        log.warning("%s lacks events whose sample numbers are impossible: %s", path.name, names)
    write_table(path, ["event", "time", "end", "value", "clock"], rows)
