"""Fits between clocks: one host against another, and a host against a stream's samples."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo

UNKNOWN_DRIFT = 100e-6  # what two quartz clocks may differ by, until it has been measured
FITTED_DRIFT_ERROR = 5e-6
DRIFT_SPAN_SECONDS = 20.0  # less than this gives a drift that is mostly network jitter
# In the metadata of a stream whose samples are numbered as they come, so that a loss shifts them.
UNCOUNTED = "uncounted"


class Exchange(NamedTuple):
    """One heartbeat's round trip, in ns."""

    sent: int  # our clock
    remote: int  # the daemon's clock when it answered
    received: int  # our clock

    @property
    def middle(self) -> int:
        return (self.sent + self.received) // 2

    @property
    def round_trip(self) -> int:
        return self.received - self.sent


@dataclass(frozen=True)
class HostFit:
    """The daemon's clock as a function of ours."""

    anchor: Exchange
    drift: float | None  # the daemon's clock gains this fraction on ours; None if not yet known

    def remote(self, local: int) -> int:
        elapsed = local - self.anchor.middle
        return self.anchor.remote + elapsed + round(elapsed * (self.drift or 0.0))

    def uncertainty(self, local: int) -> float:
        """The seconds by which `remote` may be wrong. Half a round trip covers any asymmetry."""
        wander = UNKNOWN_DRIFT if self.drift is None else FITTED_DRIFT_ERROR
        return (self.anchor.round_trip / 2 + abs(local - self.anchor.middle) * wander) / 1e9

    def is_contradicted_by(self, exchange: Exchange) -> bool:
        error = abs(self.remote(exchange.middle) - exchange.remote) - exchange.round_trip / 2
        return error / 1e9 > 2 * self.uncertainty(exchange.middle) + 0.001


class HostClock:
    """Estimates offset and drift from the quickest round trips of the last few minutes."""

    def __init__(self) -> None:
        self.fit: HostFit | None = None
        self.offset = float("inf")  # ns to add to our clock, as of the last exchange
        self._recent: deque[Exchange] = deque(maxlen=16)
        self._quickest: deque[Exchange] = deque(maxlen=60)  # one for every 2 s
        self._drift: float | None = None

    def add(self, exchange: Exchange) -> None:
        if self.fit is not None and self.fit.is_contradicted_by(exchange):
            # One of the machines has been asleep, which stops its clock.
            self._recent.clear()
            self._quickest.clear()
        self._recent.append(exchange)
        quickest = self._quickest
        if not quickest or quickest[-1].sent // 2_000_000_000 != exchange.sent // 2_000_000_000:
            self._drift = self._fit_drift()
            quickest.append(exchange)
        elif exchange.round_trip < quickest[-1].round_trip:
            quickest[-1] = exchange
        fits = [HostFit(each, self._drift) for each in (*self._recent, *list(quickest)[-8:])]
        self.fit = min(fits, key=lambda fit: fit.uncertainty(exchange.received))
        self.offset = self.fit.remote(exchange.received) - exchange.received

    def _fit_drift(self) -> float | None:
        if len(self._quickest) < 8:
            return None
        first = self._quickest[0]
        elapsed = np.array([each.middle - first.middle for each in self._quickest], float)
        if elapsed[-1] < DRIFT_SPAN_SECONDS * 1e9:
            return None
        gained = np.array([each.remote - first.remote for each in self._quickest]) - elapsed
        weights = 1 / np.array([max(each.round_trip, 1000) for each in self._quickest])
        return float(np.polyfit(elapsed, gained, 1, w=weights)[0])


@dataclass(frozen=True)
class SampleFit:
    """A straight line between a stream's samples and the daemon's clock."""

    sample: int
    clock: int  # ns, at that sample
    period: float  # ns per sample
    scatter: float  # seconds by which the pairs typically lie above the line
    has_drift: bool  # False: too short to measure, so the period is the nominal one

    def sample_at(self, clock: int) -> float:
        return self.sample + (clock - self.clock) / self.period


def fit_samples(pairs: NDArray[np.int64], nominal_period: float) -> SampleFit:
    """Fit (sample, clock) rows, in which each clock is when that sample was handed over.

    A sample can arrive late but never early, so the line runs under all the pairs.
    """
    sample, clock = (int(value) for value in pairs[-1])
    x = (pairs[:, 0] - sample).astype(float)
    late = (pairs[:, 1] - clock) - x * nominal_period
    long_enough = bool(len(pairs) >= 8 and -x[0] * nominal_period >= DRIFT_SPAN_SECONDS * 1e9)
    slope = _slope_underneath(x, late) if long_enough else 0.0
    late -= slope * x
    scatter = float(np.median(late) - late.min()) / 1e9
    return SampleFit(
        sample, clock + round(late.min()), nominal_period + slope, scatter, long_enough
    )


def _slope_underneath(x: NDArray[np.float64], y: NDArray[np.float64]) -> float:
    """The slope of the line under all the points that is nearest to them on average.

    That line is the edge of their lower convex hull that spans the mean of `x`.
    """
    hull: list[tuple[float, float]] = []
    for px, py in zip(x.tolist(), y.tolist(), strict=True):
        while len(hull) > 1:
            (ax, ay), (bx, by) = hull[-2:]
            if (bx - ax) * (py - ay) > (by - ay) * (px - ax):
                break
            hull.pop()
        hull.append((px, py))
    middle = float(x.mean())
    right = next(index for index in range(1, len(hull)) if hull[index][0] >= middle)
    (ax, ay), (bx, by) = hull[right - 1 : right + 1]
    return (by - ay) / (bx - ax)


def pairs_per_fit(info: StreamInfo) -> int:
    """How many seconds a fit spans: two minutes follow a warming crystal, but not a slip."""
    return 3 if info.metadata.get(UNCOUNTED) else 120


class SampleClock:
    """Keeps the most punctual (sample, clock) pair of each second of a stream."""

    def __init__(self, info: StreamInfo, speed: float = 1.0) -> None:
        self.period = 1e9 / (info.rate * speed)
        self.pairs: deque[tuple[int, int]] = deque(maxlen=pairs_per_fit(info))
        self._second = max(1, round(info.rate * speed))

    def add(self, sample: int, clock: int) -> tuple[int, int] | None:
        """Take a pair, and return the previous second's best when a new second begins."""
        if not self.pairs:
            self.pairs.append((sample, clock))
            return None
        best_sample, best_clock = best = self.pairs[-1]
        if sample // self._second != best_sample // self._second:
            self.pairs.append((sample, clock))
            return best
        if clock - best_clock < (sample - best_sample) * self.period:
            self.pairs[-1] = sample, clock
        return None

    def fit(self) -> SampleFit | None:
        pairs = list(self.pairs)
        return fit_samples(np.array(pairs, np.int64), self.period) if pairs else None
