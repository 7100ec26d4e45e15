"""How the time to read a file grows with its columns, names and files. It should stay in step.

python benchmarks/wide_tables.py [COUNT]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import rigstream

ROWS = 30


def _table(
    folder: Path, titles: list[str], cell: Callable[[int, int], object], rows: int = ROWS
) -> Path:
    lines = [titles, *([cell(row, at) for at in range(len(titles))] for row in range(rows))]
    (path := folder / "table.csv").write_text("".join(",".join(map(str, e)) + "\n" for e in lines))
    return path


def _signal(row: int, at: int) -> int:
    return 2 + (row + at) % 7 if at else row


def equal_titles(folder: Path, count: int) -> Path:
    return _table(folder, ["time", *["a"] * count], _signal)


def distinct_titles(folder: Path, count: int) -> Path:
    return _table(folder, ["time", *(f"c{n}" for n in range(count))], _signal)


def equal_lines(folder: Path, count: int) -> Path:
    titles = ["time", "a", *["ttl"] * count]
    return _table(folder, titles, lambda row, at: _signal(row, at) if at < 2 else int(row > 9))


def equal_clocks(folder: Path, count: int) -> Path:
    return _table(folder, ["time", "a"] * (count // 2), lambda row, at: _signal(row, at % 2))


def distinct_clocks(folder: Path, count: int) -> Path:
    titles = ["time", "a"] * (count // 2)
    return _table(folder, titles, lambda row, at: _signal(row, 1) if at % 2 else row + at)


def clocks_first(folder: Path, count: int) -> Path:
    titles = [f"{kind}{n}" for kind in ("time", "c") for n in range(count // 2)]
    return _table(folder, titles, lambda row, at: _signal(row, at // (count // 2)))


def late_remarks(folder: Path, count: int) -> Path:
    """Columns that are blank for as far as a reader looks ahead."""
    titles = ["time", "a", *(f"r{n}" for n in range(count // 10))]
    return _table(
        folder, titles, lambda row, at: _signal(row, at) if at < 2 else "ok" * (row == 650), 700
    )


def long_cell(folder: Path, count: int) -> Path:
    remark = "1" * count * 5 + "x"
    return _table(folder, ["time", "a", "b"], lambda row, at: (row, 2, remark * (row == 1))[at])


def event_names(folder: Path, count: int) -> Path:
    """In two tables beside a signal."""
    _table(folder, ["time", "a"], _signal)
    for name in ("cues", "licks"):
        rows = "".join(f"{n % ROWS},event {n}\n" for n in range(5 * count))
        (folder / f"{name}.csv").write_text(f"time,event\n{rows}")
    return folder


def event_files(folder: Path, count: int) -> Path:
    _table(folder, ["time", "a"], _signal)
    for n in range(count // 4):
        (folder / f"cue{n}.csv").write_text("onset\n" + "".join(f"{at}\n" for at in range(20)))
    return folder


def channel_files(folder: Path, count: int) -> Path:
    for n in range(count // 4):
        rows = "".join(f"{row + n},{2 + row % 7}\n" for row in range(ROWS))
        (folder / f"c{n}.csv").write_text(f"time,value\n{rows}")
    return folder


SHAPES = (
    *(equal_titles, distinct_titles, equal_lines, equal_clocks, distinct_clocks, clocks_first),
    *(late_remarks, long_cell, event_names, event_files, channel_files),
)


def seconds(shape: Callable[[Path, int], Path], count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = shape(Path(folder), count)
        began = time.process_time()
        len(rigstream.read(path).events)
        return time.process_time() - began


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1600
    seconds(equal_titles, 2)  # the imports
    print(f"{'seconds for':16}{count // 4:>8}{count:>8}")
    for shape in SHAPES:
        small, large = seconds(shape, count // 4), seconds(shape, count)
        print(f"{shape.__name__:16}{small:8.2f}{large:8.2f}", flush=True)
