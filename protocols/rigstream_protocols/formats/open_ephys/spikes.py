"""Open Ephys's .npy files, and the spikes that its detector or sorter stored in them."""

import math
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from rigstream_protocols.devices.open_ephys import spike_of
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.spikes import Spikes
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.model.timeline import Timeline
from rigstream_protocols.wire.fields import LARGEST_INTEGER, Fields, maps, optional, required
from rigstream_protocols.wire.spikes import SPIKE_EVENT
from rigstream_protocols.wire.values import Event

WAVEFORMS_AT_ONCE = 65_536


def map_npy(path: Path) -> NDArray[Any]:
    """Map an array into memory. Its length is from the file's size, as a crash leaves 0."""
    try:
        with path.open("rb") as file:
            if npy_format.read_magic(file) == (1, 0):
                shape, _, dtype = npy_format.read_array_header_1_0(file)
            else:
                shape, _, dtype = npy_format.read_array_header_2_0(file)
            offset = file.tell()
    except (ValueError, SyntaxError, TokenError) as error:
        raise FormatError(f"{path} is not a readable .npy file ({error})") from error
    row_bytes = dtype.itemsize * math.prod(shape[1:])
    if dtype.hasobject or not row_bytes:
        raise FormatError(f"{path} does not hold plain numbers or text")
    full_shape = ((path.stat().st_size - offset) // row_bytes, *shape[1:])
    if not full_shape[0]:
        return np.empty(full_shape, dtype)
    return np.memmap(path, dtype, "r", offset, full_shape)


class Electrode:
    """The spike files of one electrode, in the layout of GUI 0.6 and later."""

    def __init__(self, name: str, entry: Fields, folder: Path, stream: Stream) -> None:
        self._name, self._folder, self._info = name, folder, stream.info
        self._searched = np.array([each[:2] for each in stream.segments], np.int64).reshape(-1, 2)
        self._peak = optional(entry, "pre_peak_samples", int) or 0
        sources, names = maps(entry, "source_channels"), stream.channels
        # A channel that was not recorded has no number here.
        self._channels = [
            names.index(each["name"]) + 1 if each.get("name") in names else 0 for each in sources
        ]
        self._scales = np.array([required(each, "bit_volts", float) for each in sources])
        samples, units = map_npy(folder / "sample_numbers.npy"), map_npy(folder / "clusters.npy")
        shape = self._waveforms.shape
        if len(shape) != 3 or shape[1] != len(sources) or not 0 <= self._peak < shape[2]:
            raise FormatError(f"its waveforms have the shape {shape}, which is not as described")
        counts = len(samples), len(units), len(self._waveforms)
        self.incomplete = max(counts) - min(counts)
        samples = np.array(samples.reshape(-1)[: min(counts)], np.int64)
        self._order = np.argsort(samples, kind="stable")
        self._samples = samples[self._order]
        self._units = np.array(units.reshape(-1)[self._order], np.int64)

    @cached_property
    def _waveforms(self) -> NDArray[Any]:
        return map_npy(self._folder / "waveforms.npy")

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_waveforms"}

    def load(self, timeline: Timeline) -> Spikes:
        wires, amplitudes = [], []
        for wire, shapes in self._largest():
            wires.append(wire)
            amplitudes.append(shapes[np.arange(len(wire)), np.abs(shapes).argmax(axis=1)])
        return Spikes(
            self._name,
            self._samples,
            np.array(self._channels, np.int64)[np.concatenate(wires)],
            np.concatenate(amplitudes),
            self._units,
            self._peak,
            self._largest_waveforms,
            self._searched,
            timeline=timeline,
        )

    def events(self, first: float, last: float) -> list[Event]:
        bounds = [int(np.clip(each, -LARGEST_INTEGER, LARGEST_INTEGER)) for each in (first, last)]
        low, high = np.searchsorted(self._samples, bounds)
        if low == high:
            return []
        channels = [each for each in self._channels if each]
        shapes, units = self._shapes(self._order[low:high]), self._units[low:high].tolist()
        spikes = (
            spike_of(self._name, unit, wires)._replace(channels=channels)
            for unit, wires in zip(units, shapes, strict=True)
        )
        return [
            Event(self._info, SPIKE_EVENT, sample, value=spike.to_value())
            for sample, spike in zip(self._samples[low:high].tolist(), spikes, strict=True)
        ]

    def _shapes(self, which: NDArray[Any]) -> NDArray[np.float32]:
        """Read waveforms as spikes x wires x samples, in µV."""
        return np.asarray(self._waveforms[which] * self._scales[:, None], np.float32)

    def _largest(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float32]]]:
        """Yield, for some spikes at a time, each one's largest wire and its waveform there."""
        for at in range(0, len(self._order) + 1, WAVEFORMS_AT_ONCE):
            shapes = self._shapes(self._order[at : at + WAVEFORMS_AT_ONCE])
            wires = np.abs(shapes).max(axis=2).argmax(axis=1)
            yield wires, shapes[np.arange(len(wires)), wires]

    def _largest_waveforms(self) -> NDArray[np.float32]:
        return np.concatenate([shapes for _, shapes in self._largest()])
