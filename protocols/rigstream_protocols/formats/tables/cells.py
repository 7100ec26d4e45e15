"""The cells of text tables, as people and spreadsheets write them."""

import csv
import re
from functools import lru_cache
from pathlib import Path

from rigstream_protocols.textfiles import encoding_of

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
BLANKS = " \t\xa0\u202f\u200b\ufeff"
NO_VALUE = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "–", "—")  # noqa: RUF001
SPACES = " "  # as a separator: any run of them
LARGEST = 4e12  # as seconds, its microseconds still fit 64 bits
_NUMBER = re.compile(r"[+-]?(\d+(?:[.,]\d*)?|[.,]\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?\d{1,3}([,. \xa0\u202f])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")  # 1,200.5


def first_lines(path: Path) -> list[str]:
    """Read the start of what may be a table or a log, to recognise it by."""
    if not path.is_file() or path.suffix.lower() not in TABLE_SUFFIXES:
        return []
    with path.open("rb") as file:
        return list(_lines_of(file.read(2**16)))


@lru_cache(maxsize=8)  # each format asks in turn
def _lines_of(raw: bytes) -> list[str]:
    try:
        text = raw.decode(encoding_of(raw[:4]) or "utf-8")
    except UnicodeDecodeError as error:
        is_cut = error.start >= len(raw) - 3
        text = raw.decode(encoding_of(raw[:4]) or ("utf-8" if is_cut else "cp1252"), "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\n\x1a").split("\n")


def number_in(cell: str) -> float | None:
    """Read a cell's number, which has a decimal point or comma. Return None if it has none."""
    text = cell.strip(BLANKS + "'").replace("−", "-")
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
    return number if number is not None and abs(number) < LARGEST else None


def is_ambiguous(lines: list[str]) -> bool:
    """Say whether each line, such as 12,5, may have a decimal comma or two columns."""
    return all(re.fullmatch(r"\s*\d+,\d+\s*", line) for line in lines)


def separator_of(lines: list[str]) -> str:
    """Find the separator that most of the later lines have, since a title may hold anything."""
    later = [line for line in lines[len(lines) // 2 :] if line.strip(BLANKS)] or lines
    for separator in "\t;|":
        if sum(separator in line.strip(" ") for line in later) > len(later) / 2:
            is_padding = all("," in line and not line.strip().count("\t") for line in later)
            if separator != "\t" or not is_padding:
                return separator
    spaced = sum(bool(re.search(r"[^\s,\"] +[^\s,\"]", line)) for line in later)
    numeric = sum(all(number_in(cell) is not None for cell in line.split()) for line in later)
    return SPACES if min(spaced, numeric) > len(later) / 2 else ","


def split(line: str, separator: str) -> list[str]:
    """Split a line into its cells, without the blanks around them."""
    if separator == SPACES:
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip(BLANKS) for cell in cells]
