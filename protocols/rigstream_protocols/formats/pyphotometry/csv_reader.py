"""pyPhotometry's other format: counts in a .csv, and the header in a .json of the same name."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.devices.board import COUNTS, MODES, VOLTS_PER_COUNT, Layout
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.recording import ReadOptions, Recording
from rigstream_protocols.formats.pyphotometry.header import PpdHeader, interpret_header
from rigstream_protocols.formats.pyphotometry.reader import from_words
from rigstream_protocols.formats.tables.cells import TABLE_SUFFIXES
from rigstream_protocols.formats.tables.number_table import is_time
from rigstream_protocols.textfiles import encoding_of, read_json

TITLE_LINES, CHUNK_BYTES = 30, 2**22
_NAME = re.compile(r"(analog|digital)[ _]?(\d)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(\s|[^,;\t|]*$)")  # but not "#N/A,...", which was a sample
_EMPTY = " \t\n,;|"
_CELL_GAPS = str.maketrans(dict.fromkeys("\"'\x1a\xa0\u202f\u200b\ufeff\u201c\u201d", " "))


def recognises(path: Path) -> bool:
    table = _sibling(path, ".csv") if path.suffix.lower() == ".json" else path
    if table is None or not table.is_file() or table.suffix.lower() not in TABLE_SUFFIXES:
        return False
    lines = next(_chunks(table, 2**14), [])
    if (title := _find_title(lines)) is None:
        return False
    # With times and no header, it is an ordinary table that has the same names.
    return _sibling(table, ".json") is not None or not is_time(lines[title[0]])


def read(path: Path, options: ReadOptions) -> Recording:
    path = (_sibling(path, ".csv") if path.suffix.lower() == ".json" else None) or path
    names, table, warnings = _read_table(path)
    header = _header(path, options.rate, sum(name.startswith("analog") for name in names))
    layout = header.layout
    if sorted(names) != (wanted := layout.signal_names + layout.line_names):
        raise FormatError(f"{path} has columns {', '.join(names)}; expected {', '.join(wanted)}")
    words = table[:, [names.index(name) for name in layout.signal_names]] << 1
    words[:, layout.line_words] |= table[:, [names.index(name) for name in layout.line_names]]
    if not header.fields:
        warnings.append(
            f"without its .json the mode is unknown, and a count is taken as {VOLTS_PER_COUNT} V"
        )
    return from_words(path, header, partial(_rows, words), len(words), warnings)


def _rows(words: NDArray[Any], first: int, last: int) -> NDArray[Any]:
    return words[first:last]


def _sibling(path: Path, suffix: str) -> Path | None:
    spellings = (path.with_suffix(suffix), path.with_suffix(suffix.upper()))
    return next((each for each in spellings if each.is_file()), None)


def _header(path: Path, rate: float | None, signals: int) -> PpdHeader:
    if (described := _sibling(path, ".json")) is not None:
        header = interpret_header(described, read_json(described), 0)
        return replace(header, layout=Layout(header.layout.mode, paired=False))  # in any version
    if rate is None:
        raise FormatError(
            f"{path} has no {path.with_suffix('.json').name} beside it to give its sampling rate; "
            "put that back, or give the rate (--rate, or rate= in Python)"
        )
    mode = MODES["3EX_2EM_pulsed" if signals == 3 else "2EX_2EM_continuous"]
    return PpdHeader({}, 0, Layout(mode, False), rate, (0, 3), [VOLTS_PER_COUNT] * mode.signals)


def _chunks(path: Path, size: int = CHUNK_BYTES) -> Iterator[list[str]]:
    """Yield whole lines, with their ends, some at a time."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4)) or "utf-8"
    with path.open(encoding=encoding, errors="replace") as text:
        while chunk := text.read(size):
            yield (chunk + text.readline(size)).translate(_CELL_GAPS).splitlines(keepends=True)


def _find_title(lines: list[str]) -> tuple[int, str | None, dict[str, int]] | None:
    """Find the line that names the columns, its separator, and each known column's place."""
    for number, line in enumerate(lines[:TITLE_LINES]):
        separator = next((each for each in ",;\t|" if each in line), None)
        cells = [cell.strip(" \t\n#") for cell in line.split(separator)]
        found = [(_NAME.fullmatch(cell), place) for place, cell in enumerate(cells)]
        places = {f"{name[1].lower()}_{name[2]}": place for name, place in found if name}
        if "analog_1" in places and "digital_1" in places:
            return number, separator, places
    return None


def _read_table(path: Path) -> tuple[list[str], NDArray[np.uint16], list[str]]:
    chunks = _chunks(path)
    lines = next(chunks)
    title = _find_title(lines)
    assert title is not None
    skipped, separator, places = title
    lines, number, parts, warnings = lines[skipped + 1 :], skipped + 2, [], []
    tops = np.array([COUNTS - 1 if name.startswith("analog") else 1 for name in places])
    emptied, warned = None, False  # the first row of empty cells
    while True:
        last = lines[-1] if lines else "\n"
        filled = len([cell for cell in last.split(separator) if cell.strip()])
        if not last.endswith("\n") and 0 < filled < len(places):
            warnings.append("the file ends in an incomplete row, which was left out")
            lines.pop()
        parts.append(_numbers(path, lines, number, separator, list(places.values()), tops))
        for at, line in enumerate(lines, number):
            if not line.strip(_EMPTY):
                emptied = emptied or (at if line.strip(" \n") else None)
            elif emptied and not warned:
                warned = True
                warnings.append(
                    f"rows of empty cells, from line {emptied}, were passed over; "
                    "if they once held samples, later times are too early"
                )
        number, following = number + len(lines), next(chunks, None)
        if following is None:
            return list(places), np.concatenate(parts), warnings
        lines = following


def _numbers(
    path: Path,
    lines: list[str],
    first_number: int,
    separator: str | None,
    columns: list[int],
    tops: NDArray[np.int64],
) -> NDArray[np.uint16]:
    def parsed(some: list[str]) -> NDArray[np.uint16]:
        rows = [line for line in some if line.strip(_EMPTY) and not _COMMENT.match(line)]
        if separator != ",":
            rows = [row.replace(",", ".") for row in rows]
        if not rows:
            return np.empty((0, len(columns)), np.uint16)
        table = np.loadtxt(rows, delimiter=separator, usecols=columns, ndmin=2, comments=None)
        if not ((table >= 0) & (table <= tops) & (table == np.floor(table))).all():
            raise ValueError
        return table.astype(np.uint16)

    try:
        return parsed(lines)
    except ValueError:
        low, high = 0, len(lines)
        while high - low > 1:  # the first bad line lies in lines[low:high]
            middle = (low + high) // 2
            try:
                parsed(lines[low:middle])
                low = middle
            except ValueError:
                high = middle
        raise FormatError(
            f"{path}, line {first_number + low}: {lines[low].strip()[:60]!r} is not a row of "
            f"counts from 0 to {COUNTS - 1} and levels of 0 or 1"
        ) from None
