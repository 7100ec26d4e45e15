"""Fetching what a lossless subscriber missed from the daemon's history, a batch at a time."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import Malformed, RigstreamError
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.fields import Fields, typed
from rigstream_protocols.wire.heartbeat import Heartbeat, Position
from rigstream_protocols.wire.requests import HistoryReply

_SMALLEST, _LARGEST = 32 * limits.KIB, 2 * limits.MIB
_RETRY_SECONDS = 0.1
_TOPIC_BYTES = 200


class HistoryBatch(NamedTuple):
    """One reply to `history`."""

    messages: Sequence[tuple[str, bytes, bytes]]
    complete: bool
    checkpoint: Heartbeat


class Repair:
    """One subscriber's requests for `history`, of which one at a time is open."""

    def __init__(self, link: Link, prefixes: tuple[str, ...]) -> None:
        self._link, self._prefixes = link, prefixes
        self._reply: Future[Fields] | None = None
        self._asked = self._not_before = 0.0
        self._size = 8 * _SMALLEST

    @property
    def asking(self) -> bool:
        return self._reply is not None

    @property
    def may_ask(self) -> bool:
        return self._link.online.is_set() and now() >= self._not_before

    def ask(self, positions: Mapping[str, Position]) -> None:
        self._asked = now()
        # Question and answer name every topic, which a small batch would not be worth.
        size = max(self._size, min(_TOPIC_BYTES * len(positions), _LARGEST))
        self._reply = self._link.request(
            "history", prefixes=self._prefixes, after=positions, max_bytes=size
        )

    def cancel(self) -> None:
        """Forget the question, and let a moment pass before the next."""
        if self._reply is not None:
            self._reply.cancel()
        self._reply, self._not_before = None, now() + _RETRY_SECONDS

    def collect(self, timeout: float) -> HistoryBatch | None:
        assert self._reply is not None
        try:
            batch = _parsed(self._reply.result(timeout))
        except TimeoutError:
            # A reply can be dropped while heartbeats go on, if many were queued before it.
            if now() - self._asked < 5 * limits.SILENCE_SECONDS and self._link.online.is_set():
                return None
        except RigstreamError:
            pass
        else:
            # On a slow network a large batch would hold up heartbeats for long enough to look
            # like a cut, so batches grow only while they come quickly.
            quick = now() - self._asked < 0.2
            self._size = min(self._size * 2, _LARGEST) if quick else max(self._size // 2, _SMALLEST)
            self._reply = None
            return batch
        self._size = max(self._size // 4, _SMALLEST)
        self.cancel()
        return None


def _parsed(fields: Fields) -> HistoryBatch:
    reply = typed(fields, HistoryReply)
    for message in reply["messages"]:
        if not isinstance(message, list) or list(map(type, message)) != [str, bytes, bytes]:
            raise Malformed("a message from history is [topic, header, payload]")
    checkpoint = Heartbeat.from_fields(reply["status"])
    return HistoryBatch(reply["messages"], reply["complete"], checkpoint)
