"""Marks and results on their way to the daemon: in order, once each, through any cut."""

import threading
from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass, field

from rigstream_protocols.errors import Refused, Unreachable
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.clocks import HostFit
from rigstream_protocols.wire.fields import Fields

CAPACITY_BYTES = 32 * limits.MIB
BATCH_BYTES = 256 * limits.KIB
POST_OVERHEAD = 1024  # a Future is not small


@dataclass
class _Post:
    fields: Fields
    size: int
    made: int  # our clock
    outcome: Future[Fields] = field(default_factory=Future)


class Outbox:
    """Any thread may `add`. A post is sent again until the daemon has answered for it."""

    def __init__(self) -> None:
        self._posts: deque[_Post] = deque()
        self._bytes = self._numbered = 0
        self._lock = threading.Condition()

    def __len__(self) -> int:
        return len(self._posts)

    @property
    def is_nearly_full(self) -> bool:
        return self._bytes > CAPACITY_BYTES // 2

    def add(self, fields: Fields, size: int, made: int) -> Future[Fields]:
        post = _Post(fields, size + POST_OVERHEAD, made)
        with self._lock:
            if self._bytes + post.size > CAPACITY_BYTES:
                post.outcome.set_exception(Unreachable("too much is already waiting for the rig"))
                return post.outcome
            self._numbered += 1
            fields["number"] = self._numbered
            self._bytes += post.size
            self._posts.append(post)
        return post.outcome

    def batch(self, fit: HostFit) -> list[Fields]:
        """The oldest posts, stamped with the daemon's clock at the time each was made."""
        batch: list[Fields] = []
        size = 0
        with self._lock:
            for post in self._posts:
                size += post.size
                if batch and size > BATCH_BYTES:
                    break
                timing = {
                    "local": post.made,
                    "exchange": list(fit.anchor),
                    "uncertainty": fit.uncertainty(post.made),
                }
                batch.append(post.fields | {"clock": fit.remote(post.made), "timing": timing})
        return batch

    def settle(self, outcomes: list[Fields]) -> None:
        for outcome in outcomes:
            if self._posts and self._posts[0].fields["number"] == outcome.get("number"):
                self._finish_oldest(Refused(outcome["error"]) if "error" in outcome else outcome)

    def fail(self, error: Exception) -> None:
        while self._posts:
            self._finish_oldest(error)

    def _finish_oldest(self, outcome: Fields | Exception) -> None:
        post = self._posts[0]
        if isinstance(outcome, Exception):
            post.outcome.set_exception(outcome)
        else:
            post.outcome.set_result(outcome)
        with self._lock:
            self._posts.popleft()
            self._bytes -= post.size
            self._lock.notify_all()

    def wait_until_empty(self, timeout: float) -> None:
        with self._lock:
            self._lock.wait_for(lambda: not self._posts, timeout)
