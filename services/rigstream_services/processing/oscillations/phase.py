"""The phase of a rhythm, causally. The output does not depend on how the stream is cut up."""

import cmath
import math

import numpy as np

from rigstream_services.processing.compiling import Doubles
from rigstream_services.processing.oscillations import kernels

POLES = 2
POLE_WIDTH = 1.0  # bandwidths, to each side
FREQUENCY_CYCLES = 0.5  # over which the frequency is measured
SETTLING_CYCLES = 8


class PhaseTracker:
    """A complex band-pass, whose own phase shift is taken off at the rhythm's present frequency.

    Phase is that of a cosine: 0 at a peak. It is predicted for `ahead` seconds after each sample.
    """

    def __init__(self, rate: float, band: tuple[float, float], ahead: float) -> None:
        low, high = (2 * math.pi * edge / rate for edge in band)
        centre = (low + high) / 2
        pole = cmath.exp(complex(-min(POLE_WIDTH * (high - low), 0.75 * centre), centre))
        smoothing = centre / (2 * math.pi * FREQUENCY_CYCLES)
        self._settings = math.exp(-low), pole, smoothing, low, high, float(ahead * rate)
        self._band = low, high
        self._settling = math.ceil(SETTLING_CYCLES * 2 * math.pi / centre)
        self._state, self._age = np.zeros(POLES + 3, np.complex128), 0
        self.process(np.empty(0))  # compiles it now

    def process(self, signal: Doubles) -> tuple[Doubles, Doubles]:
        """Return the phase in radians, and the amplitude. Without a rhythm, the phase is NaN."""
        if not self._age and len(signal):
            self._state[0] = signal[0]
        out = np.empty((len(signal), 3))
        kernels.track_phase(np.ascontiguousarray(signal), *self._settings, self._state, out)
        phase, amplitude, turn = out.T
        phase[(turn < self._band[0]) | (turn > self._band[1])] = np.nan
        phase[: max(self._settling - self._age, 0)] = np.nan
        self._age += len(signal)
        return phase, amplitude

    def reset(self) -> None:
        self._state[:] = self._age = 0


class PhaseCrossings:
    """Finds the samples at which a phase passes `target` going forward, once in each cycle."""

    def __init__(self, target: float) -> None:
        self._target, self._ready = target, False

    def process(self, phase: Doubles) -> list[int]:
        ahead = (phase - self._target + math.pi) % (2 * math.pi) - math.pi
        # It gets ready a quarter of a cycle before, and forgets that where the phase is lost.
        readies = (ahead > -0.75 * math.pi) & (ahead < -0.25 * math.pi)
        steps = np.flatnonzero(readies | ~((ahead < 0) & (ahead >= -0.25 * math.pi)))
        if not len(steps):
            return []
        was_ready = np.append(self._ready, readies[steps[:-1]])
        self._ready = bool(readies[steps[-1]])
        passed = (ahead[steps] >= 0) & (ahead[steps] < 0.5 * math.pi)
        rows: list[int] = steps[was_ready & passed].tolist()
        return rows

    def reset(self) -> None:
        self._ready = False
