"""One run's peri-event result. A rig and a file feed it the same items."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block, Event, Gap
from rigstream_services.dsp.average import Average, lag_numbers
from rigstream_services.peth.settings import PethSettings
from rigstream_services.settings import BadSetting

if TYPE_CHECKING:
    from rigstream_services.dsp.histogram import Histogram

SPIKE_WINDOW, AVERAGE_WINDOW = (-0.02, 0.05), (-3.0, 7.0)
MICROVOLTS = {"uV": 1.0, "µV": 1.0, "\u03bcV": 1.0, "mV": 1e3, "V": 1e6}
GROUP_TITLES = {2: "Stereotrode", 4: "Tetrode"}
# Lags x plots. Live, each result must fit in one message.
MOST_POINTS_LIVE, MOST_POINTS_OFFLINE = 280_000, 20_000_000


class Analysis:
    """A histogram of spikes for an extracellular stream, and an average for any other."""

    def __init__(self, info: StreamInfo, start: int, settings: PethSettings) -> None:
        self.info, self._settings = info, settings
        self.lost_events = 0
        self._start = self._stop = start
        self._columns = columns = info.main_columns
        self._takes_all = len(columns) == len(info.channels)
        self._engine: Average | Histogram
        if info.kind == "extracellular":
            self._engine = self._histogram(start)
        else:
            window = settings.window or AVERAGE_WINDOW
            self._check_size(len(lag_numbers(window, info.rate)), len(columns))
            self._engine = Average(info.scales[columns], info.rate, window, start)
        self.trials = self._engine.trials

    def take(self, item: Block | Event | Gap) -> None:
        if isinstance(item, Block):
            self._stop = item.stop
            data = item.data if self._takes_all else item.data[:, self._columns]
            if data.dtype.kind == "f" and not np.isfinite(data).all():
                self._take_damaged(item.start, data)
            else:
                self._engine.samples(item.start, data)
        elif isinstance(item, Event):
            if item.name == self._settings.event and item.is_onset:
                self._engine.event(item.sample)
        elif item.kind == "samples":
            self._engine.gap(item.start, item.stop)
        elif item.kind == "events":
            self.lost_events += item.count

    def end_of_signal(self) -> None:
        """Events may still arrive afterwards."""
        self._engine.end()

    def finish(self) -> None:
        self._engine.end()
        self.trials.abandon()

    def result(self) -> Fields:
        engine = self._engine
        return {
            "event": self._settings.event,
            "stream": self.info.name,
            "run": self.info.run,
            "span": [self._start / self.info.rate, self._stop / self.info.rate],
            "joined_late": self._start > self.info.start,
            "trials": self.trials.used,
            "events_seen": self.trials.seen,
            "rejected": dict(self.trials.rejected),
            "lost_events": self.lost_events,
            "lags": engine.lags,
        } | (
            self._average_result(engine)
            if isinstance(engine, Average)
            else self._spike_result(engine)
        )

    def _take_damaged(self, start: int, data: NDArray[Any]) -> None:
        """A NaN would poison every later sum and filter state, so it counts as a gap."""
        good = np.isfinite(data).all(axis=1)
        turns = [0, *(np.flatnonzero(np.diff(good)) + 1).tolist(), len(data)]
        for first, last in pairwise(turns):
            if good[first]:
                self._engine.samples(start + first, data[first:last])
            else:
                self._engine.gap(start + first, start + last)

    def _check_size(self, lags: int, plots: int) -> None:
        most = MOST_POINTS_OFFLINE if self._settings.path else MOST_POINTS_LIVE
        if lags * plots > most:
            raise BadSetting(
                f"{plots} plots of {lags} points each are over the limit of {most} points; "
                "shorten --window or, for spikes, widen --bin"
            )

    def _histogram(self, start: int) -> "Histogram":
        # Imported here, so that photometry never waits for numba.
        from rigstream_services.dsp.histogram import Histogram, bin_numbers
        from rigstream_services.dsp.spikes import SpikeDetector

        info, settings = self.info, self._settings
        channels = [info.channels[column] for column in self._columns]
        if strange := {channel.unit for channel in channels} - set(MICROVOLTS):
            raise BadSetting(f"spikes need channels in uV, mV or V, not in '{strange.pop()}'")
        if settings.filter and settings.band[1] >= info.rate / 2:
            raise BadSetting(
                f"at {info.rate:g} Hz the band must end below {info.rate / 2:g} Hz; set --band"
            )
        if settings.bin * info.rate < 1 - 1e-9:
            raise BadSetting(f"--bin {settings.bin:g} is shorter than one sample; it is in seconds")
        window = settings.window or SPIKE_WINDOW
        self._check_size(
            len(bin_numbers(window, settings.bin)), -(-len(channels) // settings.group)
        )
        detector = SpikeDetector(
            info.rate,
            np.array([channel.scale * MICROVOLTS[channel.unit] for channel in channels]),
            settings.band if settings.filter else None,
            settings.reference == "mean",
            settings.threshold,
            settings.noise_factor,
        )
        detector.process(start, np.empty((0, len(channels)), info.sample_type))  # compiles it now
        return Histogram(detector, info.rate, window, settings.bin, start)

    def _average_result(self, average: Average) -> Fields:
        mean, error = average.mean(), average.standard_error()
        plots = [
            {
                "name": self.info.channels[column].name,
                "channels": [column + 1],
                "unit": self.info.channels[column].unit,
                "mean": mean[:, index],
                "sem": error[:, index],
            }
            for index, column in enumerate(self._columns)
        ]
        return {"kind": "average", "plots": plots}

    def _spike_result(self, histogram: "Histogram") -> Fields:
        settings, size = self._settings, self._settings.group
        exposure = histogram.bin_seconds * self.trials.used
        thresholds, plots = histogram.detector.thresholds, []
        for number, first in enumerate(range(0, len(self._columns), size), 1):
            members = slice(first, first + size)
            columns, counts = self._columns[members], histogram.counts[members].sum(axis=0)
            title = f"{GROUP_TITLES.get(size, 'Group')} {number}"
            plots.append(
                {
                    "name": self.info.channels[columns[0]].name if size == 1 else title,
                    "channels": [column + 1 for column in columns],
                    "unit": "spikes/s",
                    "mean": counts / exposure if self.trials.used else np.full(len(counts), np.nan),
                    "counts": counts,
                    "thresholds": thresholds[members],
                }
            )
        detection = {
            "reference": settings.reference,
            "band": settings.band if settings.filter else None,
            "threshold": settings.threshold and -abs(settings.threshold),
            "noise_factor": None if settings.threshold else settings.noise_factor,
        }
        about = {"bin": settings.bin, "spikes": histogram.spikes, "detection": detection}
        return {"kind": "histogram", **about, "plots": plots}
