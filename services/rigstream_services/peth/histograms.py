"""The step that makes histograms of an extracellular stream's spikes, and their verdicts."""

import math
from collections.abc import Collection

import numpy as np

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.limits import MIB
from rigstream_protocols.wire.results import (
    BaselineSummary,
    BaseResult,
    ConditionSummary,
    HistogramPlot,
    HistogramResult,
)
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.peth.conditions import ConditionCounter, LabelCounts
from rigstream_services.peth.engine import Engine
from rigstream_services.peth.judging import BETWEEN, Judge
from rigstream_services.peth.settings import SPIKE_WINDOW, PethSettings
from rigstream_services.peth.spike_record import SpikeRecord, SpikeView, detection_for
from rigstream_services.peth.spike_results import histogram_plots, rasters, spike_batches
from rigstream_services.processing.channel_lists import parse_channels
from rigstream_services.processing.events import MOST_LABELS, EventLog, EventSelector
from rigstream_services.processing.optotagging.verdict import Judgement
from rigstream_services.processing.quality.quality_log import QualityLog
from rigstream_services.processing.spikes.detections import ENOUGH_WIRES, waveform_reach
from rigstream_services.processing.spikes.groups import enabled_columns, reference_of
from rigstream_services.processing.spikes.histogram import Bins, bin_numbers
from rigstream_services.processing.spikes.step import ThresholdSpikes
from rigstream_services.processing.step import StepOutput
from rigstream_services.runtime.settings import BadSetting

STEP_SECONDS = 0.1
# Lags x (channels + 2 x groups) x conditions. Live, each result must fit in one message.
MOST_POINTS_LIVE, MOST_POINTS_OFFLINE = 500_000, 40_000_000
MOST_RASTER_SPIKES_LIVE, MOST_RASTER_SPIKES_OFFLINE = 100_000, 2_000_000


class Histograms(Engine):
    """Counts spikes around events and judges each group. It gives the spikes in batches."""

    def __init__(
        self,
        info: StreamInfo,
        settings: PethSettings,
        start: int,
        known: Collection[str],
        gives_spikes: bool,
        previous: "Histograms | None",
        afresh: bool,
    ) -> None:
        """Take over the spikes of `previous`, which stays as it is if the settings are bad."""
        super().__init__(info, settings)
        self._gives_spikes = gives_spikes and settings.publish_spikes
        if settings.bin * info.rate < 1 - 1e-9:
            raise BadSetting(f"--bin {settings.bin:g} is shorter than one sample; it is in seconds")
        same = previous is not None and previous._record.detection == detection_for(info, settings)
        log = previous._record.log if previous else EventLog()
        self._record: SpikeRecord = (
            previous._record if previous and same else SpikeRecord(info, start, settings, log)
        )
        self.selectors = [
            each.literal if each.text in log.names else each for each in settings.selectors(known)
        ]
        self._view = SpikeView(self._record, settings, self.selectors)
        window = settings.window or SPIKE_WINDOW
        self._most_labels = self._room_for_labels(len(bin_numbers(window, settings.bin)))
        self._bins = Bins(window, settings.bin, info.rate)

        self.continues = same and not afresh
        self.start = previous.start if previous and self.continues else start
        self._since: float = start if previous else -math.inf
        if previous and self.continues:
            self._since = previous._since
        self._record.store.resize(settings.spike_memory * MIB)
        self._judge = Judge(self._view, settings, self.start, self._bins.last)
        self._judged: dict[str, tuple[object, list[Judgement], BaselineSummary | None]] = {}
        self._step_at, self._recounts, self._uncounted = start, 0, False
        self._recount()

    @property
    def trials(self) -> list[tuple[str, LabelCounts]]:
        return [named for counter in self._conditions for named in counter.labels.items()]

    @property
    def progress(self) -> object:
        # A verdict may need a little more of a trial than its histogram does.
        last = max((each.latest[-1] for _, each in self.trials if each.latest), default=0)
        return self._recounts, self._record.source.rows, self._judge.is_complete(last)

    @property
    def quality(self) -> list[QualityLog]:
        return (
            [source.quality] if isinstance(source := self._record.source, ThresholdSpikes) else []
        )

    def process(self, block: Block) -> list[StepOutput]:
        self._record.block(block)
        if block.stop < self._step_at:
            return []
        self._step_at = block.stop + round(STEP_SECONDS * self.source.rate)
        return self.settle()

    def event(self, event: Event) -> None:
        for index, selector in enumerate(self.selectors):
            if selector.is_overruled_by(event.name):
                self.selectors[index], self._is_stale = selector.literal, True
        settings, wanted = self.settings, event.name in self._view.events
        self._record.event(event, wanted)
        for counter in self._conditions:
            selector = counter.selector
            is_trigger = event.name == selector.event and event.is_onset != selector.falling
            labels = event.name == settings.messages and selector.message is not None
            blanks = wanted and settings.blank is not None
            reach = max(self._bins.last, 0) if blanks else 0
            if (
                is_trigger or labels or blanks
            ) and self._since <= event.sample < counter.next + reach:
                if not len(self._record.store.forgotten):
                    self._is_stale = True
                elif is_trigger and event.sample < counter.next:  # a recount would lose old trials
                    counter.consider(
                        self._record.log.between(selector, event.sample, event.sample + 1)[:1]
                    )

    def skip(self, count: int) -> None:
        self._record.skip(count)

    def lose_events(self, start: int, stop: int) -> None:
        self._record.lose_events(start, stop)

    def end(self) -> list[StepOutput]:
        self._record.end()
        return self.settle()

    def abandon(self) -> list[StepOutput]:
        batches = self.settle()
        for counter in self._conditions:
            counter.abandon()
        return batches

    def result(self, base: BaseResult) -> HistogramResult:
        view, rate, named = self._view, self.source.rate, self.trials
        most = MOST_RASTER_SPIKES_OFFLINE if self.settings.path else MOST_RASTER_SPIKES_LIVE
        every: list[HistogramPlot] = []
        conditions: dict[str, ConditionSummary] = {}
        for counter in self._conditions:
            for name, counted in counter.labels.items():
                verdicts, baseline = self._verdicts(name, counted, counter.selector, len(named))
                latest = sorted(counted.latest)[::-1][: self.settings.raster_trials]
                times, raster = rasters(view, self._bins, latest, most // len(named), self.start)
                every += histogram_plots(view, name, counted, verdicts, raster)
                conditions[name] = {
                    "trigger": counter.selector.event,
                    "edge": "falling" if counter.selector.falling else "rising",
                    "overlapping": counted.overlapping,
                    "baseline": baseline,
                    "raster_times": times,
                }
        before, after = waveform_reach(rate)
        return {
            **base,
            "kind": "histogram",
            "lags": self._bins.lags,
            "bin": self.settings.bin,
            "view": self.settings.view,
            "waveform_lags": np.arange(-before, after + 1) / rate,
            "detection": self._record.detection,
            "conditions": conditions,
            "warnings": self._warnings(conditions, every),
            "plots": every,
        }

    def _room_for_labels(self, lags: int) -> int:
        groups, conditions = self._view.groups, len(self.selectors)
        points = lags * max(sum(len(group.rows) + 2 for group in groups), 3)
        most = MOST_POINTS_OFFLINE if self.settings.path else MOST_POINTS_LIVE
        if points * conditions > most:
            raise BadSetting(
                f"{lags} bins for these channels and conditions are over the limit of "
                f"{most * lags // (points * conditions)}; shorten --window or widen --bin"
            )
        return min(most // (points * conditions), MOST_LABELS)

    def _recount(self) -> None:
        parts = self._view, self._bins, self.settings, self.start, self._since, self._most_labels
        self._conditions = [ConditionCounter(selector, *parts) for selector in self.selectors]
        self._is_stale, self._recounts = False, self._recounts + 1

    def settle(self) -> list[StepOutput]:
        record = self._record
        record.settle()
        forgot = bool(len(record.store.forgotten))
        self._uncounted |= record.has_late_spikes and forgot
        if self._is_stale or (record.has_late_spikes and not forgot):
            self._recount()
        record.has_late_spikes = False
        for counter in self._conditions:
            counter.advance()
        batches: list[StepOutput] = []
        if self._gives_spikes and isinstance(record.source, ThresholdSpikes):
            batches += spike_batches(self._view, record.published, record.settled)
        record.published = record.settled
        record.store.trim()
        record.log.trim()
        return batches

    def _verdicts(
        self, name: str, counted: LabelCounts, selector: EventSelector, conditions: int
    ) -> tuple[list[Judgement], BaselineSummary | None]:
        onsets = self._judge.trials(counted)
        state = counted.used, onsets[-1:].tolist(), self.progress, conditions
        if name not in self._judged or self._judged[name][0] != state:
            self._judged[name] = (
                state,
                *self._judge.verdicts(onsets, selector, counted.used, conditions),
            )
        return self._judged[name][1:]

    def _warnings(
        self, conditions: dict[str, ConditionSummary], every: list[HistogramPlot]
    ) -> list[str]:
        warnings, source = [], self._record.source
        for name, about in conditions.items():
            if about["overlapping"]:
                warnings.append(f"windows of {name} overlap, so a response can show at two lags")
            if about["baseline"] and about["baseline"]["kind"] == BETWEEN:
                warnings.append(f"{name} has no pauses, so its baseline lies between pulses")
        early = filter(None, (plot["evidence"]["artifact"] for plot in every))
        if any(each["after"] == "trigger" and (each["latency"] or 0) < -0.0005 for each in early):
            warnings.append("a response precedes its trigger; check the TTL's timing")
        if not isinstance(source, ThresholdSpikes):
            if not source.rows:
                hint = " (a replay needs --replay-spikes)" * ("replay_of" in self.source.metadata)
                warnings.append(f"the source has provided no spikes{hint}")
            if source.unusable:
                warnings.append(f"{source.unusable} 'spike' events could not be used")
        log, info, settings = self._record.log, self.source, self.settings
        for counter in self._conditions:
            condition, seen = counter.selector, sum(each.seen for each in counter.labels.values())
            if condition.message and not seen and log.before(condition, math.inf) is not None:
                warnings.append(f"no {condition.event} has followed '{condition.message}' yet")
        if isinstance(source, ThresholdSpikes):
            if beyond := [
                c + 1 for c in parse_channels(settings.disabled) if c >= len(info.channels)
            ]:
                warnings.append(f"--disabled names channel {beyond[0]}, which there is not")
            wires = len(enabled_columns(info, settings))
            if (
                reference_of(info, settings) != "none"
                and not settings.reference_per_group
                and 1 < wires < ENOUGH_WIRES
            ):
                warnings.append(
                    f"a reference of {wires} channels distorts spikes; compare --reference none"
                )
        if self._uncounted:
            warnings.append("some spikes came too late to be counted")
        return warnings
