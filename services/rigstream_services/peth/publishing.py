"""Handing the streams and results of an analysis to the daemon, which publishes them."""

import logging
from collections.abc import Mapping
from concurrent.futures import Future
from functools import partial

from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import codec, limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block, Event, Result

log = logging.getLogger(__name__)


class Publisher:
    """What cannot be delivered becomes a gap in a derived stream or in the spikes' spans."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._problems: dict[str, str] = {}
        self._run = self._daemon = ""

    def begin(self, run: str, daemon: str) -> None:
        """Results are of this run from now on, and no other daemon will publish them."""
        self._run, self._daemon = run, daemon

    @property
    def problem(self) -> str | None:
        return next(iter(self._problems.copy().values()), None)

    def open(self, info: StreamInfo) -> None:
        post = {"kind": "stream", "info": info.to_fields()}
        self._watch(info.name, self._link.post(post, limits.VALUE_BYTES))

    def __call__(self, item: Block | Event | Result) -> None:
        if isinstance(item, Result):
            self._wait_for_room()
            self.result(item.name, item.data)
            return
        link, post = self._link, {"run": item.info.run, "acquired": item.clock}
        if isinstance(item, Event):
            event = {"kind": "event", "name": item.name, "sample": item.sample, "value": item.value}
            link.post(post | event, 0)
            return
        self._wait_for_room()
        rows = max(1, limits.BLOCK_BYTES // item.info.row_bytes)
        for at in range(0, len(item.data), rows):
            data = item.data[at : at + rows].tobytes()
            link.post(post | {"kind": "samples", "start": item.start + at, "data": data}, len(data))

    def result(
        self, name: str, fields: Mapping[str, object], interim: bool = False
    ) -> Future[Fields]:
        data = codec.pack(fields)
        if len(data) > limits.RESULT_BYTES:
            posted = Future[Fields]()
            posted.set_exception(Malformed("it is too large; shorten --window or widen --bin"))
        else:
            post = {"kind": "result", "name": name, "data": data, "interim": interim}
            posted = self._link.post(post | {"run": self._run}, len(data))
        self._watch(name, posted)
        return posted

    def end(self, info: StreamInfo) -> None:
        self._link.post({"kind": "end", "run": info.run}, 0)

    def _watch(self, name: str, posted: Future[Fields]) -> None:
        posted.add_done_callback(partial(self._check, name, self._daemon))

    def _check(self, name: str, daemon: str, done: Future[Fields]) -> None:
        if (error := done.exception()) is None:
            self._problems.pop(name, None)
        elif name not in self._problems and daemon == self._link.daemon:
            self._problems[name] = f"'{name}' is not published: {error}"
            log.warning("%s", self._problems[name])

    def _wait_for_room(self) -> None:
        if self._link.outbox.is_nearly_full and self._link.online.is_set():  # behind, or unpaced
            self._link.outbox.wait_until_empty(limits.SILENCE_SECONDS)
