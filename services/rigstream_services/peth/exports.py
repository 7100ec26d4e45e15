"""A peri-event result as files: JSON, tables and a figure."""

import contextlib
import glob
import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import partial
from itertools import count, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rigstream_protocols.formats.disk import replace_file, safe_name
from rigstream_protocols.formats.tables.writing import write_table
from rigstream_protocols.names import unused
from rigstream_protocols.wire.results import AverageResult, HistogramResult, PethResult, VerdictRow
from rigstream_services.offline.files import Written, check_destination, write_each
from rigstream_services.peth import track
from rigstream_services.peth.figure import draw
from rigstream_services.peth.settings import PethSettings


class Files(NamedTuple):
    """The files to which a result is written. Each may be None."""

    out: Path | None
    csv: Path | None
    figure: Path | None

    @classmethod
    def of(cls, settings: PethSettings) -> "Files":
        return cls(settings.out, settings.csv, settings.figure)

    @property
    def verdicts(self) -> Path | None:
        return self.csv and self.csv.with_suffix(".verdicts.csv")

    @property
    def paths(self) -> list[Path]:
        return [path for path in (*self, self.verdicts) if path is not None]

    def tagged(self, label: str) -> "Files":
        """Put `label` in their names, and a number too if they would replace a file."""
        tags = (f".{safe_name(label)}" + (f"_{n}" if n > 1 else "") for n in count(1))
        named = (
            Files(*(path and path.with_stem(path.stem + tag) for path in self)) for tag in tags
        )
        # Path.exists raises where a folder is unreachable, which is for the writing to report.
        return next(files for files in named if not any(map(os.path.exists, files.paths)))

    def check(self, *inputs: Path | None) -> None:
        """Raise if a file cannot be written, or would replace one of the inputs."""
        for path in self.paths:
            check_destination(path, *inputs)

    def set_aside(self) -> list[Path]:
        """Move an earlier session's files and its positions' into folders, and return those."""
        if not (found := [path for path in self.paths if path.is_file()]):
            return []
        written = datetime.fromtimestamp(max(path.stat().st_mtime for path in found))
        folders = [path.parent / f"{found[0].stem}.{written:%Y-%m-%d_%H%M%S}" for path in found]
        for path, folder in zip(found, folders, strict=True):
            folder.mkdir(exist_ok=True)
            for each in [path, *path.parent.glob(f"{glob.escape(path.stem)}.*{path.suffix}")]:
                with contextlib.suppress(FileNotFoundError):  # two names may cover one file
                    each.rename(folder / unused(each.name, [p.name for p in folder.iterdir()]))
        return list(dict.fromkeys(folders))

    def write(self, result: PethResult) -> Written:
        """Write every file that can be written. The figure takes longest, so it is last."""
        rows = _histograms(result) if result["kind"] == "histogram" else _averages(result)
        verdicts = self.verdicts if result["kind"] == "histogram" else None
        writers: dict[Path | None, Callable[[Path], None]] = {
            self.out: partial(_write_json, result),
            self.csv: partial(_write_rows, rows),
            verdicts: partial(_write_rows, _verdicts(result)),
            self.figure: partial(draw, result),
        }
        return write_each({path: write for path, write in writers.items() if path is not None})


def _write_json(result: PethResult, path: Path) -> None:
    text = json.dumps(_plain(result), allow_nan=False, ensure_ascii=False)
    replace_file(path, text.encode() + b"\n")


def _write_rows(rows: Iterator[Sequence[Any]], path: Path) -> None:
    write_table(path, next(rows), rows)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _rows(fixed: Sequence[object], *columns: Any) -> Iterator[Sequence[Any]]:
    return zip(*map(repeat, fixed), *(column.tolist() for column in columns), strict=False)


def _histograms(result: HistogramResult) -> Iterator[Sequence[Any]]:
    yield "event", "group", "channel", "trials", "lag", "count", "spikes_per_second"
    for plot in result["plots"]:
        own = zip(
            ["all", *plot["channels"]],
            [plot["counts"], *plot.get("channel_counts", ())],
            [plot["mean"], *plot.get("channel_means", ())],
            strict=False,
        )
        for channel, counts, rates in own:
            fixed = plot["event"], plot["name"], channel, plot["trials"]
            yield from _rows(fixed, result["lags"], counts, rates)


def _averages(result: AverageResult) -> Iterator[Sequence[Any]]:
    yield "event", "name", "unit", "trials", "lag", "mean", "sem", "recent_mean"
    for plot in result["plots"]:
        fixed = plot["event"], plot["name"], plot["unit"], plot["trials"]
        yield from _rows(fixed, result["lags"], plot["mean"], plot["sem"], plot["recent_mean"])


def _verdicts(result: PethResult) -> Iterator[Sequence[Any]]:
    rest = [key for key in VerdictRow.__annotations__ if key not in ("event", "name")]
    yield "position", "start", "stop", "event", "group", *rest
    for each in [*result.get("track", []), track.position(result.get("label", "current"), result)]:
        for row in each["groups"]:
            yield each["label"], *each["span"], row["event"], row["name"], *map(row.get, rest)
