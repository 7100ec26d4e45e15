"""The analysis of any stream but an extracellular one: averages, of dF/F too if it is asked for."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.formats.model.sampled import is_mark
from rigstream_protocols.names import choices
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block, Event, Gap, Result
from rigstream_services.peth.demodulation import Demodulation
from rigstream_services.peth.settings import AVERAGE_WINDOW, PethSettings
from rigstream_services.processing.average import Average, Averaging, lag_numbers
from rigstream_services.processing.quality.masking import Masked, Masker
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.quality.quality_log import QualityLog
from rigstream_services.processing.streams import column_of
from rigstream_services.processing.trials import Counts
from rigstream_services.runtime.settings import BadSetting

if TYPE_CHECKING:
    from rigstream_services.peth.fluorescence import Fluorescence

Publish: TypeAlias = Callable[[Block | Event | Result], None]

CURRENT_CHANGE = "LED current change"
LOCK_IN = "carrier", "detector", "lock_in_window", "lock_in_rate", "quality_check"
DFF = "signal", "control", "low_pass", "memory", "warm_up", "transient_factor", "transient_height"
AVERAGING = "event", "window", "channel", "baseline", "recency", "single_trials"
# Lags x plots, and values of single trials. Live, each result must fit in one message.
MOST_POINTS_LIVE, MOST_POINTS_OFFLINE = 140_000, 5_000_000
MOST_TRIAL_VALUES_LIVE, MOST_TRIAL_VALUES_OFFLINE = 420_000, 20_000_000


class _Group(NamedTuple):
    """Channels of one stream that are averaged together, around one event."""

    event: str
    info: StreamInfo
    columns: list[int]
    average: Average


class Averages:
    kind = "average"

    def __init__(
        self,
        info: StreamInfo,
        start: int,
        settings: PethSettings,
        name: str,
        publish: Publish,
        previous: "Averages | None",
        afresh: bool,
    ) -> None:
        """Takes over from `previous` whatever the new settings leave as it was."""
        if settings.condition:
            raise BadSetting("--condition is for spikes; an average takes --event")

        def kept(*names: str) -> "Averages | None":
            before = previous and previous._settings.model_dump(include=set(names))
            return previous if before == settings.model_dump(include=set(names)) else None

        self.start: int = start
        self.continues = False
        self._info, self._settings, self._publish = info, settings, publish
        self._base, self._step = info, 1
        self._demodulation: Demodulation | None = None
        self._fluorescence: Fluorescence | None = None
        self.derived: list[StreamInfo] = []
        self._current_changes: int = 0
        if settings.carrier:
            same = kept(*LOCK_IN)
            self._demodulation = (same and same._demodulation) or Demodulation(
                info, start, settings, f"{name}_lockin"
            )
            self._base, self._step = self._demodulation.info, self._demodulation.step
            start = same._base_position if same else self._base.start
            self.derived.append(self._base)
        if settings.signal:
            # Imported here, so that plain averages never wait for numba.
            from rigstream_services.peth import fluorescence

            parts = self._base, info, start, settings, f"{name}_dff"
            same = kept(*LOCK_IN, *DFF)
            self._fluorescence = (same and same._fluorescence) or fluorescence.Fluorescence(*parts)
            self.derived.append(self._fluorescence.info)
        self._how = how = self._averaging(chosen := self._chosen())
        self._base_position: int = start
        raw = [columns for own, columns in chosen if own is info and settings.event]
        self._masker: Masker | None = None
        if raw:
            self._masker = Masker(QualityMonitor(info, raw[0], "signal", settings.quality_check))
        self._groups: list[_Group] = [
            _Group(event, own, columns, Average(own.scales[columns], own.rate, how, start, bad))
            for event in settings.event
            for own, columns in chosen
            for bad in [self._quality_of(own, columns)]
        ]
        if not afresh and (same := kept(*LOCK_IN, *DFF, *AVERAGING)):
            self.start, self.continues, self._groups = same.start, True, same._groups
            self._masker, self._current_changes = same._masker, same._current_changes

    @property
    def trials(self) -> list[tuple[str, Counts]]:
        """Each group's counts are those of its first channel that has any trial."""
        return [
            (each.event, each.average.counts(int((each.average.used > 0).argmax())))
            for each in self._groups
        ]

    @property
    def quality(self) -> list[QualityLog]:
        # Amplitudes are NaN while they warm up, which is no fault of the signal.
        derived = self._demodulation or self._fluorescence
        return [each.log for each in (self._masker, derived and derived.masker) if each]

    @property
    def progress(self) -> object:
        used = [int(group.average.used.sum()) for group in self._groups]
        return used, self._fluorescence and self._fluorescence.transients

    def health(self) -> str | None:
        return self._fluorescence.health() if self._fluorescence else None

    def block(self, block: Block) -> None:
        self._derive(self._demodulation.process(block) if self._demodulation else block)
        if self._masker is not None:  # last, or a transient early in a long block would be too late
            self._average_raw(self._masker.take(block.start, block.data))

    def event(self, event: Event) -> None:
        sample = (event.sample + self._step // 2) // self._step
        if event.is_onset:
            self._trigger(event.name, sample)
        if event.name == CURRENT_EVENT and not is_mark(event):
            self._current_changes += 1
            for group in self._groups:
                if group.info is self._base and group.event != CURRENT_EVENT:
                    group.average.trials.spoil(sample, sample + 1, CURRENT_CHANGE)
            if self._fluorescence is not None:
                self._fluorescence.restart_at(sample)

    def gap(self, gap: Gap) -> None:
        if gap.kind != "samples":
            return
        self.end()
        stop = -(-gap.stop // self._step)
        if self._demodulation is not None:
            self._demodulation.skip_to(gap.stop)
        for group in self._groups:
            group.average.skip_to(stop)

    def end(self) -> None:
        """Give the samples that were held back, since none will follow on from them."""
        if self._demodulation is not None:
            self._derive(self._demodulation.flush())
        if self._fluorescence is not None:
            self._take_dff(self._fluorescence.flush())
        if self._masker is not None:
            self._average_raw(self._masker.flush())

    def abandon(self) -> None:
        for group in self._groups:
            group.average.trials.abandon()

    def result(self) -> Fields:
        lags = np.array(lag_numbers(self._how.window, self._base.rate)) / self._base.rate
        result: Fields = {
            "lags": lags if self._groups else lags[:0],
            "baseline": self._how.baseline,
            "recency": self._how.recency,
            "warnings": self._warnings(),
            "plots": [plot for group in self._groups for plot in self._plots(group)],
        }
        if self._demodulation is not None:
            result["lock_in"] = self._demodulation.describe()
        if self._fluorescence is not None:
            result["dff"] = self._fluorescence.describe()
        return result

    def _warnings(self) -> list[str]:
        if self._current_changes and any(group.info is self._base for group in self._groups):
            return ["raw averages may pool trials of different LED currents"]
        return []

    def _quality_of(
        self, own: StreamInfo, columns: list[int]
    ) -> Callable[[int, int], dict[int, str]]:
        """For these columns: which are bad between two samples, by the signal that they are of."""
        sources, masker, demodulation = (
            [[column] for column in columns],
            self._masker,
            self._demodulation,
        )
        if self._fluorescence is not None and own is self._fluorescence.info:
            sources, masker = (
                [*map(self._fluorescence.sources_of, columns)],
                self._fluorescence.masker,
            )
        if demodulation is not None:
            sources = [[d for c in each for d in demodulation.sources_of(c)] for each in sources]
            masker = demodulation.masker
        assert masker is not None
        return partial(_bad_among, masker, sources, demodulation)

    def _derive(self, block: Block) -> None:
        if not len(block.data):
            return
        if self._demodulation is not None:
            self._publish(block)
        if self._fluorescence is not None:
            self._take_dff(self._fluorescence.process(block))
        self._base_position = block.stop
        if self._demodulation is not None:
            self._average(block)

    def _take_dff(self, items: list[Event | Block]) -> None:
        for item in items:
            self._publish(item)
            if isinstance(item, Block):
                self._average(item)
            else:
                self._trigger(item.name, item.sample)

    def _average_raw(self, masked: Masked) -> None:
        if len(masked.data):
            self._average(Block(self._info, masked.start, masked.data))

    def _trigger(self, name: str, sample: int) -> None:
        for group in self._groups:
            if group.event == name:
                group.average.event(sample)

    def _average(self, block: Block) -> None:
        for _, info, columns, average in self._groups:
            if info.run == block.info.run:
                average.samples(block.start, block.data[:, columns])

    def _chosen(self) -> list[tuple[StreamInfo, list[int]]]:
        """Each derived channel stands alone, so that one dark fibre costs no other its trials."""
        base, names = self._base, self._settings.channel
        derived = self._fluorescence.info if self._fluorescence else None
        own, extra = base.main_columns, derived.main_columns if derived else []
        if names:
            known = derived.channel_names if derived else []
            every = base.channel_names + known
            if unknown := [name for name in names if name not in every and not name.isdecimal()]:
                needs_dff = not derived and unknown[0].endswith(("_dff", "_zscore"))
                remedy = "it needs --signal" if needs_dff else choices(unknown[0], every)
                raise BadSetting(f"there is no channel '{unknown[0]}'; {remedy}")
            own = [column_of(base, name) for name in names if name not in known]
            extra = [known.index(name) for name in names if name in known]
        chosen = [(base, own)] if own else []
        return chosen + [(derived, [column]) for column in extra if derived is not None]

    def _averaging(self, chosen: list[tuple[StreamInfo, list[int]]]) -> Averaging:
        settings, offline = self._settings, self._settings.path is not None
        window = settings.window or AVERAGE_WINDOW
        if (
            settings.baseline
            and not window[0] <= settings.baseline[0] < settings.baseline[1] <= window[1]
        ):
            raise BadSetting(
                f"--baseline is FROM TO in seconds, inside the window {window[0]:g} {window[1]:g}"
            )
        lags = len(lag_numbers(window, self._base.rate))
        plots = len(settings.event) * sum(len(columns) for _, columns in chosen)
        most = MOST_POINTS_OFFLINE if offline else MOST_POINTS_LIVE
        if lags * plots > most:
            raise BadSetting(
                f"{plots} plots of {lags} points each are over the limit of {most} points; "
                "shorten --window, or pick fewer with --channel"
            )
        room = MOST_TRIAL_VALUES_OFFLINE if offline else MOST_TRIAL_VALUES_LIVE
        kept = min(settings.single_trials, room // max(lags * plots, 1))
        return Averaging(window, settings.baseline, settings.recency, kept)

    def _plots(self, group: _Group) -> list[Fields]:
        event, info, columns, average = group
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


def _bad_among(
    masker: Masker, sources: list[list[int]], through: Demodulation | None, first: int, last: int
) -> dict[int, str]:
    if not masker.log.changes:
        return {}
    span = through.reach(first, last) if through else (first, last)
    # A dF/F's second source is its control, which is simply not subtracted while it is dead.
    controls = [] if through else [column for each in sources for column in each[1:]]
    reasons = masker.log.reasons(*span, controls)
    found = ([reasons[column] for column in each if column in reasons] for each in sources)
    return {index: own[0] for index, own in enumerate(found) if own}
