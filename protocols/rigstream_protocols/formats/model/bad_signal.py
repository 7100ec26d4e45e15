"""Stretches of flat, saturated or non-finite signal, as a recording lists them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from rigstream_protocols.names import some_of
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields, typed

LOG_KIND = "bad_signal"


class BadSignal(NamedTuple):
    """A stretch in which some channels had no usable signal.

    Attributes
    ----------
    kind : str
        "flat", "saturated" or "not finite".
    channels : tuple of str
        The names of those channels.
    start, end : float
        When it began and ended, in seconds.
    """

    kind: str
    channels: tuple[str, ...]
    start: float
    end: float

    def __repr__(self) -> str:
        when = f"from {self.start:g} to {self.end:g} s"
        return f"<BadSignal: {some_of(self.channels)} {self.kind} {when}>"


class BadSignalLine(TypedDict):
    """A `BadSamples` as a stream's log stores it."""

    kind: str
    quality: str
    channels: list[int]  # from 1
    start: int
    stop: int
    goes_on: bool


@dataclass(frozen=True)
class BadSamples:
    """One line of a stream's log. A stretch that goes on is listed again as it grows."""

    info: StreamInfo
    kind: str
    columns: tuple[int, ...]
    start: int
    stop: int
    goes_on: bool = False  # it had not ended when it was listed

    def to_fields(self) -> BadSignalLine:
        channels = [column + 1 for column in self.columns]
        return BadSignalLine(
            kind=LOG_KIND,
            quality=self.kind,
            channels=channels,
            start=self.start,
            stop=self.stop,
            goes_on=self.goes_on,
        )

    @classmethod
    def from_fields(cls, fields: Fields, info: StreamInfo) -> "BadSamples":
        line, known = typed(fields, BadSignalLine), range(1, len(info.channels) + 1)
        columns = tuple(each - 1 for each in line["channels"] if each in known)
        return cls(info, line["quality"], columns, line["start"], line["stop"], line["goes_on"])


def grouped(info: StreamInfo, stretches: Iterable[tuple[int, str, int, int]]) -> list[BadSamples]:
    """Join the (column, kind, start, stop) stretches that differ only in their column."""
    columns = defaultdict(list)
    for column, kind, start, stop in stretches:
        columns[start, stop, kind].append(column)
    return [
        BadSamples(info, kind, tuple(sorted(own)), start, stop)
        for (start, stop, kind), own in sorted(columns.items())
    ]


def merged(info: StreamInfo, lines: Iterable[BadSamples], end: int) -> list[BadSamples]:
    """List each stretch once and in order, cut to the stream's start and `end`."""
    spans: dict[tuple[int, str], list[tuple[int, int, bool]]] = defaultdict(list)
    for line in sorted(lines, key=lambda each: (each.start, each.stop, not each.goes_on)):
        start, stop = max(line.start, info.start), min(line.stop, end)
        for column in line.columns if start < stop else ():
            own = spans[column, line.kind]
            # A recorder that was killed had not listed its last second.
            if not own or start > own[-1][1] + own[-1][2] * info.rate:
                own.append((start, stop, line.goes_on))
            elif stop >= own[-1][1]:
                own[-1] = own[-1][0], stop, line.goes_on
    return grouped(info, ((*key, *span[:2]) for key, own in spans.items() for span in own))
