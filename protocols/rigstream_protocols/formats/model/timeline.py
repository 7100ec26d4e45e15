"""Converting between sample numbers and seconds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Timeline:
    """The time of each sample: by the rate or, with knots, by time stamps or another clock."""

    rate: float
    knots: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None  # samples, seconds
    origin: tuple[int, float] = (0, 0.0)  # without knots: a sample, and its seconds

    def at_rate(self, rate: float) -> "Timeline":
        """Return the timeline of a stream that has another rate, and the same seconds."""
        return Timeline(rate, self.knots and (self.knots[0] * (rate / self.rate), self.knots[1]))

    def seconds(self, samples: NDArray[Any]) -> NDArray[np.float64]:
        """Convert sample numbers to seconds."""
        if self.knots is None:
            return np.asarray(self.origin[1] + (samples - self.origin[0]) / self.rate, np.float64)
        return through_knots(samples, *self.knots)

    def samples(self, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
        """Convert seconds to sample numbers, with fractions."""
        if self.knots is None:
            return self.origin[0] + (seconds - self.origin[1]) * self.rate
        return through_knots(seconds, *reversed(self.knots))


def through_knots(
    x: NDArray[Any], knots_x: NDArray[np.float64], knots_y: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Interpolate linearly between the knots, and extrapolate beyond both ends."""
    y = np.asarray(np.interp(x, knots_x, knots_y), np.float64)
    for beyond, end, inner in ((x < knots_x[0], 0, 1), (x > knots_x[-1], -1, -2)):
        if np.any(beyond):
            slope = (knots_y[end] - knots_y[inner]) / (knots_x[end] - knots_x[inner])
            y = np.where(beyond, knots_y[end] + (x - knots_x[end]) * slope, y)
    return y
