"""Finding where a channel is flat, saturated or not finite.

What is found does not depend on how the stream is cut up. docs/quality.md gives the definitions.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.devices.board import CLIPPING_COUNT
from rigstream_protocols.wire.description import MICROVOLTS, StreamInfo
from rigstream_services.processing.quality.quality_log import (
    CONSTANT,
    FLAT,
    NEVER,
    NOT_FINITE,
    SATURATED,
    WAKING,
    QualityLog,
)
from rigstream_services.processing.quality.ranges import board_readings, valid_range
from rigstream_services.processing.spans import Integers

Flags = NDArray[np.bool_]
# To report stretches; to filter or learn from the signal; to compare it with a fixed level, for
# which a channel without noise may well be constant; or to detect spikes.
Purpose = Literal["report", "signal", "level", "spikes"]

FLAT_SECONDS, FLAT_SAMPLES, ELECTRODE_FLAT_SECONDS = 0.02, 10, 0.002
DROPOUT_SAMPLES = 3  # of zeros, where the signal has jumped there
PLATEAU_SECONDS = 0.1  # at the largest value so far, where that is fewer samples than a flat run
RECOVERY_SECONDS = 0.02
NOISY_EXTREMES = 8  # local maxima and minima, with no pause between them
CONTEXT = 16  # the steps before a run of equal samples, by which it is judged
ABRUPT_STEPS = 5.0  # times the median step
# An electrode repeats itself by chance for a few samples, so only longer runs are looked into.
CHANCE_REPEATS = 6
ABRUPT_MICROVOLTS, OFFSET_MICROVOLTS = 750.0, 25.0
TAIL = CONTEXT + CHANCE_REPEATS + 2
_CHUNK_VALUES = 2**20


class BadStretches(NamedTuple):
    """Stretches to keep out of filters and fits. Each array has one entry for each stretch."""

    channels: Integers  # places among the monitor's columns
    kinds: Integers
    starts: Integers
    stops: Integers


class _Runs(NamedTuple):
    """Runs of equal samples."""

    channels: Integers
    starts: Integers
    stops: Integers
    needed: Integers  # the length at which it is flat
    abrupt: Flags


class QualityMonitor:
    """Watches some columns of a stream, and enters their bad stretches in `log`.

    For every purpose but "report" it also says, in `decided`, up to where no further
    stretch can turn out to have begun. Unless `strict`, only what is not finite is bad.
    """

    def __init__(
        self,
        info: StreamInfo,
        columns: Sequence[int] | None = None,
        purpose: Purpose = "report",
        strict: bool = True,
    ) -> None:
        self.info, self.purpose, self.strict = info, purpose, strict
        self.columns = columns = list(info.main_columns if columns is None else columns)
        count, in_a_row = len(columns), columns == [*range(columns[0], columns[-1] + 1)]
        self._own = slice(columns[0], columns[-1] + 1) if in_a_row else columns
        self._is_electrodes = info.kind == "extracellular" or purpose == "spikes"
        self._is_sparse = self._is_electrodes and purpose in ("report", "spikes")
        seconds = ELECTRODE_FLAT_SECONDS if self._is_electrodes else FLAT_SECONDS
        self.flat_samples = max(math.ceil(seconds * info.rate), FLAT_SAMPLES)
        plateau = max(math.ceil(PLATEAU_SECONDS * info.rate), DROPOUT_SAMPLES)
        self._plateau = (
            self.flat_samples if self._is_electrodes else min(plateau, self.flat_samples)
        )
        self.longest_doubt = self.flat_samples * (1 if self._is_electrodes else CONTEXT)
        # Such that the shortest flat run holds a whole probe, wherever it lies.
        self.probe_spacing = max(self.flat_samples - 2 * CHANCE_REPEATS, 1)
        self.recovery = max(round(RECOVERY_SECONDS * info.rate), 1) if strict else 0
        self.low, self.high = (side[columns] for side in valid_range(info, strict))
        self._readings = board_readings(info, columns) if strict else {}
        units = [MICROVOLTS.get(info.channels[column].unit, 1.0) for column in columns]
        self.microvolts = np.abs(info.scales[columns]) * units
        self.log = QualityLog(info, columns, self.recovery, self.longest_doubt)
        self.position: int | None = None
        self.decided = 0
        self.tail = np.empty((0, count), info.sample_type)
        self.stuck = np.zeros(count, np.bool_)  # in a bad stretch that lasts while its value does
        self._since = 0  # the first sample since the start or a gap
        self._tracked = np.zeros(count, np.bool_)  # its last run is described by the next three
        self._run_start, self._run_needed = np.zeros((2, count), np.int64)
        self._run_abrupt = np.zeros(count, np.bool_)
        self._bad_until = np.full(count, -NEVER)
        self._wakes_at = np.full(count, NEVER)
        self._extremes = np.zeros(count, np.int64)
        self._largest, self._least_largest = np.zeros(count), 0.0
        self._narrowest = self.low.max(), self.high.min()
        self._note_unsettled()

    @property
    def is_steady(self) -> bool:
        """Whether every channel is either sound or stuck, so that `skip` may be used."""
        unsettled = self._tracked | (self.log.noisy_at == NEVER) if self.strict else self._tracked
        return self.position == self.decided and not (unsettled & ~self.stuck).any()

    def take(self, start: int, data: NDArray[Any]) -> list[BadStretches]:
        """Examine a block of all the stream's columns."""
        own = data[:, self._own]
        if self._readings and data.max(initial=0) >= CLIPPING_COUNT:
            own = own.copy()
            for channel, readings in self._readings.items():
                clipped = (data[:, readings] >= CLIPPING_COUNT).any(axis=1)
                own[clipped, channel] = CLIPPING_COUNT
        step = max(_CHUNK_VALUES // len(self.columns), TAIL)
        parts = range(0, len(own), step)
        return [marks for at in parts for marks in self._take(start + at, own[at : at + step])]

    def skip(self, stop: int, last: NDArray[Any]) -> None:
        """Pass over samples that are known to change nothing. `last` are the latest of them."""
        self.tail = last[-TAIL:, self._own]
        self.position = self.decided = stop
        self.log.advance(stop, self.stuck)

    def _take(self, start: int, own: NDArray[Any]) -> list[BadStretches]:
        if start != self.position:
            self._begin(start, own[:1])
        stop, tail = start + len(own), self.tail
        recent = own[-TAIL:] if len(own) >= TAIL else np.concatenate([tail[len(own) :], own])
        stepping = self.purpose == "level" and self._only_steps(start, own)
        self.position = self.decided = stop
        marks, least, most = [], own.min(), own.max()
        if not stepping and len(suspects := self._suspects(start, own, recent, least, most)):
            values = np.ascontiguousarray(np.concatenate([tail[:, suspects], own[:, suspects]]).T)
            with np.errstate(invalid="ignore", over="ignore"):
                marks = self._examine(suspects, start, values)
            self._note_unsettled()
        if not (
            self._is_electrodes or -self._least_largest <= least <= most <= self._least_largest
        ):
            self._note_largest(own)
        self.tail = recent
        self.log.advance(stop)
        return marks

    def _note_unsettled(self) -> None:
        """Work out the channels that must be examined whatever their next samples are."""
        self._unsettled = self._tracked | self.stuck | (self._wakes_at != NEVER)
        self._unsettled |= (self.log.noisy_at == NEVER) & self.strict
        self._calm_from = int(self._bad_until.max()) + CONTEXT

    def _begin(self, start: int, first: NDArray[Any]) -> None:
        self.tail, self._since = np.repeat(first, TAIL, axis=0), start
        self._tracked[:], self._run_abrupt[:], self.stuck[:] = self.strict, True, False
        self._run_start[:], self._run_needed[:] = start, self.flat_samples
        self._wakes_at[:], self._extremes[:] = NEVER, 0
        self._note_unsettled()

    def _only_steps(self, start: int, own: NDArray[Any]) -> bool:
        """Whether a single channel without noise stays so, which is quick to tell."""
        log = self.log
        if len(self.columns) > 1 or not log.moved_at[0] < self._wakes_at[0] == log.noisy_at[0]:
            return False
        values = np.concatenate([self.tail, own]).T
        if not self.low[0] <= values.min() <= values.max() <= self.high[0]:
            return False
        self._tracked[0] = self.stuck[0] = False  # it stays unsettled, as it has no noise
        same = values[:, 1:] == values[:, :-1]
        extremes = self._extremes[0] + same.size - np.count_nonzero(same)
        if extremes < NOISY_EXTREMES and same[0, -3:].all():
            self._extremes[0] = 0
        else:
            self._note_noise(np.zeros(1, np.int64), start, values, same)
        return bool(log.noisy_at[0] == NEVER)

    def _suspects(
        self, start: int, own: NDArray[Any], recent: NDArray[Any], least: float, most: float
    ) -> Integers:
        """Return the channels that need a closer look. Most blocks have none."""
        suspects: Flags = self._unsettled.copy()
        if not self._narrowest[0] <= least <= most <= self._narrowest[1]:
            suspects |= ~((own.max(axis=0) <= self.high) & (own.min(axis=0) >= self.low))
        if not self.strict:
            return suspects.nonzero()[0]
        if start < self._calm_from:
            suspects |= self._bad_until > start - CONTEXT
        if self._is_sparse:
            rows = np.concatenate([self.tail, own]) if len(own) < TAIL else own
            probes = rows[_probed_rows(len(rows), self.probe_spacing)]
            if (same := (probes[:, 1:] == probes[:, :1]).all(axis=1)).any():
                suspects |= same.any(axis=0)
        else:
            suspects |= own[0] == self.tail[-1]
            same = own[1:] == own[:-1]
            if len(same) > 1 and self.purpose == "report":  # no stretch is as short as two samples
                same[1:] &= same[:-1].copy()
                suspects |= own[-1] == own[-2]
            if same.any():
                suspects |= same.any(axis=0) if len(suspects) > 4 else True
        if self.purpose == "spikes":
            suspects |= recent[-1] == recent[-2]
        if self.purpose != "report":
            with np.errstate(invalid="ignore", over="ignore"):
                suspects |= self._are_abrupt(recent[-CONTEXT - 2 :].T, slice(None))
        return suspects.nonzero()[0]

    def _are_abrupt(self, context: NDArray[Any], channels: Integers | slice) -> Flags:
        """Whether each row's last sample is a jump that the signal would hardly make."""
        context = context.astype(np.float64)
        if self.purpose == "spikes":
            # By a fixed measure, so that no spike waits to be told from a jump.
            size = self.microvolts[channels]
            jump, before = context[:, -1] - context[:, -2], context[:, 1:-1]
            to_zero = (context[:, -1] == 0) & (before * before[:, -1:] > 0).all(axis=1)
            to_zero &= np.abs(before.mean(axis=1)) * size > OFFSET_MICROVOLTS
            return np.asarray(to_zero | (np.abs(jump) * size > ABRUPT_MICROVOLTS))
        steps = np.abs(context[:, 1:] - context[:, :-1])
        usual = np.sort(steps[:, :-1], axis=1)
        abrupt = ~(steps[:, -1] <= ABRUPT_STEPS * usual[:, CONTEXT // 2])
        if abrupt.any():  # one step of a coarsely digitised signal is no jump
            least = np.where(usual > 0, usual, np.inf).min(axis=1)
            abrupt &= ~((steps[:, -1] < 1.5 * least) & (least < np.inf))
        return np.asarray(abrupt)

    def _examine(self, channels: Integers, start: int, values: NDArray[Any]) -> list[BadStretches]:
        """Find the bad stretches in `values`: a row for each channel, of the tail and the block."""
        beyond = ~((values >= self.low[channels, None]) & (values <= self.high[channels, None]))
        self.stuck[channels] = beyond[:, -1]
        marks, outside_runs = [], []
        if (outside := beyond[:, TAIL:]).any():
            finite = np.isfinite(values[:, TAIL:])
            for kind, flags in ((NOT_FINITE, ~finite), (SATURATED, outside & finite)):
                rows, firsts, lasts = _runs_of(flags)
                found = BadStretches(
                    channels[rows], np.full(len(rows), kind), start + firsts, start + lasts
                )
                self.log.add(*found)
                marks.append(found._replace(stops=found.stops + self.recovery))
                outside_runs.append(found)
        if self.strict:
            same = (values[:, 1:] == values[:, :-1]) & ~beyond[:, 1:]
            self._note_noise(channels, start, values, same)
            runs = self._runs(channels, start, values, same, beyond[:, -1])
            marks += self._flat(runs, channels, start, values)
            marks += self._waking(channels, start, values)
            for each in outside_runs:
                np.maximum.at(self._bad_until, each.channels, each.stops)
        return [each for each in marks if len(each.channels)]

    def _note_noise(
        self, channels: Integers, start: int, values: NDArray[Any], same: Flags
    ) -> None:
        """Note the channels that show noise. Those are sensors, which are never constant."""
        noisy_at = self.log.noisy_at
        for first in range(TAIL, values.shape[1], 4096):
            if not len(rows := (noisy_at[channels] == NEVER).nonzero()[0]):
                return
            own, last = channels[rows], min(first + 4096, values.shape[1])
            before, middle, after = (values[rows, first - n : last - n] for n in (2, 1, 0))
            turns = ((middle > before) & (middle > after)) | ((middle < before) & (middle < after))
            still = same[rows, first - 3 : last - 1]
            pauses = still[:, :-2] & still[:, 1:-1] & still[:, 2:]
            counts = self._extremes[own, None] + turns.cumsum(axis=1)
            counts -= np.maximum.accumulate(counts * pauses, axis=1)
            enough, self._extremes[own] = counts >= NOISY_EXTREMES, counts[:, -1]
            shown = enough.any(axis=1)
            noisy_at[own[shown]] = start + first - TAIL + enough.argmax(axis=1)[shown]

    def _runs(
        self, channels: Integers, start: int, values: NDArray[Any], same: Flags, railed: Flags
    ) -> _Runs:
        """Return the runs that are flat or may become so, in order for each channel."""
        origin, end = start - TAIL, values.shape[1]
        rows, firsts, lasts = _runs_of(same)
        single = (~same[:, -1] & ~railed).nonzero()[0]  # the last sample may begin one
        rows, firsts = np.append(rows, single), np.append(firsts, np.full(len(single), end - 1))
        lasts = np.append(lasts + 1, np.full(len(single), end))
        carried = (firsts < TAIL) & (lasts >= TAIL) & self._tracked[channels[rows]]
        zeros = (values[rows, firsts] == 0) & (not self._is_electrodes)
        long = lasts - firsts >= np.where(zeros, DROPOUT_SAMPLES, self._plateau)
        kept = (carried | ((lasts > TAIL) & (long | (lasts == end)))).nonzero()[0]
        kept = kept[np.lexsort((firsts[kept], rows[kept]))]
        rows, firsts, lasts, carried = rows[kept], firsts[kept], lasts[kept], carried[kept]
        own = channels[rows]
        context = values[rows[:, None], np.maximum(firsts[:, None] + np.arange(-CONTEXT - 1, 1), 0)]
        abrupt, needed = self._are_abrupt(context, own), np.full(len(rows), self.flat_samples)
        if not self._is_electrodes:  # the more it repeats itself anyway, the longer it must
            changes = np.maximum((context[:, 2:] != context[:, 1:-1]).sum(axis=1), 1)
            needed = needed * CONTEXT // changes
            if (dropouts := zeros[kept] & (changes > 0.75 * CONTEXT)).any():
                needed[dropouts & abrupt] = DROPOUT_SAMPLES
            if self._plateau < self.flat_samples:
                tops = self._are_largest(values, rows, firsts, own) & (changes > 0.75 * CONTEXT)
                needed[tops] = self._plateau
        runs = _Runs(
            own,
            np.where(carried, self._run_start[own], origin + firsts),
            origin + lasts,
            np.where(carried, self._run_needed[own], needed),
            np.where(carried, self._run_abrupt[own], abrupt),
        )
        if not self._is_electrodes:
            sound = (context >= self.low[own, None]) & (context <= self.high[own, None])
            self._judge_after_bad(runs, ~carried, ~sound[:, 1:].all(axis=1))
        return runs

    def _judge_after_bad(self, runs: _Runs, is_new: Flags, after_outside: Flags) -> None:
        """Judge the runs just after another bad stretch, which hides a channel's usual noise."""
        earlier = self._bad_until[runs.channels]
        sequel = after_outside | (runs.starts - earlier < CONTEXT)
        places, done = np.arange(len(is_new)), np.zeros(len(is_new), np.bool_)
        while True:
            runs.needed[sequel & is_new] = np.minimum(runs.needed, self.flat_samples)[
                sequel & is_new
            ]
            runs.abrupt[sequel & is_new] = True
            if ((flat := runs.stops - runs.starts >= runs.needed) == done).all():
                return
            done, before = flat, np.maximum.accumulate(np.where(flat, places, -1))[:-1]
            same_channel = (before >= 0) & (runs.channels[before] == runs.channels[1:])
            sequel[1:] |= same_channel & (runs.starts[1:] - runs.stops[before] < CONTEXT)

    def _flat(
        self, runs: _Runs, channels: Integers, start: int, values: NDArray[Any]
    ) -> list[BadStretches]:
        assert self.position is not None
        own, starts, stops, needed, abrupt = runs
        noisy, is_open = self.log.noisy_at[own] <= starts, stops == self.position
        # Dead, as far as anyone can tell: it has had one value since the stream began.
        dead = (starts == self._since) & ~noisy & (self.log.moved_at[own] >= starts)
        flat, tolerated = stops - starts >= needed, CHANCE_REPEATS if self._is_sparse else 1
        begins = np.where(noisy, starts + tolerated * ~abrupt, starts + (needed - 1) * ~dead)
        moved = dead & ~is_open
        self.log.moved_at[own[moved]] = stops[moved]
        self._wakes_at[own[moved & flat]] = stops[moved & flat]
        self._bad_until[own[flat]] = stops[flat]

        tracked = is_open & (~noisy | (begins < stops))
        self._tracked[channels], self._tracked[own[tracked]] = False, True
        self.stuck[own[is_open & flat]] = True
        for state, column in (
            (self._run_start, starts),
            (self._run_needed, needed),
            (self._run_abrupt, abrupt),
        ):
            state[own[tracked]] = column[tracked]
        self.decided = int(begins[is_open & ~flat].min(initial=self.decided))
        if not flat.any():
            return []

        kinds = np.where(noisy, FLAT, CONSTANT)
        if not self._is_electrodes:  # as large as it has ever been, so it is at a rail
            rows, lasts = np.searchsorted(channels, own), stops - 1 - (start - TAIL)
            kinds[noisy & self._are_largest(values, rows, lasts, own)] = SATURATED
        logged = flat & (noisy | dead)
        self.log.add(own[logged], kinds[logged], starts[logged], stops[logged])
        return [
            BadStretches(
                own[flat], kinds[flat], begins[flat], (stops + self.recovery * noisy)[flat]
            )
        ]

    def _are_largest(
        self, values: NDArray[Any], rows: Integers, places: Integers, channels: Integers
    ) -> Flags:
        """Whether each of these samples is as far from zero as its channel has ever been."""
        sizes = np.abs(values, dtype=np.float64)
        sizes[~np.isfinite(sizes)] = 0
        largest = np.maximum.accumulate(sizes, axis=1)[rows, places]
        return np.asarray(
            (sizes[rows, places] >= np.maximum(largest, self._largest[channels])) & (largest > 0)
        )

    def _waking(self, channels: Integers, start: int, values: NDArray[Any]) -> list[BadStretches]:
        """Find the jumps of dead channels that come alive, as distinct from noise-free steps."""
        assert self.position is not None
        look, moments = TAIL - 2 if self.purpose == "spikes" else 3, self._wakes_at[channels]
        self.decided = int(moments[moments > self.position - look].min(initial=self.decided))
        rows = (moments <= self.position - look).nonzero()[0]
        own, moments = channels[rows], moments[rows]
        self._wakes_at[own] = NEVER
        places = moments[:, None] - (start - TAIL) + np.arange(-1, look)
        seen = values[rows[:, None], places].astype(np.float64)
        before, first, later = seen[:, :1], seen[:, 1:2], seen[:, 2:]
        jumps = ~((later == before) | (later == first)).all(axis=1)
        if self.purpose == "spikes":  # a noise-free spike soon returns
            jumps &= np.abs(first - before)[:, 0] * self.microvolts[own] > OFFSET_MICROVOLTS
            jumps &= ~(later[:, -2:] == before).all(axis=1)
        own, moments = own[jumps], moments[jumps]
        return [BadStretches(own, np.full(len(own), WAKING), moments, moments + self.recovery)]

    def _note_largest(self, own: NDArray[Any]) -> None:
        # Reducing along the rows of a narrow array is slow.
        columns = np.ascontiguousarray(own.T) if len(own) > 64 else own.T
        sizes = np.abs(columns, dtype=np.float64)
        if not np.isfinite(largest := sizes.max(axis=1)).all():
            largest = np.nan_to_num(sizes, posinf=0).max(axis=1)
        self._least_largest = float(np.maximum(self._largest, largest, out=self._largest).min())


def monitor_for(info: StreamInfo) -> QualityMonitor | None:
    """Make a monitor to report with. A derived stream gets none, as it is NaN while it warms up."""
    is_sampled = not all(channel.auxiliary for channel in info.channels)
    return QualityMonitor(info) if is_sampled and not info.parent else None


@lru_cache(maxsize=64)
def _probed_rows(count: int, spacing: int) -> Integers:
    """Pick a few neighbouring rows at a block's end, and as many at each `spacing` before them."""
    return np.arange(count - 1, CHANCE_REPEATS - 1, -spacing)[:, None] - np.arange(
        CHANCE_REPEATS + 1
    )


def _runs_of(flags: Flags) -> tuple[Integers, Integers, Integers]:
    """Return the row, first column and end of each run of true values."""
    padded = np.zeros((len(flags), flags.shape[1] + 2), np.bool_)
    padded[:, 1:-1] = flags
    rows, places = np.divmod(np.flatnonzero(padded[:, 1:] != padded[:, :-1]), flags.shape[1] + 1)
    return rows[::2], places[::2], places[1::2]
