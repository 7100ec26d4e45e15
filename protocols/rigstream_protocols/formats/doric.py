"""Doric's HDF5 files, in the old layout (Traces) and the new (DataAcquisition)."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats import hdf5
from rigstream_protocols.formats.model.recording import ReadOptions
from rigstream_protocols.formats.model.sampled import FileContents, TimedColumns
from rigstream_protocols.wire.description import Channel

FORMAT = "Doric"
_CREATED = "%a %b %d %H:%M:%S %Y"
_DIGITAL = re.compile(r"/(DigitalIO|DI--O-\d+|DIO\d+)(/|$)")


def recognises(path: Path) -> bool:
    return hdf5.has_any(path, ".doric", "Traces", "DataAcquisition")


def load(path: Path, options: ReadOptions) -> FileContents:
    contents = FileContents(FORMAT)
    with hdf5.opened(path) as file:
        found = [(clock.name, len(clock), each.name, len(each)) for clock, each in _channels(file)]
        with contextlib.suppress(ValueError):
            created = datetime.strptime(hdf5.text(file.attrs.get("Created")), _CREATED)
            contents.metadata["started"] = created.isoformat()
    if not found:
        raise FormatError(f"{path} has no signal with a 'Time' beside it, as Doric's files have")
    names = _short_names([place for _, _, place, _ in found])
    for (clock, stamps, place, values), name in zip(found, names, strict=True):
        if stamps != values:
            contents.warnings.append(f"'{name}' has {values} values and {stamps} times")
        times = hdf5.LazyDataset(path, clock, min(stamps, values), np.float64, flat=True)
        column = hdf5.LazyDataset(path, place, len(times), flat=True)
        if _DIGITAL.search(place):
            contents.add_line(name, times, column)
        else:
            stream = clock.split("/")[-2] if clock.endswith("/Time") else "photometry"
            contents.signals.append(TimedColumns(stream, times, [Channel(name)], [column]))
    return contents


def _channels(file: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each channel's times and values."""
    for group in hdf5.groups(file):
        if group.name.startswith("/Configurations"):
            continue
        if "Time(s)" in group and hasattr(group["Time(s)"], "keys"):
            clocks = list(group["Time(s)"].values())
            members = [each.get(name) for name, each in group.items() if hasattr(each, "keys")]
        else:
            clocks = [group["Time"]] if "Time" in group else []
            members = [each for name, each in group.items() if name != "Time"]
        for clock in filter(_is_column, clocks[:1]):
            yield from ((clock, member) for member in filter(_is_column, members))


def _is_column(item: Any) -> bool:
    return hdf5.is_numbers(item) and item.shape[1:] in ((), (1,))


def _short_names(places: list[str]) -> list[str]:
    """Name each dataset by as much of the end of its path as tells it from the others."""
    paths = [list(dict.fromkeys(place.removesuffix("/Values").split("/"))) for place in places]
    lengths = [1] * len(paths)
    while True:
        names = ["/".join(path[-length:]) for path, length in zip(paths, lengths, strict=True)]
        counts = Counter(names)
        shared = [
            n for n, name in enumerate(names) if counts[name] > 1 and lengths[n] < len(paths[n])
        ]
        if not shared:
            return names
        for index in shared:
            lengths[index] += 1
