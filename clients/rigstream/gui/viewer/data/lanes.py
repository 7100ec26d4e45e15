"""A run's events by name, as they are drawn on its traces."""

import threading
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.model.sampled import is_mark
from rigstream_protocols.formats.model.spikes import is_spike
from rigstream_protocols.wire.values import Event
from rigstream_services.processing.events import value_text

LINE, MARK, TRANSIENT, CLIPPING = "TTL line", "mark", "transient", "clipping"
STIMULUS, WITHHELD = "stimulus", "withheld stimulus"
MOST_NAMES, MOST_TEXTS, TEXT_CHARACTERS = 64, 12, 40
MOST_STORED_NAMES, OTHERS = 256, "(other events)"
_RISING, _FALLING, _MOMENT = 1, 0, 2


class LaneEvents(NamedTuple):
    """The events of one name between two times. A moment starts and stops at once."""

    name: str
    kind: str
    starts: NDArray[np.float64]
    stops: NDArray[np.float64]
    texts: list[tuple[float, str]]


def kind_of(event: Event) -> str:
    """Tell how an event is drawn, from its name, its edge and its value."""
    if event.name.endswith("_clipping") and not is_mark(event):
        return CLIPPING
    if event.name.endswith("_transient") and not is_mark(event):
        return TRANSIENT
    if event.edge is not None:
        return STIMULUS if event.name.startswith("pulse_") else LINE
    if isinstance(event.value, dict) and {"rule", "cause"} <= event.value.keys():
        return WITHHELD if event.name.endswith(("_refused", "_sham")) else STIMULUS
    return MARK


class _Lane:
    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.is_marked = True  # none of its events has come from the source
        self.times, self.edges = array("d"), array("b")
        self.values: list[str | None] = []

    def add(self, time: float, edge: int, value: str | None) -> None:
        place = bisect_right(self.times, time)
        self.times.insert(place, time)
        self.edges.insert(place, edge)
        self.values.insert(place, value)


def _priority(lane: _Lane) -> tuple[bool, bool, float]:
    return not lane.is_marked and lane.kind != MARK, lane.kind != MARK, lane.times[-1]


class Lanes:
    """Holds a run's events by name, for any thread. With `kept_seconds` it forgets old ones."""

    def __init__(self, since: float, kept_seconds: float | None = None) -> None:
        self._since, self._kept = since, kept_seconds
        self._lanes: dict[str, _Lane] = {}
        self._pooled: dict[str, _Lane] = {}  # too many to draw apart, so drawn as OTHERS
        self._lock = threading.Lock()

    def add(self, event: Event) -> None:
        if is_spike(event):
            return
        edge = _MOMENT if event.edge is None else int(event.is_onset)
        plain = isinstance(event.value, str | int | float)
        with self._lock:
            lane = self._lane_for(event)
            if lane.is_marked and not is_mark(event):  # whoever used its name first
                lane.kind, lane.is_marked = kind_of(event), False
            lane.add(event.time, edge, value_text(event.value)[:TEXT_CHARACTERS] if plain else None)
            if event.name in self._pooled and event.is_onset:
                others = self._lanes.setdefault(OTHERS, _Lane(MARK))
                others.add(event.time, _MOMENT, event.name[:TEXT_CHARACTERS])
            if self._kept is not None and len(lane.times) % 256 == 0:
                old = max(bisect_left(lane.times, event.time - self._kept) - 1, 0)
                del lane.times[:old], lane.edges[:old], lane.values[:old]

    def _lane_for(self, event: Event) -> _Lane:
        # However many names are marked, the source's lines and the stimuli keep their lanes.
        lanes, name = self._lanes, event.name
        if (lane := lanes.get(name) or self._pooled.get(name)) is not None:
            return lane
        lane = _Lane(kind_of(event))
        if self._kept is not None and len(lanes) >= MOST_NAMES:
            del lanes[min(lanes, key=lambda each: _priority(lanes[each]))]
        is_pooled = len(lanes) >= MOST_STORED_NAMES and lane.kind == MARK
        (self._pooled if is_pooled else lanes)[name] = lane
        return lane

    def kinds(self) -> dict[str, str]:
        """Return each lane's kind by name, in the order in which they first came."""
        with self._lock:
            return {name: lane.kind for name, lane in self._lanes.items()}

    def edges(
        self,
        name: str,
        falling: bool,
        start: float,
        stop: float,
        has_value: Callable[[str | None], bool] | None = None,
    ) -> NDArray[np.float64]:
        """Return the times of an event's onsets or ends, of those values that are accepted."""
        with self._lock:
            lane = self._lanes.get(name) or self._pooled.get(name) or _Lane(MARK)
            part = slice(bisect_left(lane.times, start), bisect_right(lane.times, stop))
            times, edges = np.array(lane.times[part]), np.array(lane.edges[part])
            chosen = (edges == _FALLING) == falling
            if has_value is not None:
                onsets = (max(row - falling, 0) for row in range(part.start, part.stop))
                chosen &= np.array([has_value(lane.values[row]) for row in onsets], bool)
        return np.asarray(times[chosen])

    def between(self, start: float, stop: float) -> list[LaneEvents]:
        with self._lock:
            return [self._marks(name, lane, start, stop) for name, lane in self._lanes.items()]

    def frozen(self) -> "Lanes":
        """Return a copy that gets no more events."""
        copy = Lanes(self._since)
        with self._lock:
            for name, lane in self._lanes.items():
                own = copy._lanes[name] = _Lane(lane.kind)
                own.times, own.edges, own.values = lane.times[:], lane.edges[:], lane.values[:]
        return copy

    def _marks(self, name: str, lane: _Lane, start: float, stop: float) -> LaneEvents:
        first, last = bisect_left(lane.times, start), bisect_right(lane.times, stop)
        near = slice(max(first - 1, 0), last + 1)
        times, edges = np.array(lane.times[near]), np.array(lane.edges[near])
        if near.start == 0 and edges[0] == _FALLING:  # it was high when we began to listen
            times, edges = np.append(min(self._since, times[0]), times), np.append(_RISING, edges)
        # A line that never reports a fall is a row of moments, not one endless pulse.
        still_high = len(edges) < 2 or edges[-2] != _RISING
        lasts = (edges == _RISING) & np.append(edges[1:] == _FALLING, still_high)
        stops = np.where(lasts, np.append(times[1:], np.inf), times)
        shown = (edges != _FALLING) & (stops >= start) & (times <= stop)
        texts = []
        if lane.kind == MARK and last - first <= MOST_TEXTS:
            own = zip(lane.times[first:last], lane.values[first:last], strict=True)
            texts = [(time, name if value is None else f"{name}: {value}") for time, value in own]
        return LaneEvents(name, lane.kind, times[shown], np.minimum(stops[shown], stop), texts)
