"""The passes over a whole recording that smoothing and a robust line need."""

import numpy as np

from rigstream_services.dsp.kernels import Doubles, compiled

_REORDER = {"reassoc", "contract", "nsz", "arcp"}  # sums may then use vector instructions


@compiled(error_model="numpy")
def running_mean(values: Doubles, width: int) -> None:
    """In place: each that `width - 1` others follow becomes the mean of itself and them."""
    total = values[: width - 1].sum()
    for at in range(len(values) - width + 1):
        total += values[at + width - 1]
        leaving = values[at]
        values[at] = total / width
        total -= leaving


@compiled(fastmath=_REORDER, error_model="numpy")
def weighted_sums(
    x: Doubles, y: Doubles, centre: float, level: float, slope: float, reach: float, lever: Doubles
) -> tuple[float, float, float, float, float, float]:
    """Of 1, x, x², r, xr and r², by the bisquare weight of r / reach. x is less its `centre`.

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
def bisquare_room(
    x: Doubles, y: Doubles, centre: float, level: float, slope: float, reach: float
) -> float:
    """The sum of (1 - (r / reach)²)³, over the residuals within reach."""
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
    """How many squared residuals are below `low`, and how many from there to `high`.

    Those are put in `found`, as far as it has room.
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
