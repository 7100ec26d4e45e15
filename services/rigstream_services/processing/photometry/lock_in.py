"""Lock-in demodulation of sinusoidally modulated light, however the stream is cut up."""

import math
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

ATTENUATION_DB = 100
# Where the window's main lobe ends, in cycles over its length.
LOBE_CYCLES = math.acosh(10 ** (ATTENUATION_DB / 20)) / math.pi
PHASE_SECONDS = 1.0  # over which a detector's lag behind its reference is averaged
FAINT = 0.1  # of its first amplitude, below which a reference counts as switched off
_WINDOWS_AT_ONCE = 2**22


def window_needed(frequencies: list[float], rate: float) -> float:
    """Return the seconds that keep out steady light, other carriers, and their mirror images."""
    ordered = sorted(frequencies)
    distances = [high - low for low, high in pairwise([0.0, *ordered, rate - ordered[-1]])]
    return LOBE_CYCLES / min(distances)


def find_carrier(reference: NDArray[np.float64], rate: float) -> float | None:
    """Return the frequency of a recorded modulation, or None if no one tone makes up most of it."""
    if not np.isfinite(reference).all() or not np.ptp(reference):
        return None
    tapered, padding = (reference - reference.mean()) * np.hanning(len(reference)), 16
    power = np.abs(np.fft.rfft(tapered, padding * len(reference))) ** 2
    peak = int(power.argmax())
    if not 4 * padding < peak < len(power) - 4 * padding:
        return None
    if power[peak - 2 * padding : peak + 2 * padding].sum() < power.sum() / 2:
        return None
    before, top, after = np.log(power[peak - 1 : peak + 2])
    between = (before - after) / (2 * (before - 2 * top + after))
    return float(peak + between) * rate / (padding * len(reference))


class LockIn:
    """Measures each detector's amplitude at each carrier, through a Dolph-Chebyshev window.

    Output m is centred on input sample m * `step`, so it is not delayed against events, though it
    can be given only half a window later. A carrier with a reference column gives the part in phase
    with it, which noise does not bias. One without gives the magnitude, which needs no phase.
    """

    def __init__(
        self,
        rate: float,
        frequencies: list[float],
        references: list[int | None],
        detectors: list[int],
        seconds: float,
        step: int,
    ) -> None:
        from scipy.signal.windows import chebwin  # slow to import, and not always needed

        self.half = max(1, math.ceil(seconds * rate / 2 - 1e-9))
        window = np.asarray(chebwin(2 * self.half + 1, ATTENUATION_DB))
        angles = 2 * np.pi * np.outer(np.arange(len(window)), frequencies) / rate
        weights = 2 * window[:, None] / window.sum()
        self._kernels = np.hstack([weights * np.cos(angles), -weights * np.sin(angles)])
        self._references, self._detectors, self._step = references, detectors, step
        self._blend = min(step / (PHASE_SECONDS * rate), 1.0)
        self._lags = np.zeros((len(detectors), len(frequencies)), complex)
        self._strengths = np.zeros(len(frequencies))
        self._held: NDArray[np.float64] | None = None
        self._stop = 0

    def process(self, start: int, data: NDArray[np.float64]) -> tuple[int, NDArray[np.float64]]:
        """Return the number of the first output, and outputs x (detector, carrier) pairs."""
        if self._held is not None and start == self._stop:
            start, data = start - len(self._held), np.concatenate([self._held, data])
        self._stop, half, step = start + len(data), self.half, self._step
        first = -(-(start + half) // step)
        usable, count = data[first * step - half - start :], 0
        parts = [np.empty((0, self._lags.size))]
        if len(usable) > 2 * half:
            windows = sliding_window_view(usable, 2 * half + 1, axis=0)[::step]
            count, at_once = len(windows), max(1, _WINDOWS_AT_ONCE // windows[0].size)
            parts += [self._outputs(windows[at : at + at_once]) for at in range(0, count, at_once)]
        self._held = usable[count * step :]
        return first, np.concatenate(parts)

    def _outputs(self, windows: NDArray[np.float64]) -> NDArray[np.float64]:
        real, imaginary = np.split(np.ascontiguousarray(windows) @ self._kernels, 2, axis=2)
        phasors = real + 1j * imaginary  # windows x columns x carriers
        amplitudes = np.abs(phasors[:, self._detectors])
        for carrier, column in enumerate(self._references):
            if column is not None:
                seen = phasors[:, self._detectors, carrier]
                amplitudes[:, :, carrier] = self._in_phase(
                    seen, phasors[:, column, carrier], carrier
                )
        return np.asarray(amplitudes.reshape(len(windows), -1), np.float64)

    def _in_phase(
        self, seen: NDArray[np.complex128], reference: NDArray[np.complex128], carrier: int
    ) -> NDArray[np.float64]:
        from scipy.signal import lfilter

        strength, result = np.abs(reference), np.full(seen.shape, np.nan)
        good = np.isfinite(strength) & np.isfinite(seen).all(axis=1)
        if good.any() and not self._strengths[carrier]:
            self._strengths[carrier] = strength[good][0]
        good &= strength > FAINT * self._strengths[carrier]
        if good.any():
            relative = seen[good] * (reference[good].conj() / strength[good])[:, None]
            keep, blend = complex(1 - self._blend), complex(self._blend)
            earlier = np.asarray(keep * self._lags[None, :, carrier], np.complex128)
            lags, _ = lfilter([blend], [1 + 0j, -keep], relative, axis=0, zi=earlier)
            self._lags[:, carrier] = lags[-1]
            result[good] = (relative * np.exp(-1j * np.angle(lags))).real
        return result
