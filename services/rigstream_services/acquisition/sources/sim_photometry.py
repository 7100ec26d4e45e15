"""Simulated fiber photometry: a sensor and its control, with bleaching, motion and rewards."""

from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rigstream_protocols.devices.board import VOLTS_PER_COUNT
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.values import Event
from rigstream_services.acquisition.sources.sim_base import Simulator, to_counts
from rigstream_services.runtime.settings import Settings

RISE, DECAY, DELAY = 0.08, 0.45, 0.1  # seconds, of the sensor's response
PEAK_AFTER = RISE * DECAY / (DECAY - RISE) * np.log(DECAY / RISE)
RESPONSE_SECONDS = 12.0  # by then it is far below one count
PULSE_SECONDS = 0.1


class PhotometryOptions(Settings):
    """The options of sim:photometry."""

    seed: int = Field(0, ge=0, lt=2**62, description="The same seed gives the same samples.")
    rate: float = Field(130.0, ge=10, le=10_000, description="Samples per second.")
    response: float = Field(0.05, ge=-1, le=10, description="Peak dF/F after each reward.")
    transients: float = Field(4.0, ge=0, le=60, description="Spontaneous transients per minute.")
    motion: float = Field(0.004, ge=0, le=0.2, description="SD of motion, as a fraction of F.")
    noise: float = Field(0.003, ge=0, le=1, description="SD of the detector's noise, in volts.")


class _Schedule:
    """Sample numbers at random intervals, drawn as far as they are asked for."""

    def __init__(self, first: int, interval: Callable[[], int]) -> None:
        self._samples, self._interval = [first], interval

    def between(self, start: int, stop: int) -> list[int]:
        samples = self._samples
        while samples[-1] < stop:
            samples.append(samples[-1] + self._interval())
        return samples[bisect_left(samples, start) : bisect_left(samples, stop)]


class PhotometrySimulator(Simulator):
    """Simulated fiber photometry, with a sensor on analog_1 and its control on analog_2.

    The line digital_1 has the rewards, and digital_2 has sync pulses.

    Attributes
    ----------
    info : StreamInfo
        The stream's description. Its `metadata` holds the options.
    """

    chunk_rows = 512

    def __init__(self, options: PhotometryOptions) -> None:
        super().__init__(options.seed)
        self.options, rate = options, options.rate
        truth = {"response": options.response, "response_peak": DELAY + float(PEAK_AFTER)}
        self.info = StreamInfo(
            "photometry",
            rate,
            tuple(Channel(f"analog_{number}", "V", VOLTS_PER_COUNT) for number in (1, 2)),
            kind="photometry",
            lines=("digital_1", "digital_2"),
            metadata={"simulated": options.model_dump(), "truth": truth},
        )
        rewards, sync, spontaneous, motion = (self.random(purpose) for purpose in range(1, 5))
        self._rewards = _Schedule(round(rate), lambda: round(rewards.uniform(2.5, 4.5) * rate))
        self._sync = _Schedule(round(rate / 2), lambda: round(sync.uniform(1, 5) * rate))

        def transient_interval() -> int:
            mean = 60 / max(options.transients, 1e-9)
            return round((0.5 + spontaneous.exponential(mean - 0.5)) * rate)

        self._transients = _Schedule(transient_interval(), transient_interval)
        self._motion_hz = np.exp(motion.uniform(np.log(0.1), np.log(4.0), 16))
        self._motion_phases = motion.uniform(0, 2 * np.pi, 16)

    def rewards(self, start: int, stop: int) -> list[int]:
        """Return when rewards are given.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        list of int
            The sample number of each.
        """
        return self._rewards.between(start, stop)

    def transients(self, start: int, stop: int) -> list[int]:
        """Return when the responses begin that no reward caused.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        list of int
            The sample number of each. They are 0.6 times as large as a reward's.
        """
        return self._transients.between(start, stop)

    def dff(self, start: int, stop: int) -> NDArray[np.float64]:
        """Return the sensor's true dF/F.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        numpy.ndarray
            A fraction for each sample, not percent.
        """
        rate, samples = self.info.rate, np.arange(start, stop)
        reach, total = round(RESPONSE_SECONDS * rate), np.zeros(len(samples))
        causes = [(onset, DELAY, 1.0) for onset in self.rewards(start - reach, stop)]
        causes += [(onset, 0.0, 0.6) for onset in self.transients(start - reach, stop)]
        for onset, delay, size in causes:
            near = slice(max(onset - start, 0), onset + reach - start)
            total[near] += size * _response(np.maximum((samples[near] - onset) / rate - delay, 0))
        return total * (self.options.response / float(_response(np.array(PEAK_AFTER))))

    def bleaching(self, start: int, stop: int) -> NDArray[np.float64]:
        """Return each channel's resting level. The two fade differently.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        numpy.ndarray
            Samples x 2 channels, in volts.
        """
        seconds = np.arange(start, stop)[:, None] / self.info.rate
        fast = np.array([0.2, 0.05]) * np.exp(-seconds / np.array([150.0, 90.0]))
        slow = np.array([0.3, 0.15]) * np.exp(-seconds / np.array([3000.0, 5000.0]))
        return np.asarray(np.array([1.1, 1.0]) + fast + slow, np.float64)

    def motion(self, start: int, stop: int) -> NDArray[np.float64]:
        """Return how much movement changes both channels.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        numpy.ndarray
            A fraction of the fluorescence, for each sample.
        """
        seconds = np.arange(start, stop)[:, None] / self.info.rate
        waves = np.sin(2 * np.pi * self._motion_hz * seconds + self._motion_phases)
        return np.asarray(waves.sum(axis=1) * self.options.motion / np.sqrt(8), np.float64)

    def events(self, start: int, stop: int) -> list[Event]:
        width = max(1, round(PULSE_SECONDS * self.info.rate))
        edges = [
            edge
            for line, schedule in zip(self.info.lines, (self._rewards, self._sync), strict=True)
            for edge in self.pulse_edges(
                line, schedule.between(start - width, stop), width, start, stop
            )
        ]
        return sorted(edges, key=lambda event: event.sample)

    def chunk(self, index: int) -> NDArray[np.int16]:
        span = index * self.chunk_rows, (index + 1) * self.chunk_rows
        volts = self.bleaching(*span) * (1 + self.motion(*span))[:, None]
        volts[:, 0] *= 1 + self.dff(*span)
        volts += self.random(5, index).normal(0, self.options.noise, volts.shape)
        return to_counts(volts / VOLTS_PER_COUNT, 0, 32760)


def _response(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.exp(-seconds / DECAY) - np.exp(-seconds / RISE)
