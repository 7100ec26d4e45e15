"""Causal dF/F and z-score. The output does not depend on how the stream is cut up."""

import math

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.photometry import kernels

OUTPUTS = FILTERED, FIT, DFF, ZSCORE = range(4)
BLEACHING_SECONDS = (math.inf, 100.0, 600.0, 3600.0)  # the level, and the exponentials
LONGEST_GAP_SECONDS = 10.0  # after a longer one, the baselines are learned again


def butterworth_low_pass(cut_off: float, rate: float) -> NDArray[np.float64]:
    """Of order 2, as one section in SciPy's layout. Importing SciPy would take over a second."""
    k = math.tan(math.pi * cut_off / rate)
    denominator = [1 + math.sqrt(2) * k + k * k, 2 * (k * k - 1), 1 - math.sqrt(2) * k + k * k]
    return np.array([each / denominator[0] for each in (k * k, 2 * k * k, k * k, *denominator)])


class OnlineDff:
    """Low-pass both channels, take each one's bleaching off, then the control's share.

    A baseline is a level that may wander, plus three decaying exponentials, so it follows
    bleaching without lagging behind it. `memory` is about how far back the fits look, in seconds.
    """

    def __init__(self, rate: float, cut_off: float, memory: float, warm_up: float) -> None:
        self._rate, self._memory = float(rate), float(memory)
        self._low_pass = butterworth_low_pass(cut_off, rate)
        self._fading = np.exp(-1 / (np.array(BLEACHING_SECONDS) * rate))
        self._longest_gap = round(LONGEST_GAP_SECONDS * rate)
        self._counts = round(warm_up * rate), math.ceil(rate / cut_off), self._longest_gap
        terms = len(BLEACHING_SECONDS)
        self._values = np.zeros(kernels.CORRECTION_VALUES)
        self._state = (
            np.zeros((2, kernels.CHANNEL_VALUES)),
            np.zeros((2, terms)),
            np.zeros((terms, terms)),
        )

    @property
    def gain(self) -> float:
        """How much of the control is taken off the signal at present."""
        return float(self._values[kernels.GAIN])

    @property
    def is_dark(self) -> bool:
        """Whether the light has fallen to under half, so that there is no dF/F for now."""
        return bool(self._values[kernels.DARK_FOR])

    @property
    def seconds_to_go(self) -> float:
        """The seconds of warm-up that remain."""
        return max(self._counts[0] - float(self._values[kernels.AGE]), 0.0) / self._rate

    def process(
        self, signal: NDArray[np.float64], control: NDArray[np.float64] | None = None
    ) -> NDArray[np.float64]:
        """Samples x OUTPUTS. The z-score is NaN until dF/F can be trusted; dF/F comes sooner."""
        data, out = np.zeros((len(signal), 2)), np.full((len(signal), len(OUTPUTS)), np.nan)
        data[:, 0], data[:, 1] = signal, 0.0 if control is None else control
        settings = self._rate, self._low_pass, self._fading, self._memory, *self._counts
        kernels.correct_photometry(data, *settings, self._values, *self._state, out)
        return out

    def skip(self, count: int) -> None:
        self.process(np.full(min(count, self._longest_gap + 1), np.nan))

    def restart(self) -> None:
        """After a change of the light, for which nothing that was fitted holds."""
        self._values[:] = 0
