"""A spike, or several within a window, on chosen channels."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.spikes.detections import TOGETHER_SECONDS, reference_for
from rigstream_services.processing.spikes.detector import SpikeDetector
from rigstream_services.processing.step import StepOutput
from rigstream_services.processing.streams import check_band, columns_of, microvolt_scales
from rigstream_services.trigger.rules.base import CAUSE, Detector
from rigstream_services.trigger.settings import Rule

USUAL_BAND = (600.0, 6000.0)


class SpikeCount(Detector):
    """Finds spikes as soon as they cross the threshold, and counts them in a window."""

    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        super().__init__(info, rule)
        check_band(info, band := rule.band or USUAL_BAND)
        chosen = columns_of(info, str(rule.channel))
        reference = reference_for(rule.reference, len({*chosen, *info.main_columns}))
        needed = sorted({*chosen, *(info.main_columns if reference != "none" else ())})
        self.column, self._needed = chosen[0], None if len(needed) == len(info.channels) else needed
        self._is_chosen = np.isin(needed, chosen)
        thresholds = np.where(self._is_chosen, rule.threshold or np.nan, np.inf)
        own = replace(info, channels=tuple(info.channels[column] for column in needed))
        self._detector = SpikeDetector(
            info.rate,
            microvolt_scales(info, needed)[needed],
            band,
            "none" if reference == "none" else rule.reference,
            thresholds,
            rule.noise_factor,
            positive=rule.polarity == "positive",
            at_once=True,
            quality=QualityMonitor(own, range(len(needed)), "spikes", rule.quality_check),
        )
        self._detector.compile_for(info.sample_type)
        self.masker = self._detector.masker
        self._together, self._last = TOGETHER_SECONDS * info.rate, -math.inf
        self._counted: deque[int] = deque(maxlen=rule.spikes)
        many = f"{rule.spikes} spikes in {rule.window:g} s" if rule.spikes != 1 else "a spike"
        self.description = f"{many} on {rule.channel}"

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        SpikeDetector(30_000, np.ones(2)).compile_for(np.dtype(np.int16))

    def process(self, block: Block) -> list[StepOutput]:
        data = block.data if self._needed is None else block.data[:, self._needed]
        found: list[StepOutput] = []
        for sample in self._detector.crossings(block.start, data):
            if sample - self._last > self._together:  # several wires see one spike
                found.append(Event(self.source, CAUSE, sample))
                self._last = sample
        return found

    def depends_on(self, column: int) -> bool:
        return bool(self._is_chosen[column])

    def completes(self, sample: int) -> bool:
        counted = self._counted
        counted.append(sample)
        enough = len(counted) == counted.maxlen
        if complete := enough and sample - counted[0] <= self.settings.window * self.source.rate:
            counted.clear()
        return complete

    def skip(self, count: int) -> None:
        self._detector.reset()
        self._counted.clear()
