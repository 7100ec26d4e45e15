"""Marks and results on their way to the daemon: in order, once each, through any cut."""

import itertools
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.errors import Refused, Unreachable
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.clocks import HostFit
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.posts import EventPost, Post, PostOutcome
from rigstream_protocols.wire.values import DISARM_EVENT, POSTS_LOST_EVENT, PostCount

CAPACITY_BYTES = 32 * limits.MIB
MARK_CAPACITY_BYTES = 128 * limits.MIB  # 25,000 marks with the largest values
BATCH_BYTES = 256 * limits.KIB
POST_OVERHEAD = 1024  # a Future is not small


@dataclass
class _QueuedPost:
    fields: Post
    size: int
    made: int  # our clock
    outcome: Future[PostOutcome] = field(default_factory=Future)
    number: int = 0

    @property
    def count(self) -> PostCount:
        """What it adds to a loss. Lost samples show as a gap, and an interim result is replaced."""
        post = self.fields
        is_kept_result = post["kind"] == "result" and not post.get("interim")
        return PostCount(int(post["kind"] == "event"), int(is_kept_result))


class Outbox:
    """A client's queue of posts. Any thread may `add` and wait; the rest is for the link's.

    A post is sent again until the daemon has answered for it. Those that are dropped or refused are
    counted, and the count is itself posted as the event `posts_lost`.
    """

    def __init__(self) -> None:
        self.lost = PostCount()  # over its whole life
        self.on_loss: Callable[[Post, Exception], None] | None = None
        self._posts: deque[_QueuedPost] = deque()
        self._bytes = self._numbered = self._finished = 0
        self._waiting = self._unreported = self._reporting = PostCount()
        self._report: _QueuedPost | None = None  # the `posts_lost` that is on its way
        self._closed: Exception | None = None
        self._lock = threading.Condition()

    def __len__(self) -> int:
        return len(self._posts)

    @property
    def is_nearly_full(self) -> bool:
        return self._bytes > CAPACITY_BYTES // 2

    def add(self, fields: Post, size: int, made: int) -> Future[PostOutcome]:
        post, is_mark = _QueuedPost(fields, size + POST_OVERHEAD, made), fields["kind"] == "event"
        capacity = MARK_CAPACITY_BYTES if is_mark else CAPACITY_BYTES
        with self._lock:
            fits = self._bytes + post.size <= capacity or fields.get("name") == DISARM_EVENT
            if fits and self._closed is None:
                self._append(post)
                return post.outcome
        self._lose(post, self._closed or Unreachable("too much is already waiting for the rig"))
        return post.outcome

    def batch(self, fit: HostFit, most: int | None = None) -> tuple[list[Fields], PostCount]:
        """The oldest posts, stamped with the daemon's clock, and how many wait behind them."""
        taken: list[_QueuedPost] = []
        size = 0
        with self._lock:
            behind = self._waiting
            for post in itertools.islice(self._posts, most):
                size += post.size
                if taken and size > BATCH_BYTES:
                    break
                taken.append(post)
        batch = []
        for post in taken:
            if post is self._report:  # or a daemon that has started since would refuse it
                post.made = now_ns()
            timing = {
                "local": post.made,
                "exchange": list(fit.anchor),
                "uncertainty": fit.uncertainty(post.made),
            }
            stamp = {"number": post.number, "clock": fit.remote(post.made), "timing": timing}
            batch.append({**post.fields, **stamp})
            behind -= post.count
        return batch, behind

    def settle(self, outcomes: list[PostOutcome]) -> None:
        """Take the daemon's answer for a batch."""
        for outcome in outcomes:
            if self._posts and self._posts[0].number == outcome.get("number"):
                error = outcome.get("error")
                self.finish_oldest(outcome if error is None else Refused(error))

    def finish_oldest(self, outcome: PostOutcome | Exception, may_report: bool = True) -> None:
        post = self._posts[0]
        if post is self._report:
            self._report = None
        elif isinstance(outcome, Exception):
            self._lose(post, outcome)
        else:
            post.outcome.set_result(outcome)
        with self._lock:
            self._posts.popleft()
            self._bytes -= post.size
            self._waiting -= post.count
            self._finished += 1
            if may_report and not self._posts:  # before anyone can find it empty
                self.report_losses()
            self._lock.notify_all()

    def fail(self, error: Exception) -> None:
        """Give up all that waits. The rig is told at the next `report_losses`."""
        with self._lock:
            if self._report is not None:
                self._unreported += self._reporting
        while self._posts:
            self.finish_oldest(error, may_report=False)

    def close(self, error: Exception) -> None:
        """Give up all that waits, and whatever is added later."""
        with self._lock:
            self._closed = Unreachable("this connection to the rig has been closed")
        self.fail(error)

    def report_losses(self) -> None:
        """Queue a `posts_lost` for the losses that the rig has not been told of."""
        with self._lock:
            if self._unreported and self._report is None:
                self._reporting, self._unreported = self._unreported, PostCount()
                value = self._reporting.to_fields()
                fields = EventPost(kind="event", name=POSTS_LOST_EVENT, value=value)
                self._report = _QueuedPost(fields, POST_OVERHEAD, now_ns())
                self._append(self._report)

    def wait_until_empty(self, timeout: float) -> None:
        """Wait until it is empty, or until the daemon has taken nothing for `timeout` seconds."""
        with self._lock:
            # With two reports of losses. Another thread's posts must not keep us here for ever.
            last = self._numbered + 2
            while self._posts:
                finished = self._finished
                self._lock.wait(timeout)
                if finished == self._finished or finished > last:
                    return

    def _append(self, post: _QueuedPost) -> None:
        self._numbered += 1
        post.number = self._numbered
        self._bytes += post.size
        self._waiting += post.count
        self._posts.append(post)

    def _lose(self, post: _QueuedPost, error: Exception) -> None:
        with self._lock:
            self.lost += post.count
            self._unreported += post.count
        if self.on_loss is not None:
            self.on_loss(post.fields, error)
        post.outcome.set_exception(error)
