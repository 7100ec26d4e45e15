"""Which events make a condition's trials, and the log of all events that they are drawn from."""

import re
from array import array
from bisect import bisect_left, bisect_right, insort
from collections import Counter
from typing import NamedTuple

import numpy as np

from rigstream_protocols.wire import limits
from rigstream_protocols.wire.values import Event
from rigstream_services.processing.spans import Integers

EVERY_MESSAGE, NO_MESSAGE = "*", "no message"
MOST_NAMES, MOST_EVENTS, MOST_TEXTS = 1024, 4_000_000, 100_000
_SPELLING = re.compile(
    r"(?P<event>.+?)(?:\s+(?P<edge>rising|falling))?(?:\s+after\s+(?P<message>.+))?",
    re.IGNORECASE | re.DOTALL,
)


class Line(NamedTuple):
    event: str
    falling: bool = False

    @property
    def opposite(self) -> "Line":
        return Line(self.event, not self.falling)


class Condition(NamedTuple):
    name: str
    line: Line
    message: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """From `[NAME =] EVENT [rising|falling] [after MESSAGE]`."""
        head = re.split(r"\safter\s", text, maxsplit=1, flags=re.IGNORECASE)[0]
        name, rest = text.split("=", 1) if "=" in head else (text, text)
        found = _SPELLING.fullmatch(rest.strip())
        if found is None or not name.strip():
            raise ValueError(f"write '{text}' as [NAME =] EVENT [falling] [after MESSAGE]")
        line = Line(found["event"], (found["edge"] or "").lower() == "falling")
        if found["message"] == EVERY_MESSAGE and "=" not in head:
            name = line.event + " falling" * line.falling
        return cls(name.strip(), line, found["message"])

    def label(self, message: str | None) -> str | None:
        """The name under which a trigger after this message counts, if it does."""
        if self.message == EVERY_MESSAGE:
            return f"{self.name}: {message or NO_MESSAGE}"
        wanted = self.message is None or self.message.casefold() == (message or "").casefold()
        return self.name if wanted else None


class EventLog:
    """Every line's samples in order, however they came. Beyond its limits the oldest go."""

    def __init__(self) -> None:
        self.dropped: Counter[Line] = Counter()
        self._lines: dict[Line, array[int]] = {}
        self._texts: dict[str, list[tuple[int, str]]] = {}
        self._count = self._text_count = 0

    def add(self, event: Event, wanted: bool) -> None:
        line = Line(event.name, not event.is_onset)
        if line not in self._lines and len(self._lines) >= MOST_NAMES and not wanted:
            return
        insort(self._lines.setdefault(line, array("q")), event.sample)
        self._count += 1
        if event.edge is None and isinstance(event.value, str | int | float):
            text = " ".join(str(event.value).split())[: limits.NAME_CHARACTERS]
            texts = self._texts.setdefault(event.name, [])
            insort(texts, (event.sample, text), key=lambda each: each[0])
            self._text_count += 1

    def trim(self) -> None:
        if self._count > MOST_EVENTS:
            line = max(self._lines, key=lambda each: len(self._lines[each]))
            count = len(self._lines[line]) // 4
            del self._lines[line][:count]
            self.dropped[line] += count
            self._count -= count
        if self._text_count > MOST_TEXTS:
            texts = max(self._texts.values(), key=len)
            self._text_count -= len(texts) // 4
            del texts[: len(texts) // 4]

    def between(self, line: Line, start: float, stop: float) -> Integers:
        samples = self._lines.get(line, array("q"))
        return np.array(samples[bisect_left(samples, start) : bisect_left(samples, stop)], np.int64)

    def edges(self, events: set[str], start: float, stop: float) -> Integers:
        """Both of each of these events, in order."""
        lines = [Line(event, falling) for event in events for falling in (False, True)]
        return np.sort(np.concatenate([self.between(line, start, stop) for line in lines]))

    def before(self, line: Line, sample: float) -> int | None:
        samples = self._lines.get(line, array("q"))
        return samples[place - 1] if (place := bisect_left(samples, sample)) else None

    def message_at(self, event: str, sample: int) -> str | None:
        """The value of the last such event at or before `sample`."""
        texts = self._texts.get(event, [])
        place = bisect_right(texts, sample, key=lambda each: each[0])
        return texts[place - 1][1] if place else None
