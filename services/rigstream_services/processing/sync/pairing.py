"""Pairing two records of the same randomly spaced pulses, of which either may miss or add some."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.spans import Integers, ranges

Seconds: TypeAlias = NDArray[np.float64]

FEWEST_PULSES = 6
MOST_DRIFT = 2e-3  # leaves room for a camera that runs at 29.97 Hz and says 30
FALSE_MATCH = 1e-5  # the chance that unrelated lines pass
LEAST_SHARE = 1 / 3  # of the pulses that could have matched
MOST_PIECES = 20
_MOST_PAIRS, _MOST_SEEDS, _GROWN_SEEDS, _NEIGHBOURS = 1_000_000, 10_000, 6, 6


class TooRegular(Exception):
    """The pulses are too regular: they also match when shifted."""


@dataclass(frozen=True)
class PulseFit:
    """A stretch over which B = offset + slope x A."""

    a: Seconds  # the matched pulses
    b: Seconds
    offset: float
    slope: float

    def to_b(self, times: Seconds) -> Seconds:
        return self.offset + self.slope * times

    @property
    def residuals(self) -> Seconds:
        return self.b - self.to_b(self.a)


def match_pulses(
    a: Seconds, b: Seconds, tolerance: float, budget: int = MOST_PIECES
) -> list[PulseFit]:
    """Pair the pulses. There are several stretches if a clock jumps, and none if nothing fits."""
    if min(len(a), len(b)) < FEWEST_PULSES or not budget:
        return []
    grown: list[PulseFit] = []
    for i, j in _seeds(a, b, tolerance):
        if not any(abs(each.to_b(a[i]) - b[j]) <= tolerance for each in grown):
            grown.append(_grow(a, b, i, j, tolerance))
    grown = [each for each in grown if _is_significant(_core(each, a, b), a, b, tolerance)]
    if not grown:
        return []
    best = max(grown, key=lambda each: len(each.a))
    core = _core(best, a, b)
    _check_unique(core, grown, b, tolerance)
    sides = []
    for outside_a, outside_b in ((a < core.a[0], b < core.b[0]), (a > core.a[-1], b > core.b[-1])):
        try:
            sides.append(match_pulses(a[outside_a], b[outside_b], tolerance, budget - 1))
        except TooRegular:
            sides.append([])
    # Stray matches beyond the core count only where no other line explains the pulses better.
    first = core.a[0] if sides[0] or _has_stray_matches(best, core, a, b, -1) else -np.inf
    last = core.a[-1] if sides[1] or _has_stray_matches(best, core, a, b, 1) else np.inf
    kept = (best.a >= first) & (best.a <= last)
    return _joined([*sides[0], _fitted(best.a[kept], best.b[kept]), *sides[1]], tolerance)


def unmatched_beyond(piece: PulseFit, a: Seconds, b: Seconds, side: int) -> int:
    """Count the pulses that both sides have, at the least, before (-1) or after (1) a stretch."""
    end = 0 if side < 0 else -1
    limit = side * min(side * piece.to_b(a[end]), side * b[end])  # both were recording until then
    start = side * piece.b[end]
    return min(
        int(np.count_nonzero((side * times > start + 0.1) & (side * times <= side * limit)))
        for times in (piece.to_b(a), b)
    )


def _has_stray_matches(whole: PulseFit, core: PulseFit, a: Seconds, b: Seconds, side: int) -> bool:
    strays = np.count_nonzero(side * whole.a > side * core.a[0 if side < 0 else -1])
    beyond = unmatched_beyond(core, a, b, side)
    return bool(beyond >= FEWEST_PULSES and strays < LEAST_SHARE * beyond)


def _joined(pieces: list[PulseFit], tolerance: float) -> list[PulseFit]:
    """Join neighbouring stretches that one line fits."""
    joined = pieces[:1]
    for piece in pieces[1:]:
        both = _fitted(np.append(joined[-1].a, piece.a), np.append(joined[-1].b, piece.b))
        if np.abs(both.residuals).max() <= tolerance:
            joined[-1] = both
        else:
            joined.append(piece)
    return joined


def _seeds(a: Seconds, b: Seconds, tolerance: float) -> list[tuple[int, int]]:
    """Find pairs of pulses that the same two intervals follow, the best supported first."""
    steps_a, steps_b = np.diff(a), np.diff(b)
    slack = tolerance + MOST_DRIFT * steps_a
    telling = np.flatnonzero((steps_a[:-1] > 2 * tolerance) & (steps_a[1:] > 2 * tolerance))
    order = np.argsort(steps_b[:-1])
    low, high = (
        np.searchsorted(steps_b[order], steps_a[telling] + sign * slack[telling])
        for sign in (-1, 1)
    )
    some = slice(None, None, 1 + int((high - low).sum()) // _MOST_PAIRS)
    owners, places = ranges(low[some], high[some])
    i, j = telling[some][owners], order[places]
    alike = np.flatnonzero(np.abs(steps_a[i + 1] - steps_b[j + 1]) <= slack[i + 1])
    alike = alike[:: 1 + len(alike) // _MOST_SEEDS]
    i, j = i[alike], j[alike]
    near = i[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 3)
    lags = a[np.clip(near, 0, len(a) - 1)] - a[i, None]
    expected = b[j, None] + lags
    hits = np.abs(b[_nearest(b, expected)] - expected) <= tolerance + MOST_DRIFT * np.abs(lags)
    scores = (hits & (near >= 0) & (near < len(a))).sum(axis=1)
    seeds: list[tuple[int, int]] = []
    for best in np.argsort(-scores, kind="stable")[:500]:
        x, y = int(i[best]), int(j[best])
        lags_apart = ((abs(b[y] - a[x] - b[n] + a[m]), abs(a[x] - a[m])) for m, n in seeds)
        if all(lag > 2 * tolerance + MOST_DRIFT * apart for lag, apart in lags_apart):
            seeds.append((x, y))
            if len(seeds) == _GROWN_SEEDS:
                break
    return seeds


def _nearest(ordered: Seconds, times: Seconds) -> Integers:
    right = np.clip(np.searchsorted(ordered, times), 1, len(ordered) - 1)
    return np.asarray(right - (times - ordered[right - 1] < ordered[right] - times), np.int64)


def _pairs(
    a: Seconds, b: Seconds, expected: Seconds, slack: Seconds | float
) -> tuple[Seconds, Seconds]:
    """Pair each pulse of B with the pulse of A that is expected nearest to it."""
    partners = _nearest(b, expected)
    errors = np.abs(b[partners] - expected)
    close = np.flatnonzero(errors <= slack)
    close = close[np.argsort(errors[close], kind="stable")]
    chosen = close[np.unique(partners[close], return_index=True)[1]]
    return a[chosen], b[partners[chosen]]


def _fitted(a: Seconds, b: Seconds) -> PulseFit:
    x, y = a - a.mean(), b - b.mean()
    slope = float(np.clip(x @ y / (x @ x), 1 - MOST_DRIFT, 1 + MOST_DRIFT)) if x.any() else 1.0
    return PulseFit(a, b, float(b.mean() - slope * a.mean()), slope)


def _grow(a: Seconds, b: Seconds, i: int, j: int, tolerance: float) -> PulseFit:
    """Extend a match from a seed, twice as far each time, so that the line stays good enough."""
    piece, reach = _fitted(a[i : i + 3], b[j : j + 3]), 2
    while reach < 4 * len(a):
        near = a[max(i - reach, 0) : i + 3 + reach]
        for slack in (2 * tolerance, tolerance):
            x, y = _pairs(near, b, piece.to_b(near), slack)
            piece = _fitted(x, y) if len(x) > 1 else piece
        reach *= 2
    return piece


def _core(piece: PulseFit, a: Seconds, b: Seconds) -> PulseFit:
    """Return the part of a stretch where matches are dense, since chance makes a few anywhere."""
    skipped = np.minimum(np.diff(np.searchsorted(a, piece.a)), np.diff(np.searchsorted(b, piece.b)))
    gains = np.concatenate([[0.0], np.cumsum(3.5 - skipped)])
    last = int(np.argmax(gains - np.minimum.accumulate(gains)))
    first = int(np.argmin(gains[: last + 1]))
    return _fitted(piece.a[first : last + 1], piece.b[first : last + 1])


def _shifted_matches(piece: PulseFit, b: Seconds, shift: float, tolerance: float) -> int:
    expected = piece.to_b(piece.a[:: 1 + len(piece.a) // 2000]) + shift
    share = np.mean(np.abs(b[_nearest(b, expected)] - expected) <= tolerance)
    return round(float(share) * len(piece.a))


def _is_significant(piece: PulseFit, a: Seconds, b: Seconds, tolerance: float) -> bool:
    if len(piece.a) < FEWEST_PULSES:
        return False
    fewer, more = sorted(
        int(np.count_nonzero((times >= own[0]) & (times <= own[-1])))
        for times, own in ((a, piece.a), (b, piece.b))
    )
    # Bursts meet by chance more often than their mean rate says, which small shifts show.
    nearby = [_shifted_matches(piece, b, n * tolerance, tolerance) for n in (-7, -5, -3, 3, 5, 7)]
    chance = max(2 * tolerance * more / (piece.a[-1] - piece.a[0]), sum(nearby) / 6 / len(piece.a))
    tries = fewer - 3  # the seed's three were chosen for matching
    share = min((len(piece.a) - 3) / tries, 1 - 1e-9)
    if share <= chance:
        return False
    # Chernoff's bound on the binomial tail, against every seed and length that could have won.
    surprise = share * math.log(share / chance) + (1 - share) * math.log((1 - share) / (1 - chance))
    return tries * surprise > math.log(len(a) * len(b) / FALSE_MATCH)


def _check_unique(best: PulseFit, grown: list[PulseFit], b: Seconds, tolerance: float) -> None:
    middle = int(np.searchsorted(b, best.b[len(best.b) // 2]))
    shifts = b[max(middle - 30, 0) : middle + 30] - b[middle]
    rivals = [_shifted_matches(best, b, s, 2 * tolerance) for s in shifts if abs(s) > 4 * tolerance]
    for other in grown:
        shared = np.intersect1d(other.a, best.a)
        apart = np.abs(other.to_b(shared) - best.to_b(shared)) > 4 * tolerance
        rivals.append(int(np.count_nonzero(apart)))
    if max(rivals) >= 0.6 * len(best.a):
        raise TooRegular
