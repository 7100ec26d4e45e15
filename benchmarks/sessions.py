"""A simulated photometry session whose truth is known, for the offline analysis."""

from dataclasses import dataclass

import numpy as np
import polars
from scipy import signal

RISE, DECAY, DELAY = 0.08, 0.45, 0.1
_CREST = RISE * DECAY / (DECAY - RISE) * np.log(DECAY / RISE)
PEAK_LAG = DELAY + _CREST


def response(lags):
    """It peaks at 1."""

    def shape(since):
        return np.exp(-since / DECAY) - np.exp(-since / RISE)

    return shape(np.maximum(lags - DELAY, 0)) / shape(_CREST)


@dataclass
class Session:
    times: np.ndarray
    signal: np.ndarray
    control: np.ndarray
    dff: np.ndarray  # in percent
    cues: np.ndarray
    peaks: np.ndarray  # the times of all transients, cued or not

    def save(self, folder, **events):
        """Save an ordinary table, with the cues, or else `events`, in tables beside it."""
        folder.mkdir(parents=True, exist_ok=True)
        columns = {"time": self.times, "NAc_470": self.signal, "NAc_405": self.control}
        polars.DataFrame(columns).write_csv(folder / "fiber.csv")
        for name, times in (events or {"cue": self.cues}).items():
            if len(times):
                polars.DataFrame({"timestamps": np.array(times, float)}).write_csv(
                    folder / f"{name}.csv"
                )
        return folder

    def save_for_guppy(self, folder, rate):
        folder.mkdir(parents=True)
        for name, values in (("sig", self.signal), ("ctl", self.control)):
            table = polars.DataFrame({"timestamps": self.times, "data": values})
            stated = polars.when(polars.int_range(polars.len()) == 0).then(polars.lit(str(rate)))
            table.with_columns(sampling_rate=stated).write_csv(
                folder / f"{name}.csv", float_precision=7
            )
        polars.DataFrame({"timestamps": self.cues}).write_csv(folder / "cue.csv")
        return folder


def simulate(
    seconds=300.0, rate=50.0, cues=12, size=5.0, per_minute=0.0, motion=0.5, noise=0.1, seed=0
):
    """Size, motion and noise are in percent of F. The two channels bleach differently."""
    random, times = np.random.default_rng(seed), np.arange(round(seconds * rate)) / rate
    cued = np.linspace(20, seconds - 20, cues) + random.uniform(-1, 1, cues)
    intervals = 1 + random.exponential(60 / (per_minute or 1e-9) - 1, round(seconds))
    others = np.cumsum(intervals) + 2
    others = np.array([at for at in others[others < seconds - 2] if (abs(cued - at) > 1).all()])
    dff = np.zeros(len(times))
    sizes = [*np.full(cues, size), *random.uniform(2, 6, len(others))]
    for at, height in zip([*cued, *others], sizes, strict=True):
        rows = slice(*np.searchsorted(times, [at, at + 10]))
        dff[rows] += height * response(times[rows] - at)
    slow = signal.sosfilt(signal.butter(2, 2, fs=rate, output="sos"), random.normal(size=len(dff)))
    moved = 1 + slow * motion / 100 / slow.std()
    green = (1 + 0.15 * np.exp(-times / 120) + 0.4 * np.exp(-times / 3000)) * moved
    violet = (0.7 + 0.03 * np.exp(-times / 60) + 0.3 * np.exp(-times / 1200)) * moved
    green, violet = (
        each * (1 + random.normal(0, noise / 100, len(times)))
        for each in (green * (1 + dff / 100), violet)
    )
    return Session(times, green, violet, dff, cued, np.sort([*cued, *others]) + PEAK_LAG)
