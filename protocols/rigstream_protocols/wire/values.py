"""What a subscriber receives. Loss, silence, restart and end are values like any other."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields, optional

Edge: TypeAlias = Literal["rising", "falling"]

DISARM_EVENT = "disarm"  # every trigger obeys it
LOSS_EVENT = "events_lost"  # a source's word that it missed some; subscribers get a Gap with it
NOTE_EVENT = "note"
POSTS_LOST_EVENT = "posts_lost"  # its value is the PostCount that its origin could not deliver


@dataclass(frozen=True, slots=True)
class PostCount:
    """A number of marks and of results."""

    marks: int = 0
    results: int = 0

    def __bool__(self) -> bool:
        return self.marks > 0 or self.results > 0

    def __add__(self, other: "PostCount") -> "PostCount":
        return PostCount(self.marks + other.marks, self.results + other.results)

    def __sub__(self, other: "PostCount") -> "PostCount":
        return PostCount(self.marks - other.marks, self.results - other.results)

    def to_fields(self) -> Fields:
        return {"marks": self.marks, "results": self.results}

    @classmethod
    def from_fields(cls, fields: Fields) -> "PostCount":
        return cls(optional(fields, "marks", int) or 0, optional(fields, "results", int) or 0)


@dataclass(slots=True, eq=False)
class Block:
    """Consecutive samples of a stream."""

    info: StreamInfo
    start: int  # the index of the first sample
    data: NDArray[Any]  # samples x channels, as the source gave them; read-only
    clock: int = 0  # the daemon's clock, in ns, when the source handed the block over
    age: float = 0.0  # seconds from then until this process received it
    repaired: bool = False  # fetched from the daemon's history, not received live

    @property
    def stream(self) -> str:
        return self.info.name

    @property
    def stop(self) -> int:
        return self.start + len(self.data)

    def values(self) -> NDArray[np.float64]:
        """Samples x channels, in each channel's unit."""
        return np.asarray(self.data * self.info.scales, np.float64)

    def times(self) -> NDArray[np.float64]:
        """Each sample's time in seconds."""
        return np.arange(self.start, self.stop) / self.info.rate


@dataclass(slots=True)
class Event:
    """A TTL edge, or a named moment with an optional value, on a sample of a stream."""

    info: StreamInfo
    name: str
    sample: int
    edge: Edge | None = None
    value: Any = None
    origin: str | None = None  # who marked it; None if the source itself saw it
    timing: Fields | None = None  # how a mark's sample was worked out
    seq: int = 0  # its number among the run's events, from 1
    clock: int = 0  # the daemon's clock, in ns, when it happened
    age: float = 0.0
    repaired: bool = False

    @property
    def stream(self) -> str:
        return self.info.name

    @property
    def time(self) -> float:
        """Seconds on the stream's clock."""
        return self.sample / self.info.rate

    @property
    def place(self) -> float:
        """`sample`, with the fraction by which a file timed the event between two samples."""
        fraction = self.timing.get("fraction") if self.timing else None
        return self.sample + fraction if type(fraction) is float else self.sample

    @property
    def is_onset(self) -> bool:
        """True for a rising edge and for a named moment."""
        return self.edge != "falling"

    @property
    def uncertainty(self) -> float | None:
        """Seconds by which a mark may be misplaced; None if its sample was not estimated."""
        return self.timing.get("uncertainty") if self.timing else None


@dataclass(slots=True, eq=False)
class Result:
    """Something that a service worked out. `data` may hold NumPy arrays."""

    service: str
    name: str
    data: Fields
    interim: bool = False  # the next result of this name replaces it
    seq: int = 0
    clock: int = 0
    age: float = 0.0
    repaired: bool = False


@dataclass(frozen=True, slots=True)
class Gap:
    """Something that will never arrive.

    kind "samples": samples `start` to `stop - 1` of `stream`.
    kind "events":  `count` events, published while `stream` went from sample `start` to `stop`.
    kind "results": the results numbered `start` to `stop - 1` of the service named by `stream`.
    """

    stream: str
    start: int
    stop: int
    count: int
    kind: Literal["samples", "events", "results"] = "samples"
    reason: str = ""
    run: str = ""

    def __str__(self) -> str:
        where = f"{self.start} to {self.stop}"
        where = f"while at samples {where}" if self.kind == "events" else f"from {where}"
        return f"{self.stream}: {self.count} {self.kind} missing, {where} ({self.reason})"


@dataclass(frozen=True, slots=True)
class Start:
    """Comes before anything else of a run. Sample numbers of different runs are unrelated."""

    info: StreamInfo
    sample: int  # where this subscriber begins

    @property
    def stream(self) -> str:
        return self.info.name


@dataclass(frozen=True, slots=True)
class End:
    """A stream has no more samples or, if `stream` is None, the whole rig has finished."""

    stream: str | None = None
    sample: int | None = None
    error: str | None = None  # why the source failed, if it did
    run: str = ""


@dataclass(frozen=True, slots=True)
class Silence:
    """A source has stopped delivering or, if `stream` is None, the daemon cannot be heard."""

    stream: str | None = None


@dataclass(frozen=True, slots=True)
class Resumed:
    """The silence is over."""

    stream: str | None = None


@dataclass(frozen=True, slots=True)
class Restart:
    """Another daemon now serves this address. Its streams follow as new runs."""

    daemon: str


Item: TypeAlias = Block | Event | Result | Gap | Start | End | Silence | Resumed | Restart


def silent_event(trigger: str) -> str:
    """The name of the daemon's mark for a trigger that vanished while it was armed."""
    return f"{trigger[:50]}_silent"
