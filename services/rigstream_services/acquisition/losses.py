"""Saying on the rig what a client may have lost, when the client itself no longer can."""

import contextlib
import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

from rigstream_protocols.bus.server import Route
from rigstream_protocols.bus.sockets import now, now_ns
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.health import is_armed
from rigstream_protocols.wire.values import POSTS_LOST_EVENT, PostCount, silent_event
from rigstream_services.acquisition.posts import PostPublisher, Sender
from rigstream_services.acquisition.roster import Member
from rigstream_services.acquisition.sources.marks import Mark

log = logging.getLogger(__name__)


class _Backlog(NamedTuple):
    """The posts that a client said were waiting behind its last batch."""

    origin: str
    route: Route
    posts: PostCount
    heard: float


class LossReporter:
    """Marks `posts_lost` and `NAME_silent` on behalf of clients that have gone."""

    def __init__(self, posts: PostPublisher, is_connected: Callable[[Route], bool]) -> None:
        self._posts, self._is_connected = posts, is_connected
        self._backlogs: dict[Sender, _Backlog] = {}
        self._services: dict[str, Member] = {}  # by client
        self._looked = self._awake_since = now()

    @property
    def are_posts_arriving(self) -> bool:
        oldest = now() - limits.SILENCE_SECONDS
        return any(backlog.heard > oldest for backlog in self._backlogs.values())

    def expect(self, sender: Sender, origin: str, route: Route, count: PostCount) -> None:
        if count:
            self._backlogs[sender] = _Backlog(origin, route, count, now())
        else:
            self._backlogs.pop(sender, None)

    def left(self, sender: Sender) -> None:
        self._services.pop(sender[1], None)
        self._abandon(sender)

    def give_up(self) -> None:
        """Report all posts that are still waiting as lost, since the rig is ending."""
        for sender in list(self._backlogs):
            self._abandon(sender)

    def check(self, members: Iterable[Member]) -> None:
        """Find clients that died with posts waiting, and triggers that vanished while armed."""
        clock = now()
        if clock - self._looked > limits.SILENCE_SECONDS:  # it is we who were frozen
            self._awake_since = clock
        self._looked, oldest = clock, clock - limits.MEMBER_SILENCE_SECONDS
        for member in members:
            is_live = member.heard > oldest and member.error is None
            if is_live and member.kind == "service":
                self._services[member.client] = member
        if self._awake_since > oldest:
            return
        for sender, backlog in list(self._backlogs.items()):
            if backlog.heard < oldest and not self._is_connected(backlog.route):
                self._abandon(sender)
        for member in [each for each in self._services.values() if each.heard < oldest]:
            del self._services[member.client]
            if is_armed(member.status(clock)):
                name = member.shown_name
                log.warning("'%s' fell silent while armed; its last stimuli may be unlogged", name)
                heard = now_ns() - round((clock - member.heard) * 1e9)
                self._mark(name, Mark(silent_event(name), None, heard))

    def _abandon(self, sender: Sender) -> None:
        if (backlog := self._backlogs.pop(sender, None)) is not None:
            origin, count = backlog.origin, backlog.posts
            log.warning("'%s' did not deliver its last marks or results", origin)
            self._mark(origin, Mark(POSTS_LOST_EVENT, count.to_fields(), now_ns()))

    def _mark(self, origin: str, mark: Mark) -> None:
        with contextlib.suppress(RigstreamError):  # the streams have ended
            self._posts.mark(origin, mark)
