"""NWB files: every series of numbers over time, and their events. Only h5py is needed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats import hdf5
from rigstream_protocols.formats.model.recording import ReadOptions
from rigstream_protocols.formats.model.sampled import (
    FileContents,
    TimedColumns,
    TimedEvent,
    with_ends,
)
from rigstream_protocols.formats.model.timestamps import Sliceable, SteadyTimes
from rigstream_protocols.names import printable
from rigstream_protocols.wire.description import Channel

FORMAT = "NWB"
_KINDS = {
    "FiberPhotometryResponseSeries": "photometry",
    "RoiResponseSeries": "photometry",
    "ElectricalSeries": "extracellular",
}
_NOT_SIGNALS = ("SpikeEventSeries", "LabeledEvents", "TTLs", "IntervalSeries")


@dataclass(frozen=True)
class _OffsetSeries:
    """A series with an offset, which a channel's scale cannot express."""

    stored: hdf5.LazyDataset
    scales: NDArray[np.float64]
    offset: float

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: slice, /) -> NDArray[Any]:
        return np.asarray(self.stored[rows] * self.scales + self.offset)


def recognises(path: Path) -> bool:
    return hdf5.has_any(path, ".nwb", "session_start_time")


def load(path: Path, options: ReadOptions) -> FileContents:
    contents, taken = FileContents(FORMAT), set[str]()
    with hdf5.opened(path) as file:
        if "session_start_time" not in file:
            raise FormatError(f"{path} is HDF5, but not NWB: it has no session_start_time")
        contents.metadata["started"] = hdf5.text(file["session_start_time"][()])
        if "general/subject/subject_id" in file:
            contents.metadata["subject"] = hdf5.text(file["general/subject/subject_id"][()])
        for group in hdf5.groups(file):
            kind = hdf5.text(group.attrs.get("neurodata_type", ""))
            data, is_timed = group.get("data"), "timestamps" in group or "starting_time" in group
            if is_timed and kind not in _NOT_SIGNALS and hdf5.is_numbers(data) and data.ndim <= 2:
                _add_series(path, group, _KINDS.get(kind, "other"), contents, taken)
            else:
                contents.events += _events(group, kind)
    return contents


def _add_series(path: Path, group: Any, kind: str, contents: FileContents, taken: set[str]) -> None:
    """Add one series. `taken` has the names of the channels so far, and gains this one's."""
    data, name = group["data"], group.name.rpartition("/")[2]
    times: Sliceable
    if "timestamps" in group:
        count = min(len(data), len(group["timestamps"]))
        if count != max(len(data), len(group["timestamps"])):
            contents.warnings.append(f"'{name}' has more values than times, or fewer")
        times = hdf5.LazyDataset(path, f"{group.name}/timestamps", count, np.float64)
        # Positions and the like may be timed in ways that no signal is.
        if kind == "other" and not (np.diff(times[:]) > 0).all():
            contents.warnings.append(f"'{name}' is left out, as its times do not run forwards")
            return
    else:
        start = group["starting_time"]
        if not (rate := float(start.attrs["rate"])) > 0:
            contents.warnings.append(f"'{name}' is left out, as its rate is {rate:g}")
            return
        times = SteadyTimes(float(start[()]), rate, len(data))
    width = data.shape[1] if data.ndim == 2 else 1
    unit = hdf5.text(data.attrs.get("unit", ""))
    unit, factor = {"volts": "V", "n.a.": ""}.get(unit, unit), 1.0
    if kind == "extracellular" and unit == "V":
        unit, factor = "uV", 1e6
    scales = np.full(width, float(data.attrs.get("conversion", 1.0)) * factor)
    scales *= group["channel_conversion"][:] if "channel_conversion" in group else 1.0
    stored = hdf5.LazyDataset(path, f"{group.name}/data", len(times))
    column: Sliceable = stored
    if offset := float(data.attrs.get("offset", 0.0)):
        column, scales = _OffsetSeries(stored, scales, offset * factor), np.ones(width)
    names = _column_names(group, name, width)
    names = [f"{name}_{each}" for each in names] if taken & set(names) else names
    taken.update(names)
    channels = [Channel(n, unit, float(scale)) for n, scale in zip(names, scales, strict=True)]
    contents.signals.append(TimedColumns(name, times, channels, [column], kind))


def _column_names(group: Any, series: str, width: int) -> list[str]:
    """Name a series' columns as our export lists them, by place and wavelength, or by number."""
    about = hdf5.text(group.attrs.get("description", ""))
    if about.startswith("Columns: ") and len(listed := about[9:].split(", ")) == width:
        return listed
    if (region := group.get("fiber_photometry_table_region")) is not None:
        table, rows = group.file[region.attrs["table"]], region[:]
        if "location" in table and "excitation_wavelength_in_nm" in table:
            places = table["location"][:][rows]
            colours = table["excitation_wavelength_in_nm"][:][rows]
            names = [f"{hdf5.text(a)}_{b:.0f}" for a, b in zip(places, colours, strict=True)]
            if len(set(names)) == len(names) == width and np.isfinite(colours).all():
                return names
    return [series] if width == 1 else [f"{series}_ch{number + 1}" for number in range(width)]


def _events(group: Any, kind: str) -> Iterator[TimedEvent]:
    name = printable(group.name.rpartition("/")[2])
    if kind.endswith("EventsTable") and "timestamp" in group:
        times = group["timestamp"][:]
        lengths = group["duration"][:] if "duration" in group else np.full(len(times), math.nan)
        columns = (n for n in group if getattr(group[n], "shape", None) == times.shape)
        extra = [n for n in columns if n not in ("id", "timestamp", "duration")]
        values = [_value(v) for v in group[extra[0]][:]] if len(extra) == 1 else [None] * len(times)
        yield from _pulses(name, times, times + lengths, values)
    elif kind == "TimeIntervals" and name != "invalid_times":
        times = group["start_time"][:]
        yield from _pulses(name, times, group["stop_time"][:], [None] * len(times))
    elif kind == "Events":
        yield from (TimedEvent(at, name) for at in group["timestamps"][:].tolist() if at == at)
    elif kind in ("LabeledEvents", "TTLs"):
        labels = [printable(hdf5.text(each)) for each in group["data"].attrs.get("labels", ())]
        times, codes = group["timestamps"][:].tolist(), group["data"][:].tolist()
        for at, code in zip(times, codes, strict=False):
            yield (
                TimedEvent(at, labels[code])
                if code < len(labels)
                else TimedEvent(at, name, None, code)
            )
    elif kind == "AnnotatedEventsTable":
        each_row = np.split(group["event_times"][:], group["event_times_index"][:])
        for label, times in zip(group["label"][:], each_row, strict=False):
            yield from (
                TimedEvent(at, printable(hdf5.text(label))) for at in times.tolist() if at == at
            )


def _value(cell: Any) -> Any:
    if isinstance(cell, np.number | np.bool_):
        return cell.item() if np.isfinite(cell) else None
    return hdf5.text(cell) or None


def _pulses(name: str, starts: Any, ends: Any, values: list[Any]) -> list[TimedEvent]:
    return with_ends(
        (TimedEvent(start, name, None, value), end if start <= end < math.inf else None)
        for start, end, value in zip(starts.tolist(), ends.tolist(), values, strict=True)
        if math.isfinite(start)
    )
