"""Curves for the slow fading of fluorescence. No array given here may hold NaN."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from rigstream_services.processing.compiling import Doubles
from rigstream_services.processing.photometry import fit_kernels
from rigstream_services.processing.photometry.line_fit import MAD_OF_NORMAL, TUNING

BINS, TIME_CONSTANTS = 1000, 48
FASTEST = 20.0  # seconds; anything quicker may be a response


class ExponentialSum(NamedTuple):
    """The curve level + the sum of amplitude x exp(-rate x (t - origin))."""

    origin: float
    level: float
    amplitudes: Doubles
    rates: Doubles

    def at(self, times: Doubles) -> Doubles:
        """Evaluate the curve."""
        used = self.amplitudes != 0
        terms = self.amplitudes[used], self.rates[used]
        return fit_kernels.exponentials(
            np.ascontiguousarray(times), self.origin, self.level, *terms
        )


def binned(values: Doubles, bins: int = BINS) -> Doubles:
    """Average the values in about this many bins."""
    firsts = np.arange(0, len(values), max(1, len(values) // bins))
    return np.asarray(np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values)))


def _bisquare_weights(residuals: Doubles) -> Doubles:
    reach = TUNING * np.median(np.abs(residuals)) / MAD_OF_NORMAL
    return np.maximum(1 - (residuals / reach) ** 2, 0) ** 2 if reach else np.ones(len(residuals))


def decay(times: Doubles, values: Doubles, *, robust: bool = True) -> ExponentialSum:
    """Fit a sum of decaying exponentials. Their rates are fixed, so no search can fail."""
    origin, length = float(times[0]), float(times[-1] - times[0])
    elapsed, means = binned(times) - origin, binned(values)
    rates = 1 / np.geomspace(min(FASTEST, length / 2), 20 * length, TIME_CONSTANTS)
    shapes, weights = np.exp(-np.outer(elapsed, rates)), np.ones(len(means))
    for _ in range(5 if robust else 1):
        centre, middle = weights @ shapes / weights.sum(), weights @ means / weights.sum()
        root, size = np.sqrt(weights), float(means.std()) or 1.0
        design, target = (shapes - centre) * root[:, None], (means - middle) * root / size
        # The same fit, in a few rows.
        reduced = np.asarray(np.linalg.qr(np.column_stack([design, target]), "r"))
        found = optimize.lsq_linear(
            reduced[:, :-1], reduced[:, -1], (0, np.inf), method="bvls", tol=1e-12
        )
        amplitudes = found.x * size
        level = float(middle - centre @ amplitudes)
        weights = _bisquare_weights(means - level - shapes @ amplitudes)
    return ExponentialSum(origin, level, amplitudes, rates)


def two_exponentials(times: Doubles, values: Doubles) -> ExponentialSum:
    """Fit MATLAB's exp2, which has no constant. Only the rates are searched for."""
    origin, length = float(times[0]), float(times[-1] - times[0])
    x, y = (binned(times) - origin) / length, binned(values)
    size = float(np.abs(y).max()) or 1.0

    def solved(rates: Doubles) -> tuple[Doubles, Doubles]:
        shapes = np.exp(-np.outer(x, rates))
        norms = np.linalg.norm(shapes, axis=0) + 1e-300
        amplitudes = np.linalg.lstsq(shapes / norms, y, rcond=1e-9)[0] / norms
        return amplitudes, (shapes @ amplitudes - y) / size

    def misfit(rates: Doubles) -> Doubles:
        return solved(rates)[1]

    tried = [-10.0, -2.0, -0.1, 0.01, 0.1, 0.5, 2.0, 6.0, 20.0, 60.0]
    pairs = [np.array([a, b]) for a in tried for b in tried if a < b]
    starts = sorted(pairs, key=lambda rates: float(np.sum(misfit(rates) ** 2)))[:3]
    found = [
        optimize.least_squares(misfit, start, bounds=(-30, 300), gtol=1e-14) for start in starts
    ]
    rates = min(found, key=lambda each: each.cost).x
    return ExponentialSum(origin, 0.0, solved(rates)[0], rates / length)


def bounded_two_exponentials(times: Doubles, values: Doubles) -> ExponentialSum:
    """Fit pyPhotometry's curve at 1 Hz: a constant, and decays of 60-600 s and 600-36,000 s."""
    origin, seconds = float(times[0]), max(10, round(times[-1] - times[0]))
    top = float(np.abs(values).max()) or 1.0
    x, y = binned(times, seconds) - origin, binned(values, seconds) / top

    def residuals(p: Doubles) -> Doubles:
        return np.asarray(p[0] + p[1] * np.exp(-x / p[3]) + p[2] * np.exp(-x / p[4]) - y)

    bounds = [0, 0, 0, 60, 600], [1, 1, 1, 600, 36_000]
    start = np.array([0.5, 0.25, 0.25, 300, 3000])
    p = optimize.least_squares(residuals, start, bounds=bounds, x_scale=start, gtol=1e-12).x
    return ExponentialSum(origin, top * p[0], top * p[1:3], 1 / p[3:])


def extra_decay(
    times: Doubles, control: Doubles, values: Doubles, *, robust: bool
) -> ExponentialSum:
    """Fit values = a + b x control + an exponential, and return the exponential."""
    origin, length = float(times[0]), float(times[-1] - times[0])
    step = max(1, len(times) // 20_000)
    elapsed, x, y = times[::step] - origin, control[::step], values[::step]
    x, weights = (x - x.mean()) / (x.std() or 1.0), np.ones(len(y))

    def solved(log_rate: float) -> tuple[Doubles, Doubles]:
        design = np.column_stack([np.ones(len(x)), x, np.exp(-math.exp(log_rate) * elapsed)])
        root = np.sqrt(weights)
        found = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
        return found, y - design @ found

    def cost(log_rate: float) -> float:
        return float(weights @ solved(log_rate)[1] ** 2)

    tried = np.linspace(math.log(0.1 / length), math.log(1000 / length), 13)
    for _ in range(4 if robust else 1):
        best = int(np.argmin([cost(each) for each in tried]))
        near = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
        log_rate = float(optimize.minimize_scalar(cost, bounds=near, method="bounded").x)
        found, residuals = solved(log_rate)
        weights = _bisquare_weights(residuals)
    return ExponentialSum(origin, 0.0, found[2:], np.array([math.exp(log_rate)]))
