"""What a column of times says: the true rate, and where samples are missing."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError

Doubles = NDArray[np.float64]

CHUNK = 2**18
NEIGHBOURS = 8  # rows on each side that tell a late time stamp from a lost sample
RATE_TOLERANCE = 1e-3
KEPT_EXACTLY = 2**23  # rows; in a longer file, times within 0.1 ns of a steady clock are not kept
MOST_MISSING = 10**8


class Sliceable(Protocol):
    """The rows of one column or several, in memory or on disk."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class SteadyTimes:
    """Times that a file gives as a start and a rate."""

    start: float
    rate: float
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: slice, /) -> Doubles:
        return self.start + np.arange(*rows.indices(self.count)) / self.rate


class SampleGrid(NamedTuple):
    """The file's rows as numbered samples. A run is a stretch of rows with none missing."""

    rate: float
    rows: int
    run_rows: NDArray[np.int64]  # each run's first row
    run_samples: NDArray[np.int64]
    knots: tuple[Doubles, Doubles] | None  # samples, seconds; None if the clock is steady
    warnings: list[str]

    @property
    def length(self) -> int:
        return int(self.run_samples[-1] + self.rows - self.run_rows[-1])


def grid_of(times: Sliceable, stated_rate: float | None, where: str) -> SampleGrid:
    """Work out the rate and the gaps from the rows' times. `where` names them in errors."""
    count = len(times)
    first, last = float(times[:1][0]), float(times[count - 1 :][0])
    if not last > first:
        raise FormatError(f"{where}: its times run from {first:g} to {last:g}, not forwards")
    rate = times.rate if isinstance(times, SteadyTimes) else _tidy((count - 1) / (last - first))
    if isinstance(times, SteadyTimes) or _is_steady(times, SteadyTimes(first, rate, count)):
        grid = SampleGrid(rate, count, np.zeros(1, np.int64), np.zeros(1, np.int64), None, [])
    else:
        grid = _uneven(np.asarray(times[:], np.float64), where)
    if stated_rate is not None and not abs(stated_rate / grid.rate - 1) <= RATE_TOLERANCE:
        grid.warnings.append(
            f"its stated rate is {stated_rate:g} Hz, but its times give {grid.rate:g} Hz; "
            "the times are believed"
        )
    return grid


def _tidy(rate: float) -> float:
    return float(f"{rate:.13g}")


def _is_steady(times: Sliceable, steady: SteadyTimes) -> bool:
    slack = 0.0 if len(times) <= KEPT_EXACTLY else 1e-10
    return all(
        np.abs(times[at : at + CHUNK] - steady[at : at + CHUNK]).max() <= slack
        for at in range(0, len(times), CHUNK)
    )


def _uneven(times: Doubles, where: str) -> SampleGrid:
    steps, warnings = np.diff(times), list[str]()
    if not (steps >= 0).all():
        row = int(np.argmin(steps >= 0))
        raise FormatError(
            f"{where}: time goes back from {times[row]:.9g} to {times[row + 1]:.9g} at sample "
            f"{row + 2}; if these are two recordings, save them apart"
        )
    if repeats := int(np.count_nonzero(steps == 0)):
        warnings.append(f"{repeats} times repeat the one before, so those samples were spread out")
        times = _spread(times, steps)
        steps = np.diff(times)
    after, missing = _missing(times, steps, rounded=repeats > len(times) / 100)
    del steps
    if missing.sum() > MOST_MISSING:
        row = after[missing.argmax()]
        raise FormatError(
            f"{where}: time jumps from {times[row]:.9g} to {times[row + 1]:.9g} at sample "
            f"{row + 2}; correct or delete that row"
        )
    samples = np.arange(-1.0, len(times) + 1)
    run_rows, skipped = np.append(0, after + 1), np.append(0, np.cumsum(missing))
    if len(after):
        samples[1:-1] += np.repeat(skipped, np.diff(run_rows, append=len(times)))
        warnings.append(f"{skipped[-1]} samples are missing, in {len(after)} gaps")
    rate = _tidy(samples[-2] / (times[-1] - times[0]))
    samples[-1] = samples[-2] + 1
    seconds = np.concatenate([[times[0] - 1 / rate], times, [times[-1] + 1 / rate]])
    return SampleGrid(rate, len(times), run_rows, run_rows + skipped, (samples, seconds), warnings)


def _spread(times: Doubles, steps: Doubles) -> Doubles:
    """Spread out times that were saved with too few digits, so that rows share them."""
    firsts = np.append(0, np.flatnonzero(steps) + 1)
    middles = (firsts + np.append(firsts[1:], len(times)) - 1) / 2
    step = (times[-1] - times[0]) / (middles[-1] - middles[0])
    rows = np.concatenate([[-1], middles, [len(times)]])
    ends = times[0] - step * (middles[0] + 1), times[-1] + step * (len(times) - middles[-1])
    return np.interp(np.arange(len(times)), rows, np.r_[ends[0], times[firsts], ends[1]])


def _missing(
    times: Doubles, steps: Doubles, rounded: bool
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Find after which rows samples are missing, and how many. A late stamp is no gap."""
    some = steps[:: max(1, len(steps) // 100_000)]
    period = float(some[some <= 2.5 * np.median(some)].mean())
    usual = some[np.abs(some / period - 1) < 0.5]
    period = float(usual.mean()) if len(usual) > 0.8 * len(some) else period
    after = np.flatnonzero(steps > (3.0 if rounded else 1.5) * period)
    reach = np.arange(NEIGHBOURS)
    sides = after[:, None] - reach, after[:, None] + 1 + reach
    rows = [np.clip(side, 0, len(times) - 1) for side in sides]
    before, later = ((times[side] / period - side).min(axis=1) for side in rows)
    counts = np.minimum(np.rint(steps[after] / period) - 1, np.floor(later - before + 0.25))
    counts = np.minimum(counts, 2 * MOST_MISSING)
    return after[counts > 0], counts[counts > 0].astype(np.int64)
