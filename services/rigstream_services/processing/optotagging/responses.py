"""The sharp responses of each wire, each told apart as a neuron's or an artifact."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.optotagging.peaks import Peak, PeakSearch
from rigstream_services.processing.spans import Integers, around
from rigstream_services.processing.spikes import shapes
from rigstream_services.processing.spikes.detections import Detections
from rigstream_services.processing.spikes.shapes import Floats

EARLY, AT_EDGE, TIGHT = "too early", "locked to the light's edge", "too tightly locked"
SHARED, SHAPE, ECHO = "alike across groups", "unlike a spike", "echo of a larger response"

TIGHT_SECONDS = 0.00006  # less jitter than nearly any neuron has
SHARP_SECONDS = 0.0005  # more jitter than an artifact has
EDGE_SECONDS = 0.001  # after the light goes on or off
SHUTTER_SECONDS = 0.0023  # the same, where the light lags its TTL
ECHO_SECONDS = (-0.0007, 0.0015)
LOCKED_SECONDS = 0.00015
TAIL_SECONDS = 0.0027
TOGETHER_SECONDS = 0.0001
SHARED_FRACTION = 0.3  # of the other groups' wires
EVEN_WIRES = 0.6  # the smallest wire's size over the largest's
UNLIKE, SIMILAR = 0.5, 0.9  # correlations with spontaneous spikes
UNFAILING = 0.97  # of the pulses
FAINT = 2.5  # thresholds
MOST_PEAKS = 8


class Response(NamedTuple):
    """A peak of spikes on one wire, with its waveforms and any sign that it is an artifact."""

    row: int
    peak: Peak
    after_light_off: bool  # and not after the trigger
    artifact: str | None  # why it is one
    amplitude: float = np.nan
    correlation: float | None = None
    evoked: Floats | None = None
    spontaneous: Floats | None = None


@dataclass(frozen=True)
class PulseSpikes:
    """The detections around the pulses, and what is known of their wires. Times are samples."""

    rate: float
    found: Detections  # around the pulses, in order, on every wire
    groups: Integers  # of each row; -1 for none
    thresholds: NDArray[np.float32]  # of each row; NaN if unknown
    least_rebound: float  # that the filter gives any spike; 0 without a filter
    edges: Integers  # when the light went on or off, in order
    earliest: float  # the least latency of a neuron


@dataclass(frozen=True)
class _Wire:
    """One row's detections around the pulses, in order of trial and lag."""

    row: int
    trials: Integers
    lags: Integers
    found: Detections

    def picked(self, which: Integers | NDArray[np.bool_]) -> "_Wire":
        return _Wire(self.row, self.trials[which], self.lags[which], self.found.picked(which))


class ResponseFinder:
    """Finds the responses to one set of moments: the pulses' onsets, or their ends."""

    def __init__(
        self, observed: PulseSpikes, moments: Integers, search: PeakSearch, is_off: bool
    ) -> None:
        self._observed, self._search, self._is_off = observed, search, is_off
        self._trials, self._which = around(
            observed.found.samples, moments, search.first, search.last
        )
        self.rows = observed.found.rows[self._which]
        self.lags = observed.found.samples[self._which] - moments[self._trials]

    def responses(
        self, row: int, background: int, spontaneous: Detections, explained: Integers
    ) -> Iterator[tuple[Response, Integers]]:
        """Find a row's responses, sharpest first, among the spikes that are not `explained`."""
        own = self.rows == row
        found = self._observed.found.picked(self._which[own])
        wire = _Wire(row, self._trials[own], self.lags[own], found)
        wire = wire.picked(~np.isin(found.samples, explained))
        for _ in range(MOST_PEAKS):
            peak = self._search.narrowest(wire.trials, wire.lags, background)
            if peak is None:
                return
            response = self._judged(wire, peak, spontaneous)
            yield response, wire.found.samples[peak.which]
            wire = self._without(wire, response)

    def _without(self, wire: _Wire, response: Response) -> _Wire:
        peak, threshold = response.peak, abs(self._observed.thresholds[wire.row])
        rest = wire.picked((wire.lags < peak.low) | (wire.lags >= peak.high))
        # Only what is locked to the light has a usual shape to take off.
        locked = peak.jitter < LOCKED_SECONDS * self._observed.rate
        if response.artifact is None or np.isnan(threshold) or not locked:
            return rest
        own = wire.picked(peak.which)
        which, later, sizes = shapes.hidden_spikes(
            own.found, own.lags, threshold, self._observed.rate
        )
        hidden = own.picked(which)
        unknown = np.full_like(hidden.found.waveforms, np.nan)
        found = Detections(
            hidden.found.samples + later,
            hidden.found.rows,
            sizes * np.sign(hidden.found.amplitudes),
            unknown,
        )
        both = _Wire(
            wire.row,
            np.append(rest.trials, hidden.trials),
            np.append(rest.lags, hidden.lags + later),
            Detections.joined([rest.found, found]),
        )
        both = both.picked((both.lags >= self._search.first) & (both.lags < self._search.last))
        return both.picked(np.lexsort((both.lags, both.trials)))

    def _judged(self, wire: _Wire, peak: Peak, spontaneous: Detections) -> Response:
        own = wire.found.picked(peak.which)
        amplitude, evoked = float(np.median(own.amplitudes)), shapes.mean_waveform(own)
        usual = shapes.comparable(spontaneous, wire.row, amplitude)
        match = shapes.correlation(evoked, usual)
        response = Response(wire.row, peak, self._is_off, None, amplitude, match, evoked, usual)
        return response._replace(artifact=self._why_artifact(response, own))

    def _why_artifact(self, response: Response, own: Detections) -> str | None:
        observed, peak, match = self._observed, response.peak, response.correlation
        rate, jitter = observed.rate, peak.jitter / observed.rate
        if not self._is_off and peak.latency < observed.earliest and jitter < 2 * SHARP_SECONDS:
            return EARLY
        evoked, usual = response.evoked, response.spontaneous
        tight, differs = _is_tight(response, observed), match is not None and match < SIMILAR
        if evoked is not None and (differs or _is_faint(response, observed)):
            # The tail of something larger, or another group's spike by way of the reference.
            # The baseline has those too, so it proves nothing that they match it.
            lead, rebound = shapes.swings(evoked, rate)
            if observed.least_rebound and rebound < max(lead, observed.least_rebound):
                return SHAPE
        shared, even = self._coincidence(response.row, own)
        before = np.searchsorted(observed.edges, own.samples + 2, "right") - 1
        since_edge = np.median(own.samples - observed.edges[before.clip(0)]) / rate
        if tight and even and peak.jitter < 1:
            return AT_EDGE if since_edge < EDGE_SECONDS else TIGHT
        if evoked is not None and usual is not None and shapes.are_the_same(evoked, usual):
            return None
        if tight and since_edge < EDGE_SECONDS * (1.5 if differs else 1):
            return AT_EDGE
        if tight and shared:
            return SHARED
        if tight and (even or (match is not None and match < UNLIKE)):
            return TIGHT
        unfailing = peak.jitter < 1 and peak.reliability > UNFAILING and match is not None
        if tight and since_edge < SHUTTER_SECONDS and (differs or unfailing):
            return TIGHT
        if match is not None and not differs:
            return None
        if shared:
            return SHARED
        if evoked is not None and not shapes.is_spike_shaped(evoked, rate):
            return SHAPE
        return None

    def _coincidence(self, row: int, own: Detections) -> tuple[bool, bool]:
        """Say whether many other groups fire at the same instant, and all its own wires equally."""
        found, groups = self._observed.found, self._observed.groups
        reach, own = round(TOGETHER_SECONDS * self._observed.rate), own.picked(slice(-20, None))
        spikes, others = around(found.samples, own.samples, -reach, reach + 1)
        theirs, group = groups[found.rows[others]], groups[row]
        elsewhere = np.count_nonzero((groups != group) & (groups >= 0))
        count = np.count_nonzero((theirs != group) & (theirs >= 0)) / len(own.samples)
        several = len(np.unique(groups[groups >= 0])) > 2
        shared = several and count >= SHARED_FRACTION * elsewhere
        ratios = np.abs(found.amplitudes[others]) / np.maximum(np.abs(own.amplitudes[spikes]), 1e-9)
        alike = (theirs == group) & (ratios > EVEN_WIRES) & (ratios < 1 / EVEN_WIRES)
        wires = np.count_nonzero(groups == group)
        return bool(shared), bool(wires > 2 and alike.sum() > (wires - 0.5) * len(own.samples))


def without_echoes(responses: list[Response], observed: PulseSpikes) -> list[Response]:
    """Drop the copies of a large response that the reference and the filter's ringing make."""
    marked = [
        each._replace(artifact=ECHO)
        if not each.artifact and any(_echoes(each, other, observed) for other in responses)
        else each
        for each in responses
    ]
    return [
        each
        for each in marked
        if not (each.artifact and any(_is_tail(each, other, observed) for other in marked))
    ]


def _is_tail(artifact: Response, other: Response, observed: PulseSpikes) -> bool:
    """Whether it is only a neuron's second trough, or its spike on a weaker wire."""
    later = (artifact.peak.latency - other.peak.latency) / observed.rate
    return bool(
        other.artifact is None
        and observed.groups[artifact.row] == observed.groups[other.row]
        and artifact.after_light_off == other.after_light_off
        and abs(other.amplitude) > abs(artifact.amplitude)
        and (artifact.peak.jitter > other.peak.jitter / 2 or artifact.peak.reliability < 0.8)
        and -TOGETHER_SECONDS * 3 < later < TAIL_SECONDS
    )


def _echoes(response: Response, other: Response, observed: PulseSpikes) -> bool:
    later = (response.peak.latency - other.peak.latency) / observed.rate
    ratio, faint = (
        abs(other.amplitude) / max(abs(response.amplitude), 1e-9),
        _is_faint(response, observed),
    )
    near = (
        ECHO_SECONDS[0] < later < ECHO_SECONDS[1]
        and other.after_light_off == response.after_light_off
    )
    if not near or ratio < 1.2:
        return False
    elsewhere = observed.groups[other.row] != observed.groups[response.row]
    if other.artifact and ratio > 2 and _is_tight(response, observed):
        evoked, usual = response.evoked, response.spontaneous
        known = evoked is not None and usual is not None and shapes.are_the_same(evoked, usual)
        if not known and (not elsewhere or ratio > 4):
            return True
    if not (elsewhere and observed.least_rebound) or response.evoked is None:
        return False
    lead, rebound = shapes.swings(response.evoked, observed.rate)  # a spike upside down
    return rebound < lead * (2 if faint and ratio > 2 else 1)


def _is_faint(response: Response, observed: PulseSpikes) -> bool:
    return bool(abs(response.amplitude / observed.thresholds[response.row]) < FAINT)


def _is_tight(response: Response, observed: PulseSpikes) -> bool:
    """Whether a peak is as narrow as an artifact's, allowing for noise that moves a blunt one."""
    differs = response.correlation is not None and response.correlation < SIMILAR
    # An artifact that far beyond the threshold would be seen after every pulse.
    fails = response.peak.reliability < 0.9 and not _is_faint(response, observed)
    if fails and (response.correlation or 0) >= SIMILAR:
        return False
    return response.peak.jitter < max(TIGHT_SECONDS * observed.rate, 0.75) * (2 if differs else 1)
