"""The contents of summary.json, for a recording and for a group.

Times are in seconds. A number that could not be worked out is null in the file.
"""

import math
from typing import Any, Literal, NotRequired, TypedDict, TypeVar

import numpy as np

from rigstream_services.analysis.settings import UNITS, Measure

T = TypeVar("T")
MEAN_KEYS: dict[Measure, Literal["mean_dff", "mean_zscore"]] = {
    "dff": "mean_dff",
    "zscore": "mean_zscore",
}


class FitSummary(TypedDict):
    """The fit of one piece of a site. Which keys it has depends on the method."""

    start: float
    end: float
    correlation: NotRequired[float]  # of signal and control, as recorded
    fit_correlation: NotRequired[float]  # of what the line was fitted to
    refused_slope: NotRequired[float]
    intercept: NotRequired[float]
    slope: NotRequired[float]


class EpochSummary(TypedDict):
    """The means of a named period, and the transients of each measure that was analysed."""

    epoch: str
    start_s: float
    end_s: float
    signal_s: float
    mean_dff: float
    mean_zscore: float
    transients_dff: NotRequired[float]
    transients_per_minute_dff: NotRequired[float]
    mean_amplitude_dff: NotRequired[float]
    transients_zscore: NotRequired[float]
    transients_per_minute_zscore: NotRequired[float]
    mean_amplitude_zscore: NotRequired[float]


class CovariateSummary(TypedDict):
    covariate: str
    against: str  # a column of bins.csv
    bins: int
    pearson: float
    spearman: float


class BadSignalSummary(TypedDict):
    channel: str
    kind: str
    start: float
    end: float


class TransientsSummary(TypedDict):
    count: int
    per_minute: float
    mean_amplitude: float | None


class DroppedSummary(TypedDict):
    time: float
    reason: str


class WindowSummary(TypedDict):
    start: float
    end: float
    peak: float
    peak_lag: float
    trough: float
    area: float
    transients_per_minute: float | None
    transient_amplitude: float | None


class EventSummary(TypedDict):
    trials: int
    partial_trials: int
    dropped: list[DroppedSummary]
    windows: list[WindowSummary]


class SignificanceSummary(TypedDict):
    of: str
    n: list[int]
    stretches: list[list[float]]


class MeasureSummary(TypedDict):
    measure: Measure
    unit: str
    area_unit: str
    transients: TransientsSummary
    events: dict[str, EventSummary]
    significance: list[SignificanceSummary]


class SiteSummary(MeasureSummary):
    """A site holds its first measure itself, and a second one under that measure's name."""

    signal: str
    control: str | None
    rate: float
    samples: int
    missing: int
    start: float
    end: float
    bad_signal: NotRequired[list[BadSignalSummary]]  # older results lack it
    fits: list[FitSummary]
    epochs: list[EpochSummary]
    covariates: list[CovariateSummary]
    dff: NotRequired[MeasureSummary]
    zscore: NotRequired[MeasureSummary]


class CorrelationSummary(TypedDict):
    sites: list[str]
    event: str
    measure: Measure
    peak: float
    lag: float


class RecordingFacts(TypedDict):
    """What a recording's files say of it."""

    subject: str | None
    started: str | None
    time_unit: str | None
    paths: list[str]
    format: str


class FolderSummary(TypedDict):
    """What the summaries of a recording and of a group have in common."""

    software: str
    warnings: list[str]
    notes: NotRequired[list[str]]  # a group has none
    fingerprint: NotRequired[str]  # this and the files are added when it is saved
    files: NotRequired[list[str]]


class RecordingSummary(FolderSummary, RecordingFacts):
    """One recording's results as plain numbers and text."""

    recording: str
    preset: str
    sites: dict[str, SiteSummary]
    cross_correlations: list[CorrelationSummary]


class MemberSummary(TypedDict):
    recording: str
    animal: str
    condition: str
    day: str


class ResponseKeys(TypedDict):
    site: str
    measure: str
    event: str


class GroupWindowSummary(ResponseKeys):
    condition: str
    day: str
    animals: int
    start: float
    end: float
    peak: float
    peak_sem: float
    trough: float
    trough_sem: float
    area: float
    area_sem: float


class GroupSignificanceSummary(ResponseKeys, SignificanceSummary):
    pass


class WholeRecordingsSummary(TypedDict):
    site: str
    what: str
    condition: str
    day: str
    mean: float
    sem: float
    animals: int


class GroupSummary(FolderSummary):
    """A group's results as plain numbers and text."""

    group: str
    members: list[MemberSummary]
    windows: list[GroupWindowSummary]
    significance: list[GroupSignificanceSummary]
    whole_recordings: list[WholeRecordingsSummary]


def each_measure(site: SiteSummary) -> list[MeasureSummary]:
    """List the findings of a site in each of its measures."""
    return [site, *(site[measure] for measure in UNITS if measure in site)]


def as_json(value: T) -> T:
    """Copy a summary with Python's own numbers, and with None for NaN."""
    plain: Any = value.item() if isinstance(value, np.generic) else value
    if isinstance(plain, dict):
        plain = {key: as_json(each) for key, each in plain.items()}
    elif isinstance(plain, list | tuple):
        plain = [as_json(each) for each in plain]
    elif isinstance(plain, float) and not math.isfinite(plain):
        plain = None
    copied: T = plain
    return copied
