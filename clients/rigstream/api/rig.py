"""A connection to a running rig."""

import logging
import math
import operator
import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Self
from weakref import WeakSet, finalize

from rigstream.api import links
from rigstream.api.inbox import Inbox
from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.publishing import post_result
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.devices.board import pulse_outputs
from rigstream_protocols.errors import Malformed, RigstreamError, Unreachable
from rigstream_protocols.wire import codec, topics
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import (
    Fields,
    is_too_deep,
    label,
    maps,
    plain_value,
    required,
    too_deep,
    typed,
)
from rigstream_protocols.wire.health import Role, is_armed, role_of
from rigstream_protocols.wire.posts import EventPost, MarkPlace, PostOutcome
from rigstream_protocols.wire.requests import LatestReply
from rigstream_protocols.wire.status import AddressedStatus
from rigstream_protocols.wire.values import DISARM_EVENT, Event, Gap, Item, Result


class Subscription:
    """Iterate over it, or poll it with `get`. It belongs to one thread, but any may close it."""

    def __init__(self, inner: Subscriber, rig: object) -> None:
        self._inner = inner
        self._rig = rig  # which leaves once nothing refers to it

    @property
    def streams(self) -> dict[str, StreamInfo]:
        """The latest run of each of the rig's streams."""
        return self._inner.streams

    @property
    def refused(self) -> int:
        """How many messages were malformed."""
        return self._inner.refused

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Item]:
        """Every item, the rig's End being the last."""
        yield from self._inner

    def get(self, timeout: float | None = None) -> Item | None:
        """The next item, or None if `timeout` seconds pass without one."""
        return self._inner.get(timeout)

    def close(self) -> None:
        self._inner.close()


log = logging.getLogger("rigstream")


def connect(
    address: str | None = None,
    *,
    name: str = "client",
    key: str | Path | None = None,
    timeout: float = 10.0,
) -> "Rig":
    """Join the rig at HOST[:PORT]. Returns at once; the daemon need not be running yet.

    `address` and `key` default to RIGSTREAM_RIG and RIGSTREAM_KEY. `name` is how this program
    appears on the roster and in its marks. `timeout` bounds each wait for an answer, in seconds.
    """
    return Rig(Link(Address.parse(address), name, Key.find(key), role=Role.SCRIPT), timeout)


class Rig:
    """Made by `connect`. Any thread may call its methods.

    Once nothing refers to it or to its subscriptions, it delivers its last marks and leaves.
    """

    def __init__(self, link: Link, timeout: float) -> None:
        self._link, self._timeout = link, timeout
        self._subscriptions: WeakSet[Subscriber] = WeakSet()
        self._inbox: Inbox | None = None
        self._lock = threading.RLock()
        self._warnings = links.LossWarnings()
        self._patience = min(timeout, 3.0)
        links.keep(link, self._patience)
        finalize(self, links.release, link).atexit = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Deliver what is still on its way, and leave the rig."""
        with self._lock:
            subscriptions = list(self._subscriptions)
        for subscription in subscriptions:
            subscription.close()
        if self._inbox is not None:
            self._inbox.close()
        self._link.close(self._patience)

    def subscribe(
        self,
        streams: str | Iterable[str] | None = None,
        *,
        kinds: str | Iterable[str] = topics.KINDS,
        lossless: bool = True,
        past: float = 0.0,
        max_age: float = 0.5,
        timeout: float | None = None,
    ) -> Subscription:
        """Follow the rig. Returns once the subscription is live, waiting for the daemon if need be.

        `kinds` picks among "samples", "events" and "results". A lossless subscription repairs
        holes from the daemon's history, and may begin `past` seconds ago. Otherwise blocks
        older than `max_age` seconds are skipped, and reported as a Gap.
        """
        if not past >= 0 or (past and not lossless):
            raise Malformed("`past` is a positive number of seconds, for lossless subscriptions")
        names = [streams] if isinstance(streams, str) else streams and list(streams)
        kinds = [kinds] if isinstance(kinds, str) else kinds
        subscription = Subscriber(self._link, names, kinds, lossless, past, max_age)
        try:
            patience = math.inf if timeout is None else timeout
            if not subscription.go_live(min(patience, 3.0)):
                if patience > 3.0:
                    log.warning("waiting for a rig at %s", self._link.address)
                if not subscription.go_live(patience - 3.0):
                    raise self._link.connection_error()
        except BaseException:
            subscription.close()
            raise
        for missing in set(names or ()) - set(subscription.streams):
            log.warning(
                "the rig has no stream '%s', only %s", missing, ", ".join(subscription.streams)
            )
        with self._lock:
            self._subscriptions.add(subscription)
        return Subscription(subscription, self)

    def poll(self, *names: str, max_age: float = math.inf) -> list[Event]:
        """The events since the last call: those with these names, or all. It never waits.

        The first call begins to listen. While the rig is down the list is simply empty. Events
        older than `max_age` seconds are left out; that, and any loss, is logged as a warning.
        """
        with self._lock:
            if (inbox := self._inbox) is None:
                inbox = self._inbox = Inbox(self._link)
                finalize(self, inbox.close)
        events = []
        for item in inbox.take():
            if isinstance(item, Gap):
                log.warning("gap in %s", item)
            elif not names or item.name in names:
                events.append(item)
        fresh = [event for event in events if event.age <= max_age]
        if len(fresh) < len(events):
            log.warning("%d events were older than %g s", len(events) - len(fresh), max_age)
        return fresh

    def mark(
        self,
        name: str,
        value: object = None,
        *,
        stream: str | None = None,
        sample: int | None = None,
        wait: bool = False,
    ) -> list[MarkPlace] | None:
        """Put a named event on the sample being taken now, in every stream or in one.

        Returns at once, and the mark is delivered even if the network is cut meanwhile; if it
        cannot be, a warning is logged. With `wait`, returns where it landed, or raises.
        """
        post: EventPost = {
            "kind": "event",
            "name": label(name, "an event's name"),
            "value": plain_value(value),
        }
        if stream is not None:
            post["stream"] = label(stream, "a stream's name")
        if sample is not None:
            post["sample"] = required({"sample": operator.index(sample)}, "sample", int)
        size = 0 if value is None else len(codec.pack(post))
        outcome = self._settle(name, self._link.post(post, size), wait)
        return None if outcome is None else outcome.get("events", [])

    def publish(self, name: str, data: Mapping[str, Any], *, wait: bool = False) -> None:
        """Publish a result of your own analysis, to be recorded. `data` may hold NumPy arrays."""
        if is_too_deep(data := dict(data)):
            raise too_deep("a result")
        self._settle(name, post_result(self._link, label(name, "a result's name"), data), wait)

    def command(self, service: str, command: str, /, **arguments: object) -> Fields:
        """Have a service do something, as in `command("record", "start")`. Returns its answer."""
        if command in ("stop", "quit"):  # or it could overtake marks that belong in the recording
            self._link.outbox.wait_until_empty(self._patience)
        return self._link.command(service, command, arguments, self._timeout)

    def disarm(self) -> list[str]:
        """Disarm every trigger, and end all pulses. Returns their names once each has confirmed."""
        members, problems = self.status()["members"], []
        # One that is frozen or cut off finds this event as soon as it is back.
        self.mark(DISARM_EVENT)
        # A trigger whose key now only views has disarmed itself, and is no longer a service.
        triggers = list(
            dict.fromkeys(
                m["name"]
                for m in members
                if role_of(m) == Role.TRIGGER and m["state"] != "failed"
                if m["kind"] == "service" or is_armed(m)
            )
        )
        boards = [name for name, info in self.describe().items() if pulse_outputs(info)]
        asked = [(name, "disarm") for name in triggers] + [("acquire", "abort")] * bool(boards)
        with ThreadPoolExecutor(max(len(asked), 1)) as pool:  # so that none waits for another
            answers = [pool.submit(self.command, *each) for each in asked]
        for (name, _), answer in zip(asked, answers, strict=True):
            if (error := answer.exception()) is not None:
                problems.append(f"'{name}' has not confirmed ({error})")
        if problems:
            raise Unreachable(f"{'; '.join(problems)}; check that its output is off")
        return triggers

    def status(self) -> AddressedStatus:
        """Streams, members and their health, and the history's depth: `rigstream status --json`."""
        return {"address": str(self._link.address), **self._link.status(self._timeout)}

    def describe(self) -> dict[str, StreamInfo]:
        """The present run of each stream."""
        reply = self._link.call("describe", self._timeout, latest=True)
        return {info.name: info for info in map(StreamInfo.from_fields, maps(reply, "streams"))}

    def results(self) -> list[Result]:
        """The latest result of each service and name."""
        results = []
        for service, name in typed(self._link.call("latest", self._timeout), LatestReply)["held"]:
            reply = self._link.call("latest", self._timeout, service=service, name=name)
            frames = typed(reply, LatestReply)["message"]
            if frames is not None and isinstance(
                found := codec.decode(frames[1], frames[2], {})[2], Result
            ):
                results.append(found)
        return results

    def _settle(self, name: str, outcome: Future[PostOutcome], wait: bool) -> PostOutcome | None:
        """Wait for a post's outcome, or else see to it that a failure is logged."""
        warn = partial(self._warnings.if_failed, name)
        if not wait:
            outcome.add_done_callback(warn)
            return None
        try:
            return self._link.wait(outcome, self._timeout)
        except RigstreamError:
            if not outcome.done():  # it stays queued, and may yet fail
                outcome.add_done_callback(warn)
            raise
