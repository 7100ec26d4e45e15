"""Long tables of numbers, read fast and a piece at a time, however they were saved."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.tables import cells
from rigstream_protocols.formats.tables.cells import NO_VALUE, SPACES, number_in
from rigstream_protocols.textfiles import encoding_of

CHUNK_BYTES, TITLE_LINES = 2**22, 100
SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}
_SPELLED = {"sec": "s", "secs": "s", "seconds": "s", "msec": "ms", "milliseconds": "ms"}
_SPELLED |= {"µs": "us", "μs": "us", "microseconds": "us", "minutes": "min"}
_TIME = re.compile(r"(?<![a-z])time|timestamps?|^(t|ts|secs?|seconds|milliseconds)$|^t[ _(\[]")
_SWITCHES = {"true": 1.0, "false": 0.0}
_WHOLE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def is_time(title: str) -> bool:
    """Say whether a column's title means that it holds times."""
    return bool(_TIME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower()))


def is_text(cell: str) -> bool:
    """Say whether a cell cannot stand in a column of numbers."""
    try:
        float(cell)
    except ValueError:
        return cell.lower() not in (*NO_VALUE, *_SWITCHES) and number_in(cell) is None
    return False


def time_unit(title: str) -> str | None:
    """Find the unit in a title such as "Time(ms)", "time_s" or "msTimestamp"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())
    return next((u for word in words if (u := _SPELLED.get(word, word)) in SECONDS_IN), None)


@dataclass(frozen=True)
class TableLayout:
    """How a table is written, as its first lines show."""

    path: Path
    separator: str
    titles: list[str]  # empty if it has none
    skipped: int  # lines before the first row
    sample: list[list[str]]  # the first rows

    @property
    def width(self) -> int:
        return len(self.titles) or len(self.sample[0])

    def head(self, column: int) -> list[str]:
        """Return a column's cells in the first rows."""
        return [row[column] if column < len(row) else "" for row in self.sample]

    def is_numeric(self, column: int) -> bool:
        filled = [cell for cell in self.head(column) if cell.lower() not in NO_VALUE]
        known = sum(number_in(cell) is not None or cell.lower() in _SWITCHES for cell in filled)
        return known >= len(filled) / 2


class NumberTable(NamedTuple):
    """The columns that were read, by their places."""

    numbers: dict[int, NDArray[np.float64]]  # NaN where blank
    texts: dict[int, list[tuple[int, str]]]  # the rows that are not blank
    warnings: list[str]


class NotANumber(FormatError):
    """A column of numbers has a cell that is none."""

    column = -1  # in which it was found


def layout_of(path: Path) -> TableLayout | None:
    """Work out a file's layout, or return None unless it is a table with rows of numbers."""
    return _layout_of(path, tuple(cells.first_lines(path)[:600]))


@lru_cache(maxsize=4)  # each format asks in turn
def _layout_of(path: Path, beginning: tuple[str, ...]) -> TableLayout | None:
    lines = list(beginning)
    separator = cells.separator_of(lines)
    rows = [cells.split(line, separator) for line in lines]
    counts = [sum(number_in(cell) is not None for cell in row) for row in rows]
    # A title row has text where the rows that follow have numbers. What is above it is ignored.
    titled = [at for at in range(min(len(rows), TITLE_LINES)) if _is_title_row(rows, at)]
    timed = [at for at in titled if any(map(is_time, rows[at]))]
    if titled:
        at = next((each for each in timed if _titles(rows[each]) == _titles(rows[timed[-1]])), None)
        at = titled[-1] if at is None else at
        first = next(n for n in range(at + 1, len(rows)) if counts[n])
        titles = _titles(rows[at])
        for row in rows[at + 1 : first]:  # a row of units
            for place, (title, cell) in enumerate(zip(titles, row, strict=False)):
                if is_time(title) and not time_unit(title) and time_unit(cell):
                    titles[place] = f"{title} ({time_unit(cell)})"
    elif any(counts):
        first, titles = next(n for n, count in enumerate(counts) if count), []
    else:
        return None
    sample = [row for row, count in zip(rows[first:], counts[first:], strict=True) if count]
    return TableLayout(path, separator, titles, first, sample[:-1] if len(sample) > 30 else sample)


def _decimals(cell: str) -> int:
    return len(re.sub(r"^[^.,]*[.,]?", "", cell))


def _titles(row: list[str]) -> list[str]:
    return [cell.lstrip("#").strip(cells.BLANKS + "\"'") for cell in row]


def _is_title_row(rows: list[list[str]], at: int) -> bool:
    title = rows[at]
    following = (row for row in rows[at + 1 : at + 8] if any(number_in(c) is not None for c in row))
    below = next(following, [])
    pairs = [(a, b) for a, b in zip(title, below, strict=False) if number_in(b) is not None]
    worded = [a for a, _ in pairs if a.lower() not in NO_VALUE and number_in(a) is None]
    wide_enough = len(title) >= len([cell for cell in below if cell])
    is_row = any(number_in(a) is not None for a, _ in pairs) and not any(map(is_time, worded))
    return bool(worded) and wide_enough and not is_row


def read_table(
    layout: TableLayout, numeric: Sequence[int], textual: Sequence[int] = ()
) -> NumberTable:
    """Read some columns as numbers and others as text. Rows without any number are left out."""
    reader = _ChunkParser(layout, list(numeric), list(textual))
    columns = [np.empty(0) for _ in numeric]
    count, size, line, seen = 0, layout.path.stat().st_size, layout.skipped + 1, 0
    for chunk in _chunks(layout):
        part, lines = reader.parse(chunk, line, count)
        line, seen, filled = line + lines, seen + len(chunk), count + len(part[0])
        for at, values in enumerate(part):
            if filled > len(columns[at]):  # room that is never filled takes no memory
                grown = np.empty(int(filled * max(1.2 * size / seen, 1.5)))
                grown[:count] = columns[at][:count]
                columns[at] = grown
            columns[at][count:filled] = values
        count = filled
    numbers = {place: column[:count] for place, column in zip(numeric, columns, strict=True)}
    return NumberTable(numbers, reader.texts, reader.warnings)


def _chunks(layout: TableLayout) -> Iterator[bytes]:
    """Yield whole lines from the first row on, as UTF-8 or a single-byte encoding."""
    with layout.path.open("rb") as file:
        beginning = file.read(2**16)
        file.seek(0)
        encoding = encoding_of(beginning[:4])
        if encoding in (None, "utf-8-sig") and not re.search(rb"\r[^\n]", beginning):
            file.seek(len(codecs.BOM_UTF8) if encoding else 0)
            for _ in range(layout.skipped):
                file.readline()
            while chunk := file.read(CHUNK_BYTES):
                yield chunk + file.readline(CHUNK_BYTES)
            return
        with io.TextIOWrapper(file, encoding or "utf-8", "replace") as text:
            for _ in range(layout.skipped):
                text.readline()
            while some := text.read(CHUNK_BYTES):
                yield (some + text.readline(CHUNK_BYTES)).encode()


class _ChunkParser:
    """Parses whole lines with polars and, where that fails, cell by cell."""

    def __init__(self, layout: TableLayout, numeric: list[int], textual: list[int]) -> None:
        self._layout, self._numeric = layout, numeric
        self.texts: dict[int, list[tuple[int, str]]] = {place: [] for place in textual}
        self.warnings: list[str] = []
        heads = [cell for place in numeric for cell in layout.head(place)]
        self._commas = any("," in cell and "." not in cell for cell in heads)
        self._points = any(re.fullmatch(r"[+-]?\d*\.\d+", cell) for cell in heads)

    def parse(self, chunk: bytes, line: int, row: int) -> tuple[list[NDArray[np.float64]], int]:
        """Return a chunk's columns, and how many lines it had."""
        if not chunk.endswith(b"\n"):
            chunk = self._with_whole_last_row(chunk)
        if (fast := self._parse_with_polars(chunk, row)) is not None:
            return fast
        return self._parse_by_cell(chunk, line, row), chunk.count(b"\n")

    def _with_whole_last_row(self, chunk: bytes) -> bytes:
        whole, _, last = chunk.rstrip(b"\x1a\0").rpartition(b"\n")
        found = cells.split(last.decode(errors="replace"), self._layout.separator)
        while found and not found[-1]:
            found.pop()
        usual = min(max(n for n, cell in enumerate(r, 1) if cell) for r in self._layout.sample)
        is_short = 0 < len(found) < usual or (len(found) == usual and self._is_cut(last, found))
        if is_short and any(number_in(cell) is not None for cell in found):
            self.warnings.append("the file ends in an incomplete row, which was left out")
            return whole + b"\n"
        return chunk.rstrip(b"\x1a\0") + b"\n"

    def _is_cut(self, line: bytes, found: list[str]) -> bool:
        """Say whether the last number was cut, so that it has fewer decimals than those above."""
        above = [cell for cell in self._layout.head(len(found) - 1)[:-1] if number_in(cell)]
        fewest = min(map(_decimals, above)) if len(above) >= 10 else 0
        is_open = line.endswith(found[-1].encode()) and found[-1].lower() not in NO_VALUE
        return is_open and _decimals(found[-1]) < fewest

    def _parse_with_polars(
        self, chunk: bytes, row: int
    ) -> tuple[list[NDArray[np.float64]], int] | None:
        """Parse a chunk, or return None unless every cell is plainly a number or blank."""
        import polars as pl  # slow to import, and most commands read no table

        layout = self._layout
        if self._commas and self._points:
            return None
        if layout.separator == SPACES:
            chunk = re.sub(rb"(?m)^ +", b"", re.sub(rb"  +", b" ", chunk))
        # Rows may end in a separator that the title lacks. Any longer row fails here.
        width, numeric = max(layout.width, *map(len, layout.sample)), set(self._numeric)
        kinds = [pl.Float64 if at in numeric else pl.String for at in range(width)]
        empty_row = layout.separator.encode() * (width - 1) + b"\n"  # polars counts its cells
        try:
            frame = pl.read_csv(
                empty_row + chunk,
                has_header=False,
                separator=layout.separator,
                schema={str(at): kind for at, kind in enumerate(kinds)},
                decimal_comma=self._commas,
                # Quotes and other encodings each cost a quarter of the time.
                quote_char='"' if b'"' in chunk else None,
                encoding="utf8" if chunk.isascii() else "utf8-lossy",
            )[1:]
        except pl.exceptions.PolarsError:
            return None
        series = frame.get_columns()
        if any(each.null_count() < len(frame) for each in series[layout.width :]):
            return None
        columns = [series[at].to_numpy() for at in self._numeric]
        if any(np.isinf(column).any() for column in columns):
            return None
        kept = np.ones(len(frame), bool)
        if np.isnan(columns[0]).any():
            kept[:] = ~np.isnan(columns).all(axis=0)
            columns = [column[kept] for column in columns]
        for place, found in self.texts.items():
            texts = series[place].filter(kept).to_list()
            found += [(row + at, text.strip()) for at, text in enumerate(texts) if text]
        return columns, len(frame)

    def _parse_by_cell(self, chunk: bytes, first_line: int, row: int) -> list[NDArray[np.float64]]:
        layout, rows = self._layout, list[list[float]]()
        try:
            lines = chunk.decode().split("\n")
        except UnicodeDecodeError:
            lines = chunk.decode("cp1252", "replace").split("\n")
        for number, line in enumerate(lines, first_line):
            found = cells.split(line.rstrip("\r"), layout.separator)
            wanted = [found[at] if at < len(found) else "" for at in self._numeric]
            values = [self._value(cell) for cell in wanted]
            if not any(found) or line.lstrip().startswith("# "):
                continue
            if all(value is None or value != value for value in values) or (
                values[0] is None and not any(map(str.isdigit, wanted[0]))
            ):
                if None in values and _titles(found) != layout.titles:
                    self.warnings += [f"line {number} is no row of numbers, and was passed over"]
                    del self.warnings[10:]
                continue
            if None in values:
                raise self._refusal(number, found, self._numeric[values.index(None)])
            if any(found[layout.width :]):
                raise FormatError(
                    f"{layout.path}, line {number}: it has more cells than the others; "
                    "is a decimal comma unquoted?"
                )
            for place, texts in self.texts.items():
                texts += [(row + len(rows), found[place])] if any(found[place : place + 1]) else []
            rows.append([value for value in values if value is not None])
        return list(np.array(rows).reshape(-1, len(self._numeric)).T)

    def _value(self, cell: str) -> float | None:
        try:
            return number if abs(number := float(cell)) < np.inf else np.nan
        except ValueError:
            if cell.lower() in NO_VALUE:
                return np.nan
        if self._points and _WHOLE_THOUSANDS.fullmatch(cell):
            return float(cell.replace(",", ""))
        return _SWITCHES.get(cell.lower(), number_in(cell))

    def _refusal(self, line: int, row: list[str], column: int) -> NotANumber:
        error = NotANumber(
            f"{self._layout.path}, line {line}: {row[column][:40]!r} is not a number; "
            "correct it, or leave the cell empty"
        )
        error.column = column
        return error
