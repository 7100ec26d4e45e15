"""Handing a client's outbox to the daemon, a batch at a time, and knowing whether that works."""

from collections.abc import Callable

from rigstream_protocols.bus.outbox import Outbox
from rigstream_protocols.bus.sockets import now, now_ns
from rigstream_protocols.errors import Malformed, Refused
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.clocks import HostFit
from rigstream_protocols.wire.fields import Fields, maps, typed
from rigstream_protocols.wire.requests import PostReply

CHECK_SECONDS = 0.15  # how often a probing client finds out whether it could post
STEP_SECONDS = 0.05
_RETRY_SECONDS = 0.02


class Poster:
    """Sends an outbox's posts on the link's thread. Any thread may read its public attributes.

    One that `probes`, as a trigger's does, sends an empty batch when it has nothing to post. It
    also keeps posts that its key was not allowed to make, in case the key is restored.
    """

    def __init__(self, outbox: Outbox, probes: bool) -> None:
        self.refusal: str | None = None  # why this client's key may not post
        self.waited = 0.0  # seconds without an answer, leaving out those that we were not running
        self.asked: int | None = None  # our clock when that wait began
        self.is_disconnected = False
        self._outbox, self._probes = outbox, probes
        self._requests: set[int] = set()  # each sending of the batch that is unanswered
        self._size = 0  # the posts in it
        self._singles = 0  # posts to send one by one, to find the one that spoils a batch
        self._not_before = self._check_at = 0.0
        self._looked = now()

    @property
    def idle_seconds(self) -> float:
        """How long the link's thread may sleep before `send_due` is called again."""
        if self._probes and self.asked is not None:
            return min(STEP_SECONDS, max(self._not_before - now(), _RETRY_SECONDS))
        if len(self._outbox):
            return max(self._not_before - now(), _RETRY_SECONDS)
        return max(self._check_at - now(), 0.0) if self._probes else limits.HEARTBEAT_SECONDS

    def send_due(self, fit: HostFit | None, send: Callable[[Fields], int | None]) -> None:
        """Send the next batch, if it is time.

        `fit` is None while the link is offline. `send` gives the request's id, if it left.
        """
        clock = now()
        if self.asked is not None:
            self.waited += min(clock - self._looked, 2 * STEP_SECONDS)
        self._looked = clock
        if self.refusal is None:
            self._outbox.report_losses()
        if not (len(self._outbox) or (self._probes and clock >= self._check_at)):
            return
        self.asked = self.asked or now_ns()
        if fit is None or clock < self._not_before:
            return
        posts, behind = self._outbox.batch(fit, 1 if self._singles else None)
        self._size = len(posts)
        try:
            number = send({"posts": posts, "behind": behind.to_fields()})
        except Malformed as error:
            self._isolate_failure(error)
            return
        self.is_disconnected = number is None
        if number is not None:
            self._requests.add(number)
            self._not_before = clock + limits.SILENCE_SECONDS

    def awaits(self, number: int) -> bool:
        return number in self._requests

    def answered(self, reply: Fields, error: str | None) -> None:
        if reply.get("why") == "rate":
            self.slow_down()
            return
        accepted = None if error is not None else typed(reply, PostReply)
        maps(reply, "outcomes")  # which raises unless each is a map
        self.forget()
        self.waited, self.asked, self._check_at = 0.0, None, now() + CHECK_SECONDS
        if accepted is not None:
            self.refusal = accepted.get("withdrawn")
            self._singles = max(self._singles - 1, 0)
            self._outbox.settle(accepted["outcomes"])
        elif reply.get("why") == "forbidden" or not self._size:
            self.refusal = error
            if self._probes:
                self._not_before = self._check_at
            else:
                self._outbox.fail(Refused(error))
        else:
            self._isolate_failure(Refused(error))

    def slow_down(self) -> None:
        """Try again soon, since the daemon dropped a request, perhaps ours, as one too many."""
        self._not_before = min(self._not_before, now() + _RETRY_SECONDS)

    def may_post_again(self) -> None:
        """Forget a refusal, since a heartbeat has shown that the key is a control key."""
        if not self._probes:  # which finds out for itself
            self.refusal = None

    def forget(self) -> None:
        """Expect no answer to what has been sent."""
        self._requests.clear()
        self._not_before = 0.0

    def _isolate_failure(self, error: Exception) -> None:
        """Resend a failed batch one post at a time, so that only the bad post is lost."""
        if self._size > 1:
            self._singles = self._size
        else:
            self._singles = 0
            self._outbox.finish_oldest(error)
