"""Event-triggered averages of a stream's channels, and of the streams that steps derive from it."""

import heapq
import math
from collections.abc import Collection, Iterable
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.formats.model.sampled import is_mark
from rigstream_protocols.names import choices
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.results import AverageBody, AveragePlot, AverageResult, BaseResult
from rigstream_protocols.wire.values import Block, Event, Result
from rigstream_services.peth.engine import Engine
from rigstream_services.peth.settings import AVERAGE_WINDOW, PethSettings
from rigstream_services.peth.step_chain import StepChain
from rigstream_services.processing.average import Average, Averaging, lag_numbers
from rigstream_services.processing.events import EVERY_MESSAGE, MOST_LABELS, EventMatcher
from rigstream_services.processing.photometry.demodulation import Demodulation
from rigstream_services.processing.quality.masking import Masked, Masker
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.quality.quality_log import QualityLog
from rigstream_services.processing.step import StepHost, StepOutput
from rigstream_services.processing.step_plugins import DFF_STEP, LOCK_IN_STEP
from rigstream_services.processing.streams import column_of
from rigstream_services.processing.trials import CURRENT_CHANGE, TOO_MANY_LABELS, Counts
from rigstream_services.runtime.settings import BadSetting

if TYPE_CHECKING:
    from rigstream_services.processing.photometry.transients import TransientStep

AVERAGING = {
    *("event", "condition", "messages", "window", "channel", "baseline", "recency"),
    *("single_trials", "quality_check"),
}
MESSAGE_SECONDS = 0.5  # an event waits this long for a message that was marked just before it
# Lags x plots, and values of single trials. Live, each result must fit in one message.
MOST_POINTS_LIVE, MOST_POINTS_OFFLINE = 140_000, 5_000_000
MOST_TRIAL_VALUES_LIVE, MOST_TRIAL_VALUES_OFFLINE = 420_000, 20_000_000


class _Channels(NamedTuple):
    """Channels of one stream that are averaged together."""

    info: StreamInfo
    columns: list[int]
    average: Average


class _Condition:
    """The averages around one choice of events, under each of its labels."""

    def __init__(self, matcher: EventMatcher, channels: list[_Channels], most_labels: int) -> None:
        self.matcher, self._most_labels = matcher, most_labels
        self._label, self._is_split = (
            matcher.selector.label,
            matcher.selector.message == EVERY_MESSAGE,
        )
        self._own = channels  # if it is split, these take no trial, and each label's are copies
        self._labels: dict[str, list[_Channels]] = {}
        self._waiting: list[tuple[int, int]] = []

    @property
    def labels(self) -> dict[str, list[_Channels]]:
        is_shown = not self._labels or self._own[0].average.trials.seen
        return self._labels | ({self._label: self._own} if is_shown else {})

    @property
    def channels(self) -> list[_Channels]:
        return [each for own in (self._own, *self._labels.values()) for each in own]

    def add(self, source_sample: int, sample: int) -> None:
        heapq.heappush(self._waiting, (source_sample, sample))

    def release(self, before: float) -> None:
        """Count the events whose messages are known: those before this sample of the source."""
        waiting = self._waiting
        while waiting and (self.matcher.selector.message is None or waiting[0][0] < before):
            source_sample, sample = heapq.heappop(waiting)
            if (label := self.matcher.label(source_sample)) is None:
                continue
            if (
                self._is_split
                and len(self._labels) < self._most_labels
                and label not in self._labels
            ):
                self._labels[label] = [e._replace(average=e.average.copy()) for e in self._own]
            for each in self._labels.get(label, self._own):
                if self._is_split and label not in self._labels:
                    each.average.trials.reject(TOO_MANY_LABELS)
                else:
                    each.average.event(sample)


class Averages(Engine):
    """Averages any stream but an extracellular one, and gives the streams that its steps derive."""

    def __init__(
        self,
        source: StreamInfo,
        settings: PethSettings,
        start: int,
        known: Collection[str],
        name: str,
        previous: "Averages | None",
        afresh: bool,
    ) -> None:
        """Take over from `previous` whatever the new settings leave as it was."""
        super().__init__(source, settings)
        self._chain: StepChain = StepChain(
            source, start, settings, name, previous._chain if previous else None
        )
        hosts = self._chain.hosts.values()
        self.derived = [host.info for host in hosts if host.info is not source]
        self.selectors = settings.selectors(known, *(info.lines for info in self.derived))
        for info, selector in product(self.derived, self.selectors):
            if selector.text.startswith(f"{info.name}/") and selector.event not in info.lines:
                hint = choices(selector.event, info.lines)
                raise BadSetting(f"'{info.name}' has no event '{selector.event}'; {hint}")
        self._step_results: dict[str, Fields] = {}
        chosen = self._chosen()
        self._rate = chosen[0][1].rate
        self._how, most_labels = self._averaging(sum(len(columns) for *_, columns in chosen))
        self._position = self.start = start
        self._masker: Masker | None = None
        if self.selectors and chosen[0][0] is None:
            monitor = QualityMonitor(source, chosen[0][2], "signal", settings.quality_check)
            self._masker = Masker(monitor)
        self._current_changes: int = 0
        self._conditions: list[_Condition] = [
            _Condition(
                EventMatcher(selector, settings.messages),
                [self._channels(*each) for each in chosen],
                most_labels,
            )
            for selector in self.selectors
        ]
        self._setup: object = [*hosts], settings.model_dump(include=AVERAGING)
        if previous is not None and not afresh and previous._setup == self._setup:
            self.start, self.continues = previous.start, True
            self._conditions, self._masker = previous._conditions, previous._masker
            self._current_changes = previous._current_changes

    @property
    def trials(self) -> list[tuple[str, Counts]]:
        # Channels that are averaged together have the counts of the first that has any trial.
        return [
            (label, each.average.counts(int((each.average.used > 0).argmax())))
            for label, each in self._shown()
            if each.info.run not in self.failures
        ]

    @property
    def quality(self) -> list[QualityLog]:
        # A derived stream is NaN while it warms up, which is no fault of the signal.
        maskers = (host.masker for host in self._chain.hosts.values() if host.upstream is None)
        return [masker.log for masker in (self._masker, *maskers) if masker]

    @property
    def progress(self) -> object:
        used = [int(each.average.used.sum()) for _, each in self._shown()]
        found = self._dff and [detector.count for detector in self._dff.detectors]
        return used, found, self.failures

    @property
    def failures(self) -> dict[str, str]:
        return {host.info.run: why for host, why in self._chain.failures.items()}

    def health(self) -> str | None:
        return self._dff.health() if self._dff else None

    def process(self, block: Block) -> list[StepOutput]:
        self._position = block.stop
        self._release()
        out = self._averaged(self._chain.block(block))
        if self._masker is not None:  # last, or a transient early in a long block would be too late
            self._average_raw(self._masker.take(block.start, block.data))
        return out

    def event(self, event: Event) -> None:
        self._chain.event(event)
        sample = self._match(event)
        if event.name == CURRENT_EVENT and not is_mark(event):
            self._current_changes += 1
            for condition in self._conditions:
                for each in condition.channels:
                    is_cause = condition.matcher.selector.event == CURRENT_EVENT
                    if each.info is self._chain.base and not is_cause:
                        each.average.trials.exclude(sample, sample + 1, CURRENT_CHANGE)

    def flush(self) -> list[StepOutput]:
        out = self._averaged(self._chain.flush())
        if self._masker is not None:
            self._average_raw(self._masker.flush())
        return out

    def skip(self, count: int) -> None:
        self._position += count
        self._release()
        for each in self._every():
            each.average.skip_to(-(-self._position // round(self.source.rate / self._rate)))

    def abandon(self) -> list[StepOutput]:
        for condition in self._conditions:
            condition.release(math.inf)
        for each in self._every():
            each.average.trials.abandon()
        return []

    def result(self, base: BaseResult) -> AverageResult:
        lags = np.array(lag_numbers(self._how.window, self._rate)) / self._rate
        warnings = [*self._chain.failures.values()]
        if self._current_changes and any(each.info is self._chain.base for each in self._every()):
            warnings.append("raw averages may pool trials of different LED currents")
        for name, host in self._chain.hosts.items():
            is_wanted = self._conditions and host.step.channels and not self.settings.channel
            if is_wanted and host.info.rate != self._rate and name != LOCK_IN_STEP:
                warnings.append(f"{host.info.name} has another rate, and so is not averaged")
        result: AverageBody = {
            "lags": lags if self._conditions else lags[:0],
            "baseline": None if self._how.baseline is None else [*self._how.baseline],
            "recency": self._how.recency,
            "warnings": warnings,
            "plots": [plot for named in self._shown() for plot in self._plots(*named)],
        }
        if (lock_in := self._chain.hosts.get(LOCK_IN_STEP)) is not None:
            result["lock_in"] = cast(Demodulation, lock_in.step).summary()
        if self._step_results:
            result["step_results"] = self._step_results
        if self._dff is not None:
            result["dff"] = self._dff.summary()
        return {**base, **result, "kind": "average"}

    @property
    def _dff(self) -> "TransientStep | None":
        host = self._chain.hosts.get(DFF_STEP)
        return None if host is None else cast("TransientStep", host.step)

    def _shown(self) -> list[tuple[str, _Channels]]:
        labelled = (named for condition in self._conditions for named in condition.labels.items())
        return [(label, each) for label, channels in labelled for each in channels]

    def _every(self) -> list[_Channels]:
        return [each for condition in self._conditions for each in condition.channels]

    def _match(self, event: Event) -> int:
        """Give an event to the conditions that choose it, and return its averaged sample."""
        source_sample = event.sample * round(self.source.rate / event.info.rate)
        step = round(self.source.rate / self._rate)
        sample = (source_sample + step // 2) // step
        for condition in self._conditions:
            if condition.matcher.take(event):
                condition.add(source_sample, sample)
        self._release()
        return sample

    def _release(self) -> None:
        for condition in self._conditions:
            condition.release(self._position - MESSAGE_SECONDS * self.source.rate)

    def _averaged(self, items: Iterable[StepOutput]) -> list[StepOutput]:
        # Events first, or one early in a long block would be too late for another step's average.
        out = list(items)
        for item in out:
            if isinstance(item, Event):
                self._match(item)
            elif isinstance(item, Result) and self.settings.path:  # live, it is published
                self._step_results[item.name] = item.data
        for item in out:
            if isinstance(item, Block):
                self._average(item)
        return out

    def _average_raw(self, masked: Masked) -> None:
        if len(masked.data):
            self._average(Block(self.source, masked.start, masked.data))

    def _average(self, block: Block) -> None:
        for info, columns, average in self._every():
            if info.run == block.info.run:
                average.samples(block.start, block.data[:, columns])

    def _channels(self, host: StepHost | None, info: StreamInfo, columns: list[int]) -> _Channels:
        start = host.position if host else self.start
        bad = partial(host.bad_columns if host else partial(_bad_columns, self._masker), columns)
        return _Channels(
            info, columns, Average(info.scales[columns], info.rate, self._how, start, bad)
        )

    def _chosen(self) -> list[tuple[StepHost | None, StreamInfo, list[int]]]:
        """Return the channels to average. Each derived one stands alone, with its own trials."""
        base, names, hosts = self._chain.base, self.settings.channel, self._chain.hosts
        later = [host for host in hosts.values() if host.info is not base and host.step.channels]
        derived = [(host, column) for host in later for column in range(len(host.info.channels))]
        called = {host.info.channels[column].name: (host, column) for host, column in derived}
        if names:
            every = [*base.channel_names, *called]
            if unknown := [name for name in names if name not in every and not name.isdecimal()]:
                needs_dff = DFF_STEP not in hosts and unknown[0].endswith(("_dff", "_zscore"))
                remedy = "it needs --signal" if needs_dff else choices(unknown[0], every)
                raise BadSetting(f"there is no channel '{unknown[0]}'; {remedy}")
            own = [column_of(base, name) for name in names if name not in called]
            derived = [called[name] for name in names if name in called]
        else:
            rate = later[-1].info.rate if later else base.rate
            # With a lab's step, its channels are what is wanted, and a probe's would be too many.
            own = [] if later and self.settings.step else base.main_columns
            derived = [
                (h, c) for h, c in derived if h.info.rate == rate and c in h.info.main_columns
            ]
        chosen = [(hosts.get(LOCK_IN_STEP), base, own)] if own else []
        chosen += [(host, host.info, [column]) for host, column in derived]
        if len({info.rate for _, info, _ in chosen}) > 1:
            raise BadSetting("these channels have different rates; give each rate its own `peth`")
        return chosen

    def _averaging(self, channels: int) -> tuple[Averaging, int]:
        """Return how to average, and how many labels one condition has room for."""
        settings, offline = self.settings, self.settings.path is not None
        window = settings.window or AVERAGE_WINDOW
        if (
            settings.baseline
            and not window[0] <= settings.baseline[0] < settings.baseline[1] <= window[1]
        ):
            raise BadSetting(
                f"--baseline is FROM TO in seconds, inside the window {window[0]:g} {window[1]:g}"
            )
        lags = len(lag_numbers(window, self._rate))
        plots = len(self.selectors) * channels
        most = MOST_POINTS_OFFLINE if offline else MOST_POINTS_LIVE
        if lags * plots > most:
            raise BadSetting(
                f"{plots} plots of {lags} points each are over the limit of {most} points; "
                "shorten --window, or pick fewer with --channel"
            )
        room = MOST_TRIAL_VALUES_OFFLINE if offline else MOST_TRIAL_VALUES_LIVE
        is_split = any(each.message == EVERY_MESSAGE for each in self.selectors)
        labels = min(most // (lags * plots), MOST_LABELS) if is_split else 1
        kept = min(settings.single_trials, room // max(lags * plots * labels, 1))
        return Averaging(window, settings.baseline, settings.recency, kept), labels

    def _plots(self, event: str, channels: _Channels) -> list[AveragePlot]:
        info, columns, average = channels
        mean, error, recent = average.mean(), average.standard_error(), average.recent_mean()
        samples, latest = average.latest(self._how.kept)
        kept = ~np.isnan(latest[:, 0])
        return [
            {
                "name": info.channels[column].name,
                "stream": info.name,
                "channels": [column + 1],
                "unit": info.channels[column].unit,
                "event": event,
                "trials": int(average.used[index]),
                "rejected": dict(average.counts(index).rejected),
                "mean": mean[:, index],
                "sem": error[:, index],
                "recent_mean": recent[:, index],
                "single_trials": latest[kept[:, index], :, index].astype(np.float32),
                "single_trial_times": np.array(samples)[kept[:, index]] / info.rate,
            }
            for index, column in enumerate(columns)
        ]


def _bad_columns(
    masker: Masker | None, columns: list[int], first: int, last: int
) -> dict[int, str]:
    reasons = masker.log.reasons(first, last) if masker and masker.log.changes else {}
    return {index: reasons[each] for index, each in enumerate(columns) if each in reasons}
