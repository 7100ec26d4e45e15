"""A program's links to rigs, kept until their last marks are out, however the program ends."""

import atexit
import logging
import os
import sys
import threading
from concurrent.futures import Future
from functools import cache

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.wire.posts import PostOutcome

log = logging.getLogger("rigstream")

MOST_LEAVING = 16  # each has a thread and sockets, so a loop must not make them faster than they go
WARNINGS_A_SECOND = 10

_links: dict[Link, float] = {}  # each with how long it may wait for a rig that takes nothing
_leaving: list[Link] = []


def keep(link: Link, timeout: float) -> None:
    """Hold on to a link, so that it is closed at the program's end, within `timeout` seconds."""
    for each in list(_links):
        if each.has_left:
            _links.pop(each, None)
    _leaving[:] = leaving = [each for each in _leaving if not each.has_left]
    if len(leaving) > MOST_LEAVING and leaving[0].online.is_set():
        leaving[0].join(0.5)
    _flush_when_worker_ends(os.getpid())
    _links[link] = timeout


def release(link: Link) -> None:
    """Let the link of a dropped `Rig` deliver its posts and leave, without waiting for it."""
    _leaving.append(link)
    link.release()


@cache
def _flush_when_worker_ends(pid: int) -> None:
    # A forked child of multiprocessing ends without running atexit.
    util = sys.modules.get("multiprocessing.util")
    if util is not None and sys.modules["multiprocessing"].parent_process() is not None:
        util.Finalize(None, _flush_all, exitpriority=0)


def _flush_all() -> None:
    began = now()
    for link, timeout in list(_links.items()):
        link.outbox.wait_until_empty(_time_left(link, timeout, began))


def _time_left(link: Link, timeout: float, began: float) -> float:
    # Links whose rig is gone share one wait.
    return timeout if link.online.is_set() else max(began + timeout - now(), 0)


def _close_all() -> None:
    """Close every link. Subscriptions stay as they are, since threads may be reading them."""
    began = now()
    for link, timeout in list(_links.items()):
        link.close(_time_left(link, timeout, began))


class LossWarnings:
    """Tells the program of each mark or result that failed, without flooding its log."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._since, self._count = 0.0, 0

    def if_failed(self, name: str, done: Future[PostOutcome]) -> None:
        if (error := done.exception()) is None:
            return
        with self._lock:
            if now() > self._since + 1:
                self._since, self._count = now(), 0
            self._count = count = self._count + 1
        if count < WARNINGS_A_SECOND:
            log.warning("'%s' was not published: %s", name, error)
        elif count == WARNINGS_A_SECOND:
            log.warning("'%s' and more were not published: %s", name, error)


atexit.register(_close_all)
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_links.clear)  # their threads stay with the parent
