"""The requests and replies of the control socket. docs/protocol.md explains each key."""

from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.posts import PostOutcome
from rigstream_protocols.wire.status import MemberClock, MemberKind, RigStatus


class SubscriptionReport(TypedDict):
    """How far one of a member's subscriptions has got."""

    daemon: str | None
    lossless: bool | None
    done: bool | None
    positions: Mapping[str, tuple[int, int]] | None
    gaps: int | None
    refused: int | None


class HeartbeatRequest(TypedDict):
    """What a member says about itself twice a second."""

    client: str
    name: str
    kind: MemberKind | None
    stage: int | None
    role: NotRequired[str]  # what it does: a `Role`
    host: str | None
    pid: int | None
    health: NotRequired[Fields]
    subscriptions: NotRequired[list[SubscriptionReport]]
    clock: NotRequired[MemberClock]


class HeartbeatReply(TypedDict):
    daemon: str
    clock: int
    name: str | None  # None while the daemon finds out whether the name's holder is alive
    role: str | None  # the rights of the member's key, "control" or "view"; not its `Role`


class StatusReply(TypedDict):
    status: RigStatus
    disarmed: int | None  # the clock of the last `disarm` event


class DescribeReply(StatusReply):
    streams: list[Fields]  # each from `StreamInfo.to_fields`
    complete: NotRequired[bool]


class SeekReply(TypedDict):
    daemon: str
    topics: Mapping[str, tuple[int, int]]


class HistoryReply(TypedDict):
    messages: Sequence[tuple[str, bytes, bytes]]
    complete: bool
    status: RigStatus


class LatestReply(TypedDict):
    held: Sequence[tuple[str, str]]  # each result's service and name
    message: tuple[str, bytes, bytes] | None


class PostReply(TypedDict):
    outcomes: list[PostOutcome]
    withdrawn: NotRequired[str]  # why the key is about to lose the right to post


class CommandRequest(TypedDict):
    """A command on its way to the daemon."""

    service: str
    command: str
    args: Fields | None
    expires: int | None
    timeout: NotRequired[float]


class ForwardedCommand(TypedDict):
    """A command on its way from the daemon to a service."""

    ticket: int
    daemon: str | None
    expires: int
    command: str
    args: Fields | None


class CommandAnswer(TypedDict):
    """A service's answer to a `ForwardedCommand`: a `result`, or else an `error`."""

    ticket: int
    result: NotRequired[Any]
    error: NotRequired[str]


class ArmAnswer(TypedDict):
    """The result of a trigger's `arm` and `disarm`."""

    armed: bool


class FireAnswer(TypedDict):
    """The result of a trigger's `fire`."""

    outcome: str  # fired, sham, or waiting for its delay
    sample: int


class DecisionValue(TypedDict):
    """The value of the event with which a trigger logs a decision. Samples are the source's."""

    rule: str
    cause: int
    latency: float
    why: NotRequired[str]  # of a refusal
    sent: NotRequired[int]
    manual: NotRequired[bool]
    omitted: NotRequired[int]  # the refusals before it that were not logged


class RecorderAnswer(TypedDict, total=False):
    """The result of a recorder's command. Which keys it has depends on the command."""

    path: str
    samples: int
    events: int
    gaps: int
    subject: str
    seconds: dict[str, float]  # by stream
    fallback: str
    warning: str | None  # what was asked for has not reached the disk
