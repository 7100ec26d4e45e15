"""From sample numbers to seconds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Timeline:
    """Sample / rate or, with knots, a file's own time stamps or another stream's clock."""

    rate: float
    knots: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None  # samples, seconds
    origin: tuple[int, float] = (0, 0.0)  # without knots: a sample, and its seconds

    def at_rate(self, rate: float) -> "Timeline":
        """For a stream whose own seconds are this one's."""
        return Timeline(rate, self.knots and (self.knots[0] * (rate / self.rate), self.knots[1]))

    def seconds(self, samples: NDArray[Any]) -> NDArray[np.float64]:
        if self.knots is None:
            return np.asarray(self.origin[1] + (samples - self.origin[0]) / self.rate, np.float64)
        return through_knots(samples, *self.knots)

    def samples(self, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
        """The reverse, with fractions."""
        if self.knots is None:
            return self.origin[0] + (seconds - self.origin[1]) * self.rate
        return through_knots(seconds, *reversed(self.knots))


def through_knots(
    x: NDArray[Any], knots_x: NDArray[np.float64], knots_y: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Straight lines between the knots, continued beyond both ends."""
    y = np.asarray(np.interp(x, knots_x, knots_y), np.float64)
    for beyond, end, inner in ((x < knots_x[0], 0, 1), (x > knots_x[-1], -1, -2)):
        if np.any(beyond):
            slope = (knots_y[end] - knots_y[inner]) / (knots_x[end] - knots_x[inner])
            y = np.where(beyond, knots_y[end] + (x - knots_x[end]) * slope, y)
    return y
