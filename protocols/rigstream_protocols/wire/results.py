"""The types of what `peth` publishes, writes and answers. Each is an ordinary dict."""

from typing import Annotated, Any, Literal, NotRequired, TypeAlias, TypedDict

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.typecheck import checked
from rigstream_protocols.wire.values import Edge

Vector: TypeAlias = Annotated[NDArray[Any], 1]
Matrix: TypeAlias = Annotated[NDArray[Any], 2]

PETH_RESULT, SETTINGS_RESULT, POSITION_RESULT = "peth", "settings", "position"
# A verdict's type is str, so that a result with a verdict that is added later still opens.
TAGGED, ARTIFACT, RESPONSIVE = "tagged", "artifact", "responsive"
NONE, UNDECIDED = "none", "undecided"
VERDICTS = TAGGED, ARTIFACT, RESPONSIVE, NONE, UNDECIDED


class EventCounts(TypedDict):
    """How many of one event became trials, and why the others did not."""

    trials: int
    events_seen: int
    rejected: dict[str, int]  # by reason


class ResultCounts(TypedDict):
    """The counts of each event, and at the top those of the first."""

    event: str | None
    trials: int
    events_seen: int
    rejected: dict[str, int]
    events: dict[str, EventCounts]


class ResultScope(TypedDict):
    """What was analysed, and with which settings."""

    stream: str
    run: str
    span: list[float]
    joined_late: bool
    lost_events: int
    settings: Fields  # as PethSettings dumps them


class ResponseEvidence(TypedDict):
    """One sharp response. Every value is None where there is no such response."""

    reliability: float | None
    latency: float | None
    jitter: float | None
    amplitude: float | None
    waveform_correlation: float | None
    after: str | None
    evoked_waveform: Vector | None
    spontaneous_waveform: Vector | None
    channel: int | None


class ArtifactEvidence(ResponseEvidence):
    """A response that is taken for an artifact."""

    reason: str


class RateChangeEvidence(TypedDict):
    """The clearest change of rate, between two times after the pulse."""

    start: float
    stop: float
    rate: float
    baseline_rate: float
    p: float


class Evidence(ResponseEvidence):
    """What a group's verdict rests on, as a dict. A value that is not known is None.

    Attributes
    ----------
    trials : int
        The number of trials that were judged.
    baseline_rate : float
        The group's rate without light, in spikes/s.
    reliability : float
        The share of pulses that a spike follows, less those that the baseline explains.
    latency, jitter : float
        The median and the standard deviation of that spike's delay, in seconds.
    after : str
        "trigger", or "other edge" if the response follows the end of the pulse.
    channel : int
        The wire on which the response is largest, counted from 1.
    amplitude : float
        The response's size on that wire, in µV.
    evoked_waveform, spontaneous_waveform : ndarray
        The mean waveforms in µV, at the result's ``waveform_lags``.
    waveform_correlation : float
        The correlation between those two waveforms.
    salt_p, salt_i : float
        The p-value and the information difference of the SALT test.
    reference_salt_p, reference_salt_i : float
        The same two, as CellBase computes them.
    artifact : dict
        The largest artifact's ``reason``, with the keys from ``reliability`` to
        ``waveform_correlation`` above.
    rate_change : dict
        The clearest change of rate: ``start``, ``stop``, ``rate``, ``baseline_rate`` and ``p``.
    """

    trials: int
    baseline_rate: float | None
    salt_p: float | None
    salt_i: float | None
    reference_salt_p: float | None
    reference_salt_i: float | None
    artifact: ArtifactEvidence | None
    rate_change: RateChangeEvidence | None


class Raster(TypedDict):
    """Each spike of the latest trials."""

    trials: Vector  # indexes of the condition's raster_times
    lags: Vector


class BasePlot(TypedDict):
    """What the plots of histograms and of averages share."""

    name: str
    channels: list[int]
    unit: str
    event: str
    trials: int
    rejected: dict[str, int]
    mean: Vector


class HistogramPlot(BasePlot):
    """The histogram of one group of channels around one event or condition, as a dict.

    Attributes
    ----------
    name : str
        The name of the group or unit.
    channels : list of int
        Its channels, counted from 1.
    event : str
        The event or condition.
    trials : int
        The number of trials in this plot.
    rejected : dict
        The number of events that were left out, by reason.
    mean, counts : ndarray
        The rate and the number of spikes in each bin.
    unit : str
        The unit of ``mean``, which is "spikes/s".
    verdict : str
        "tagged", "responsive", "artifact", "none" or "undecided".
    evidence : Evidence
        What the verdict rests on.
    raster : dict
        The ``lags`` of the latest trials' spikes, and their ``trials``, which index the
        condition's ``raster_times``.
    channel_means, channel_counts : ndarray
        The rates and counts of each channel, as channels × bins. Spikes that the source
        provided have neither.
    thresholds : ndarray
        Each channel's latest threshold in µV. Spikes that the source provided have none.
    """

    counts: Vector
    verdict: str
    evidence: Evidence
    raster: Raster
    channel_counts: NotRequired[Matrix]
    channel_means: NotRequired[Matrix]
    thresholds: NotRequired[Vector]


class AveragePlot(BasePlot):
    """The average of one channel around one event, as a dict.

    Attributes
    ----------
    name, stream, unit : str
        The channel's name, its stream and its unit.
    channels : list of int
        The channel's number, counted from 1.
    event : str
        The event.
    trials : int
        The number of trials in this plot.
    rejected : dict
        The number of events that were left out, by reason.
    mean, sem : ndarray
        The mean over trials and its standard error, at each lag.
    recent_mean : ndarray
        The mean in which later trials weigh more.
    single_trials : ndarray
        The latest trials, as trials × lags.
    single_trial_times : ndarray
        The times of those trials' events, in seconds.
    """

    stream: str
    sem: Vector
    recent_mean: Vector
    single_trials: Matrix
    single_trial_times: Vector


class BaselineSummary(TypedDict):
    """Where a condition's baseline was taken, and how long it is."""

    kind: str
    seconds: float


class ConditionSummary(TypedDict):
    """One condition of a histogram."""

    trigger: str
    edge: Edge
    overlapping: int
    baseline: BaselineSummary | None
    raster_times: Vector


class DetectionSettings(TypedDict):
    """The settings that decide which spikes are found. A source's spikes have only `spikes`."""

    spikes: str
    reference: NotRequired[str]
    quality_check: NotRequired[bool]
    reference_groups: NotRequired[list[list[int]] | None]
    band: NotRequired[list[float] | None]
    polarity: NotRequired[str]
    threshold: NotRequired[float | None]
    thresholds: NotRequired[list[list[float]]]  # pairs of a channel and its µV
    noise_factor: NotRequired[float | None]
    disabled: NotRequired[list[int]]


class SignalSummary(TypedDict):
    """One signal's correction, and its transients."""

    control: str | None
    control_gain: float | None
    seconds: float
    threshold: float | None
    transients: int
    per_minute: float | None
    recent_per_minute: float | None
    mean_amplitude: float | None
    times: Vector
    amplitudes: Vector


class DffSummary(TypedDict):
    """The settings of dF/F, and what was found in each signal."""

    low_pass: float
    memory: float
    warm_up: float
    transient_factor: float
    transient_height: float | None
    signals: dict[str, SignalSummary]


class LockInSummary(TypedDict):
    """The carriers and the window of the demodulation. They are None until they are found."""

    frequencies: list[float | None]
    window: float | None
    rate: float


class VerdictRow(TypedDict):
    """One plot's verdict and main evidence, as the track keeps them."""

    name: str
    event: str
    trials: int
    verdict: str
    salt_p: float | None
    salt_i: float | None
    reliability: float | None
    latency: float | None
    jitter: float | None
    waveform_correlation: float | None
    amplitude: float | None
    channel: int | None
    baseline_rate: float | None
    artifact: str | None  # its reason


class TrackPosition(TypedDict):
    """One archived position of the probe."""

    label: str
    run: str
    span: list[float]
    trials: int
    groups: list[VerdictRow]


class SettingsChange(TypedDict):
    """The settings that changed at one time, with their new values."""

    time: float
    changed: Fields
    run: str


class HistogramBody(TypedDict):
    """The part of a HistogramResult that the counting of spikes gives."""

    lags: Vector
    bin: float
    view: str
    waveform_lags: Vector
    detection: DetectionSettings
    conditions: dict[str, ConditionSummary]
    warnings: list[str]
    plots: list[HistogramPlot]


class AverageBody(TypedDict):
    """The part of an AverageResult that the averaging gives."""

    lags: Vector
    baseline: list[float] | None
    recency: float
    warnings: list[str]
    plots: list[AveragePlot]
    lock_in: NotRequired[LockInSummary]
    dff: NotRequired[DffSummary]
    step_results: NotRequired[dict[str, Fields]]


class BaseResult(ResultCounts, ResultScope):
    """What histograms and averages share. An archived position has a label, and no history."""

    track: NotRequired[list[TrackPosition]]
    changes: NotRequired[list[SettingsChange]]
    label: NotRequired[str]


class HistogramResult(BaseResult, HistogramBody):
    """Peri-event histograms of spikes with their verdicts, as a dict.

    Attributes
    ----------
    kind : str
        "histogram".
    plots : list of HistogramPlot
        One for each group of channels and each condition.
    lags : ndarray
        The centres of the bins, in seconds from the event.
    bin : float
        The width of a bin, in seconds.
    event, trials, events_seen, rejected
        The first event's name, how many became trials, how many there were, and how many were
        left out for each reason.
    events : dict
        The ``trials``, ``events_seen`` and ``rejected`` of every event or condition.
    conditions : dict
        Each condition's ``trigger``, ``edge``, ``overlapping`` trials, ``baseline`` and
        ``raster_times``.
    warnings : list of str
        What makes the result doubtful.
    stream, run : str
        What was analysed.
    span : list of float
        The first and the last second that the result covers.
    joined_late : bool
        Whether the span leaves out the beginning of the stream.
    lost_events : int
        The number of events, of any name, that never arrived.
    waveform_lags : ndarray
        The seconds of each sample of a waveform, from its peak.
    settings, detection : dict
        All settings of the analysis, and those that decided which spikes were found.
    view : str
        How a figure shows a group's channels.
    track, changes : list of dict
        The archived positions with their verdicts, and the latest changes of settings.
    label : str
        The position's name. Only an archived position has it, and it has no track or changes.
    """

    kind: Literal["histogram"]


class AverageResult(BaseResult, AverageBody):
    """Event-triggered averages of a signal, as a dict.

    Attributes
    ----------
    kind : str
        "average".
    plots : list of AveragePlot
        One for each channel and each event.
    lags : ndarray
        The seconds from the event at which each plot has a value.
    event, trials, events_seen, rejected
        The first event's name, how many became trials, how many there were, and how many were
        left out for each reason.
    events : dict
        The ``trials``, ``events_seen`` and ``rejected`` of every event.
    warnings : list of str
        What makes the result doubtful.
    dff : dict
        The settings of dF/F, and under ``signals`` each one's transients. It needs ``signal``.
    lock_in : dict
        The demodulation's ``frequencies``, ``window`` and ``rate``. It needs ``carrier``.
    step_results : dict
        From a recording, the data of the last result of each name that your own steps gave.
    stream, run : str
        What was analysed.
    span : list of float
        The first and the last second that the result covers.
    joined_late : bool
        Whether the span leaves out the beginning of the stream.
    lost_events : int
        The number of events, of any name, that never arrived.
    settings : dict
        All settings of the analysis. ``baseline`` and ``recency`` are also keys of the result.
    track, changes : list of dict
        The archived positions, and the latest changes of settings.
    label : str
        The position's name. Only an archived position has it, and it has no track or changes.
    """

    kind: Literal["average"]


PethResult: TypeAlias = HistogramResult | AverageResult


class PositionResult(TypedDict):
    """The result `position`: what was archived under a label or, without one, cleared."""

    label: str | None
    result: PethResult


class SettingsResult(TypedDict):
    """The result `settings`, which is published at the start of a run and after each change."""

    stream: str
    run: str
    time: float
    files: dict[str, str | None]
    changed: Fields
    settings: Fields


class SpikeBatch(TypedDict):
    """The result `spikes`: those that were detected since the last batch."""

    stream: str
    run: str
    spans: Matrix  # rows of the start and the stop of what was searched
    samples: Vector
    channels: Vector  # from 1
    amplitudes: Vector  # µV
    waveforms: Matrix  # spikes × samples, in counts
    waveform_scale: float  # µV for each count
    waveform_peak: int  # the column of the peak


class ChangeAnswer(TypedDict):
    """The answer to `set` and to `load`."""

    changed: Fields
    archived: str | None  # the label of the trials that could not go on


class PositionAnswer(TypedDict):
    """The answer to `next`."""

    label: str
    summary: str
    files: list[str]
    warning: NotRequired[str]


class ClearAnswer(TypedDict):
    """The answer to `clear`."""

    cleared: int  # trials


class SaveAnswer(TypedDict):
    """The answer to `save`."""

    file: str


class ExportAnswer(TypedDict):
    """The answer to `export`."""

    files: list[str]


def peth_result(data: Fields) -> PethResult:
    """Return a received result's `data` with its type, or raise Malformed with what is wrong.

    Keys that no picture needs are filled in where they are missing. The first release left out
    `warnings` and a plot's `rejected`, and a script that publishes its own plots may omit more.
    """
    empty = np.empty(0)
    top: Fields = {"run": "", "trials": 0, "events_seen": 0, "rejected": {}}
    top |= {"settings": {}, "warnings": []}
    plot: Fields = {"channels": [], "rejected": {}}
    if (kind := kind_of(data)) == "average":
        top |= {"baseline": None, "recency": 0.0}
        plot |= {"single_trial_times": empty}
        return checked(_filled(data, top, plot), AverageResult, "the result")
    if kind == "histogram":
        top |= {"waveform_lags": empty, "detection": {"spikes": "source"}, "conditions": {}}
        plot |= {"unit": "spikes/s", "counts": empty, "raster": {"trials": empty, "lags": empty}}
        unknown = dict.fromkeys(Evidence.__annotations__) | {"trials": 0}
        plot |= {"verdict": UNDECIDED, "evidence": unknown}
        return checked(_filled(data, top, plot), HistogramResult, "the result")
    raise Malformed("the result's 'kind' must be 'histogram' or 'average'")


def kind_of(data: Fields) -> str | None:
    """Return "histogram" or "average" if a result claims to be one, and None for any other."""
    kind = data.get("kind")
    return kind if isinstance(kind, str) and kind in ("histogram", "average") else None


def _filled(data: Fields, top: Fields, plot: Fields) -> Fields:
    if isinstance(plots := data.get("plots"), list):
        data = data | {"plots": [plot | each if isinstance(each, dict) else each for each in plots]}
    return top | data
