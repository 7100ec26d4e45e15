"""Streams that a service works out from a source's, such as dF/F, and hands in to be published."""

import re
from typing import TypeAlias

import numpy as np

from rigstream_protocols.bus.hub import Hub, Outlet
from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.errors import Malformed, Refused
from rigstream_protocols.wire import codec, limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import plain_value
from rigstream_protocols.wire.posts import EndPost, SamplesPost, StreamPost

Sender: TypeAlias = tuple[bytes, str]  # a public key and a client's id

DESCRIPTION_BYTES = 64 * limits.KIB


class DerivedStreams:
    """The present run of each derived stream, which only the client that opened it may add to."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._latest: dict[str, tuple[Sender, Outlet]] = {}  # by name
        self._parents: dict[str, Outlet] = {}  # by the derived stream's name

    def open(self, sender: Sender, post: StreamPost) -> None:
        description = post["info"]
        if len(codec.pack(description)) > DESCRIPTION_BYTES:
            raise Malformed(f"a derived stream's description may take {DESCRIPTION_BYTES} bytes")
        metadata = plain_value(description.get("metadata"), "a derived stream's metadata")
        info = StreamInfo.from_fields(description | {"metadata": metadata})
        runs = {outlet.info.run: outlet for outlet in self._hub.outlets}
        if not re.fullmatch(r"[0-9a-f]{12}", info.run) or info.run in runs:
            raise Malformed("a derived stream's 'run' is 12 new hexadecimal digits")
        if info.parent not in runs or runs[info.parent].info.parent:
            raise Refused("a derived stream's 'parent' is a run of one of this daemon's sources")
        if len(runs) >= limits.LISTED_RUNS:
            raise Refused(f"the daemon still holds {len(runs)} runs; wait for its history to turn")
        if info.name not in self._latest:
            if info.name in self._hub.latest():
                raise Refused(f"a source's stream is already called '{info.name}'")
            if len(self._latest) >= limits.DERIVED_STREAMS:
                raise Refused(f"{limits.DERIVED_STREAMS} streams have been derived already")
        parent = self._parents[info.name] = runs[info.parent]
        self._latest[info.name] = sender, self._hub.open(info, parent.speed, info.run)

    def samples(self, sender: Sender, post: SamplesPost) -> None:
        outlet, payload = self._outlet(sender, post["run"]), post["data"]
        info = outlet.info
        if outlet.ended:
            raise Refused(f"'{info.name}' has ended, or the whole rig has")
        if len(payload) % info.row_bytes:
            raise Malformed(f"{len(payload)} bytes are not whole samples of '{info.name}'")
        data = np.frombuffer(payload, info.sample_type).reshape(-1, len(info.channels))
        last = post["start"] + len(data) - 1
        acquired = post.get("acquired") or _clock_at(self._parents[info.name], last / info.rate)
        outlet.samples(post["start"], data, min(max(acquired, 0), now_ns()))

    def end(self, sender: Sender, post: EndPost) -> None:
        self._outlet(sender, post["run"]).end(post.get("stop"))

    def end_all_of(self, sender: Sender) -> None:
        for owner, outlet in self._latest.values():
            if owner == sender:
                outlet.end()

    def _outlet(self, sender: Sender, run: str) -> Outlet:
        for owner, outlet in self._latest.values():
            if (owner, outlet.info.run) == (sender, run):
                return outlet
        raise Refused("that is not the present run of a stream that you opened")


def _clock_at(source: Outlet, seconds: float) -> int:
    """When a source took its sample at `seconds`, or 0 if its samples follow no clock."""
    if source.clock is None or not (latest := list(source.clock.pairs)[-1:]):
        return 0
    ((sample, clock),) = latest
    return clock + round((seconds * source.info.rate - sample) * source.clock.period)
