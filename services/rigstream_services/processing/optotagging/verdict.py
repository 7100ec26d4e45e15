"""Tagged, artifact, responsive or none: each group's verdict, with its evidence."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.optotagging import salt
from rigstream_services.processing.optotagging.peaks import PeakSearch
from rigstream_services.processing.optotagging.rate_change import RateChange, Spiking, rate_changes
from rigstream_services.processing.optotagging.responses import (
    Response,
    ResponseFinder,
    Scene,
    without_echoes,
)
from rigstream_services.processing.spans import Integers, Spans, around
from rigstream_services.processing.spikes.detections import Detections

TAGGED, ARTIFACT, RESPONSIVE, NONE, UNDECIDED = VERDICTS = (
    "tagged",
    "artifact",
    "responsive",
    "none",
    "undecided",
)
FEWEST_TRIALS = 10
TRIALS_FOR_NONE = 30  # with fewer, a weak response could still be there
OFF_SECONDS = (-0.0005, 0.006)  # searched for artifacts of the light going off
ARTIFACT_SECONDS = (-0.001, 0.0025)  # around an artifact, spikes say nothing about the rate
STANDS_OUT = 4.0  # times the baseline's rate
SALT_BINS, SALT_BIN_SECONDS, SALT_WINDOWS = 10, 0.001, (20, 50)
SALT_KEYS = "salt_p", "salt_i", "reference_salt_p", "reference_salt_i"


@dataclass(frozen=True)
class Criteria:
    min_latency: float  # seconds
    max_latency: float
    max_jitter: float
    min_reliability: float
    alpha: float

    @property
    def reach(self) -> float:
        """Far enough to tell a sharp response from the beginning of a broad one."""
        return self.max_latency + 7 * self.max_jitter


@dataclass(frozen=True)
class Pulses:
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
        """What counts as `trains` against a baseline between the pulses, which drifts with them."""
        return len(self.onsets) // 4


@dataclass(frozen=True)
class Quiet:
    """The baseline."""

    spans: Spans
    found: Detections  # on every wire
    counted: Detections  # as a histogram counts them
    spontaneous: Detections  # the latest of those, with waveforms
    between: tuple[Spans, Detections] | None  # a second one for the rate, between the pulses


class Judgement(NamedTuple):
    verdict: str
    evidence: dict[str, Any]


def judge(
    scene: Scene, counted: Detections, pulses: Pulses, quiet: Quiet, blanked: Spans, how: Criteria
) -> list[Judgement]:
    """For each group. `counted` are the spikes around the pulses, as a histogram counts them."""
    groups, rate = int(scene.groups.max(initial=-1)) + 1, scene.rate
    # These shares add up to one over every look that there can be, and half goes to each test.
    share = FEWEST_TRIALS / (pulses.looks * (pulses.looks + 1.0))
    alpha = how.alpha * share / pulses.conditions / 2
    responses = _responses(scene, pulses, quiet, how, alpha)
    spikes, calm = (
        Spiking(each.samples, scene.groups[each.rows]) for each in (counted, quiet.counted)
    )

    baselines = [(quiet.spans, calm, pulses.trains)]
    if quiet.between is not None:
        spans, found = quiet.between
        baselines.append(
            (spans, Spiking(found.samples, scene.groups[found.rows]), pulses.interleaved)
        )

    def changes(group: int | None, ignored: Spans) -> list[RateChange | None]:
        """Of every group or of one, against whichever baseline shows it best."""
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
            ignored = blanked | _spoiled_by(artifacts, pulses, rate)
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
        evidence = {
            "trials": len(pulses.onsets),
            "baseline_rate": float(usual_rates[group]),
            **{name: None if np.isnan(v[group]) else float(v[group]) for name, v in salts.items()},
            **_described(main, rate),
            "artifact": worst and {"reason": worst.artifact, **_described(worst, rate)},
            "rate_change": change._asdict() if change is not None and changed else None,
        }
        judgements.append(Judgement(TAGGED if tagged else verdict, evidence))
    return judgements


def no_evidence(trials: int) -> dict[str, Any]:
    unknown = dict.fromkeys(("baseline_rate", *SALT_KEYS, "artifact", "rate_change"))
    return {"trials": trials} | unknown | _described(None, 1)


def _responses(
    scene: Scene, pulses: Pulses, quiet: Quiet, how: Criteria, alpha: float
) -> dict[int, list[Response]]:
    """By group."""
    rate, rows = scene.rate, len(scene.groups)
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
        finder = ResponseFinder(scene, moments, search, is_off)
        promising = search.promising(finder.rows, finder.lags, background) & (scene.groups >= 0)
        for row in np.flatnonzero(promising).tolist():
            group = int(scene.groups[row])
            spontaneous = quiet.spontaneous.picked(scene.groups[quiet.spontaneous.rows] == group)
            found = finder.responses(row, int(background[row]), spontaneous, explained[row])
            for response, samples in found:
                responses.append(response)
                if response.artifact:
                    explained[row] = np.append(explained[row], samples)
    by_group: dict[int, list[Response]] = defaultdict(list)
    for response in without_echoes(responses, scene):
        by_group[int(scene.groups[response.row])].append(response)
    return by_group


def _weight(response: Response) -> float:
    return (abs(response.amplitude) or 1) * response.peak.reliability


def _first_of(tagged: list[Response], rate: float) -> Response:
    """Of a neuron that fires a burst, its first spike, on its best wire."""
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


def _only(spikes: Spiking, group: int) -> Spiking:
    samples = spikes.samples[spikes.groups == group]
    return Spiking(samples, np.zeros_like(samples))


def _spoiled_by(artifacts: list[Response], pulses: Pulses, rate: float) -> Spans:
    before, after = (round(each * rate) for each in ARTIFACT_SECONDS)
    # Pulses that are no trials bring their own artifacts into a long window.
    spans = Spans.around(pulses.edges, before, after)
    for is_off, low, high in {(a.after_light_off, a.peak.low, a.peak.high) for a in artifacts}:
        spans |= Spans.around(pulses.ends if is_off else pulses.onsets, low + before, high + after)
    return spans


def _described(response: Response | None, rate: float) -> dict[str, Any]:
    names = "row", "reliability", "latency", "jitter", "amplitude", "waveform_correlation"
    if response is None:
        return dict.fromkeys((*names, "after", "evoked_waveform", "spontaneous_waveform"))
    peak = response.peak
    values = response.row, peak.reliability, peak.latency / rate, peak.jitter / rate
    return dict(zip(names, (*values, response.amplitude, response.correlation), strict=True)) | {
        "after": "other edge" if response.after_light_off else "trigger",
        "evoked_waveform": response.evoked,
        "spontaneous_waveform": response.spontaneous,
    }


def _salt(
    spikes: Spiking, quiet: Spiking, groups: int, onsets: Integers, baseline: Spans, rate: float
) -> dict[str, NDArray[np.float64]]:
    """The baseline is cut into rows of consecutive windows: one for each trial, if it can be."""
    length = round(SALT_BINS * SALT_BIN_SECONDS * rate)
    starts = baseline.cut(length)
    windows = min(int(np.clip(len(starts) // len(onsets), *SALT_WINDOWS)), len(starts))
    if windows < 2:
        return dict.fromkeys(SALT_KEYS, np.full(groups, np.nan))

    def histograms(own: Spiking, moments: Integers, kinds: int) -> NDArray[np.float64]:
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
