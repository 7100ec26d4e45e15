"""The spikes that Open Ephys's own detector or sorter stored for one electrode."""

import math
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


def map_npy(path: Path) -> NDArray[Any]:
    """The array, as long as the file's size says rather than its header."""
    try:
        with path.open("rb") as file:
            first_version = npy_format.read_magic(file) == (1, 0)
            read_header = (
                npy_format.read_array_header_1_0
                if first_version
                else npy_format.read_array_header_2_0
            )
            shape, _, dtype = read_header(file)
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


AT_ONCE = 65_536  # waveforms


class Electrode:
    """In the layout of GUI 0.6 and later."""

    def __init__(self, name: str, entry: Fields, folder: Path, stream: Stream) -> None:
        self._name, self._stream = name, stream
        self._peak = optional(entry, "pre_peak_samples", int) or 0
        sources, names = maps(entry, "source_channels"), stream.channels
        # A channel that was not recorded has no number here.
        self._channels = [
            names.index(each["name"]) + 1 if each.get("name") in names else 0 for each in sources
        ]
        self._scales = np.array([required(each, "bit_volts", float) for each in sources])
        files = "sample_numbers.npy", "clusters.npy", "waveforms.npy"
        samples, self._units, self._waveforms = (map_npy(folder / each) for each in files)
        shape = self._waveforms.shape
        if len(shape) != 3 or shape[1] != len(sources) or not 0 <= self._peak < shape[2]:
            raise FormatError(f"its waveforms have the shape {shape}, which is not as described")
        counts = len(samples), len(self._units), len(self._waveforms)
        self.incomplete = max(counts) - min(counts)
        samples = samples.reshape(-1)[: min(counts)].astype(np.int64)
        self._order = np.argsort(samples, kind="stable")
        self._samples = samples[self._order]

    def load(self, timeline: Timeline) -> Spikes:
        parts = [self._order[at : at + AT_ONCE] for at in range(0, len(self._order) + 1, AT_ONCE)]
        wires, amplitudes = [], []
        for part in parts:
            wire, shapes = self._largest(part)
            wires.append(wire)
            amplitudes.append(shapes[np.arange(len(part)), np.abs(shapes).argmax(axis=1)])
        return Spikes(
            self._name,
            self._samples,
            np.array(self._channels, np.int64)[np.concatenate(wires)],
            np.concatenate(amplitudes),
            self._units.reshape(-1)[self._order].astype(np.int64),
            self._peak,
            lambda: np.concatenate([self._largest(part)[1] for part in parts]),
            np.array([each[:2] for each in self._stream.segments], np.int64).reshape(-1, 2),
            timeline=timeline,
        )

    def events(self, first: float, last: float) -> list[Event]:
        bounds = [int(np.clip(each, -LARGEST_INTEGER, LARGEST_INTEGER)) for each in (first, last)]
        low, high = np.searchsorted(self._samples, bounds)
        if low == high:
            return []
        which, channels = self._order[low:high], [each for each in self._channels if each]
        shapes = self._shapes(which)
        units = self._units.reshape(-1)[which].tolist()
        spikes = (
            spike_of(self._name, unit, wires)._replace(channels=channels)
            for unit, wires in zip(units, shapes, strict=True)
        )
        return [
            Event(self._stream.info, SPIKE_EVENT, sample, value=spike.to_value())
            for sample, spike in zip(self._samples[low:high].tolist(), spikes, strict=True)
        ]

    def _shapes(self, which: NDArray[Any]) -> NDArray[np.float32]:
        """Spikes x wires x samples, in µV."""
        return np.asarray(self._waveforms[which] * self._scales[:, None], np.float32)

    def _largest(self, which: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        """Each spike's largest wire, and its waveform there."""
        shapes = self._shapes(which)
        wires = np.abs(shapes).max(axis=2).argmax(axis=1)
        return wires, shapes[np.arange(len(which)), wires]
