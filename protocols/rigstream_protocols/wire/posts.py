"""What a client hands to the daemon to be published, and what the daemon answers for each."""

from typing import Literal, NotRequired, TypeAlias, TypedDict

from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Edge


class EventPost(TypedDict):
    """A mark. It goes on every source's stream unless `stream` or `run` names one."""

    kind: Literal["event"]
    name: str
    value: NotRequired[object]
    edge: NotRequired[Edge | None]
    stream: NotRequired[str | None]
    run: NotRequired[str]
    sample: NotRequired[int]  # without it, the sample that was being taken when it was posted
    acquired: NotRequired[int]  # the clock of the block that it was computed from
    clock: NotRequired[int]  # this and `timing` are added as the post is sent
    timing: NotRequired[Fields]


class ResultPost(TypedDict):
    """A result. With a `run`, only the daemon that has that run publishes it."""

    kind: Literal["result"]
    name: str
    data: bytes  # a msgpack map
    interim: NotRequired[bool]
    run: NotRequired[str]


class StreamPost(TypedDict):
    """The beginning of a run of a derived stream."""

    kind: Literal["stream"]
    info: Fields  # from `StreamInfo.to_fields`


class SamplesPost(TypedDict):
    """A block of a derived stream."""

    kind: Literal["samples"]
    run: str
    start: int
    data: bytes
    acquired: NotRequired[int]


class EndPost(TypedDict):
    """The end of a run of a derived stream. The samples that are missing before `stop` are lost."""

    kind: Literal["end"]
    run: str
    stop: NotRequired[int]


Post: TypeAlias = EventPost | ResultPost | StreamPost | SamplesPost | EndPost


class MarkPlace(TypedDict):
    """Where a mark landed in one stream. `time` and `uncertainty` are seconds."""

    stream: str
    sample: int
    time: float
    uncertainty: float | None


class PostOutcome(TypedDict, total=False):
    """The daemon's answer for one post."""

    number: int
    error: str  # why it was not published
    events: list[MarkPlace]  # only for a mark
