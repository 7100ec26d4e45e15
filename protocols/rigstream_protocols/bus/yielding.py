"""Letting a message leave before its sender goes on.

ZeroMQ's own thread writes to the socket. The system often wakes it on the sender's core, where it
would wait until the sender sleeps, which makes a hop a third longer.
"""

import os
from collections.abc import Callable

from rigstream_protocols.bus.sockets import now_ns

BURST_NS = 300_000  # messages this close together leave together
LONG_NS = 1_000_000  # it takes this long only if other programs want the core
REST_FACTOR = 100  # so that a busy machine costs a source 1% of its time at most
_YIELD = getattr(os, "sched_yield", None)  # Windows has none


class YieldAfterSend:
    """Offers the core to other threads after a send, and less often on a busy machine."""

    def __init__(
        self,
        yield_core: Callable[[], object] | None = _YIELD,
        clock: Callable[[], int] = now_ns,
    ) -> None:
        self._yield_core, self._clock = yield_core, clock
        self._not_before = 0

    def after_send(self, began: int) -> None:
        if began >= self._not_before and self._yield_core is not None:
            self._yield_core()
            ended = self._clock()
            took = ended - began
            self._not_before = ended + (took * REST_FACTOR if took > LONG_NS else BURST_NS)
