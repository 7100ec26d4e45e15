"""The event-triggered average of a continuous signal, and its standard error."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_services.dsp.trials import GAP, LATE_SECONDS, Recent, Trials

LATE_VALUES = 2**25  # the most samples held for late events


def lag_numbers(window: tuple[float, float], rate: float) -> range:
    """The samples nearest to both ends of the window, and those between."""
    return range(round(window[0] * rate), round(window[1] * rate) + 1)


class Average:
    """Sums unscaled samples. For 16-bit ones that is exact, in whatever order trials come."""

    def __init__(
        self, scales: NDArray[np.float64], rate: float, window: tuple[float, float], start: int
    ) -> None:
        numbers = lag_numbers(window, rate)
        self.lags = np.array(numbers) / rate
        lateness = min(round(LATE_SECONDS * rate), LATE_VALUES // len(scales))
        self.trials = Trials(numbers.start, numbers.stop, start, lateness)
        self._scales = scales
        self._sum = np.zeros((len(numbers), len(scales)))
        self._sum_of_squares = np.zeros_like(self._sum)
        self._origin: NDArray[np.float64] | None = None  # taken off, or squares would cancel badly
        self._recent = Recent()
        self._position = start

    def event(self, sample: int) -> None:
        self.trials.add(sample)
        self._settle()

    def samples(self, start: int, data: NDArray[Any]) -> None:
        if self._origin is None and len(data):
            self._origin = data[0].astype(np.float64)
        self._position = start + len(data)
        self._recent.add(self._position, data)
        self._settle()

    def gap(self, start: int, stop: int) -> None:
        self.trials.spoil(start, stop, GAP)
        self._position = stop
        self._settle()

    def end(self) -> None:
        self._settle()

    def mean(self) -> NDArray[np.float64]:
        """Lags x channels, in physical units; NaN without a trial."""
        if not self.trials.used or self._origin is None:
            return np.full_like(self._sum, np.nan)
        return (self._sum / self.trials.used + self._origin) * self._scales

    def standard_error(self) -> NDArray[np.float64]:
        """Of the mean; NaN with fewer than two trials."""
        count = self.trials.used
        if count < 2:
            return np.full_like(self._sum, np.nan)
        variance = np.maximum(self._sum_of_squares - self._sum**2 / count, 0) / (count - 1)
        return np.asarray(np.sqrt(variance / count) * np.abs(self._scales), np.float64)

    def _settle(self) -> None:
        trials = self.trials
        for sample in trials.due(self._position):
            first, last = sample + trials.first, sample + trials.last
            pieces = [
                data[max(first - (stop - len(data)), 0) : last - (stop - len(data))]
                for stop, data in self._recent.covering(first, last)
            ]
            trial = np.concatenate(pieces) - self._origin
            self._sum += trial
            self._sum_of_squares += trial**2
        self._recent.forget(trials.needed_from)
