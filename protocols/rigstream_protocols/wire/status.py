"""The rig's status, as every heartbeat carries it. docs/protocol.md explains each key."""

from collections.abc import Mapping, Sequence
from typing import Literal, NotRequired, TypeAlias, TypedDict

from rigstream_protocols.wire.fields import Fields

MemberKind: TypeAlias = Literal["service", "viewer", "client"]
MemberState: TypeAlias = Literal["live", "silent", "failed"]
StreamState: TypeAlias = Literal["waiting", "live", "silent", "ended"]


class StreamStatus(TypedDict):
    """One run of a stream. Its `health` is read with `wire.health.read_health`."""

    name: str
    run: str
    ordinal: NotRequired[int]  # older daemons do not number their runs
    state: StreamState
    error: str | None
    rate: float
    channels: int
    samples: int
    events: int
    gaps: int
    lost_samples: int
    health: Mapping[str, object]
    changes: Sequence[tuple[int, Fields]]  # the sample from which the metadata differs, and how


class MemberClock(TypedDict):
    """A member's estimate of the daemon's clock against its own, in seconds."""

    offset: float | None
    drift: float | None
    uncertainty: float | None


class MemberStatus(TypedDict):
    """A program that is attached to the rig.

    Any program can report any `health`, so it is read with `wire.health.read_health`. Older
    daemons list no `role`, so that is read with `wire.health.role_of`.
    """

    host: str
    pid: int | None
    health: Mapping[str, object]
    clock: MemberClock
    gaps: int
    refused: int
    lag: NotRequired[float]  # only of a lossless subscriber
    name: str
    kind: MemberKind
    role: NotRequired[str | None]
    key: str | None
    state: MemberState
    error: str | None
    subscribed: bool
    last_heard: float


class HistoryStatus(TypedDict):
    """How much the daemon's history holds, and how much it may."""

    seconds: float
    bytes: int
    max_seconds: float
    max_bytes: int


class ClockStatus(TypedDict):
    """How a stream's samples run against the daemon's clock."""

    sample: int
    clock: int
    drift: float | None
    scatter: float


class DaemonStatus(TypedDict):
    """The part of the status that is about the daemon and its members."""

    software: str
    host: str
    pid: int
    finished: int
    clocks: Mapping[str, ClockStatus | None]  # by run
    unpaced: bool
    waiting_for: list[str]
    members: list[MemberStatus]
    attached: NotRequired[int]  # older daemons list every member, and do not count them
    refused: dict[str, int]


class RigStatus(DaemonStatus):
    """The state of the whole rig at one instant."""

    daemon: str
    clock: int
    uptime: float
    topics: Mapping[str, tuple[int, int]]  # each topic's last message, and its next sample
    streams: list[StreamStatus]
    history: HistoryStatus


class AddressedStatus(RigStatus):
    """The status as `Rig.status` returns it, with the address that it came from."""

    address: str


def empty_status() -> RigStatus:
    """The status of a rig that has not been heard yet: its `daemon` is an empty string."""
    return RigStatus(
        software="",
        host="",
        pid=0,
        finished=0,
        clocks={},
        unpaced=False,
        waiting_for=[],
        members=[],
        refused={},
        daemon="",
        clock=0,
        uptime=0.0,
        topics={},
        streams=[],
        history=HistoryStatus(seconds=0.0, bytes=0, max_seconds=0.0, max_bytes=0),
    )
