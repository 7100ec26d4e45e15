"""A stream's samples as NWB series: electrodes, fibers or plain signals, a piece at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import ndx_fiber_photometry as photometry
import ndx_ophys_devices as optics
import numpy as np
import pynwb
from hdmf.data_utils import AbstractDataChunkIterator, DataChunk
from numpy.typing import NDArray

from rigstream_protocols.formats.exporting import ExportProgress
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.nwb.metadata import ChannelMetadata, NwbMetadata

CHUNK_BYTES, CHUNK_COLUMNS = 2**21, 64
_VOLTS = {"uV": 1e-6, "µV": 1e-6, "mV": 1e-3, "V": 1.0}


class _ChunkIterator(AbstractDataChunkIterator):  # type: ignore[misc]
    """Arrays that follow one another down a dataset."""

    def __init__(self, pieces: Iterator[NDArray[Any]], shape: tuple[int, ...], dtype: Any) -> None:
        self._pieces, self._shape, self._dtype, self._row = pieces, shape, np.dtype(dtype), 0

    def __iter__(self) -> "_ChunkIterator":
        return self

    def __len__(self) -> int:
        return self._shape[0]

    def __next__(self) -> Any:
        piece, first = next(self._pieces), self._row
        self._row += len(piece)
        return DataChunk(piece, (slice(first, self._row), *(slice(0, n) for n in self._shape[1:])))

    def recommended_chunk_shape(self) -> tuple[int, ...]:
        columns = tuple(min(n, CHUNK_COLUMNS) for n in self._shape[1:])
        rows = CHUNK_BYTES // (self._dtype.itemsize * math.prod(self._shape[1:]))
        return max(1, min(rows, self._shape[0])), *columns

    def recommended_data_shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def dtype(self) -> Any:
        return self._dtype

    @property
    def maxshape(self) -> tuple[int, ...]:
        return self._shape


class SeriesWriter:
    """Adds streams to an NWB file, with the devices and tables that they refer to."""

    def __init__(
        self,
        file: Any,
        details: NwbMetadata,
        progress: ExportProgress,
        name_for: Callable[[str], str],
    ) -> None:
        self._file, self._details, self._progress = file, details, progress
        self._name_for = name_for
        self._fibers = photometry.FiberPhotometryTable(
            name="fiber_photometry_table", description="One row for each recorded signal."
        )
        self._responses: list[Any] = []  # they can be added only after their table
        self._devices: dict[tuple[Any, object], Any] = {}

    def add(self, stream: Stream) -> None:
        """Add a stream as one series for each unit and scale. Electrodes may differ in scale."""
        info, groups = stream.info, defaultdict[tuple[bool, str, float], list[int]](list)
        for column, channel in enumerate(info.channels):
            is_main = not (channel.auxiliary or info.parent)
            is_probe = info.kind == "extracellular" or info.name.endswith(".lf")
            is_wire = is_main and is_probe and channel.unit in _VOLTS
            key = (True, "", math.inf) if is_wire else (is_main, channel.unit, channel.scale)
            groups[key].append(column)
        for (is_main, unit, scale), columns in groups.items():
            names = [stream.channels[column] for column in columns]
            first = columns[0] == info.main_columns[0]
            fields = self._timing(stream) | {
                "name": self._name_for(stream.name if first else f"{stream.name}_{names[0]}"),
                "description": f"Columns: {', '.join(names)}",
                "data": self._samples(stream, columns),
            }
            if scale == math.inf:
                self._file.add_acquisition(self._electrical(stream, columns, fields))
                continue
            fields |= {"unit": "volts" if unit == "V" else unit or "n.a.", "conversion": scale}
            if is_main and info.kind == "photometry":
                self._responses.append(self._fiber_series(stream, names, fields))
            elif info.parent:
                self._derived().add(pynwb.TimeSeries(**fields))
            else:
                self._file.add_acquisition(pynwb.TimeSeries(**fields))

    def finish(self) -> None:
        """Add the photometry series, after the table that describes them."""
        if indicators := [
            part for part in self._devices.values() if type(part) is optics.Indicator
        ]:
            self._file.add_lab_meta_data(
                photometry.FiberPhotometry(
                    name="fiber_photometry",
                    fiber_photometry_table=self._fibers,
                    fiber_photometry_indicators=photometry.FiberPhotometryIndicators(
                        indicators=indicators
                    ),
                )
            )
        for series in self._responses:
            self._file.add_acquisition(series)

    def _samples(self, stream: Stream, columns: list[int]) -> Any:
        def pieces() -> Iterator[NDArray[Any]]:
            rows = max(1, CHUNK_BYTES // (stream.info.sample_type.itemsize * len(columns)))
            rows = rows if len(columns) * 8 >= len(stream.channels) else 4096
            for block in stream.blocks(stream.info.start, stream.stop, rows):
                yield block.data[:, columns]
                self._progress.add(len(block.data) * len(columns))

        return _compressed(pieces(), (_stored(stream), len(columns)), stream.info.sample_type)

    def _timing(self, stream: Stream) -> dict[str, Any]:
        """Time a series by its rate or, if it has gaps or an uneven clock, row by row."""
        first, last = stream.segments[0].start, stream.segments[-1].stop
        samples = np.linspace(first, last, 1024)
        seconds = stream.timeline.seconds(samples)
        rate = (last - first) / (seconds[-1] - seconds[0]) if stream.timeline.knots else stream.rate
        is_straight = np.abs(seconds - seconds[0] - (samples - first) / rate).max() < 1e-6
        if is_straight and len(stream.segments) == 1:
            return {"rate": float(rate), "starting_time": float(seconds[0])}
        times = (
            stream.timeline.seconds(np.arange(at, min(at + 2**18, segment.stop)))
            for segment in stream.segments
            for at in range(segment.start, segment.stop, 2**18)
        )
        return {"timestamps": _compressed(times, (_stored(stream),), np.float64)}

    def _electrical(self, stream: Stream, columns: list[int], fields: dict[str, Any]) -> Any:
        file, location = self._file, self._details.location
        about = f"What recorded '{stream.name}'."
        device = file.create_device(name=self._name_for(f"{stream.name}_device"), description=about)
        group = file.create_electrode_group(fields["name"], about, location, device)
        if (first := len(file.electrodes or ())) == 0:
            file.add_electrode_column("channel_name", "As the source called it.")
        channels = [stream.info.channels[column] for column in columns]
        for channel in channels:
            site = self._site(stream, channel.name)
            own = site.location if "location" in site.model_fields_set else location
            file.add_electrode(group=group, location=own, channel_name=channel.name)
        region = file.create_electrode_table_region([*range(first, first + len(columns))], about)
        volts = np.array([channel.scale * _VOLTS[channel.unit] for channel in channels])
        each = {} if (volts == volts[0]).all() else {"channel_conversion": volts / volts[0]}
        return pynwb.ecephys.ElectricalSeries(
            electrodes=region, conversion=float(volts[0]), **each, **fields
        )

    def _fiber_series(self, stream: Stream, names: list[str], fields: dict[str, Any]) -> Any:
        first = len(self._fibers)
        for name in names:
            site, own = self._site(stream, name), f"{stream.name}_{name}"
            insertion = optics.FiberInsertion(name="fiber_insertion")
            self._fibers.add_row(
                location=site.location,
                excitation_wavelength_in_nm=site.excitation_nm,
                emission_wavelength_in_nm=site.emission_nm,
                indicator=self._device(
                    optics.Indicator, f"indicator_{site.indicator}", label=site.indicator
                ),
                optical_fiber=self._device(
                    optics.OpticalFiber, f"{stream.name}_{site.fiber}", fiber_insertion=insertion
                ),
                excitation_source=self._device(optics.ExcitationSource, f"{own}_light"),
                photodetector=self._device(optics.Photodetector, f"{own}_detector"),
            )
        rows = [*range(first, len(self._fibers))]
        region = self._fibers.create_fiber_photometry_table_region(rows, fields["description"])
        return photometry.FiberPhotometryResponseSeries(
            fiber_photometry_table_region=region, **fields
        )

    def _device(self, kind: Any, name: str, **fields: Any) -> Any:
        if (kind, name) not in self._devices:
            part = kind(name=self._name_for(name), description=name.replace("_", " "), **fields)
            self._devices[kind, name] = part
            if kind is not optics.Indicator:
                self._file.add_device(part)
        return self._devices[kind, name]

    def _site(self, stream: Stream, channel: str) -> ChannelMetadata:
        sites = self._details.channels
        return sites.get(f"{stream.name}/{channel}") or sites.get(channel) or ChannelMetadata()

    def _derived(self) -> Any:
        return self._file.processing.get("ophys") or self._file.create_processing_module(
            "ophys", "Worked out while recording."
        )


def _stored(stream: Stream) -> int:
    return sum(segment.stop - segment.start for segment in stream.segments)


def _compressed(pieces: Iterator[NDArray[Any]], shape: tuple[int, ...], dtype: Any) -> Any:
    return pynwb.H5DataIO(
        _ChunkIterator(pieces, shape, dtype), compression="gzip", compression_opts=1, shuffle=True
    )
