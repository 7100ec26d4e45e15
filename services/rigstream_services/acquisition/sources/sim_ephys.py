"""Simulated optotagging: tetrodes with background and light-driven units, and a pulsed laser."""

from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.values import Event
from rigstream_services.acquisition.sources.sim_base import (
    MICROVOLTS_PER_COUNT,
    Simulator,
    to_counts,
)
from rigstream_services.runtime.settings import Settings

WIRES = 4
FIRST_TRAIN, TRAIN_ON, TRAIN_OFF = 1.0, 2.0, 3.0  # seconds
PULSE_HZ, PULSE_SECONDS = 20, 0.002
REFRACTORY_SECONDS = 0.002
NOISE_ROWS = 8192  # drawn once; each chunk takes a random stretch, which is far cheaper


class EphysOptions(Settings):
    """The options of sim:ephys."""

    seed: int = Field(0, ge=0, lt=2**62, description="The same seed gives the same samples.")
    channels: int = Field(32, ge=1, le=4096, description="Every four make a tetrode.")
    rate: float = Field(30_000.0, ge=10_000, le=100_000, description="Samples per second.")
    noise: float = Field(10.0, ge=0, le=200, description="SD of each wire's own noise, in µV.")
    common_noise: float = Field(
        25.0, ge=0, le=200, description="SD of what all wires share, in µV."
    )
    background: float = Field(6.0, ge=0, le=100, description="Mean firing rate of units, in Hz.")
    latency: float = Field(0.0045, ge=0, le=0.04, description="From light to spike, in seconds.")
    jitter: float = Field(0.0003, ge=0, le=0.005, description="SD of that latency, in seconds.")
    reliability: float = Field(0.85, ge=0, le=1, description="Chance that a pulse evokes a spike.")
    artifact: float = Field(100.0, ge=0, le=2000, description="Size of the light artifact, in µV.")


@dataclass(frozen=True)
class SimulatedUnit:
    """One simulated neuron.

    Attributes
    ----------
    tetrode : int
        Its tetrode, counted from 1.
    rate : float
        Its spontaneous firing rate, in Hz.
    amplitudes : list of float
        The depth of its trough on each wire, in µV.
    driven : bool
        Whether it follows the light.
    """

    tetrode: int
    rate: float
    amplitudes: list[float]
    driven: bool


class EphysSimulator(Simulator):
    """Simulated optotagging, with two units on each tetrode and a laser on the line ttl_1.

    One unit of tetrodes 1, 5, 9, ... follows the light. Tetrodes 4, 12, 20, ... see its artifact.

    Attributes
    ----------
    info : StreamInfo
        The stream's description. Its `metadata` holds the options.
    units : list of SimulatedUnit
        Every unit, with its `tetrode`, `rate`, `amplitudes` and whether it is `driven`.
    artifact_tetrodes : list of int
        The tetrodes that see the light's artifact, counted from 1.
    """

    chunk_rows = 1024

    def __init__(self, options: EphysOptions) -> None:
        super().__init__(options.seed)
        self.options, rate = options, options.rate
        random, tetrodes = self.random(1), -(-options.channels // WIRES)
        self.units = [
            SimulatedUnit(
                tetrode + 1,
                float(options.background * random.uniform(0.5, 1.5)),
                (random.uniform(90, 160) * random.permutation([1, 0.55, 0.2, 0.1]))
                .round()
                .tolist(),
                driven=tetrode % 4 == 0 and index == 0,
            )
            for tetrode in range(tetrodes)
            for index in range(2)
        ]
        self.artifact_tetrodes = list(range(4, tetrodes + 1, 8)) if options.artifact else []
        truth = {
            "driven_units": [asdict(unit) for unit in self.units if unit.driven],
            "artifact_tetrodes": self.artifact_tetrodes,
        }
        names = (f"CH{number + 1}" for number in range(options.channels))
        channels = tuple(Channel(name, "uV", MICROVOLTS_PER_COUNT) for name in names)
        about = {"simulated": options.model_dump(), "truth": truth}
        self.info = StreamInfo(
            "ephys", rate, channels, kind="extracellular", lines=("ttl_1",), metadata=about
        )
        self._second, self._pulse_rows = round(rate), round(PULSE_SECONDS * rate)
        self._spikes_by_second: dict[int, tuple[NDArray[np.int64], NDArray[np.int64]]] = {}
        self._noise = self._draw_noise(self.random(2))
        self._lags = np.arange(-round(0.0004 * rate), round(0.0011 * rate))
        ms = self._lags / rate * 1000
        shape = 0.3 * np.exp(-(((ms - 0.45) / 0.25) ** 2)) - np.exp(-((ms / 0.14) ** 2))
        amplitudes = np.array([unit.amplitudes for unit in self.units]) / MICROVOLTS_PER_COUNT
        self._waveforms = to_counts(shape[None, :, None] * amplitudes[:, None, :])
        self._artifact = self._artifact_shape()
        wires = (np.array(self.artifact_tetrodes, int)[:, None] - 1) * WIRES + np.arange(WIRES)
        self._artifact_columns = wires[wires < options.channels]

    def pulses(self, start: int, stop: int) -> list[int]:
        """Return when the light goes on.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        list of int
            The sample number of each onset.
        """
        rate, per_train = self.info.rate, round(TRAIN_ON * PULSE_HZ)
        slots = round((TRAIN_ON + TRAIN_OFF) * PULSE_HZ)
        first, last = (int((at / rate - FIRST_TRAIN) * PULSE_HZ) for at in (start, stop))
        lit = (slot for slot in range(max(first - 1, 0), last + 2) if slot % slots < per_train)
        onsets = (round((FIRST_TRAIN + slot / PULSE_HZ) * rate) for slot in lit)
        return [onset for onset in onsets if start <= onset < stop]

    def spikes(self, start: int, stop: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the true spikes.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        samples : numpy.ndarray
            The sample number of each spike's trough, in order.
        units : numpy.ndarray
            Each spike's index into `units`.
        """
        # An evoked spike belongs to the second of its pulse, and may fall just outside it.
        margin = round(0.1 * self.info.rate)
        seconds = range(max(start - margin, 0) // self._second, (stop + margin) // self._second + 1)
        known = self._spikes_by_second
        self._spikes_by_second = {
            n: known[n] if n in known else self._draw_spikes(n) for n in seconds
        }
        parts = [
            (samples[slice(*within)], units[slice(*within)])
            for samples, units in self._spikes_by_second.values()
            for within in [np.searchsorted(samples, [start, stop])]
        ]
        samples, units = (np.concatenate(side) for side in zip(*parts, strict=True))
        order = np.argsort(samples, kind="stable")
        return samples[order], units[order]

    def events(self, start: int, stop: int) -> list[Event]:
        onsets = self.pulses(start - self._pulse_rows, stop)
        return self.pulse_edges("ttl_1", onsets, self._pulse_rows, start, stop)

    def chunk(self, index: int) -> NDArray[np.int16]:
        rows, channels = self.chunk_rows, self.options.channels
        start, offset = index * rows, int(self.random(3, index).integers(NOISE_ROWS - rows))
        data = self._noise[offset : offset + rows].copy()
        samples, units = self.spikes(start - int(self._lags[-1]), start + rows - int(self._lags[0]))
        row = (samples - start)[:, None, None] + self._lags[None, :, None]
        column = (units // 2 * WIRES)[:, None, None] + np.arange(WIRES)
        inside = (row >= 0) & (row < rows) & (column < channels)
        np.add.at(
            data.reshape(-1), (row * channels + column)[inside], self._waveforms[units][inside]
        )
        for onset in self.pulses(start - len(self._artifact), start + rows):
            first, last = max(onset, start), min(onset + len(self._artifact), start + rows)
            piece = self._artifact[first - onset : last - onset, None]
            data[first - start : last - start, self._artifact_columns] += piece
        return data

    def _draw_noise(self, random: np.random.Generator) -> NDArray[np.int16]:
        options = self.options
        noise = random.standard_normal((NOISE_ROWS, options.channels), np.float32)
        noise *= options.noise / MICROVOLTS_PER_COUNT
        common = random.standard_normal((NOISE_ROWS, 1), np.float32)
        noise += common * np.float32(options.common_noise / MICROVOLTS_PER_COUNT)
        return to_counts(noise)

    def _artifact_shape(self) -> NDArray[np.int16]:
        """Return a sharp dip for when the light goes on, and its mirror image for its end."""
        decay = np.exp(-np.arange(self._pulse_rows) / (0.00015 * self.info.rate))
        return to_counts(
            np.concatenate([-decay, decay]) * self.options.artifact / MICROVOLTS_PER_COUNT
        )

    def _draw_spikes(self, second: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        options, rate, random = self.options, self.info.rate, self.random(4, second)
        start, stop = second * self._second, (second + 1) * self._second
        counts = random.poisson([unit.rate for unit in self.units])
        units = np.repeat(np.arange(len(self.units)), counts)
        samples = random.integers(start, stop, len(units))

        driven = np.flatnonzero([unit.driven for unit in self.units])
        pulses, responders = (
            grid.ravel() for grid in np.meshgrid(self.pulses(start, stop), driven)
        )
        delays = np.rint(random.normal(options.latency, options.jitter, len(pulses)) * rate)
        fired = random.random(len(pulses)) < options.reliability
        samples = np.concatenate([samples, (pulses + delays)[fired].astype(np.int64)])
        units = np.concatenate([units, responders[fired]])

        order = np.lexsort((samples, units))
        samples, units = samples[order], units[order]
        rested = np.ones(len(samples), bool)
        rested[1:] = (np.diff(units) > 0) | (np.diff(samples) >= REFRACTORY_SECONDS * rate)
        order = np.argsort(samples[rested], kind="stable")
        return samples[rested][order], units[rested][order]
