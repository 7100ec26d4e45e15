"""A recording's events, by name."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.model.timeline import Timeline
from rigstream_protocols.names import choices, counted
from rigstream_protocols.wire.values import Event

T = TypeVar("T")


class Named(dict[str, T]):
    """A dict whose KeyError says which names there are."""

    def __missing__(self, name: str) -> T:
        raise KeyError(f"there is no '{name}' here; {choices(str(name), self)}")


class LazyEvents(Sequence[Event]):
    """Events that take a pass over the samples to find, and so are found on first use."""

    def __init__(self, find: Callable[[], list[Event]]) -> None:
        self._find = find

    @cached_property
    def _found(self) -> list[Event]:
        return self._find()

    def __len__(self) -> int:
        return len(self._found)

    def __getitem__(self, index: Any) -> Any:
        return self._found[index]


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """Every occurrence of one TTL line or named event, in order of time. `len` counts the onsets.

    Attributes
    ----------
    name : str
        The name of the line or event.
    onsets, offsets : ndarray
        The seconds at which each began and ended. An offset is NaN if no end was recorded.
    samples : ndarray
        The sample number of each onset.
    values : list
        The value that was sent with each onset, or None.
    records : list of Event
        All its events, falling edges included.
    """

    name: str
    records: list[Event]
    timeline: Timeline

    def __len__(self) -> int:
        return sum(event.is_onset for event in self.records)

    def __repr__(self) -> str:
        return f"<Events {self.name!r}: {count_and_span(self.onsets, 'onset')}>"

    @property
    def samples(self) -> NDArray[np.int64]:
        """The sample number of each onset."""
        return np.array([event.sample for event in self.records if event.is_onset], np.int64)

    @property
    def onsets(self) -> NDArray[np.float64]:
        """The seconds of each rising edge or named moment."""
        return self.timeline.seconds(np.array([e.place for e in self.records if e.is_onset], float))

    @property
    def offsets(self) -> NDArray[np.float64]:
        """The seconds at which each onset's pulse ended, or NaN if no end was recorded."""
        ends: list[float] = []
        high = None
        for event in self.records:
            if event.edge == "rising":
                high = len(ends)
            if event.is_onset:
                ends.append(np.nan)
            elif high is not None:  # a mark of the line's name may lie within the pulse
                ends[high], high = event.place, None
        return self.timeline.seconds(np.array(ends, np.float64))

    @property
    def values(self) -> list[Any]:
        """The value sent with each onset, or None."""
        return [event.value for event in self.records if event.is_onset]


def count_and_span(seconds: NDArray[np.float64], thing: str) -> str:
    """Describe times in order, as in "12 onsets from 1.5 to 90 s"."""
    span = f" from {seconds[0]:g} to {seconds[-1]:g} s" if len(seconds) else ""
    return counted(len(seconds), thing) + span


def by_name(records: Iterable[Event], declared: Iterable[str], timeline: Timeline) -> Named[Events]:
    """Group events by their names. A `declared` name is there even if it never occurred."""
    groups: dict[str, list[Event]] = defaultdict(list, {name: [] for name in declared})
    for event in records:
        groups[event.name].append(event)
    return Named({name: Events(name, group, timeline) for name, group in groups.items()})


def across_streams(streams: Mapping[str, Mapping[str, Events]]) -> Named[Events]:
    """Join the streams' events. A name that several of them use becomes "stream/name".

    A mark goes to every stream, and so also keeps its plain name, on the first.
    """
    users: dict[str, dict[str, Events]] = defaultdict(dict)
    for stream, events in streams.items():
        for name, found in events.items():
            users[name][stream] = found
    merged = Named[Events]()
    for name, found_in in users.items():
        first = next(iter(found_in.values()))
        if len(found_in) == 1 or all(_same_marks(first, other) for other in found_in.values()):
            merged[name] = first
        if len(found_in) > 1:
            merged |= {f"{stream}/{name}": found for stream, found in found_in.items()}
    return merged


def _same_marks(one: Events, other: Events) -> bool:
    marks = [[(each.origin, each.clock) for each in side.records] for side in (one, other)]
    return bool(marks[0]) and marks[0] == marks[1] and all(origin for origin, _ in marks[0])
