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
    row: int
    peak: Peak
    after_light_off: bool  # and not after the trigger
    artifact: str | None  # why it is one
    amplitude: float = np.nan
    correlation: float | None = None
    evoked: Floats | None = None
    spontaneous: Floats | None = None


@dataclass(frozen=True)
class Scene:
    """What there is to judge by. Times are samples."""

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
    """For one set of moments: the pulses' onsets, or their ends."""

    def __init__(self, scene: Scene, moments: Integers, search: PeakSearch, is_off: bool) -> None:
        self._scene, self._search, self._is_off = scene, search, is_off
        self._trials, self._which = around(scene.found.samples, moments, search.first, search.last)
        self.rows = scene.found.rows[self._which]
        self.lags = scene.found.samples[self._which] - moments[self._trials]

    def responses(
        self, row: int, background: int, spontaneous: Detections, explained: Integers
    ) -> Iterator[tuple[Response, Integers]]:
        """Sharpest first, each with its spikes' samples. Those `explained` are left out."""
        own = self.rows == row
        found = self._scene.found.picked(self._which[own])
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
        peak, threshold = response.peak, abs(self._scene.thresholds[wire.row])
        rest = wire.picked((wire.lags < peak.low) | (wire.lags >= peak.high))
        # Only what is locked to the light has a usual shape to take off.
        locked = peak.jitter < LOCKED_SECONDS * self._scene.rate
        if response.artifact is None or np.isnan(threshold) or not locked:
            return rest
        own = wire.picked(peak.which)
        which, later, sizes = shapes.hidden_spikes(own.found, own.lags, threshold, self._scene.rate)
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
        scene, peak, match = self._scene, response.peak, response.correlation
        rate, jitter = scene.rate, peak.jitter / scene.rate
        if not self._is_off and peak.latency < scene.earliest and jitter < 2 * SHARP_SECONDS:
            return EARLY
        evoked, usual = response.evoked, response.spontaneous
        tight, differs = _is_tight(response, scene), match is not None and match < SIMILAR
        if evoked is not None and (differs or _is_faint(response, scene)):
            # The tail of something larger, or another group's spike by way of the reference.
            # The baseline has those too, so it proves nothing that they match it.
            lead, rebound = shapes.swings(evoked, rate)
            if scene.least_rebound and rebound < max(lead, scene.least_rebound):
                return SHAPE
        shared, even = self._company(response.row, own)
        before = np.searchsorted(scene.edges, own.samples + 2, "right") - 1
        since_edge = np.median(own.samples - scene.edges[before.clip(0)]) / rate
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

    def _company(self, row: int, own: Detections) -> tuple[bool, bool]:
        """Whether many other groups fire at the same instant, and all its own wires equally."""
        found, groups = self._scene.found, self._scene.groups
        reach, own = round(TOGETHER_SECONDS * self._scene.rate), own.picked(slice(-20, None))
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


def without_echoes(responses: list[Response], scene: Scene) -> list[Response]:
    """A large response reaches other groups through the reference, and rings in its own."""
    marked = [
        each._replace(artifact=ECHO)
        if not each.artifact and any(_echoes(each, other, scene) for other in responses)
        else each
        for each in responses
    ]
    return [
        each
        for each in marked
        if not (each.artifact and any(_is_tail(each, other, scene) for other in marked))
    ]


def _is_tail(artifact: Response, other: Response, scene: Scene) -> bool:
    """A neuron's second trough, or its spike on a weaker wire, is no sign of an artifact."""
    later = (artifact.peak.latency - other.peak.latency) / scene.rate
    return bool(
        other.artifact is None
        and scene.groups[artifact.row] == scene.groups[other.row]
        and artifact.after_light_off == other.after_light_off
        and abs(other.amplitude) > abs(artifact.amplitude)
        and (artifact.peak.jitter > other.peak.jitter / 2 or artifact.peak.reliability < 0.8)
        and -TOGETHER_SECONDS * 3 < later < TAIL_SECONDS
    )


def _echoes(response: Response, other: Response, scene: Scene) -> bool:
    later = (response.peak.latency - other.peak.latency) / scene.rate
    ratio, faint = (
        abs(other.amplitude) / max(abs(response.amplitude), 1e-9),
        _is_faint(response, scene),
    )
    near = (
        ECHO_SECONDS[0] < later < ECHO_SECONDS[1]
        and other.after_light_off == response.after_light_off
    )
    if not near or ratio < 1.2:
        return False
    elsewhere = scene.groups[other.row] != scene.groups[response.row]
    if other.artifact and ratio > 2 and _is_tight(response, scene):
        evoked, usual = response.evoked, response.spontaneous
        known = evoked is not None and usual is not None and shapes.are_the_same(evoked, usual)
        if not known and (not elsewhere or ratio > 4):
            return True
    if not (elsewhere and scene.least_rebound) or response.evoked is None:
        return False
    lead, rebound = shapes.swings(response.evoked, scene.rate)  # a spike upside down
    return rebound < lead * (2 if faint and ratio > 2 else 1)


def _is_faint(response: Response, scene: Scene) -> bool:
    return bool(abs(response.amplitude / scene.thresholds[response.row]) < FAINT)


def _is_tight(response: Response, scene: Scene) -> bool:
    """Noise moves a blunt artifact's peak, so what differs from the spikes is given less room."""
    differs = response.correlation is not None and response.correlation < SIMILAR
    # An artifact that far beyond the threshold would be seen after every pulse.
    fails = response.peak.reliability < 0.9 and not _is_faint(response, scene)
    if fails and (response.correlation or 0) >= SIMILAR:
        return False
    return response.peak.jitter < max(TIGHT_SECONDS * scene.rate, 0.75) * (2 if differs else 1)
