"""CSV tables that a spreadsheet opens as they were meant."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from rigstream_protocols.formats.disk import replace_file


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a small table, replacing any file of that name in one step."""
    replace_file(path, table_bytes(header, rows))


def table_bytes(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Encode a table, with None and NaN as empty cells."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode("utf-8-sig", "replace")  # Excel needs the mark


def write_columns(path: Path, blocks: Sequence[Mapping[str, object]]) -> None:
    """Write a long table. In a block, each column is an array, or one value for all its rows."""
    import polars as pl  # slow to import

    def column(title: str, value: object) -> pl.Expr:
        if isinstance(value, list):
            value = pl.Series([_cell(each) for each in value], strict=False)
        elif isinstance(value, np.ndarray):
            value = pl.Series(value, nan_to_null=True)
        return pl.lit(_cell(value)).alias(str(_cell(title)))

    frames = [pl.select(column(*item) for item in block.items()) for block in blocks]
    pl.concat(frames, how="diagonal_relaxed").write_csv(
        path, include_bom=True, line_terminator="\r\n"
    )


def _cell(value: object) -> object:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    is_formula = isinstance(value, str) and re.match(r"\s*[=@]|\s*[+-](?![\d.]+$)", value)
    return f"'{value}" if is_formula else value
