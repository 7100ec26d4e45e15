"""Measure speed and memory beside the peers, and write the table in docs/performance.md."""

import argparse
import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from speed import table

PAGE = Path(__file__).parents[1] / "docs/performance.md"


def rows_of(name):
    rows = []
    for row in importlib.import_module(f"speed.{name}").rows():
        print(table.line(name, row), flush=True)
        rows.append(row)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(table.TITLES)}")
    parser.add_argument("--print-only", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    if unknown := set(options.names) - set(table.TITLES):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    for name in options.names or table.TITLES:
        # A process each, so that none inherits another's imports, threads or memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows = pool.submit(rows_of, name).result()
        if not options.print_only:
            page = PAGE.read_text(encoding="utf-8")
            PAGE.write_text(table.updated(page, name, rows), encoding="utf-8")


if __name__ == "__main__":
    main()
