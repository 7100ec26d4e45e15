"""Whether a trigger's decisions are reaching the daemon, and so the recording."""

import logging
from collections import Counter, deque

from rigstream_protocols.bus.link import Link
from rigstream_protocols.names import counted
from rigstream_protocols.wire.limits import MEMBER_SILENCE_SECONDS
from rigstream_protocols.wire.posts import Post

log = logging.getLogger(__name__)

OVERDUE_SECONDS = 0.6  # without an answer; with the wait for the next check, under a second
_ARRIVAL_NS = 100_000_000  # by then a question has reached the daemon, if it ever does
_RETURN_SECONDS = 0.1  # for the answer, which may come later than a heartbeat sent after it
_LISTED = 200


class LogCheck:
    """Watches the delivery of a trigger's decisions to the daemon."""

    def __init__(self, link: Link) -> None:
        self._link, self._poster = link, link.poster
        self._loss: str | None = None  # since the trigger was last armed
        self._awake: tuple[int | None, float] | None = None  # which wait, and how far into it
        self._stimuli: deque[str] = deque(maxlen=_LISTED)
        self._lost: Counter[str] = Counter()
        link.outbox.on_loss = self._on_loss

    @property
    def is_doubtful(self) -> bool:
        """Whether a decision made now might not be recorded. Nothing fires meanwhile."""
        link, poster = self._link, self._poster
        return bool(
            poster.waited > OVERDUE_SECONDS
            or poster.refusal
            or self._loss
            or link.rejection
            or link.outbox.is_nearly_full
            or not link.online.is_set()
        )

    def failure(self, last_beat: int, is_stimulating: bool) -> str | None:
        """Say why the trigger must disarm. `last_beat` is the clock in the latest heartbeat.

        The thread that sends heartbeats also answers, so one that comes in place of an answer shows
        a broken connection. Without it the daemon may only be busy, which is a failure if a
        stimulus is under way, and otherwise once the roster would call us silent.
        """
        link, poster = self._link, self._poster
        if reason := poster.refusal or link.rejection or self._loss:
            return reason
        if link.outbox.is_nearly_full:
            return "too many of them are waiting for the daemon"
        waited, asked = poster.waited, poster.asked
        if asked is None:
            return None
        if self._awake is None or self._awake[0] != asked:
            is_awake = last_beat - link.clock.offset > asked + _ARRIVAL_NS
            self._awake = (asked, waited) if is_awake else None
        is_ignored = self._awake is not None and waited > self._awake[1] + _RETURN_SECONDS
        is_urgent = is_ignored or is_stimulating or poster.is_disconnected
        if waited > (OVERDUE_SECONDS if is_urgent else MEMBER_SILENCE_SECONDS):
            return "the daemon does not acknowledge them"
        return None

    def forget_losses(self) -> None:
        """Stop counting earlier losses against arming."""
        self._loss = None

    def report(self) -> None:
        """Name what never reached the daemon, for the terminal is then its only record."""
        if self._lost:
            names = ", ".join(f"{count} {name}" for name, count in self._lost.items())
            log.error("%s may not be recorded: %s", counted(self._lost.total(), "event"), names)
        if self._stimuli:
            log.error("the last stimuli and shams among them: %s", "; ".join(self._stimuli))

    def _on_loss(self, post: Post, error: Exception) -> None:
        assert post["kind"] == "event"
        name, value = post["name"], post.get("value")
        self._loss = f"'{name}' was not logged ({error})"
        self._lost[name] += 1
        if isinstance(value, dict) and "cause" in value and "why" not in value:
            self._stimuli.append(f"{name} at sample {post['sample']}")
