"""A spike, or several within a window, on chosen channels."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block
from rigstream_services.dsp.detections import TOGETHER_SECONDS
from rigstream_services.dsp.spikes import SpikeDetector
from rigstream_services.dsp.stretches import stretches
from rigstream_services.streams import check_band, columns_of, microvolt_scales
from rigstream_services.trigger.rules.base import Detector
from rigstream_services.trigger.settings import Rule

USUAL_BAND = (600.0, 6000.0)


class Spikes(Detector):
    def __init__(self, info: StreamInfo, rule: Rule) -> None:
        super().__init__(info, rule)
        check_band(info, band := rule.band or USUAL_BAND)
        chosen = columns_of(info, str(rule.channel))
        needed = sorted({*chosen, *(info.main_columns if rule.reference != "none" else ())})
        self.column, self._needed = chosen[0], None if len(needed) == len(info.channels) else needed
        thresholds = np.where(np.isin(needed, chosen), rule.threshold or np.nan, np.inf)
        how = band, rule.reference, thresholds, rule.noise_factor, None, rule.polarity == "positive"
        scales = microvolt_scales(info, needed)[needed]
        self._detector = SpikeDetector(info.rate, scales, *how, at_once=True)
        self._detector.process(0, np.empty((0, len(needed)), info.sample_type))
        self._may_be_nan = info.sample_type.kind == "f"
        self._together, self._last = TOGETHER_SECONDS * info.rate, -math.inf
        self._counted: deque[int] = deque(maxlen=rule.spikes)
        many = f"{rule.spikes} spikes in {rule.window:g} s" if rule.spikes != 1 else "a spike"
        self.description = f"{many} on {rule.channel}"

    @classmethod
    def prepare(cls, rule: Rule) -> None:
        SpikeDetector(30_000, np.ones(2)).process(0, np.empty((0, 2), np.int16))

    def block(self, block: Block) -> list[int]:
        data = block.data if self._needed is None else block.data[:, self._needed]
        find = self._crossings_around_nan if self._may_be_nan else self._detector.crossings
        found = []
        for sample in find(block.start, data):
            if sample - self._last > self._together:  # several wires see one spike
                found.append(sample)
                self._last = sample
        return found

    def _crossings_around_nan(self, start: int, data: NDArray[Any]) -> list[int]:
        crossings = []
        for first, last, finite in stretches(data):
            if finite:
                crossings += self._detector.crossings(start + first, data[first:last])
            else:
                self._detector.reset()
        return crossings

    def completes(self, sample: int) -> bool:
        counted = self._counted
        counted.append(sample)
        enough = len(counted) == counted.maxlen
        if complete := enough and sample - counted[0] <= self.rule.window * self.info.rate:
            counted.clear()
        return complete

    def skip(self, count: int) -> None:
        self._detector.reset()
        self._counted.clear()
