"""The compiled loops for the power and the phase of a frequency band."""

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.compiling import Doubles, compiled

# A band's running values: of its envelope, and of each channel's two biquads.
POWER, LEVEL_MEAN, LEVEL_VARIANCE, SETTLING, LEARNED = range(5)
BAND_VALUES = 5
CLIPPED_SDS = 3.0


@compiled()
def band_envelope(
    data: Doubles,
    sos: Doubles,
    smoothing: float,
    memory: float,
    warm_up: int,
    standardise: bool,
    delays: Doubles,
    values: Doubles,
    out: Doubles,
) -> None:
    """Work out the RMS in a band over all columns, or its z-score. It is NaN while it settles."""
    for row in range(len(data)):
        power = 0.0
        for c in range(data.shape[1]):
            x = data[row, c] + 1e-30  # keeps a silent channel out of the denormal range
            for k in range(len(sos)):
                y = sos[k, 0] * x + delays[c, k, 0]
                delays[c, k, 0] = sos[k, 1] * x - sos[k, 4] * y + delays[c, k, 1]
                delays[c, k, 1] = sos[k, 2] * x - sos[k, 5] * y
                x = y
            power += x * x
        values[POWER] += smoothing * (power / data.shape[1] - values[POWER])
        envelope = np.sqrt(values[POWER])
        if values[SETTLING] > 0:
            values[SETTLING] -= 1
            out[row] = np.nan
        elif not standardise:
            out[row] = envelope
        else:
            values[LEARNED] += 1
            excess, sd = envelope - values[LEVEL_MEAN], np.sqrt(values[LEVEL_VARIANCE])
            out[row] = excess / sd if values[LEARNED] > warm_up and sd > 1e-20 else np.nan
            # Events must not raise the baseline that they are measured against.
            if values[LEARNED] > warm_up / 10 and sd > 1e-20:
                excess = min(excess, CLIPPED_SDS * sd)
            weight = max(2 / (values[LEARNED] + 1), 1 / memory)
            values[LEVEL_MEAN] += weight * excess
            values[LEVEL_VARIANCE] += weight * ((1 - weight) * excess**2 - values[LEVEL_VARIANCE])


Complexes = NDArray[np.complex128]


@compiled()
def track_phase(
    signal: Doubles,
    blocker: float,
    pole: complex,
    smoothing: float,
    lowest: float,
    highest: float,
    ahead: float,
    state: Complexes,
    out: Doubles,
) -> None:
    """Fill the rows of `out` with the phase `ahead` samples on, the amplitude, and the frequency.

    The frequency is in radians for each sample.
    `state` is the last input, the high-pass, each pole's output, and the mean turn per sample.
    """
    gain, poles = 1 - abs(pole), len(state) - 3
    for row in range(len(signal)):
        state[1] = blocker * (state[1] + signal[row] - state[0])
        state[0], before, z = signal[row], state[-2], state[1]
        for k in range(2, 2 + poles):
            z = state[k] = pole * state[k] + gain * z
        # Weighted by power, so that a moment without the rhythm hardly moves its frequency.
        state[-1] += smoothing * (z * before.conjugate() - state[-1])
        turn = np.arctan2(state[-1].imag, state[-1].real)
        bounded = min(max(turn, lowest), highest)
        back = complex(np.cos(bounded), -np.sin(bounded))
        response = blocker * (1 - back) / (1 - blocker * back)
        for _ in range(poles):
            response *= gain / (1 - pole * back)
        z /= response
        out[row, 0] = np.arctan2(z.imag, z.real) + bounded * ahead
        out[row, 1], out[row, 2] = 2 * abs(z), turn
