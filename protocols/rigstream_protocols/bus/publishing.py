"""Handing results and derived streams to the daemon, which publishes them.

Each function queues its posts and returns the outcome of the last one. A block that cannot be
delivered becomes a gap in its stream.
"""

from collections.abc import Mapping
from concurrent.futures import Future

from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import codec, limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.posts import (
    EndPost,
    EventPost,
    PostOutcome,
    ResultPost,
    SamplesPost,
    StreamPost,
)
from rigstream_protocols.wire.values import Block, Event


class ResultTooLarge(Malformed):
    """A result takes more bytes than one message may."""


def post_result(
    link: Link, name: str, data: Mapping[str, object], interim: bool = False, run: str | None = None
) -> Future[PostOutcome]:
    """Publish a result, or raise `Malformed`. With a `run`, no later daemon will publish it."""
    packed = codec.pack(data)
    if len(packed) > limits.RESULT_BYTES:
        raise ResultTooLarge(f"a result may take {limits.RESULT_BYTES} bytes, not {len(packed)}")
    post = ResultPost(kind="result", name=name, data=packed, interim=interim)
    if run is not None:
        post["run"] = run
    return link.post(post, len(packed))


def open_stream(link: Link, info: StreamInfo) -> Future[PostOutcome]:
    """Begin a run of a derived stream. `info` has a `parent`, and a new `run`."""
    return link.post(StreamPost(kind="stream", info=info.to_fields()), limits.VALUE_BYTES)


def post_block(link: Link, block: Block) -> Future[PostOutcome] | None:
    """Publish a block of a derived stream, after `wait_for_room`. An empty one has no outcome."""
    wait_for_room(link)
    rows, outcome = max(1, limits.BLOCK_BYTES // block.info.row_bytes), None
    for at in range(0, len(block.data), rows):
        data, run = block.data[at : at + rows].tobytes(), block.info.run
        post = SamplesPost(
            kind="samples", run=run, start=block.start + at, data=data, acquired=block.clock
        )
        outcome = link.post(post, len(data))
    return outcome


def post_event(link: Link, event: Event, size: int = 0) -> Future[PostOutcome]:
    """Publish an event on a sample of its run. `size` is the bytes of its value, if it is large."""
    post: EventPost = {
        "kind": "event",
        "name": event.name,
        "run": event.info.run,
        "sample": event.sample,
        "value": event.value,
        "acquired": event.clock,
    }
    if event.edge is not None:
        post["edge"] = event.edge
    return link.post(post, size)


def end_stream(link: Link, info: StreamInfo, stop: int | None = None) -> Future[PostOutcome]:
    """End a run of a derived stream. Whatever has not been published before `stop` is a gap."""
    post = EndPost(kind="end", run=info.run)
    if stop is not None:
        post["stop"] = stop
    return link.post(post, 0)


def wait_for_room(link: Link) -> None:
    """Hold back a publisher that is ahead of a live daemon, as it is when a source is unpaced."""
    if link.outbox.is_nearly_full and link.online.is_set():
        link.outbox.wait_until_empty(limits.SILENCE_SECONDS)
