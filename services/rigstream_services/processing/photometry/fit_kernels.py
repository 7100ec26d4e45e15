"""The passes over a whole recording that smoothing, bleaching and a robust line need."""

import numpy as np

from rigstream_services.processing.compiling import Doubles, compiled

_REORDER = {"reassoc", "contract", "nsz", "arcp"}  # sums may then use vector instructions


@compiled(error_model="numpy")
def running_mean(values: Doubles, width: int) -> None:
    """Replace each value by the mean of the `width` from it on, as far as there are so many."""
    total = values[: width - 1].sum()
    for at in range(len(values) - width + 1):
        total += values[at + width - 1]
        leaving = values[at]
        values[at] = total / width
        total -= leaving


@compiled(error_model="numpy")
def exponentials(
    times: Doubles, origin: float, level: float, amplitudes: Doubles, rates: Doubles
) -> Doubles:
    """Sum exponentials by Taylor series, over stretches so short that the error is below 1e-14."""
    values, series, reach, first = np.empty(len(times)), np.empty(6), np.inf, 0
    for rate in rates:
        reach = min(reach, 0.01 / max(abs(rate), 1e-30))
    while first < len(times):
        start, series[0], series[1:] = times[first], level, 0.0
        for term in range(len(rates)):
            # Before the fitted period it must not overflow.
            size = amplitudes[term] * np.exp(min(-rates[term] * (start - origin), 50))
            for power in range(6):
                series[power] += size
                size *= -rates[term] / (power + 1)
        c0, c1, c2, c3, c4, c5 = series
        values[first], first = c0, first + 1
        while first < len(times) and start <= times[first] <= start + reach:
            t = times[first] - start
            values[first] = c0 + t * (c1 + t * (c2 + t * (c3 + t * (c4 + t * c5))))
            first += 1
    return values


@compiled(fastmath={"contract"}, error_model="numpy")
def filter_both_ways(values: Doubles, section: Doubles, padding: int) -> None:
    """Run a low-pass section forwards and then backwards, in place, with both ends mirrored."""
    before, after = values[padding:0:-1].copy(), values[-2 : -padding - 2 : -1].copy()
    b0, b1, b2, _, a1, a2 = section
    for parts in (
        (before[::1], values[::1], after[::1]),
        (after[::-1], values[::-1], before[::-1]),
    ):
        x1 = x2 = y1 = y2 = parts[0][0]
        for part in parts:
            for at in range(len(part)):
                x = part[at]
                y = b0 * x + b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1
                part[at], x1, x2, y1, y2 = y, x, x1, y, y1


@compiled(fastmath=_REORDER, error_model="numpy")
def weighted_sums(
    x: Doubles, y: Doubles, centre: float, level: float, slope: float, reach: float, lever: Doubles
) -> tuple[float, float, float, float, float, float]:
    """Sum 1, x, x², r, xr and r² with the bisquare weights of r / reach. x is less its `centre`.

    r is the residual from `level + slope * x`. `lever` is (a, b): r² is first divided by a - b x².
    """
    w = wx = wxx = wr = wxr = wrr = 0.0
    inverse, a, b = 1 / reach**2, lever[0], lever[1]
    for at in range(len(x)):
        d = x[at] - centre
        r = y[at] - level - slope * d
        weight = max(1 - r * r * inverse / max(a - b * d * d, 1e-4), 0.0) ** 2
        w += weight
        wx += weight * d
        wxx += weight * d * d
        wr += weight * r
        wxr += weight * d * r
        wrr += weight * r * r
    return w, wx, wxx, wr, wxr, wrr


@compiled(fastmath=_REORDER, error_model="numpy")
def bisquare_sum(
    x: Doubles, y: Doubles, centre: float, level: float, slope: float, reach: float
) -> float:
    """Sum (1 - (r / reach)²)³ over the residuals r that are within reach."""
    total, inverse = 0.0, 1 / reach**2
    for at in range(len(x)):
        r = y[at] - level - slope * (x[at] - centre)
        total += max(1 - r * r * inverse, 0.0) ** 3
    return total


@compiled(error_model="numpy")
def squares_between(
    x: Doubles,
    y: Doubles,
    centre: float,
    level: float,
    slope: float,
    lever: Doubles,
    low: float,
    high: float,
    found: Doubles,
) -> tuple[int, int]:
    """Count the squared residuals below `low`, and those from there to `high`.

    The latter are put in `found`, as far as it has room.
    """
    below = count = 0
    a, b, last = lever[0], lever[1], len(found) - 1
    squares = np.empty(2048)
    for start in range(0, len(x), 2048):
        some_x, some_y = x[start : start + 2048], y[start : start + 2048]
        for at in range(len(some_x)):
            d = some_x[at] - centre
            r = some_y[at] - level - slope * d
            squares[at] = r * r / max(a - b * d * d, 1e-4)
            below += squares[at] < low
        for at in range(len(some_x)):
            found[min(count, last)] = squares[at]
            count += (squares[at] >= low) & (squares[at] <= high)
    return below, count
