"""Choosing the trials and the baseline that a condition's verdicts rest on."""

from functools import reduce
from operator import or_

import numpy as np

from rigstream_protocols.wire.results import UNDECIDED, BaselineSummary
from rigstream_services.peth.conditions import LabelCounts
from rigstream_services.peth.settings import PethSettings
from rigstream_services.peth.spike_record import SpikeView
from rigstream_services.processing.events import EventSelector
from rigstream_services.processing.optotagging.responses import PulseSpikes
from rigstream_services.processing.optotagging.verdict import (
    FEWEST_TRIALS,
    OFF_SECONDS,
    Baseline,
    Criteria,
    Judgement,
    Pulses,
    basic_evidence,
    judge,
)
from rigstream_services.processing.spans import Integers, Spans

OUTSIDE, BETWEEN = "outside trains", "between pulses"
MOST_TRIALS, MOST_TRIAL_SECONDS = 500, 60.0
FEW_TRAINS, MOST_LOTS = 3, 3
LONGEST_REACH = 1.0  # seconds after a pulse in which the rate is compared
LEAD_SECONDS = (0.0005, 0.005)  # searched before a pulse, as far as the last one allows
BASELINE_SECONDS = (0.5, 30.0)
SPONTANEOUS_SECONDS = 10.0  # of the baseline, for waveforms
BEFORE_TRAIN_SECONDS, LOOK_BACK_SECONDS = 2.0, 600.0


class Judge:
    """Gathers the trials, the baseline and the spikes that a condition's verdicts need."""

    def __init__(
        self, view: SpikeView, settings: PethSettings, start: int, window_end: int
    ) -> None:
        self._view, self._start, self._log = view, start, view.record.log
        self._criteria = Criteria(**settings.model_dump(include=set(Criteria.__annotations__)))
        self._train_gap = self._samples(settings.train_gap)
        self._searched = self._samples(self._criteria.reach)
        self._reach = max(min(window_end, self._samples(LONGEST_REACH)), self._searched)

    def is_complete(self, onset: int) -> bool:
        return onset + self._reach <= self._view.record.settled

    def trials(self, counted: LabelCounts) -> Integers:
        """Return the latest onsets whose signal is good for as long as a verdict needs."""
        record = self._view.record
        onsets = np.unique(np.array(counted.latest, np.int64))
        starts, stops = onsets - self._samples(LEAD_SECONDS[1]), onsets + self._reach
        good = (starts >= self._start) & (stops <= record.settled)
        most = min(MOST_TRIALS, max(self._samples(MOST_TRIAL_SECONDS) // self._reach, 50))
        return np.asarray(onsets[good & ~record.unusable.touches(starts, stops)][-most:], np.int64)

    def verdicts(
        self, onsets: Integers, selector: EventSelector, looks: int, conditions: int
    ) -> tuple[list[Judgement], BaselineSummary | None]:
        """Judge each group, never on its bad signal, and say what the baseline was."""
        sound = self._verdicts(onsets, selector, looks, conditions, Spans())
        if not len(onsets):
            return sound
        verdicts, baseline = [*sound[0]], sound[1]
        for groups, bad in self._by_bad_signal(onsets):
            own = self._untouched(onsets, bad)
            found, _ = self._verdicts(
                own, selector, looks - len(onsets) + len(own), conditions, bad
            )
            for group in groups:
                verdicts[group] = found[group]
        return verdicts, baseline

    def _untouched(self, onsets: Integers, bad: Spans) -> Integers:
        return onsets[~bad.touches(onsets - self._samples(LEAD_SECONDS[1]), onsets + self._reach)]

    def _by_bad_signal(self, onsets: Integers) -> list[tuple[list[int], Spans]]:
        """Sort the groups with bad signal into a few lots, since each costs a whole judgement."""
        first = max(int(onsets[0]) - self._samples(LOOK_BACK_SECONDS), self._start)
        broken = self._view.broken(first, int(onsets[-1]) + self._reach, self._start)
        lots: dict[bytes, tuple[list[int], Spans]] = {}
        for group, own in broken.items():
            bad = reduce(or_, own.values())
            lots.setdefault(bad.starts.tobytes() + bad.stops.tobytes(), ([], bad))[0].append(group)
        ordered = sorted(lots.values(), key=lambda lot: -lot[1].total)
        hopeless = [lot for lot in ordered if len(self._untouched(onsets, lot[1])) < FEWEST_TRIALS]
        rest = [lot for lot in ordered if not any(lot is each for each in hopeless)]
        if others := rest[MOST_LOTS - 1 :]:
            joined = (
                [g for groups, _ in others for g in groups],
                reduce(or_, (s for _, s in others)),
            )
            rest = [*rest[: MOST_LOTS - 1], joined]
        return hopeless + rest

    def _verdicts(
        self, onsets: Integers, selector: EventSelector, looks: int, conditions: int, bad: Spans
    ) -> tuple[list[Judgement], BaselineSummary | None]:
        view, record = self._view, self._view.record
        unusable = record.unusable | bad
        undecided = [Judgement(UNDECIDED, basic_evidence(len(onsets)))] * len(view.groups), None
        if len(onsets) < FEWEST_TRIALS or not view.groups:
            return undecided
        since = max(int(onsets[0]) - self._samples(LOOK_BACK_SECONDS), self._start)
        lit = self._lit(since - self._train_gap, record.settled)
        trains = Spans(lit.starts, lit.stops + self._train_gap)
        own = np.unique(np.searchsorted(trains.starts, onsets, "right") - 1)
        kind, baseline = OUTSIDE, self._usable(self._outside(trains, own, since), unusable)
        if baseline.total < self._samples(BASELINE_SECONDS[0]):
            kind, baseline = BETWEEN, self._usable(self._between(lit, onsets), unusable)
        if baseline.total < self._samples(BASELINE_SECONDS[0] / 25):
            return undecided
        record.store.protect(baseline)

        least, most = (self._samples(each) for each in LEAD_SECONDS)
        edges = self._log.edges(view.events, onsets[0] - most, record.settled)
        room = np.diff(self._log.between(selector, onsets[0], onsets[-1] + 1)).min() - 3 * most
        # Before a pulse's end, a response is to its beginning and says nothing of the TTL.
        lead, ends = (
            0 if selector.falling else int(np.clip(room, least, most)),
            self._ends(onsets, selector, unusable),
        )
        near = Spans.around(onsets, -lead, self._searched) | self._after(ends)
        found = view.on_every_wire(near, waveforms=True)
        earliest = self._criteria.min_latency * view.rate
        observed = PulseSpikes(
            view.rate,
            found,
            view.group_of_row,
            record.source.thresholds,
            record.source.least_rebound,
            edges,
            earliest,
        )
        spontaneous = view.counted(baseline.latest(self._samples(SPONTANEOUS_SECONDS)), True)
        # Against so few stretches before trains, only a very large change could not be drift.
        pauses = (
            self._usable(self._between(lit, onsets), unusable)
            if len(own) <= FEW_TRAINS
            else Spans()
        )
        between = (pauses, view.counted(pauses)) if pauses.total else None
        counted = view.on_every_wire(baseline), view.counted(baseline)
        quiet = Baseline(baseline, *counted, spontaneous, between)
        windows = Spans.around(onsets, 0, self._reach)
        pulses = Pulses(onsets, ends, edges, len(own), lead, self._reach, looks, conditions)
        parts = observed, view.counted(windows), pulses, quiet, view.blanked(windows)
        return judge(*parts, self._criteria), {"kind": kind, "seconds": baseline.total / view.rate}

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._view.rate)

    def _lit(self, start: int, stop: int) -> Spans:
        """Return every edge and pulse. A line's pulses are its shorter level."""
        lit = Spans.around(self._log.edges(self._view.events, start, stop), 0, 1)
        for event in self._view.events:
            rises, falls = (
                self._log.between(EventSelector("", event, f), start, stop) for f in (False, True)
            )
            levels = [each for each in (_until(rises, falls), _until(falls, rises)) if len(each)]
            if levels:
                lit |= min(levels, key=lambda spans: spans.total / len(spans))
        return lit

    def _outside(self, trains: Spans, own: Integers, since: int) -> Spans:
        """Return a baseline before each train, as long as it lasts, and clear of the one before."""
        starts, lasts = trains.starts, trains.stops - self._train_gap
        lengths = np.maximum(lasts - starts, self._samples(BEFORE_TRAIN_SECONDS))[own]
        lead, recovery = self._samples(LEAD_SECONDS[1]), max(self._train_gap // 2, self._reach)
        # Just after joining, the end of a train that was never seen may still be felt.
        unseen = recovery if since > self._view.record.info.start else 0
        wanted = Spans(np.maximum(starts[own] - lengths, since + unseen), starts[own])
        return wanted - Spans(starts - lead, lasts + recovery)

    def _between(self, lit: Spans, onsets: Integers) -> Spans:
        """Return a baseline for a train without end: the last two fifths of each pause."""
        index = np.searchsorted(lit.starts, onsets, "right") - 1
        stops = lit.starts[index[index > 0]]
        lengths = (stops - lit.stops[index[index > 0] - 1]) * 2 // 5
        starts = np.maximum(stops - np.minimum(lengths, self._train_gap), self._start)
        return Spans(starts, stops - self._samples(LEAD_SECONDS[0]))

    def _usable(self, spans: Spans, unusable: Spans) -> Spans:
        spans = spans - unusable - self._view.blanked(spans)
        return spans.latest(self._samples(BASELINE_SECONDS[1]))

    def _ends(self, onsets: Integers, selector: EventSelector, unusable: Spans) -> Integers:
        record = self._view.record
        last = record.settled - self._samples(OFF_SECONDS[1])
        others = self._log.between(selector.opposite, onsets[0], last)
        ends = np.unique(_until(onsets, others).stops)
        first, after = (self._samples(each) for each in OFF_SECONDS)
        return np.asarray(ends[~unusable.touches(ends + first, ends + after)], np.int64)

    def _after(self, ends: Integers) -> Spans:
        return Spans.around(ends, *(self._samples(each) for each in OFF_SECONDS))


def _until(starts: Integers, stops: Integers) -> Spans:
    """Return the spans from each start to the next stop, if there is one."""
    index = np.searchsorted(stops, starts)
    return Spans(starts[index < len(stops)], stops[index[index < len(stops)]])
