"""Confidence bands for a mean over trials or animals, at every lag at once. NaN is left out."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rigstream_services.processing.compiling import Doubles

SEED, FEWEST = 20260828, 3
_LAGS_AT_ONCE = 1024


class ConfidenceBand(NamedTuple):
    """An estimate at each lag, and the limits of its confidence interval."""

    estimate: Doubles
    lower: Doubles
    upper: Doubles


def mean_and_error(rows: NDArray[Any]) -> tuple[Doubles, Doubles, NDArray[np.int64]]:
    """Work out each column's mean, its standard error, and how many values it has."""
    counts, totals, squares = np.zeros(rows.shape[1], np.int64), *np.zeros((2, rows.shape[1]))
    for row in rows:
        counts += (known := ~np.isnan(row))
        totals += np.where(known, row, 0)
    mean = totals / np.where(counts, counts, np.nan)
    for row in rows:
        squares += np.where(np.isnan(row), 0, row - mean) ** 2
    return mean, np.sqrt(squares / np.where(counts > 1, counts * (counts - 1), np.nan)), counts


def bca_band(sides: list[NDArray[Any]], alpha: float, resamples: int) -> ConfidenceBand:
    """Bootstrap one side's mean, or the first's less the second's, by the BCa method."""
    random = np.random.default_rng(SEED)
    drawn = [
        np.array(
            [np.bincount(row, minlength=n) for row in random.integers(0, n, (resamples, n))], float
        )
        for n in map(len, sides)
    ]
    parts = [
        _bca([side[:, at : at + _LAGS_AT_ONCE].astype(float) for side in sides], drawn, alpha)
        for at in range(0, sides[0].shape[1], _LAGS_AT_ONCE)
    ]
    return ConfidenceBand(*(np.concatenate(each) for each in zip(*parts, strict=True)))


@np.errstate(all="ignore")
def _bca(sides: list[Doubles], drawn: list[Doubles], alpha: float) -> ConfidenceBand:
    estimate, skew, spread = np.zeros((3, sides[0].shape[1]))
    resampled, enough = np.zeros((len(estimate), len(drawn[0]))), np.ones(len(estimate), bool)
    for sign, rows, counts in zip((1, -1), sides, drawn, strict=False):
        known = ~np.isnan(rows)
        n = known.sum(axis=0)
        mean = np.where(known, rows, 0).sum(axis=0) / n
        centred = sign * np.where(known, rows - mean, 0)
        estimate, enough = estimate + sign * mean, enough & (n >= FEWEST)
        resampled += centred.T @ counts.T / np.maximum(known.T @ counts.T, 1)
        skew, spread = (
            skew + (centred**3).sum(axis=0) / n**3,
            spread + (centred**2).sum(axis=0) / n**2,
        )
    resampled.sort(axis=1)
    tie = 1e-12 * np.sqrt(spread)[:, None]  # a resample that holds each row once
    bias = special.ndtri(((resampled < -tie).mean(axis=1) + (resampled <= tie).mean(axis=1)) / 2)
    acceleration, lags, last = skew / (6 * spread**1.5), np.arange(len(estimate)), len(drawn[0]) - 1

    def limit(z: float) -> Doubles:
        share = special.ndtr(bias + (bias + z) / (1 - acceleration * (bias + z)))
        place = np.nan_to_num(share, nan=0.5) * last
        below = np.minimum(place.astype(int), last - 1)
        low, high = resampled[lags, below], resampled[lags, below + 1]
        return np.where(enough, estimate + low + (place - below) * (high - low), np.nan)

    return ConfidenceBand(
        estimate, limit(special.ndtri(alpha / 2)), limit(special.ndtri(1 - alpha / 2))
    )


@np.errstate(all="ignore")
def widened_band(sides: list[NDArray[Any]], alpha: float, resamples: int) -> ConfidenceBand:
    """Widen the bootstrap's band to Student's or Welch's, since with few rows it is too narrow."""
    band, each = bca_band(sides, alpha, resamples), [mean_and_error(side) for side in sides]
    variance = np.sum([error**2 for _, error, _ in each], axis=0)
    freedom = variance**2 / np.sum([error**4 / (n - 1) for _, error, n in each], axis=0)
    reach = np.nan_to_num(special.stdtrit(freedom, 1 - alpha / 2) * np.sqrt(variance))
    lower, upper = band.estimate - reach, band.estimate + reach
    return ConfidenceBand(
        band.estimate, np.minimum(band.lower, lower), np.maximum(band.upper, upper)
    )
