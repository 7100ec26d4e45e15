"""The stretches in which a stream's channels were bad: which trials they touch, and in words."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.names import some_of
from rigstream_protocols.wire.description import StreamInfo
from rigstream_services.processing.spans import Integers

# The quality of a sample, from best to worst. CONSTANT is flat on a channel that has never had
# noise, and WAKING the jump with which such a channel comes alive.
GOOD, CONSTANT, WAKING, FLAT, SATURATED, NOT_FINITE = range(6)
KINDS = {CONSTANT: "flat", FLAT: "flat", SATURATED: "saturated", NOT_FINITE: "not finite"}
REASONS = ("not finite", "saturated", "flat")  # the most telling first
NEVER = 2**62
NOISE_SHOWS_WITHIN = 40  # samples
MOST_STRETCHES = 100_000
LATELY_SECONDS = 2.0  # a stretch stays in the status for this long
_CHANNEL, _KIND, _START, _STOP = range(4)


class Stretch(NamedTuple):
    """The samples from `start` up to `stop` in which one column was bad."""

    column: int
    kind: str
    start: int
    stop: int


class QualityLog:
    """Keeps a stream's bad stretches. Like ones are joined if at most `recovery` samples apart."""

    def __init__(self, info: StreamInfo, columns: Sequence[int], recovery: int, doubt: int) -> None:
        self.info, self.recovery, self.position = info, recovery, info.start
        self.columns = np.array(columns, np.int64)
        # The samples at which each channel first changed, and first showed noise.
        self.moved_at, self.noisy_at = np.full((2, len(columns)), NEVER)
        self.changes = 0  # counts the stretches that have begun
        self._lately = max(round(LATELY_SECONDS * info.rate), 1)
        self._horizon = recovery + doubt  # after that, nothing more can be joined on
        self._open = np.empty((0, 4), np.int64)
        self._closed: list[Integers] = []
        self._closed_count = 0
        self._latest = np.full((NOT_FINITE + 1, len(columns)), -NEVER)  # closed stops

    def add(self, channels: Integers, kinds: Integers, starts: Integers, stops: Integers) -> None:
        if not len(channels):
            return
        rows = np.concatenate([self._open, np.column_stack([channels, kinds, starts, stops])])
        before, self._open = len(self._open), joined(rows, self.recovery)
        self.changes += max(len(self._open) - before, 0)

    def advance(self, position: int, stuck: NDArray[np.bool_] | None = None) -> None:
        """Move on to this sample, and lengthen the stretches of `stuck` channels with it."""
        rows, before, self.position = self._open, self.position, position
        if not len(rows):
            return
        if stuck is not None:
            rows[stuck[rows[:, _CHANNEL]] & (rows[:, _STOP] == before), _STOP] = position
        if (over := rows[:, _STOP] + self._horizon < position).any():
            self._open, closed = rows[~over], rows[over]
            np.maximum.at(self._latest, (closed[:, _KIND], closed[:, _CHANNEL]), closed[:, _STOP])
            self._closed.append(closed)
            self._closed_count += len(closed)
            if self._closed_count > MOST_STRETCHES:
                self._coarsen()

    def stretches(self, first: float = -NEVER, last: float = NEVER) -> list[Stretch]:
        """Return the stretches that reach between these samples, in order."""
        rows = self._counting(first, last, self.position)
        return self._listed(rows[np.lexsort((rows[:, _CHANNEL], rows[:, _START]))])

    def reasons(self, first: int, last: int, may_be_dead: Sequence[int] = ()) -> dict[int, str]:
        """Say, by column, why the samples from `first` up to `last` cannot be used."""
        rows = self._counting(first - self.recovery, last, last)
        unneeded = np.isin(self.columns[rows[:, _CHANNEL]], may_be_dead)
        rows = rows[~(unneeded & (rows[:, _KIND] == CONSTANT))]
        rows = rows[np.argsort(rows[:, _KIND], kind="stable")]
        return {stretch.column: stretch.kind for stretch in self._listed(rows)}

    def between(self, first: float, last: float) -> Integers:
        """Return rows of (column, kind, start, stop) for the stretches between these samples."""
        rows = self._counting(first, last, self.position)
        rows[:, _CHANNEL] = self.columns[rows[:, _CHANNEL]]
        return rows

    def lately(self) -> dict[str, list[int]]:
        """Return, by kind, the columns that are bad now or have just been."""
        latest = self._latest.copy()
        np.maximum.at(latest, (self._open[:, _KIND], self._open[:, _CHANNEL]), self._open[:, _STOP])
        latest[CONSTANT, self._are_stepped(self.position)] = -NEVER
        bad = _by_reason(latest > self.position - self._lately)
        return {why: self.columns[own > 0].tolist() for why, own in bad.items() if own.any()}

    def warnings(self) -> list[str]:
        if not self.changes:
            return []
        return [
            f"{self._named(own)} {'is' if len(own) == 1 else 'are'} {wording_of(why)}"
            for why, own in self.lately().items()
        ]

    def summary(self, since: int = -NEVER) -> list[str]:
        """Return a phrase for each kind that there has been, as in "CH3 was flat for 5 s"."""
        totals, rows = np.zeros_like(self._latest), self._counting(since, NEVER, self.position)
        lengths = rows[:, _STOP] - np.maximum(rows[:, _START], since)
        np.add.at(totals, (rows[:, _KIND], rows[:, _CHANNEL]), lengths)
        phrases = []
        for why, samples in _by_reason(totals).items():
            if len(own := samples[samples > 0]):
                verb, about = "was" if len(own) == 1 else "were", "up to " * bool(np.ptp(own))
                names = self._named(self.columns[samples > 0].tolist())
                length = f"{about}{own.max() / self.info.rate:.4g} s in all"
                phrases.append(f"{names} {verb} {wording_of(why)} for {length}")
        return phrases

    def _are_stepped(self, by: int) -> NDArray[np.bool_]:
        """Say which channels have changed without any noise, for which constant is normal."""
        return np.asarray((self.moved_at < by - NOISE_SHOWS_WITHIN) & (self.noisy_at >= by))

    def _counting(self, first: float, last: float, known_by: int) -> Integers:
        if len(self._closed) > 1:
            self._closed = [np.concatenate(self._closed)]
        parts = (*self._closed, self._open)
        rows = np.concatenate([r[(r[:, _STOP] > first) & (r[:, _START] < last)] for r in parts])
        excused = (rows[:, _KIND] == CONSTANT) & self._are_stepped(known_by)[rows[:, _CHANNEL]]
        return np.asarray(rows[~excused])

    def _listed(self, rows: Integers) -> list[Stretch]:
        columns = self.columns[rows[:, _CHANNEL]].tolist()
        return [
            Stretch(column, KINDS[kind], start, stop)
            for column, (_, kind, start, stop) in zip(columns, rows.tolist(), strict=True)
        ]

    def _coarsen(self) -> None:
        """Join ever more distant stretches, which errs on the side of leaving samples out."""
        rows, within = np.concatenate(self._closed), max(self.recovery, 1)
        while len(rows) > MOST_STRETCHES * 3 // 4:
            rows = joined(rows, within := 2 * within)
        self._closed, self._closed_count = [rows], len(rows)

    def _named(self, columns: list[int]) -> str:
        if len(columns) == len(self.info.main_columns) > 2:
            return f"all {len(columns)} channels"
        return some_of([self.info.channels[column].name for column in columns])


def warning_of(logs: Iterable[QualityLog]) -> str | None:
    """Say what is wrong now with any of the logs' channels, as in "CH3, CH4 are flat"."""
    return "; ".join(dict.fromkeys(each for log in logs for each in log.warnings())) or None


def summary_of(logs: Iterable[QualityLog], since: int = -NEVER) -> list[str]:
    """Return the phrases of several logs' summaries, each once."""
    return list(dict.fromkeys(each for log in logs for each in log.summary(since)))


def wording_of(kind: str) -> str:
    """Name a kind of bad signal for people, who know saturation under two names."""
    return "saturated (clipped)" if kind == "saturated" else kind


def _by_reason(by_kind: NDArray[np.bool_] | Integers) -> dict[str, Integers]:
    return {
        why: by_kind[[kind for kind, name in KINDS.items() if name == why]].sum(axis=0)
        for why in REASONS
    }


def joined(rows: Integers, within: int) -> Integers:
    """Join the rows of (channel, kind, start, stop) that are at most `within` samples apart."""
    rows = rows[np.lexsort(rows.T[::-1])]
    first = np.ones(len(rows), np.bool_)
    first[1:] = (rows[1:, :_START] != rows[:-1, :_START]).any(axis=1)
    first[1:] |= rows[1:, _START] > rows[:-1, _STOP] + within
    kept = rows[first]
    kept[:, _STOP] = np.maximum.reduceat(rows[:, _STOP], np.flatnonzero(first))
    return np.asarray(kept)
