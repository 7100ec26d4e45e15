"""The event-triggered average of a continuous signal, with its error and its latest trials."""

import copy
import math
from bisect import insort
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.trials import (
    GAP,
    LATE_SECONDS,
    WARM_UP,
    Counts,
    RecentBlocks,
    Trials,
)

LATE_VALUES = 2**25  # the most samples held for late events


def lag_numbers(window: tuple[float, float], rate: float) -> range:
    """Return a window's lags in samples, with each end rounded to the nearest."""
    return range(round(window[0] * rate), round(window[1] * rate) + 1)


@dataclass(frozen=True)
class Averaging:
    """The settings of an average."""

    window: tuple[float, float]
    baseline: tuple[float, float] | None = None  # its mean is taken off each trial
    recency: float = 5.0  # trials, after which one's weight has fallen to 1/e
    kept: int = 20  # single trials


class Average:
    """A running average of trials, for each lag and channel.

    It sums unscaled samples. For 16-bit ones that is exact, in whatever order trials come.
    `bad` says which channels are unusable from one sample up to another, and why. Each channel
    loses only its own bad trials. A NaN that `bad` does not explain is a warm-up.
    """

    def __init__(
        self,
        scales: NDArray[np.float64],
        rate: float,
        how: Averaging,
        start: int,
        bad: Callable[[int, int], dict[int, str]] = lambda first, last: {},
    ) -> None:
        numbers = lag_numbers(how.window, rate)
        self.lags = np.array(numbers) / rate
        lateness = min(round(LATE_SECONDS * rate), LATE_VALUES // len(scales))
        self.trials = Trials(numbers.start, numbers.stop, start, lateness)
        self._scales, self._kept, self._bad = scales, how.kept, bad
        self.used = np.zeros(len(scales), np.int64)
        self._left_out = [Counter[str]() for _ in scales]
        self._baseline = None
        if how.baseline is not None:
            own = lag_numbers(how.baseline, rate)
            self._baseline = slice(own.start - numbers.start, own.stop - numbers.start)
        self._sum = np.zeros((len(numbers), len(scales)))
        self._sum_of_squares = np.zeros_like(self._sum)
        self._origin = np.full(len(scales), np.nan)  # taken off, or squares would cancel badly
        # In order of time, so that a late event still takes its own place among the recent ones.
        self._latest: list[tuple[int, NDArray[np.float64]]] = []
        self._earlier: NDArray[np.float64] | None = None  # the recency-weighted mean before those
        self._share = 1 - math.exp(-1 / how.recency)
        self._recent = RecentBlocks()
        self._position = start

    def event(self, sample: int) -> None:
        self.trials.add(sample)
        self._settle()

    def copy(self) -> "Average":
        """Return a copy that goes on by itself. The samples, which never change, are shared."""
        shared = self._bad, *(data for _, data in self._recent.covering(0, self._position))
        return copy.deepcopy(self, {id(each): each for each in shared})

    def counts(self, channel: int) -> Counts:
        trials = self.trials
        return Counts(
            trials.seen, int(self.used[channel]), trials.rejected + self._left_out[channel]
        )

    def samples(self, start: int, data: NDArray[Any]) -> None:
        """Take the next samples. Any that were skipped count as a gap."""
        self.skip_to(start)
        if not len(data):
            return
        for channel in np.flatnonzero(np.isnan(self._origin)):
            if len(known := data[np.isfinite(data[:, channel]), channel]):
                self._origin[channel] = known[0]
        self._position = start + len(data)
        self._recent.add(self._position, data)
        self._settle()

    def skip_to(self, sample: int) -> None:
        if sample > self._position:
            self.trials.exclude(self._position, sample, GAP)
            self._position = sample
            self._settle()

    def mean(self) -> NDArray[np.float64]:
        """Return the mean as lags x channels, in physical units, or NaN without a trial."""
        return self._scaled(self._sum / np.where(self.used > 0, self.used, np.nan))

    def standard_error(self) -> NDArray[np.float64]:
        """Return the standard error of the mean, or NaN with fewer than two trials."""
        count = np.where(self.used > 1, self.used, np.nan)
        variance = np.maximum(self._sum_of_squares - self._sum**2 / count, 0) / (count - 1)
        return np.asarray(np.sqrt(variance / count) * np.abs(self._scales), np.float64)

    def recent_mean(self) -> NDArray[np.float64]:
        """Return a mean that each trial has moved a fixed share of the way toward itself."""
        mean = self._earlier
        for _, trial in self._latest:
            mean = self._moved(mean, trial)
        return self._scaled(mean)

    def latest(self, count: int) -> tuple[list[int], NDArray[np.float64]]:
        """Return the last trials' samples, and their trials x lags x channels, NaN if left out."""
        chosen = self._latest[max(len(self._latest) - count, 0) :]
        trials = np.array([self._scaled(trial) for _, trial in chosen])
        return [sample for sample, _ in chosen], trials.reshape(len(chosen), *self._sum.shape)

    def _moved(
        self, mean: NDArray[np.float64] | None, trial: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        if mean is None:
            return trial
        moved = mean + self._share * (trial - mean)
        return np.where(np.isnan(mean), trial, np.where(np.isnan(trial), mean, moved))

    def _scaled(self, unscaled: NDArray[np.float64] | None) -> NDArray[np.float64]:
        if unscaled is None:
            return np.full_like(self._sum, np.nan)
        return (unscaled if self._baseline else unscaled + self._origin) * self._scales

    def _settle(self) -> None:
        trials = self.trials
        for sample in trials.due(self._position):
            first, last = sample + trials.first, sample + trials.last
            pieces = [
                data[max(first - (stop - len(data)), 0) : last - (stop - len(data))]
                for stop, data in self._recent.covering(first, last)
            ]
            trial = np.concatenate(pieces) - self._origin
            good = np.isfinite(trial).all(axis=0)
            reasons = dict.fromkeys(np.flatnonzero(~good).tolist(), WARM_UP) | self._bad(
                first, last
            )
            for channel, why in reasons.items():
                good[channel], trial[:, channel] = False, 0
                self._left_out[channel][why] += 1
            if not good.any():
                continue
            if self._baseline:
                trial -= trial[self._baseline].mean(axis=0)
            self.used += good
            self._sum += trial
            self._sum_of_squares += trial**2
            trial[:, ~good] = np.nan
            insort(self._latest, (sample, trial), key=lambda each: each[0])
            if len(self._latest) > max(self._kept, 20):
                self._earlier = self._moved(self._earlier, self._latest.pop(0)[1])
        self._recent.forget(trials.needed_from)
