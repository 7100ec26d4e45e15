"""One condition's triggers: which became trials, why the others did not, and their histograms."""

import math
from collections import Counter, defaultdict, deque

from rigstream_services.peth.settings import PethSettings
from rigstream_services.peth.spike_record import SpikeView
from rigstream_services.processing.events import EVERY_MESSAGE, EventSelector
from rigstream_services.processing.spans import Integers, Spans
from rigstream_services.processing.spikes.histogram import Bins, Histogram
from rigstream_services.processing.trials import (
    BEFORE_START,
    FORGOTTEN,
    HOLD_OFF,
    IN_TRAIN,
    TOO_MANY_LABELS,
    UNFINISHED,
)

REMEMBERED_TRIALS = 1000
BATCH_SECONDS = 30.0


class LabelCounts:
    """The trials and the histogram under one label."""

    def __init__(self, bins: Bins) -> None:
        self.histogram = Histogram(bins)
        self.used = self.waiting = self.overlapping = 0
        self.rejected: Counter[str] = Counter()
        # By group, those of the `used` trials in which its own signal was bad.
        self.left_out: dict[int, Counter[str]] = defaultdict(Counter)
        self.latest: deque[int] = deque(maxlen=REMEMBERED_TRIALS)

    @property
    def seen(self) -> int:
        return self.used + self.waiting + self.rejected.total()


class ConditionCounter:
    """Counts one condition's trials. Triggers before `since` belong to an earlier position."""

    def __init__(
        self,
        selector: EventSelector,
        view: SpikeView,
        bins: Bins,
        settings: PethSettings,
        start: int,
        since: float,
        most_labels: int,
    ) -> None:
        self.selector, self.next = selector, since  # the triggers before `next` are dealt with
        self._view, self._bins, self._settings = view, bins, settings
        self._start, self._most_labels = start, most_labels
        self._log, self._last_taken = view.record.log, -math.inf
        self._labels: dict[str, LabelCounts] = {}
        self._others = LabelCounts(
            bins
        )  # stands for the condition while it has no label of its own
        if selector.message != EVERY_MESSAGE:
            self._labels[selector.label] = self._others
        if dropped := self._log.dropped[selector.event, selector.falling]:
            self._others.rejected[FORGOTTEN] = dropped

    @property
    def labels(self) -> dict[str, LabelCounts]:
        shown = self._others.seen or not self._labels
        return self._labels | ({self.selector.label: self._others} if shown else {})

    def advance(self) -> None:
        selector, settled = self.selector, self._view.record.settled
        due = self._log.between(selector, self.next, settled - max(self._bins.last, 0) + 1)
        size = max(1, int(BATCH_SECONDS * self._view.rate / (self._bins.last - self._bins.first)))
        for at in range(0, len(due), size):
            self.consider(due[at : at + size])
        if len(due):
            self.next = int(due[-1]) + 1
        for counted in self.labels.values():
            counted.waiting = 0
        for sample in self._log.between(selector, self.next, math.inf).tolist():
            if (own := self._counted_for(sample)) is not None:
                own.waiting += 1

    def abandon(self) -> None:
        for counted in self.labels.values():
            counted.rejected += Counter({UNFINISHED: counted.waiting})
            counted.waiting = 0
        self.next = math.inf

    def consider(self, samples: Integers) -> None:
        bins, record = self._bins, self._view.record
        starts, stops = samples + bins.first, samples + bins.last
        bad = {why: spans.touches(starts, stops) for why, spans in record.excluded.items()}
        bad = {BEFORE_START: starts < self._start} | bad
        reasons = self._view.left_out(starts, stops, self._start)
        good: dict[LabelCounts, list[int]] = {}
        for index, sample in enumerate(samples.tolist()):
            why = self._why_skipped(sample) or next((why for why in bad if bad[why][index]), None)
            if (counted := self._counted_for(sample)) is None:
                continue
            if counted is self._others and self.selector.message == EVERY_MESSAGE:
                why = TOO_MANY_LABELS
            own = [] if reasons is None else reasons[index].tolist()
            if why is None and own and all(own):
                why = own[0]
            if why is not None:
                counted.rejected[why] += 1
                continue
            if counted.latest and abs(sample - counted.latest[-1]) < bins.last - bins.first:
                counted.overlapping += 1
            counted.used += 1
            counted.latest.append(sample)
            for group, reason in enumerate(own):
                if reason:
                    counted.left_out[group][reason] += 1
            good.setdefault(counted, []).append(index)
        for counted, chosen in good.items():
            view, spans = self._view, Spans.around(samples[chosen], bins.first, bins.last)
            left_out = None if reasons is None else (reasons[chosen] != "")[:, view.group_of_row]
            counted.histogram.add(
                samples[chosen], view.counted(spans), view.blanked(spans), left_out
            )
            record.store.protect(spans)

    def _counted_for(self, sample: int) -> LabelCounts | None:
        name = self.selector.label_after(self._log.message_at(self._settings.messages, sample))
        if name is not None and name not in self._labels and len(self._labels) < self._most_labels:
            self._labels[name] = LabelCounts(self._bins)
        return None if name is None else self._labels.get(name, self._others)

    def _why_skipped(self, sample: int) -> str | None:
        settings, rate = self._settings, self._view.rate
        if abs(sample - self._last_taken) < settings.hold_off * rate - 1e-6:
            return HOLD_OFF
        self._last_taken = max(sample, self._last_taken)
        if not settings.first_pulse:
            return None
        previous = self._log.before(self.selector, sample)
        if previous is not None:
            return IN_TRAIN if sample - previous < settings.train_gap * rate else None
        # Whoever joins in the middle of a train cannot know that it is one.
        joined_late = self._start > self._view.record.info.start
        return (
            BEFORE_START
            if joined_late and sample - self._start < settings.train_gap * rate
            else None
        )
