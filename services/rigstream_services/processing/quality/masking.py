"""Blocks with the quality of each sample, so that filters and rules can leave bad ones out."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.quality import monitor as quality
from rigstream_services.processing.quality.monitor import TAIL, BadStretches, QualityMonitor
from rigstream_services.processing.quality.quality_log import (
    CONSTANT,
    GOOD,
    WAKING,
    QualityLog,
    joined,
)
from rigstream_services.processing.quality.ranges import valid_range


def stretches(values: NDArray[np.generic]) -> Iterator[tuple[int, int, bool]]:
    """Split rows into runs that are finite or not, as (first, last, is_finite)."""
    if values.dtype.kind != "f" or (finite := np.isfinite(values)).all():
        yield 0, len(values), True
        return
    yield from runs(finite.reshape(len(values), -1).all(axis=1))


def runs(flags: NDArray[np.bool_]) -> Iterator[tuple[int, int, bool]]:
    """Split flags into runs of one value, as (first, last, flag)."""
    edges = (np.flatnonzero(np.diff(flags)) + 1).tolist()
    for first, last in pairwise([0, *edges, len(flags)] if len(flags) else []):
        yield first, last, bool(flags[first])


Codes = NDArray[np.uint8]
_NO_MARKS = BadStretches(*np.empty((4, 0), np.int64))


class Masked(NamedTuple):
    """Samples from `start` on, with the quality of each."""

    start: int
    data: NDArray[Any]  # all the stream's columns
    codes: Codes | None  # one for each number in `data`; None if all are good


class ScreenLimits(NamedTuple):
    """The bounds within which a block need not be shown to the monitor; see `is_plainly_good`."""

    bounds: NDArray[Any]
    sizes: NDArray[np.float32]
    chance: int
    context: int
    spacing: int


class Masker:
    """Gives each sample once its quality is certain, which nearly always is at once.

    A sample that has jumped, or that repeats the one before, may be the beginning of a flat
    stretch. It is held back until the channel has moved on, or has been flat for long enough.

    If `is_screened`, the caller may keep back a block that begins at `screened_from` and stays
    within `limits`. Its codes are those of the sample before. The caller then moves
    `screened_from` on, and sets `latest` to at least the last TAIL rows.
    """

    def __init__(self, monitor: QualityMonitor, is_screened: bool = False) -> None:
        self._monitor, self._is_screened, info = monitor, is_screened, monitor.info
        self._columns, self.holds_back = np.array(monitor.columns), monitor.purpose != "report"
        self._held = self._nothing = np.empty((0, len(info.channels)), info.sample_type)
        self._start = 0  # of what is held
        self._marks = _NO_MARKS  # those that reach beyond what has been given
        self.screened_from: int | None = None
        self.latest = self._nothing

    @property
    def log(self) -> QualityLog:
        self._catch_up()
        return self._monitor.log

    @property
    def position(self) -> int:
        """The next sample that it will give."""
        return self._start if self.screened_from is None else self.screened_from

    @property
    def expected(self) -> int:
        """Where the next block begins, unless there is a gap."""
        return self.position + len(self._held)

    def with_earlier(self, data: NDArray[Any]) -> NDArray[Any]:
        """Return a short block, preceded by as many of the latest rows as make TAIL."""
        rows = np.concatenate([self.latest[len(data) - TAIL :], data])
        rows.flags.writeable = False
        return rows

    def take(self, start: int, data: NDArray[Any]) -> Masked:
        """Take a block, and give the samples whose quality is now certain.

        After a gap, whatever was held back is dropped, unless `flush` has given it.
        """
        self._catch_up()
        monitor = self._monitor
        if len(data) or start != self.screened_from:
            self.screened_from = None
        if start != self.expected:
            self._start, self._held, self._marks = start, self._nothing, _NO_MARKS
        if not len(data):
            return Masked(self._start, data, None)
        if marks := monitor.take(start, data):
            rows = np.concatenate([np.column_stack(each) for each in (self._marks, *marks)])
            self._marks = BadStretches(*joined(rows, 0).T)
        self._held = np.concatenate([self._held, data]) if len(self._held) else data
        masked = self._give(
            max(monitor.decided, self._start) if self.holds_back else start + len(data)
        )
        if self._is_screened:
            self._prepare_screen(masked.codes)
        return masked

    def flush(self) -> Masked:
        """Give what is held back, at a gap or the end. It is doubtful, so it counts as constant."""
        self._catch_up()
        self.screened_from = None
        start, data, codes = self._give(self.expected)
        codes = np.zeros(data.shape, np.uint8) if codes is None else codes
        codes[:, self._columns] = np.maximum(codes[:, self._columns], CONSTANT)
        return Masked(start, data, codes)

    def _give(self, stop: int) -> Masked:
        start, marks, codes = self._start, self._marks, None
        data, self._held = self._held[: stop - start], self._held[stop - start :]
        self._start = stop
        if len(marks.channels):
            codes = self._painted(marks, start, len(data)) if len(data) else None
            self._marks = BadStretches(*(each[marks.stops > stop] for each in marks))
        return Masked(start, data, codes)

    def _painted(self, marks: BadStretches, start: int, rows: int) -> Codes:
        codes = np.zeros((rows, self._nothing.shape[1]), np.uint8)
        firsts, lasts = (np.clip(each - start, 0, rows) for each in marks[2:])
        for kind in np.unique(marks.kinds):  # the worst last
            own = marks.kinds == kind
            channels, places = np.unique(marks.channels[own], return_inverse=True)
            steps = np.zeros((rows + 1, len(channels)), np.int32)
            np.add.at(steps, (firsts[own], places), 1)
            np.add.at(steps, (lasts[own], places), -1)
            columns = self._columns[channels]
            inside = steps[:-1].cumsum(axis=0, dtype=np.int32) > 0
            codes[:, columns] = np.where(inside, kind, codes[:, columns])
        return codes

    def _prepare_screen(self, codes: Codes | None) -> None:
        """Let blocks pass from now on, unless some channel's code is yet to change by itself."""
        monitor, marks, width = self._monitor, self._marks, self._nothing.shape[1]
        stuck = monitor.stuck
        lasting = stuck * CONSTANT
        lasting[marks.channels] = marks.kinds
        if not (
            monitor.is_steady
            and (lasting == (GOOD if codes is None else codes[-1, self._columns])).all()
            and (marks.stops == self._start + monitor.recovery).all()
            and (stuck[marks.channels] & (marks.kinds != WAKING)).all()
        ):
            return
        self.latest = np.zeros((TAIL, width), self._nothing.dtype)
        self.latest[:, self._columns] = monitor.tail
        bounds = np.array(valid_range(monitor.info, strict=False))
        last = monitor.tail[-1]
        bounds[:, self._columns] = np.where(stuck, last, [monitor.low, monitor.high])
        sizes = np.full((2, width), np.inf, np.float32)
        if monitor.strict:
            microvolts = np.array([[quality.ABRUPT_MICROVOLTS], [quality.OFFSET_MICROVOLTS]])
            watched = ~stuck & (monitor.microvolts > 0)
            # A little less, so that rounding can pass nothing that the monitor would doubt.
            sizes[:, self._columns[watched]] = 0.99 * microvolts / monitor.microvolts[watched]
        probing = quality.CHANCE_REPEATS, quality.CONTEXT, monitor.probe_spacing
        self.limits, self.screened_from = ScreenLimits(bounds, sizes, *probing), self._start

    def _catch_up(self) -> None:
        if self.screened_from is not None and (passed := self.screened_from - self._start):
            self._monitor.skip(self.screened_from, self.latest)
            self._start = self.screened_from
            self._marks = self._marks._replace(stops=self._marks.stops + passed)
