"""What a spike window shows: one trial's signal, and the waveforms that a `peth` found lately."""

import math
import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream.api.peth import replay
from rigstream.gui.viewer.data.filters import SPIKE_LEAD_SECONDS, SpikeFilter
from rigstream.gui.viewer.data.lanes import Lanes
from rigstream.gui.viewer.data.live_traces import LiveTraces
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.limits import MIB
from rigstream_protocols.wire.results import SpikeBatch
from rigstream_protocols.wire.spikes import SPIKES_RESULT
from rigstream_protocols.wire.typecheck import checked
from rigstream_protocols.wire.values import Block, Event, Result
from rigstream_services.peth.settings import SPIKE_WINDOW, PethSettings
from rigstream_services.processing.events import EventSelector
from rigstream_services.processing.spikes.detections import waveform_reach

KEPT = 30  # waveforms of each kind, on each channel
FARTHEST_SECONDS = 0.5  # of a trial, to each side of its trigger
REPLAY_SECONDS, REPLAY_BYTES = 10.0, 64 * MIB


class RawTrial(NamedTuple):
    """The raw signal around one trigger."""

    event: str
    sample: int
    first: int  # its window's samples
    last: int
    blocks: list[Block]  # raw, and from a little earlier


class Waveforms(NamedTuple):
    """One channel's latest evoked and spontaneous spikes."""

    evoked: NDArray[np.float32]  # spikes x lags, in µV
    spontaneous: NDArray[np.float32]


class SpikeLog:
    """Keeps one stream's latest trial and waveforms. Any thread may use it."""

    def __init__(self, info: StreamInfo, lanes: Lanes, settings: PethSettings) -> None:
        self.info, self.settings, self._lanes = info, settings, lanes
        self.trial: RawTrial | None = None
        self._lock, self._trigger = threading.Lock(), ""
        self._filtered: tuple[object, object, NDArray[np.float32]] | None = None
        before, after = waveform_reach(info.rate)
        self.waveform_lags = np.arange(-before, after + 1) / info.rate
        self._counts = np.zeros((len(info.channels), 2), np.int64)
        self._kept = np.zeros((*self._counts.shape, KEPT, before + after + 1), np.float32)

    def clear(self) -> None:
        with self._lock:
            self._counts[:] = 0

    def take(self, batch: SpikeBatch) -> None:
        """Keep the spikes of a `spikes` result that are soon after a trigger, or long after."""
        if batch["run"] != self.info.run or not len(batch["samples"]):
            return
        times, reach = batch["samples"] / self.info.rate, self.settings.max_latency

        def since(trigger: str) -> NDArray[np.float64]:
            edges = np.append(-np.inf, self.times(trigger, times.min() - 3 * reach, times.max()))
            return np.asarray(times - edges[np.searchsorted(edges, times, "right") - 1])

        evoked = since(self.trigger) <= reach
        spontaneous = np.all([since(each) > 2 * reach for each in ("", *self.lines)], axis=0)
        shapes = batch["waveforms"] * np.float32(batch["waveform_scale"])
        with self._lock:
            for at in np.flatnonzero(evoked | spontaneous).tolist():
                own = int(batch["channels"][at]) - 1, int(spontaneous[at])
                self._kept[own][self._counts[own] % KEPT] = shapes[at]
                self._counts[own] += 1

    def waveforms(self, column: int) -> Waveforms:
        with self._lock:
            own = zip(self._kept[column], self._counts[column], strict=True)
            return Waveforms(*(kept[:count].copy() for kept, count in own))

    @property
    def lines(self) -> dict[str, EventSelector]:
        """The events that its conditions align to, by name, whatever their messages."""
        return {
            each.event + (f"={each.value}" if each.value else "") + " falling" * each.falling: each
            for each in self.settings.selectors([*self.info.lines, *self._lanes.kinds()])
        }

    @property
    def trigger(self) -> str:
        """The name in `lines` that trials and evoked spikes go by."""
        lines = self.lines
        return self._trigger if self._trigger in lines else next(iter(lines), "")

    def choose(self, trigger: str) -> None:
        self._trigger, self.trial = trigger, None
        self.clear()

    def times(
        self, trigger: str, start: float = -math.inf, stop: float = math.inf
    ) -> NDArray[np.float64]:
        line = self.lines.get(trigger)
        return (
            self._lanes.edges(
                line.event, line.falling, start, stop, line.has_value if line.value else None
            )
            if line
            else np.empty(0)
        )

    def keep_latest_trial(self, traces: LiveTraces) -> None:
        """Keep the latest trial that is complete, before the stream's raw past loses it."""
        (first, last), rate, trigger = self._window(), self.info.rate, self.trigger
        found = self.times(trigger, traces.oldest_raw / rate, (traces.extent[1] - last) / rate)
        if len(found):
            about = trigger, round(found[-1] * rate), first, last
            if self.trial is None or self.trial[:4] != about:
                self.trial = RawTrial(*about, traces.blocks(*self._needed(about[1])))

    def load_trial(self, stream: Stream, time: float, event: str) -> RawTrial:
        """Take a stored trial, and search the seconds before it as `peth` would. This is slow."""

        def collect(item: Block | Event | Result) -> None:
            if isinstance(item, Result) and item.name == SPIKES_RESULT:
                self.take(checked(item.data, SpikeBatch, "the spikes"))

        info, sample = self.info, round(time * self.info.rate)
        start, stop = self._needed(sample)
        reach = min(round(REPLAY_SECONDS * info.rate), REPLAY_BYTES // info.row_bytes)
        since = max(stop - reach, info.start)
        settings = self.settings.model_copy(update={"publish_spikes": True})
        self.clear()
        replay(stream, settings, since, stop, collect)
        blocks = list(stream.blocks(start, stop, stop - start))
        return RawTrial(event, sample, *self._window(), blocks)

    def signal(self, trial: RawTrial) -> NDArray[np.float32]:
        """Return a trial's samples x channels, as the detector sees them. This is slow."""
        settings, known = self.settings, self._filtered
        if known is not None and known[0] is trial and known[1] is settings:
            return known[2]
        process, start = SpikeFilter(self.info, settings), trial.sample + trial.first
        signal = np.full((trial.last - trial.first, len(self.info.channels)), np.nan, np.float32)
        for block in map(process, trial.blocks):
            if block.stop > start:
                signal[max(block.start - start, 0) : block.stop - start] = block.data[
                    max(start - block.start, 0) :
                ]
        self._filtered = trial, settings, signal
        return signal

    def _window(self) -> tuple[int, int]:
        before, after = self.settings.window or SPIKE_WINDOW
        before = max(before, min(after, 0) - FARTHEST_SECONDS)
        after = min(after, max(before, 0) + FARTHEST_SECONDS)
        first = round(before * self.info.rate)
        return first, max(round(after * self.info.rate), first + 1)

    def _needed(self, sample: int) -> tuple[int, int]:
        first, last = self._window()
        return sample + first - round(SPIKE_LEAD_SECONDS * self.info.rate), sample + last
