"""What a subscriber receives. Loss, silence, restart and end are values like any other."""

import reprlib
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.names import counted, some_of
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
    """Consecutive samples of a stream.

    Attributes
    ----------
    info : StreamInfo
    stream : str
        The stream's name.
    start, stop : int
        The number of the first sample, and of the one after the last.
    data : ndarray
        Samples × channels, unscaled and read-only.
    clock : int
        The daemon's clock, in ns, when the source handed the block over.
    age : float
        The seconds from then until this process received it.
    repaired : bool
        Whether it was fetched from the daemon's history, and not received live.
    """

    info: StreamInfo
    start: int
    data: NDArray[Any]
    clock: int = 0
    age: float = 0.0
    repaired: bool = False

    def __repr__(self) -> str:
        channels = counted(len(self.info.channels), "channel")
        return f"<Block of {self.stream!r}, samples {self.start} to {self.stop}, {channels}>"

    @property
    def stream(self) -> str:
        return self.info.name

    @property
    def stop(self) -> int:
        return self.start + len(self.data)

    def values(self) -> NDArray[np.float64]:
        """Scale the samples.

        Returns
        -------
        ndarray
            Samples × channels, in each channel's unit.
        """
        return np.asarray(self.data * self.info.scales, np.float64)

    def times(self) -> NDArray[np.float64]:
        """Compute the samples' times.

        Returns
        -------
        ndarray
            The seconds of each sample on the stream's clock.
        """
        return np.arange(self.start, self.stop) / self.info.rate


@dataclass(slots=True)
class Event:
    """A TTL edge, or a named moment with an optional value, on a sample of a stream.

    Attributes
    ----------
    info : StreamInfo
    stream : str
        The stream's name.
    name : str
    sample : int
    time : float
        The seconds on the stream's clock.
    edge : {"rising", "falling", None}
    is_onset : bool
        True for a rising edge and for a named moment.
    value
        Anything that JSON can hold.
    origin : str or None
        The program that marked it, or None if the source itself saw it.
    timing : dict or None
        How a mark's sample was estimated.
    uncertainty : float or None
        The seconds by which a mark may be misplaced.
    seq : int
        Its number among the run's events, from 1.
    clock : int
        The daemon's clock, in ns, when it happened.
    age, repaired
        As for a `Block`.
    """

    info: StreamInfo
    name: str
    sample: int
    edge: Edge | None = None
    value: Any = None
    origin: str | None = None
    timing: Fields | None = None
    seq: int = 0
    clock: int = 0
    age: float = 0.0
    repaired: bool = False

    def __repr__(self) -> str:
        extras = {"edge": self.edge, "value": self.value, "origin": self.origin}
        said = "".join(f", {k}={reprlib.repr(v)}" for k, v in extras.items() if v is not None)
        place = f"sample {self.sample} ({self.time:.4f} s)"
        return f"<Event {self.name!r} of {self.stream!r} at {place}{said}>"

    @property
    def stream(self) -> str:
        return self.info.name

    @property
    def time(self) -> float:
        """The seconds on the stream's clock."""
        return self.sample / self.info.rate

    @property
    def place(self) -> float:
        """The sample, with the fraction by which a file timed the event between two samples."""
        fraction = self.timing.get("fraction") if self.timing else None
        return self.sample + fraction if type(fraction) is float else self.sample

    @property
    def is_onset(self) -> bool:
        """Whether it is a rising edge or a named moment."""
        return self.edge != "falling"

    @property
    def uncertainty(self) -> float | None:
        """The seconds by which a mark may be misplaced; None if its sample was not estimated."""
        return self.timing.get("uncertainty") if self.timing else None


@dataclass(slots=True, eq=False)
class Result:
    """Something that a service or a script has computed.

    Attributes
    ----------
    service : str
        The name of the program that published it.
    name : str
    data : dict
        It may hold NumPy arrays.
    interim : bool
        Whether the next result of this name replaces it.
    seq : int
        Its number among the service's results, from 1.
    clock, age, repaired
        As for a `Block`.
    """

    service: str
    name: str
    data: Fields
    interim: bool = False
    seq: int = 0
    clock: int = 0
    age: float = 0.0
    repaired: bool = False

    def __repr__(self) -> str:
        keys = some_of([str(key)[:30] for key in self.data]) or "no keys"
        return f"<Result {self.name!r} of {self.service!r}{', interim' * self.interim}: {keys}>"


@dataclass(frozen=True, slots=True)
class Gap:
    """Samples, events or results that will never arrive.

    Attributes
    ----------
    stream : str
        The stream's name or, for results, the service's.
    start, stop : int
        The missing samples or results are those numbered `start` to `stop - 1`. Missing events
        were published while the stream went from sample `start` to `stop`.
    count : int
        How many are missing. It is exact unless `reason` says "at most".
    kind : {"samples", "events", "results"}
    reason : str
    run : str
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
    """The first item of each run. The sample numbers of different runs are unrelated.

    Attributes
    ----------
    info : StreamInfo
    stream : str
        The stream's name.
    sample : int
        The sample at which this subscriber begins.
    """

    info: StreamInfo
    sample: int

    @property
    def stream(self) -> str:
        return self.info.name


@dataclass(frozen=True, slots=True)
class End:
    """A stream has no more samples or, if `stream` is None, the whole rig has finished.

    Attributes
    ----------
    stream : str or None
    sample : int or None
        The number of the sample after the run's last.
    error : str or None
        Why the source failed, if it did.
    run : str
    """

    stream: str | None = None
    sample: int | None = None
    error: str | None = None
    run: str = ""


@dataclass(frozen=True, slots=True)
class Silence:
    """A source has stopped delivering, or the daemon cannot be heard.

    Attributes
    ----------
    stream : str or None
        The source's stream, or None for the daemon.
    """

    stream: str | None = None


@dataclass(frozen=True, slots=True)
class Resumed:
    """A `Silence` is over.

    Attributes
    ----------
    stream : str or None
        The source's stream, or None for the daemon.
    """

    stream: str | None = None


@dataclass(frozen=True, slots=True)
class Restart:
    """Another daemon now serves this address. Its streams follow as new runs.

    Attributes
    ----------
    daemon : str
        The new daemon's id.
    """

    daemon: str


Item: TypeAlias = Block | Event | Result | Gap | Start | End | Silence | Resumed | Restart


def silent_event(trigger: str) -> str:
    """The name of the daemon's mark for a trigger that vanished while it was armed."""
    return f"{trigger[:50]}_silent"
