"""Tagged, artifact, responsive or none: each group's verdict, with its evidence."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.results import (
    ARTIFACT,
    NONE,
    RESPONSIVE,
    TAGGED,
    UNDECIDED,
    Evidence,
    RateChangeEvidence,
    ResponseEvidence,
)
from rigstream_services.processing.optotagging import salt
from rigstream_services.processing.optotagging.peaks import PeakSearch
from rigstream_services.processing.optotagging.rate_change import (
    GroupSpikes,
    RateChange,
    rate_changes,
)
from rigstream_services.processing.optotagging.responses import (
    PulseSpikes,
    Response,
    ResponseFinder,
    without_echoes,
)
from rigstream_services.processing.spans import Integers, Spans, around
from rigstream_services.processing.spikes.detections import Detections

FEWEST_TRIALS = 10
TRIALS_FOR_NONE = 30  # with fewer, a weak response could still be there
OFF_SECONDS = (-0.0005, 0.006)  # searched for artifacts of the light going off
ARTIFACT_SECONDS = (-0.001, 0.0025)  # around an artifact, spikes say nothing about the rate
STANDS_OUT = 4.0  # times the baseline's rate
SALT_BINS, SALT_BIN_SECONDS, SALT_WINDOWS = 10, 0.001, (20, 50)
SaltKey = Literal["salt_p", "salt_i", "reference_salt_p", "reference_salt_i"]
SALT_KEYS: tuple[SaltKey, ...] = get_args(SaltKey)


@dataclass(frozen=True)
class Criteria:
    """The limits within which a response counts as tagging."""

    min_latency: float  # seconds
    max_latency: float
    max_jitter: float
    min_reliability: float
    alpha: float

    @property
    def reach(self) -> float:
        """The seconds that are searched: enough to tell a sharp response from a broad one."""
        return self.max_latency + 7 * self.max_jitter


@dataclass(frozen=True)
class Pulses:
    """The light pulses that one condition is judged on. Times are samples."""

    onsets: Integers
    ends: Integers  # of those whose end is known
    edges: Integers  # of all light, whichever condition it belongs to
    trains: int
    lead: int  # samples before an onset that are searched too
    reach: int  # samples after it in which the rate is compared
    looks: int  # trials so far, of which `onsets` are the latest
    conditions: int

    @property
    def interleaved(self) -> int:
        """The number of independent trials, against a baseline that lies between the pulses."""
        return len(self.onsets) // 4


@dataclass(frozen=True)
class Baseline:
    """The stretches without light, and their spikes."""

    spans: Spans
    found: Detections  # on every wire
    counted: Detections  # as a histogram counts them
    spontaneous: Detections  # the latest of those, with waveforms
    between: tuple[Spans, Detections] | None  # a second one for the rate, between the pulses


class Judgement(NamedTuple):
    """One group's verdict, with its evidence."""

    verdict: str
    evidence: Evidence  # its channels are rows, counted from 1


def judge(
    observed: PulseSpikes,
    counted: Detections,
    pulses: Pulses,
    quiet: Baseline,
    blanked: Spans,
    how: Criteria,
) -> list[Judgement]:
    """Judge each group. `counted` are the spikes around the pulses, as a histogram counts them."""
    groups, rate = int(observed.groups.max(initial=-1)) + 1, observed.rate
    # These shares add up to one over every look that there can be, and half goes to each test.
    share = FEWEST_TRIALS / (pulses.looks * (pulses.looks + 1.0))
    alpha = how.alpha * share / pulses.conditions / 2
    responses = _responses(observed, pulses, quiet, how, alpha)
    spikes, calm = (
        GroupSpikes(each.samples, observed.groups[each.rows]) for each in (counted, quiet.counted)
    )

    baselines = [(quiet.spans, calm, pulses.trains)]
    if quiet.between is not None:
        spans, found = quiet.between
        baselines.append(
            (spans, GroupSpikes(found.samples, observed.groups[found.rows]), pulses.interleaved)
        )

    def changes(group: int | None, ignored: Spans) -> list[RateChange | None]:
        """Find every group's change of rate, or one's, against the baseline that shows it best."""
        count, own = (groups, spikes) if group is None else (1, _only(spikes, group))
        each = [
            rate_changes(
                own,
                usual if group is None else _only(usual, group),
                count,
                pulses.onsets,
                trains,
                pulses.reach,
                spans,
                ignored,
                rate,
            )
            for spans, usual, trains in baselines
        ]
        best = (
            min(filter(None, own), key=lambda c: c.p, default=None)
            for own in zip(*each, strict=True)
        )
        return [change and change._replace(p=change.p * len(each)) for change in best]

    all_changes = changes(None, blanked)
    salts = _salt(spikes, calm, groups, pulses.onsets, quiet.spans, rate)
    usual_rates = np.bincount(calm.groups, minlength=groups) * rate / quiet.spans.total
    judgements = []
    for group in range(groups):
        artifacts = [each for each in responses[group] if each.artifact]
        neural = [each for each in responses[group] if not (each.artifact or each.after_light_off)]
        tagged = [each for each in neural if _is_tagging(each, how, rate)]
        change = all_changes[group]
        if change is not None and change.p < alpha / groups and artifacts and not tagged:
            ignored = blanked | _hidden_by(artifacts, pulses, rate)
            (change,) = changes(group, ignored)
        changed = change is not None and change.p < alpha / groups
        late = not artifacts and any(
            _is_sharp(each, how, rate) or _stands_out(each, usual_rates[group], rate)
            for each in neural
        )
        verdict = NONE if pulses.looks >= TRIALS_FOR_NONE else UNDECIDED
        verdict = RESPONSIVE if changed or late else ARTIFACT if artifacts else verdict
        shown = artifacts if verdict == ARTIFACT else neural
        main = _first_of(tagged, rate) if tagged else max(shown, key=_weight, default=None)
        worst = max(artifacts, key=lambda each: abs(each.amplitude), default=None)
        evidence = basic_evidence(len(pulses.onsets), main, rate)
        evidence["baseline_rate"] = float(usual_rates[group])
        for name, values in salts.items():
            evidence[name] = None if np.isnan(values[group]) else float(values[group])
        if worst is not None and worst.artifact:
            evidence["artifact"] = {"reason": worst.artifact, **_described(worst, rate)}
        if change is not None and changed:
            start, stop, own, usual, p = change
            evidence["rate_change"] = RateChangeEvidence(
                start=start, stop=stop, rate=own, baseline_rate=usual, p=p
            )
        judgements.append(Judgement(TAGGED if tagged else verdict, evidence))
    return judgements


def basic_evidence(trials: int, response: Response | None = None, rate: float = 1) -> Evidence:
    """Return evidence in which nothing is known but the number of trials, and any response."""
    return {
        "trials": trials,
        "baseline_rate": None,
        "salt_p": None,
        "salt_i": None,
        "reference_salt_p": None,
        "reference_salt_i": None,
        **_described(response, rate),
        "artifact": None,
        "rate_change": None,
    }


def _responses(
    observed: PulseSpikes, pulses: Pulses, quiet: Baseline, how: Criteria, alpha: float
) -> dict[int, list[Response]]:
    """Find each group's sharp responses."""
    rate, rows = observed.rate, len(observed.groups)
    background = np.bincount(quiet.found.rows, minlength=rows)
    stretches = [(pulses.onsets, -pulses.lead, round(how.reach * rate), False)]
    if len(pulses.ends) >= FEWEST_TRIALS:
        first, last = (round(each * rate) for each in OFF_SECONDS)
        lengths = pulses.ends - pulses.onsets[np.searchsorted(pulses.onsets, pulses.ends) - 1]
        # Short pulses of one length show their ends at a fixed latency anyway.
        if np.ptp(lengths) > 2 or lengths.max() + last > how.reach * rate:
            stretches.insert(0, (pulses.ends, first, last, True))
    responses: list[Response] = []
    explained: dict[int, Integers] = defaultdict(lambda: np.empty(0, np.int64))
    for moments, first, last, is_off in stretches:
        each_alpha = alpha / max(rows, 1) / len(stretches)
        search = PeakSearch(rate, first, last, len(moments), quiet.spans.total, each_alpha)
        finder = ResponseFinder(observed, moments, search, is_off)
        promising = search.promising(finder.rows, finder.lags, background) & (observed.groups >= 0)
        for row in np.flatnonzero(promising).tolist():
            group = int(observed.groups[row])
            spontaneous = quiet.spontaneous.picked(observed.groups[quiet.spontaneous.rows] == group)
            found = finder.responses(row, int(background[row]), spontaneous, explained[row])
            for response, samples in found:
                responses.append(response)
                if response.artifact:
                    explained[row] = np.append(explained[row], samples)
    by_group: dict[int, list[Response]] = defaultdict(list)
    for response in without_echoes(responses, observed):
        by_group[int(observed.groups[response.row])].append(response)
    return by_group


def _weight(response: Response) -> float:
    return (abs(response.amplitude) or 1) * response.peak.reliability


def _first_of(tagged: list[Response], rate: float) -> Response:
    """Pick the response that stands for a neuron: its first spike of a burst, on its best wire."""
    strong = [each for each in tagged if _weight(each) >= max(map(_weight, tagged)) / 2]
    limit = min(each.peak.latency for each in strong) + 0.001 * rate
    return max((each for each in strong if each.peak.latency <= limit), key=_weight)


def _is_sharp(response: Response, how: Criteria, rate: float) -> bool:
    peak = response.peak
    return peak.jitter <= how.max_jitter * rate and peak.latency >= how.min_latency * rate


def _stands_out(response: Response, usual_rate: float, rate: float) -> bool:
    """Whether a broad peak is higher than a rhythm or a drift could make it."""
    peak = response.peak
    height = peak.reliability * rate / (np.sqrt(2 * np.pi) * max(peak.jitter, 1))
    return bool(height > STANDS_OUT * usual_rate)


def _is_tagging(response: Response, how: Criteria, rate: float) -> bool:
    peak = response.peak
    prompt = peak.latency <= how.max_latency * rate and peak.reliability >= how.min_reliability
    return prompt and _is_sharp(response, how, rate)


def _only(spikes: GroupSpikes, group: int) -> GroupSpikes:
    samples = spikes.samples[spikes.groups == group]
    return GroupSpikes(samples, np.zeros_like(samples))


def _hidden_by(artifacts: list[Response], pulses: Pulses, rate: float) -> Spans:
    before, after = (round(each * rate) for each in ARTIFACT_SECONDS)
    # Pulses that are no trials bring their own artifacts into a long window.
    spans = Spans.around(pulses.edges, before, after)
    for is_off, low, high in {(a.after_light_off, a.peak.low, a.peak.high) for a in artifacts}:
        spans |= Spans.around(pulses.ends if is_off else pulses.onsets, low + before, high + after)
    return spans


def _described(response: Response | None, rate: float) -> ResponseEvidence:
    if response is None:
        return cast(ResponseEvidence, dict.fromkeys(ResponseEvidence.__annotations__))
    return {
        "reliability": response.peak.reliability,
        "latency": response.peak.latency / rate,
        "jitter": response.peak.jitter / rate,
        "amplitude": response.amplitude,
        "waveform_correlation": response.correlation,
        "after": "other edge" if response.after_light_off else "trigger",
        "evoked_waveform": response.evoked,
        "spontaneous_waveform": response.spontaneous,
        "channel": response.row + 1,
    }


def _salt(
    spikes: GroupSpikes,
    quiet: GroupSpikes,
    groups: int,
    onsets: Integers,
    baseline: Spans,
    rate: float,
) -> dict[SaltKey, NDArray[np.float64]]:
    """Run SALT for each group, with a row of baseline windows for each trial if possible."""
    length = round(SALT_BINS * SALT_BIN_SECONDS * rate)
    starts = baseline.cut(length)
    windows = min(int(np.clip(len(starts) // len(onsets), *SALT_WINDOWS)), len(starts))
    if windows < 2:
        return dict.fromkeys(SALT_KEYS, np.full(groups, np.nan))

    def histograms(own: GroupSpikes, moments: Integers, kinds: int) -> NDArray[np.float64]:
        index, which = around(own.samples, moments, 0, length)
        _, firsts = np.unique(index * groups + own.groups[which], return_index=True)
        index, which = index[firsts], which[firsts]
        bins = (own.samples[which] - moments[index]) * SALT_BINS // length
        counts = np.zeros((groups, kinds, SALT_BINS + 1))
        np.add.at(counts, (own.groups[which], index % kinds, bins + 1), 1)
        counts[..., 0] = len(moments) // kinds - counts.sum(axis=-1)
        return counts / (len(moments) // kinds)

    rows = min(len(starts) // windows, len(onsets))
    null, test = (
        histograms(quiet, starts[-rows * windows :], windows),
        histograms(spikes, onsets, 1),
    )
    both = (salt.from_histograms(null, test[:, 0], reference) for reference in (False, True))
    return dict(zip(SALT_KEYS, (value for pair in both for value in pair), strict=True))
