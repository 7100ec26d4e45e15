"""Events collected on a thread, for a program that can only look now and then."""

import logging
import threading
from collections import deque

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.marks import MarkCopies
from rigstream_protocols.wire.values import Event, Gap

log = logging.getLogger("rigstream")

CAPACITY = 50_000
OVERFLOWED = "not polled in time"


class Inbox:
    """The events that wait for `Rig.poll`. When it is full, the oldest become a Gap."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._items: deque[Event | Gap] = deque()
        self._dropped: dict[str, Gap] = {}  # by run
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._collect, name="rigstream poll", daemon=True)
        self._thread.start()

    def take(self) -> list[Event | Gap]:
        with self._lock:
            items = [*self._dropped.values(), *self._items]
            self._dropped.clear()
            self._items.clear()
        for item in items:
            if isinstance(item, Event):
                item.age = self._link.age(item.clock)
        return items

    def close(self) -> None:
        """Stop collecting, without waiting for the thread, which a silent rig may be holding up."""
        self._closing.set()

    def _collect(self) -> None:
        said = None
        with Subscriber(self._link, kinds=["events"]) as subscription:
            copies, is_live = MarkCopies(), False
            while not self._closing.is_set():
                try:
                    if not (is_live := is_live or subscription.go_live(0.1)):
                        continue
                    item = subscription.get(0.1)
                except RigstreamError as error:
                    if str(error) != said and not self._closing.is_set():
                        log.warning("no events can be polled: %s", said := str(error))
                    self._closing.wait(1.0)
                    continue
                if isinstance(item, Gap) or (isinstance(item, Event) and not copies.is_copy(item)):
                    self._add(item)

    def _add(self, item: Event | Gap) -> None:
        with self._lock:
            self._items.append(item)
            if len(self._items) > CAPACITY:
                self._drop(self._items.popleft())

    def _drop(self, item: Event | Gap) -> None:
        if isinstance(item, Event):
            run, start, stop, count = item.info.run, item.sample, item.sample + 1, 1
        else:
            run, start, stop, count = item.run, item.start, item.stop, item.count
        if (so_far := self._dropped.get(run)) is not None:
            start, stop = min(start, so_far.start), max(stop, so_far.stop)
            count += so_far.count
        self._dropped[run] = Gap(item.stream, start, stop, count, "events", OVERFLOWED, run)
