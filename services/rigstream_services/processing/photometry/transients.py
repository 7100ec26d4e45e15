"""Causal detection of transients in dF/F. The output does not depend on how it is cut up."""

import math
from collections import deque
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.results import DffSummary, SignalSummary
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.processing.compiling import Doubles
from rigstream_services.processing.photometry import kernels
from rigstream_services.processing.photometry.dff import DFF, ZSCORE, DffStep
from rigstream_services.processing.photometry.settings import TransientSettings
from rigstream_services.processing.step import StepOutput

SMOOTHING_SECONDS = 0.05
LEVEL_SECONDS, LEVEL_RATE = 60, 100.0  # the stretch that sets the threshold, and its sampling
QUIET_MADS, SDS_IN_MAD = 2.5, 1.4826
LISTED_TRANSIENTS, RECENT_SECONDS = 5000, 60
LEAST_QUIET = 0.2  # the share of the time that is taken to be quiet, at least


def quiet_level(values: Doubles, mads: float, repeat: bool = False) -> tuple[float, float]:
    """Return the median and MAD of the values that are at most `mads` MADs above the median.

    With `repeat`, the same is done to those until none is left out. That finds the level even
    where transients fill most of the time.
    """
    ordered = np.sort(np.asarray(values, np.float64))
    return kernels.quiet_level(ordered, float(mads), LEAST_QUIET * len(ordered), repeat)


class Transient(NamedTuple):
    """One transient of dF/F."""

    sample: int  # of its peak
    amplitude: float  # above the quiet level
    rise: float  # from the trough before it


class TransientDetector:
    """Finds rises by the threshold, from the quiet level or a higher trough, that fall again.

    The threshold is `factor` times the quiet signal's SD.
    """

    def __init__(self, rate: float, factor: float, fixed: float | None) -> None:
        self.level, self.threshold = 0.0, math.inf
        self._factor, self._fixed = factor, fixed
        self._smoothing = 1 - math.exp(-1 / (SMOOTHING_SECONDS * rate))
        self._second, self._stride = max(1, round(rate)), max(1, int(rate / LEVEL_RATE))
        self._seconds: deque[NDArray[np.float64]] = deque(maxlen=LEVEL_SECONDS)
        self._present = np.full(self._second, np.nan)
        self._filled = 0
        self._state = np.full(kernels.TRANSIENT_VALUES, np.nan)
        self._found = np.empty((self._second, 3))
        self.latest: deque[Transient] = deque(maxlen=LISTED_TRANSIENTS)
        self.count, self.total_amplitude, self.searched = 0, 0.0, 0
        # This compiles the kernels before the stream can fall behind.
        kernels.find_transients(self._present[:0], 0, 0.0, 0.0, 0.0, self._state, self._found)
        quiet_level(np.zeros(1), QUIET_MADS)

    def process(
        self, start: int, dff: NDArray[np.float64], trusted: NDArray[np.bool_]
    ) -> list[Transient]:
        """Return the transients that this block confirms. Untrusted samples set the threshold."""
        transients, searched, at = [], np.where(trusted, dff, np.nan), 0
        while at < len(dff):
            stop = min(at + self._second - self._filled, len(dff))
            settings = self._smoothing, self.level, self.threshold
            count = kernels.find_transients(
                searched[at:stop], start + at, *settings, self._state, self._found
            )
            for sample, peak, rise in self._found[:count].tolist():
                transients.append(Transient(int(sample), peak - self.level, rise))
            self._present[self._filled : self._filled + stop - at] = dff[at:stop]
            self._filled, at = self._filled + stop - at, stop
            if self._filled == self._second:
                self._set_threshold()
        self.latest += transients
        self.count, self.searched = self.count + len(transients), self.searched + int(trusted.sum())
        for transient in transients:
            self.total_amplitude += transient.amplitude
        return transients

    def skip(self) -> None:
        self._state[:] = np.nan

    def restart(self) -> None:
        self.skip()
        self._seconds.clear()
        self._filled, self.threshold = 0, math.inf

    def _set_threshold(self) -> None:
        picked, self._filled = self._present[:: self._stride], 0
        self._seconds.append(picked[np.isfinite(picked)])
        recent = np.concatenate(self._seconds)
        if len(recent):
            self.level, spread = quiet_level(recent, QUIET_MADS, repeat=True)
            self.threshold = self._fixed or max(self._factor * SDS_IN_MAD * spread, 1e-6)


class TransientStep(DffStep):
    """Gives dF/F, and an event at the peak of each of its transients."""

    Settings = TransientSettings

    def __init__(self, source: StreamInfo, settings: TransientSettings) -> None:
        super().__init__(source, settings)
        self.lines = [f"{name}_transient" for name in self.names]
        how = source.rate, settings.transient_factor, settings.transient_height
        self.detectors = [TransientDetector(*how) for _ in self.names]
        self._position = 0

    def reset(self) -> None:
        super().reset()
        for detector in self.detectors:
            detector.restart()

    def skip(self, count: int) -> None:
        super().skip(count)
        for detector in self.detectors:
            detector.skip()

    def process(self, block: Block) -> list[StepOutput]:
        corrected, self._position = self.correct(block), block.stop
        events = [
            Event(self.info, line, sample, value={"amplitude": amplitude, "rise": rise})
            for line, detector, out in zip(self.lines, self.detectors, corrected, strict=True)
            for sample, amplitude, rise in detector.process(
                block.start, out[:, DFF], np.isfinite(out[:, ZSCORE])
            )
        ]
        return [*events, Block(self.info, block.start, self.trusted(corrected))]

    def health(self) -> str:
        """Say in a few words whether there is dF/F, and how often it has transients."""
        sites = zip(self.names, self.corrections, strict=True)
        if dark := [name for name, correction in sites if correction.is_dark]:
            return f"no dF/F, since {' and '.join(dark)} or its control has gone dark"
        if left := max(correction.seconds_to_go for correction in self.corrections):
            return f"dF/F in {left:.0f} s"
        rates = (self._recent_per_minute(detector) or 0 for detector in self.detectors)
        return " and ".join(f"{rate:.0f}" for rate in rates) + " transients a minute"

    def summary(self) -> DffSummary:
        settings: TransientSettings = self.settings
        return {
            "low_pass": self.low_pass,
            "memory": settings.memory,
            "warm_up": settings.warm_up,
            "transient_factor": settings.transient_factor,
            "transient_height": settings.transient_height,
            "signals": {name: self._signal_summary(at) for at, name in enumerate(self.names)},
        }

    def _recent_per_minute(self, detector: TransientDetector) -> float | None:
        since = self._position - RECENT_SECONDS * self.source.rate
        recent = sum(1 for _ in takewhile(lambda t: t.sample >= since, reversed(detector.latest)))
        seconds = min(detector.searched / self.source.rate, RECENT_SECONDS)
        return 60 * recent / seconds if seconds else None

    def _signal_summary(self, site: int) -> SignalSummary:
        found, rate = self.detectors[site], self.source.rate
        control, seconds = self.control_names()[self.names[site]], found.searched / rate
        return {
            "control": control,
            "control_gain": None if control is None else self.corrections[site].gain,
            "seconds": seconds,
            "threshold": found.threshold,
            "transients": found.count,
            "per_minute": 60 * found.count / seconds if seconds else None,
            "recent_per_minute": self._recent_per_minute(found),
            "mean_amplitude": found.total_amplitude / found.count if found.count else None,
            "times": np.array([each.sample for each in found.latest]) / rate,
            "amplitudes": np.array([each.amplitude for each in found.latest]),
        }
