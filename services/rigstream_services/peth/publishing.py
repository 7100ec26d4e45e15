"""Handing the streams and results of an analysis to the daemon, which publishes them."""

import logging
from collections.abc import Mapping
from concurrent.futures import Future
from functools import partial

from rigstream_protocols.bus import publishing
from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.posts import PostOutcome
from rigstream_protocols.wire.values import Block, Event, Result

log = logging.getLogger(__name__)


class Publisher:
    """Posts an analysis's output. What cannot be delivered becomes a gap."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._problems: dict[str, str] = {}
        self._run = self._daemon = ""

    def begin(self, run: str, daemon: str) -> None:
        """Tie the results from now on to this run, so that no other daemon publishes them."""
        self._run, self._daemon = run, daemon

    @property
    def problem(self) -> str | None:
        return next(iter(self._problems.copy().values()), None)

    def open(self, info: StreamInfo) -> None:
        self._watch(info.name, publishing.open_stream(self._link, info))

    def __call__(self, item: Block | Event | Result) -> None:
        if isinstance(item, Result):
            publishing.wait_for_room(self._link)
            self.result(item.name, item.data)
        elif isinstance(item, Event):
            publishing.post_event(self._link, item)
        else:
            publishing.post_block(self._link, item)

    def result(
        self, name: str, fields: Mapping[str, object], interim: bool = False
    ) -> Future[PostOutcome]:
        try:
            posted = publishing.post_result(self._link, name, fields, interim, self._run)
        except publishing.ResultTooLarge:
            posted = Future()
            posted.set_exception(Malformed("it is too large; shorten --window or widen --bin"))
        self._watch(name, posted)
        return posted

    def end(self, info: StreamInfo) -> None:
        publishing.end_stream(self._link, info)

    def _watch(self, name: str, posted: Future[PostOutcome]) -> None:
        posted.add_done_callback(partial(self._check, name, self._daemon))

    def _check(self, name: str, daemon: str, done: Future[PostOutcome]) -> None:
        if (error := done.exception()) is None:
            self._problems.pop(name, None)
        elif name not in self._problems and daemon == self._link.daemon:
            self._problems[name] = f"'{name}' is not published: {error}"
            log.warning("%s", self._problems[name])
