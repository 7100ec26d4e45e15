"""Simulated hippocampal field potentials: wandering theta, ripples, and bursts of muscle noise."""

from typing import NamedTuple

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

WOBBLES = 8  # sinusoids that make theta's frequency and size wander
ZONE_PERIOD, ZONE_SECONDS = 10.0, 4.0
Floats = NDArray[np.float64]


class LfpOptions(Settings):
    """The options of sim:lfp."""

    seed: int = Field(0, ge=0, lt=2**62, description="The same seed gives the same samples.")
    rate: float = Field(1250.0, ge=1000, le=100_000, description="Samples per second.")
    noise: float = Field(60.0, ge=0, le=500, description="SD of the 1/f background, in µV.")
    theta: float = Field(200.0, ge=0, le=2000, description="Mean amplitude of theta, in µV.")
    frequency: float = Field(8.0, ge=3, le=40, description="Its mean frequency, in Hz.")
    wander: float = Field(0.6, ge=0, le=2, description="SD of that frequency, in Hz.")
    ripple: float = Field(120.0, ge=0, le=2000, description="Median peak of ripples, in µV.")
    muscle: float = Field(200.0, ge=0, le=2000, description="SD of bursts of noise, in µV.")


class Burst(NamedTuple):
    """A ripple or a burst of muscle noise."""

    start: int
    stop: int
    size: float  # over the usual
    frequency: float | None  # None for muscle noise


class LfpSimulator(Simulator):
    """Simulated field potentials on two channels, with the line `zone` for a place in a maze.

    The channel `ca1` has theta and ripples. `cortex` has neither, and shares its muscle noise.

    Attributes
    ----------
    info : StreamInfo
        The stream's description. Its `metadata` holds the options.
    """

    def __init__(self, options: LfpOptions) -> None:
        super().__init__(options.seed)
        self.options, self.chunk_rows = options, round(options.rate)
        channels = tuple(Channel(name, "uV", MICROVOLTS_PER_COUNT) for name in ("ca1", "cortex"))
        about = {"simulated": options.model_dump()}
        self.info = StreamInfo("lfp", options.rate, channels, lines=("zone",), metadata=about)
        random = self.random(1)
        self._wobbles = random.uniform(0.05, 1.0, (2, WOBBLES))  # Hz
        self._offsets = random.uniform(0, 2 * np.pi, (2, WOBBLES))

    def phase(self, start: int, stop: int) -> Floats:
        """Return the true phase of theta.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        numpy.ndarray
            Radians from a peak, for each sample.
        """
        seconds, options = np.arange(start, stop) / self.info.rate, self.options
        turns = self._waves(0, seconds) @ (options.wander / self._wobbles[0])
        return np.asarray((2 * np.pi * options.frequency * seconds + turns) % (2 * np.pi))

    def ripples(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Return the ripples that begin between two sample numbers.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        list of tuple of int
            The first sample of each, and the one after its last.
        """
        seconds = range(start // self.chunk_rows, stop // self.chunk_rows + 1)
        bursts = (burst for second in seconds if (burst := self._burst(second)))
        return [each[:2] for each in bursts if each.frequency and start <= each.start < stop]

    def events(self, start: int, stop: int) -> list[Event]:
        period, width = (round(each * self.info.rate) for each in (ZONE_PERIOD, ZONE_SECONDS))
        onsets = range(start // period * period + period // 2, stop, period)
        return self.pulse_edges("zone", list(onsets), width, start, stop)

    def chunk(self, index: int) -> NDArray[np.int16]:
        rows, options = self.chunk_rows, self.options
        start = index * rows
        signal = self._noise(index)[rows:] + self._noise(index + 1)[:rows]
        seconds = np.arange(start, start + rows) / self.info.rate
        swell = 1 + 0.2 * self._waves(1, seconds).sum(axis=1)
        phase = self.phase(start, start + rows)
        # The harmonic makes it a sawtooth, as real theta is.
        signal[:, 0] += options.theta * swell * (np.cos(phase) + 0.15 * np.sin(2 * phase))
        if (burst := self._burst(index)) is not None:
            own, length = signal[burst.start - start : burst.stop - start], burst.stop - burst.start
            envelope = burst.size * np.hanning(length)
            if burst.frequency is None:
                own += (options.muscle * envelope * self._muscle(index, length))[:, None]
            else:
                cycles = burst.frequency * np.arange(length) / self.info.rate
                own[:, 0] += options.ripple * envelope * np.sin(2 * np.pi * cycles)
        return to_counts(signal / MICROVOLTS_PER_COUNT)

    def _waves(self, kind: int, seconds: Floats) -> Floats:
        """Return slow sinusoids whose sum has an SD of 1."""
        angles = 2 * np.pi * seconds[:, None] * self._wobbles[kind] + self._offsets[kind]
        return np.asarray(np.sin(angles) * np.sqrt(2 / WOBBLES))

    def _burst(self, second: int) -> Burst | None:
        random, rate = self.random(2, second), self.info.rate
        kind = random.random()
        start = second * self.chunk_rows + round(random.uniform(0, 0.7) * rate)
        stop, size = start + round(random.uniform(0.05, 0.12) * rate), random.uniform(0.6, 1.4)
        if kind < 0.5 and self.options.ripple:
            return Burst(start, stop, size, random.uniform(160, 220))
        return Burst(start, stop, size, None) if kind > 0.85 else None

    def _noise(self, index: int) -> Floats:
        """Return two chunks of noise, tapered so that overlaps add up to a steady variance."""
        rows = 2 * self.chunk_rows
        hertz = np.fft.rfftfreq(rows, 1 / self.info.rate)
        gains = (hertz <= 500) / np.sqrt(np.maximum(hertz, 1))
        noise = np.column_stack([self._coloured(rows, gains, 3, index, c) for c in range(2)])
        taper = np.sin(np.pi * (np.arange(rows) + 0.5) / rows)
        return np.asarray(self.options.noise * noise * taper[:, None])

    def _muscle(self, index: int, length: int) -> Floats:
        hertz = np.fft.rfftfreq(length, 1 / self.info.rate)
        return self._coloured(length, 1.0 * ((hertz >= 50) & (hertz <= 500)), 4, index)

    def _coloured(self, rows: int, gains: NDArray[np.floating], *purpose: int) -> Floats:
        white = np.fft.rfft(self.random(*purpose).standard_normal(rows))
        return np.asarray(np.fft.irfft(white * gains, rows) / np.sqrt(np.mean(gains**2)))
