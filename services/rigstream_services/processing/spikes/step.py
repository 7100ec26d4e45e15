"""The step that finds spikes in the signal."""

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.results import DetectionSettings
from rigstream_protocols.wire.values import Block, Result
from rigstream_services.processing.channel_lists import parse_thresholds
from rigstream_services.processing.quality.monitor import Purpose, QualityMonitor
from rigstream_services.processing.quality.quality_log import QualityLog
from rigstream_services.processing.spikes.detections import Detections
from rigstream_services.processing.spikes.detector import SpikeDetector
from rigstream_services.processing.spikes.groups import (
    channel_groups,
    enabled_columns,
    reference_of,
)
from rigstream_services.processing.spikes.settings import SpikeSettings
from rigstream_services.processing.step import SOURCE_BLOCKS, Step, StepInput
from rigstream_services.processing.streams import check_band, microvolt_scales

DETECTIONS = "detections"


def detection_of(info: StreamInfo, settings: SpikeSettings) -> DetectionSettings:
    """Return all that decides which detections there are. Two that differ are never pooled."""
    by_group = settings.reference_per_group and settings.reference != "none"
    sign = 1 if settings.polarity == "positive" else -1
    each = parse_thresholds(settings.thresholds)
    enabled = enabled_columns(info, settings)
    return {
        "spikes": "detect",
        "reference": reference_of(info, settings),
        "quality_check": settings.quality_check,
        "reference_groups": [g.channels for g in channel_groups(info, settings)]
        if by_group
        else None,
        "band": list(settings.band) if settings.filter else None,
        "polarity": settings.polarity,
        "threshold": settings.threshold and sign * abs(settings.threshold),
        "thresholds": [[column + 1, sign * each[column]] for column in enabled if column in each],
        "noise_factor": None if settings.threshold else settings.noise_factor,
        "disabled": [column + 1 for column in sorted(set(info.main_columns) - set(enabled))],
    }


class ThresholdSpikes(Step):
    """Finds threshold crossings, and gives them as results whose data has the `Detections`.

    Its compiled search checks the signal's quality in the same pass, so it takes raw blocks.
    """

    Settings = SpikeSettings

    def __init__(
        self, info: StreamInfo, settings: SpikeSettings, purpose: Purpose = "spikes"
    ) -> None:
        super().__init__(info, settings)
        self.columns = columns = enabled_columns(info, settings)
        self.rows = len(info.channels)
        scales = microvolt_scales(info, columns)
        if settings.filter:
            check_band(info, settings.band)
        thresholds = np.full(self.rows, settings.threshold or np.nan)
        each = parse_thresholds(settings.thresholds)
        for column in columns:
            thresholds[column] = each.get(column, thresholds[column])
        sets = [group.rows for group in channel_groups(info, settings)]
        monitor = QualityMonitor(info, columns, purpose, settings.quality_check)
        self.detector = SpikeDetector(
            info.rate,
            scales,
            settings.band if settings.filter else None,
            reference_of(info, settings) if settings.reference_per_group else settings.reference,
            thresholds,
            settings.noise_factor,
            sets if settings.reference_per_group else None,
            settings.polarity == "positive",
            quality=monitor,
        )
        self.warm_up, self.delay = self.detector.warm_up, self.detector.delay
        self.least_rebound = self.detector.least_rebound
        self.detector.compile_for(info.sample_type)

    @property
    def thresholds(self) -> NDArray[np.float32]:
        return self.detector.thresholds

    @property
    def quality(self) -> QualityLog:
        assert self.detector.masker is not None
        return self.detector.masker.log

    def process(self, block: Block) -> list[Result]:
        self.detector.feed(block.start, block.data)
        return []

    def collect(self) -> list[Result]:
        """Give the spikes so far. That costs too much to be done for every block."""
        return _results(self.detector.collect())

    def flush(self) -> list[Result]:
        return _results(self.detector.reset())

    def _input(self) -> StepInput:
        return SOURCE_BLOCKS


def _results(found: Detections) -> list[Result]:
    return [Result("", DETECTIONS, {DETECTIONS: found})] if len(found.samples) else []
