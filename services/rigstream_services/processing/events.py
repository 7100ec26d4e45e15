"""The one grammar by which every command chooses events, and the matching of events against it.

    [NAME = ] EVENT [=VALUE] [rising | falling | :offset] [after MESSAGE]

The text is parsed, and never evaluated. docs/events.md describes it for users.
"""

import re
from array import array
from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.model.events import Events
from rigstream_protocols.names import choices, loosely, spelled_as
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.values import Event
from rigstream_services.processing.spans import Integers
from rigstream_services.runtime.settings import BadSetting

MESSAGE_EVENT = "message"
EVERY_MESSAGE, NO_MESSAGE = "*", "no message"
MOST_LABELS = 64  # that `after *` makes, in a live result
MOST_NAMES, MOST_EVENTS, MOST_MESSAGES = 1024, 4_000_000, 100_000
_AFTER = re.compile(r"\s+after\s+(?=\S)", re.IGNORECASE)
_EDGE = re.compile(r"(.+?)(?:\s+rising|(\s+falling|:offset))", re.IGNORECASE | re.DOTALL)
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_SIGNS = re.compile(r"[+<>!]|-$")  # CS+ is no other spelling of CS-


class EventSelector(NamedTuple):
    """The events that a text chooses, however it was spelled."""

    label: str  # what results call them
    event: str
    falling: bool = False  # the ends of pulses, not their rising edges and named moments
    value: str | None = None  # of the onset, also when its end is chosen
    message: str | None = None  # the last one at or before the event
    text: str = ""  # as typed; an event of exactly this name is always the one that is meant

    @property
    def opposite(self) -> "EventSelector":
        """The other end of the same pulses."""
        return self._replace(falling=not self.falling)

    @property
    def literal(self) -> "EventSelector":
        """The whole text, taken as one event's name."""
        return EventSelector(self.text, self.text, text=self.text)

    def is_overruled_by(self, name: str) -> bool:
        """Whether an event of this name shows that the text was meant literally."""
        return name == self.text != self.event

    def has_value(self, text: str | None) -> bool:
        """Whether an onset with this value is chosen. 16 and 16.0 are one value."""
        if self.value in (None, text):
            return True
        both = str(self.value), str(text)
        return all(map(_NUMBER.fullmatch, both)) and float(both[0]) == float(both[1])

    def label_after(self, message: str | None) -> str | None:
        """Return the label under which an event counts after this message, if it does."""
        if self.message == EVERY_MESSAGE:
            return f"{self.label}: {message or NO_MESSAGE}"
        wanted = self.message is None or self.message.casefold() == (message or "").casefold()
        return self.label if wanted else None


def parse_event(text: str, known: Collection[str] = (), is_named: bool = False) -> EventSelector:
    """Read one choice of events. Its `event` is not among `known` if none of those is meant.

    `known` holds the names of lines, or maps a recording's names to their `Events`.
    A known name is recognised whatever its case, punctuation or leading path. In `A=B`, B is a
    value of the event A, unless only B can be an event: when it is known, with spaces around the
    sign, or when the setting `is_named`, as `--condition` is.
    """
    if text in known:
        return EventSelector(text, text, text=text)
    head, *message = _AFTER.split(text.strip(), maxsplit=1)
    label, equals, rest = head.partition("=")
    if not (equals and _is_label(label, rest, known, is_named)):
        label, rest = "", head
    elif not (label.strip() and rest.strip()):
        raise ValueError(f"write '{text}' as [NAME =] EVENT [falling] [after MESSAGE]")
    event, falling, value = _occurrences(rest.strip(), known)
    if event not in known and (whole := _known_as(text, known)):
        return EventSelector(text, whole, text=text)
    label = label.strip() or (head if message == [EVERY_MESSAGE] else text.strip())
    return EventSelector(label, event, falling, value, message[0] if message else None, text)


def _is_label(left: str, right: str, known: Collection[str], is_named: bool) -> bool:
    event, _, _ = _occurrences(right.strip(), known)
    if is_named:
        return event in known or not _NUMBER.fullmatch(event)
    is_spaced = left.endswith(" ") and right.startswith(" ")
    return is_spaced and event in known and _known_as(left, known) is None


def _occurrences(text: str, known: Collection[str]) -> tuple[str, bool, str | None]:
    """Return the event, whether its ends are meant, and the value that it must have."""
    edge = None if text in known else _EDGE.fullmatch(text)
    name, falling = (edge[1], bool(edge[2])) if edge else (text, False)
    if "=" in name and name not in known:
        event, value = (part.strip() for part in name.rsplit("=", 1))
        return _known_as(event, known) or event, falling, value
    if found := _known_as(name, known):
        return found, falling, None
    coded = () if _SIGNS.search(name) else _with_values(known, loosely(name))
    return next(((event, falling, value) for event, value in coded), (name, falling, None))


def _with_values(known: Collection[str], spelling: str) -> Iterator[tuple[str, str]]:
    """Find the events and values that run together into this spelling, as PAB/ and 16 do."""
    for event in known:
        if not spelling.startswith(stem := loosely(event)):
            continue
        if isinstance(known, Mapping):  # a recording's, whose values are known
            values = dict.fromkeys(value_text(v) for v in known[event].values if v is not None)
            yield from ((event, each) for each in values if stem + loosely(each) == spelling)
        elif (code := spelling[len(stem) :]).isdecimal() and not stem[-1:].isdecimal():
            yield event, code


def _known_as(name: str, known: Collection[str]) -> str | None:
    signs = _SIGNS.findall(name := name.strip())
    return spelled_as(name, [each for each in known if _SIGNS.findall(each) == signs])


def value_text(value: object) -> str:
    """Return an event's value as it is typed after `=`."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


class _Messages:
    """The texts that events of one name have carried, in the order of their samples."""

    def __init__(self) -> None:
        self._texts: list[tuple[int, str]] = []

    def add(self, event: Event) -> None:
        if event.edge is None and isinstance(event.value, str | int | float):
            text = " ".join(str(event.value).split())[: limits.NAME_CHARACTERS]
            insort(self._texts, (event.sample, text), key=lambda each: each[0])
            if len(self._texts) > MOST_MESSAGES:
                del self._texts[: MOST_MESSAGES // 4]

    def at(self, sample: int) -> str | None:
        place = bisect_right(self._texts, sample, key=lambda each: each[0])
        return self._texts[place - 1][1] if place else None


class EventMatcher:
    """Follows a stream's events as they arrive, and says which of them a selector chooses."""

    def __init__(self, selector: EventSelector, messages: str = MESSAGE_EVENT) -> None:
        self.selector, self._message_event = selector, messages
        self._messages, self._onset_value = _Messages(), ""

    def take(self, event: Event) -> bool:
        """Say whether an event has the chosen name, edge and value. `label` checks the message."""
        selector = self.selector
        if selector.message is not None and event.name == self._message_event:
            self._messages.add(event)
        if selector.is_overruled_by(event.name):
            selector = self.selector = selector.literal
        if event.name != selector.event:
            return False
        if selector.value is not None and event.is_onset:
            self._onset_value = value_text(event.value)
        return event.is_onset != selector.falling and selector.has_value(self._onset_value)

    def label(self, sample: int) -> str | None:
        """Return the label of a chosen event on this sample, by the messages so far."""
        return self.selector.label_after(self._messages.at(sample))

    def matches(self, event: Event) -> bool:
        """Say whether an event is chosen, without waiting for a message that is late."""
        return self.take(event) and self.label(event.sample) is not None


def select_times(
    selector: EventSelector, events: Mapping[str, Events], messages: str = MESSAGE_EVENT
) -> dict[str, NDArray[np.float64]]:
    """Return the seconds of a recording's chosen events, by label. `after *` makes several."""
    own, matcher = events[selector.event], EventMatcher(selector)
    chosen = [event for event in own.records if matcher.take(event)]
    times = own.timeline.seconds(np.array([event.place for event in chosen], float))
    if selector.message is None:
        return {selector.label: times}
    texts, by_label = _Messages(), defaultdict[str | None, list[float]](list)
    for event in events[messages].records if messages in events else ():
        texts.add(event)
    for event, time in zip(chosen, times.tolist(), strict=True):
        by_label[selector.label_after(texts.at(event.sample))].append(time)
    found = {label: np.array(each) for label, each in by_label.items() if label is not None}
    return found or {selector.label: times[:0]}


def check_recorded(
    selectors: Iterable[EventSelector],
    events: Mapping[str, Events],
    others: Collection[str],
    of: str,
) -> None:
    """Refuse an event or a value that the stream `of` lacks. `others` are yet to be derived."""
    for each in selectors:
        if each.event not in (known := [*events, *others]):
            raise BadSetting(f"'{of}' has no event '{each.event}'; {choices(each.event, known)}")
        if each.value is not None and each.event in events:
            values = dict.fromkeys(
                value_text(v) for v in events[each.event].values if v is not None
            )
            if not any(map(each.has_value, values)):
                hint = choices(each.value, values) if values else "it has no values"
                raise BadSetting(f"'{each.event}' never has the value {each.value}; {hint}")


class EventLog:
    """Every event so far, in order, so that other selectors can be applied later.

    Beyond its limits it drops the oldest events of the commonest kind.
    """

    def __init__(self) -> None:
        self.dropped = Counter[tuple[str, bool]]()  # by name, and whether they are falling edges
        self._samples: dict[tuple[str, bool], array[int]] = {}
        self._values: dict[tuple[str, bool], list[object]] = defaultdict(list)
        self._messages: dict[str, _Messages] = defaultdict(_Messages)
        self._count = 0

    @property
    def names(self) -> set[str]:
        return {name for name, _ in self._samples}

    def add(self, event: Event, wanted: bool) -> None:
        """Keep an event, unless it is not `wanted` and there are too many names already."""
        key = event.name, not event.is_onset
        if key not in self._samples and len(self._samples) >= MOST_NAMES and not wanted:
            return
        value: object = event.value if isinstance(event.value, str | int | float) else None
        if not event.is_onset:
            onsets = bisect_right(self._samples.get((event.name, False), ()), event.sample)
            value = self._values[event.name, False][onsets - 1] if onsets else None
        samples = self._samples.setdefault(key, array("q"))
        samples.insert(place := bisect_right(samples, event.sample), event.sample)
        self._values[key].insert(place, value)
        self._messages[event.name].add(event)
        self._count += 1

    def trim(self) -> None:
        if self._count > MOST_EVENTS:
            key = max(self._samples, key=lambda each: len(self._samples[each]))
            count = len(self._samples[key]) // 4
            del self._samples[key][:count], self._values[key][:count]
            self.dropped[key] += count
            self._count -= count

    def between(self, selector: EventSelector, start: float, stop: float) -> Integers:
        """Return the samples of the events with a selector's name, edge and value."""
        key = selector.event, selector.falling
        samples = self._samples.get(key, array("q"))
        rows = slice(bisect_left(samples, start), bisect_left(samples, stop))
        found = np.array(samples[rows], np.int64)
        if selector.value is None:
            return found
        chosen = [selector.has_value(value_text(value)) for value in self._values[key][rows]]
        return np.compress(chosen, found)

    def edges(self, events: Collection[str], start: float, stop: float) -> Integers:
        """Return the rising and falling edges of these events, in order."""
        both = [EventSelector("", event, falling) for event in events for falling in (False, True)]
        return np.sort(np.concatenate([self.between(each, start, stop) for each in both]))

    def before(self, selector: EventSelector, sample: float) -> int | None:
        """Return the sample of the last chosen event before this sample."""
        key = selector.event, selector.falling
        samples = self._samples.get(key, array("q"))
        for row in reversed(range(bisect_left(samples, sample))):
            if selector.has_value(value_text(self._values[key][row])):
                return samples[row]
        return None

    def message_at(self, event: str, sample: int) -> str | None:
        """Return the value of the last event of that name at or before `sample`."""
        return self._messages[event].at(sample)
