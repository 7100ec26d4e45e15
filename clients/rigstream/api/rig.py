"""A connection to a running rig."""

import logging
import math
import operator
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, Self
from weakref import WeakSet, finalize

from rigstream.api import links
from rigstream.api.derived import DerivedStream, derived_info
from rigstream.api.inbox import Inbox
from rigstream.api.subscription import Subscription
from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.publishing import post_result
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.devices.board import pulse_outputs
from rigstream_protocols.errors import Malformed, Refused, RigstreamError, Unreachable
from rigstream_protocols.names import choices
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
from rigstream_protocols.wire.heartbeat import Stage
from rigstream_protocols.wire.posts import EventPost, MarkPlace, PostOutcome
from rigstream_protocols.wire.requests import LatestReply
from rigstream_protocols.wire.status import AddressedStatus
from rigstream_protocols.wire.values import DISARM_EVENT, Event, Gap, Result

log = logging.getLogger("rigstream")

CLOSE_SECONDS = 3.0  # for which a rig that takes nothing is waited for, at most


def connect(
    address: str | None = None,
    *,
    name: str = "client",
    key: str | Path | None = None,
    timeout: float = 10.0,
) -> "Rig":
    """Join a rig. This returns at once, so the daemon need not be running yet.

    Parameters
    ----------
    address : str, optional
        The daemon's HOST[:PORT]. By default RIGSTREAM_RIG, or else this machine.
    name : str
        How this program appears in the status, and as the origin of its marks.
    key : str or Path, optional
        The key file for a rig that needs one. By default RIGSTREAM_KEY.
    timeout : float
        The seconds to wait for each answer.

    Returns
    -------
    Rig
    """
    return Rig(Link(Address.parse(address), name, Key.find(key), role=Role.SCRIPT), timeout)


class Rig:
    """A connection to a running rig, which `connect` makes. Any thread may call its methods.

    Once nothing refers to it or to its subscriptions, it delivers its last marks and leaves.
    A method that waits for the daemon raises `Unreachable` if there is no answer in time.
    """

    def __init__(self, link: Link, timeout: float) -> None:
        self._link, self._timeout = link, timeout
        self._subscriptions: WeakSet[Subscriber] = WeakSet()
        self._derived: dict[str, DerivedStream] = {}  # those that are open, by name
        self._inbox: Inbox | None = None
        self._lock, self._deriving = threading.RLock(), threading.RLock()
        self._warnings = links.LossWarnings()
        self._close_seconds = min(timeout, CLOSE_SECONDS)
        links.keep(link, self._close_seconds)
        finalize(self, links.release, link).atexit = False

    def __repr__(self) -> str:
        link = self._link
        state = "closed" if link.has_left else "online" if link.online.is_set() else "waiting"
        return f"<Rig at {link.address}, {state}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Rig cannot be pickled; call rigstream.connect in the other process")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Deliver what is still on its way, and leave the rig."""
        with self._lock:
            subscriptions, streams = list(self._subscriptions), list(self._derived.values())
        for stream in streams:
            try:
                stream.close()
            except RigstreamError as error:
                log.warning("%s", error)
        for subscription in subscriptions:
            subscription.close()
        if self._inbox is not None:
            self._inbox.close()
        self._link.close(self._close_seconds)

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
        """Follow the rig. This returns once nothing that is published can be missed in silence.

        Parameters
        ----------
        streams : str or iterable of str, optional
            The streams to follow. By default all.
        kinds : str or iterable of str
            Any of "samples", "events" and "results". By default all three.
        lossless : bool
            Whether to repair holes from the daemon's history.
        past : float
            Begin this many seconds ago, as far as the history goes. Only if `lossless`.
        max_age : float
            Unless `lossless`, blocks older than this many seconds are skipped, as a `Gap`.
        timeout : float, optional
            The seconds to wait for the daemon. By default it waits for ever.

        Returns
        -------
        Subscription
        """
        if not past >= 0 or (past and not lossless):
            raise Malformed("`past` is a positive number of seconds, for lossless subscriptions")
        names = [streams] if isinstance(streams, str) else streams and list(streams)
        kinds = [kinds] if isinstance(kinds, str) else kinds
        subscription = Subscriber(self._link, names, kinds, lossless, past, max_age)
        try:
            limit = math.inf if timeout is None else timeout
            if not subscription.go_live(min(limit, 3.0)):
                if limit > 3.0:
                    log.warning("waiting for a rig at %s", self._link.address)
                if not subscription.go_live(limit - 3.0):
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
        """Take the events that have come since the last call. This never waits.

        The first call begins to listen. A loss is logged as a warning.

        Parameters
        ----------
        *names : str
            The events that are wanted. By default all.
        max_age : float
            Events older than this many seconds are left out, with a warning.

        Returns
        -------
        list of Event
            A mark that was put on several streams comes once. Empty while the rig is down.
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
        """Put a named event on the sample that is being taken now.

        The mark is delivered even if the network is cut meanwhile. If it cannot be, a warning is
        logged.

        Parameters
        ----------
        name : str
            The event's name.
        value : optional
            Anything that JSON can hold, up to 4 KiB.
        stream : str, optional
            The stream to mark. By default every source's.
        sample : int, optional
            The sample to mark, in place of the present one.
        wait : bool
            Whether to wait until the daemon has published it.

        Returns
        -------
        list of dict or None
            With `wait`, the `stream`, `sample`, `time` and `uncertainty` of each place where it
            landed.

        Raises
        ------
        Malformed
            If the name or the value is unusable.
        Refused
            With `wait`, if the daemon did not publish it.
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
        """Publish a result of your own analysis, for recorders and subscribers.

        Parameters
        ----------
        name : str
            The result's name.
        data : mapping
            Numbers, text, lists, dicts and NumPy arrays, up to 7 MiB in all.
        wait : bool
            Whether to wait until the daemon has published it.

        Raises
        ------
        Malformed, Refused
            As for `mark`.
        """
        if is_too_deep(data := dict(data)):
            raise too_deep("a result")
        self._settle(name, post_result(self._link, label(name, "a result's name"), data), wait)

    def derive(
        self,
        parent: str | StreamInfo,
        name: str,
        channels: str | Sequence[str],
        *,
        units: str | Sequence[str] = "",
        rate: float | None = None,
        kind: str = "other",
        metadata: Mapping[str, object] | None = None,
    ) -> DerivedStream:
        """Open a stream that you compute from a source's, to be shown and recorded like any other.

        Parameters
        ----------
        parent : str or StreamInfo
            The source's stream, whose clock the new one shares. A name means its present run.
        name : str
            The new stream's name. An open stream of that name from this `Rig` is closed first.
        channels : str or sequence of str
            The name of each column.
        units : str or sequence of str
            One unit for all columns, or one for each.
        rate : float, optional
            The sampling rate in Hz. By default the parent's.
        kind : {"other", "photometry", "extracellular"}
            What the signal is. `peth` looks for spikes in an extracellular one.
        metadata : mapping, optional
            What to store with it, such as your settings. Anything that JSON can hold, up to 4 KiB.

        Returns
        -------
        DerivedStream

        Raises
        ------
        Malformed
            If an argument is unusable.
        Refused
            If the rig has no such parent, has ended, or has that name in use.
        """
        streams = self.describe()
        if not isinstance(parent, StreamInfo):
            if parent not in streams:
                raise Refused(f"there is no stream '{parent}'; {choices(str(parent), streams)}")
            parent = streams[parent]
        info = derived_info(parent, name, channels, units, rate, kind, metadata)
        if name in streams and not streams[name].parent:
            raise Refused(f"a source's stream is already called '{name}'; choose another name")
        if (earlier := self._derived.get(name)) is not None:
            earlier.close()
        with self._deriving:  # not `_lock`, since `poll` must never wait for the daemon
            # The rig's end then waits for this program's last blocks, and the recorder for both.
            self._link.set_stage(Stage.ANALYSIS)
            try:
                stream = DerivedStream(self._link, info, parent, self._timeout, self._forget)
                self._derived = self._derived | {name: stream}
            finally:
                self._forget(None)
        return stream

    def _forget(self, closed: DerivedStream | None) -> None:
        with self._deriving:
            self._derived = {k: each for k, each in self._derived.items() if each is not closed}
            if not self._derived:
                self._link.set_stage(Stage.LISTENER)

    def command(self, service: str, command: str, /, **arguments: object) -> Fields:
        """Have a service do something, as in `command("record", "start", subject="m53")`.

        Parameters
        ----------
        service : str
            Its name on the rig. The daemon's is "acquire".
        command : str
            What it is to do. One that it has not begun by the timeout is never carried out.
        **arguments
            The command's arguments.

        Returns
        -------
        dict
            The service's answer.

        Raises
        ------
        Refused
            If there is no such service, or it says no.
        """
        if command in ("stop", "quit"):  # or it could overtake marks that belong in the recording
            self._link.outbox.wait_until_empty(self._close_seconds)
        return self._link.command(service, command, arguments, self._timeout)

    def disarm(self) -> list[str]:
        """Disarm every trigger, and end all pulses.

        Returns
        -------
        list of str
            The triggers' names, once each has confirmed.

        Raises
        ------
        Unreachable
            If one does not confirm. That trigger disarms as soon as it reconnects.
        """
        members, problems = self.status()["members"], []
        # One that is frozen or cut off finds this event as soon as it is back.
        self.mark(DISARM_EVENT)
        # A trigger whose key now only views has disarmed itself, and is no longer a service.
        able = (m for m in members if m["kind"] == "service" or is_armed(m))
        found = (m for m in able if role_of(m) == Role.TRIGGER and m["state"] != "failed")
        triggers = list(dict.fromkeys(m["name"] for m in found))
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
        """Ask for the state of the rig.

        Returns
        -------
        dict
            What `rigstream status --json` prints: the `streams`, the `members` with their `role`
            and `health`, the `history`, and more.
        """
        return {"address": str(self._link.address), **self._link.status(self._timeout)}

    def describe(self) -> dict[str, StreamInfo]:
        """Ask for the present run of each stream.

        Returns
        -------
        dict of str to StreamInfo
        """
        reply = self._link.call("describe", self._timeout, latest=True)
        return {info.name: info for info in map(StreamInfo.from_fields, maps(reply, "streams"))}

    def results(self) -> list[Result]:
        """Ask for the latest result of each service and name.

        Returns
        -------
        list of Result
        """
        results = []
        for service, name in typed(self._link.call("latest", self._timeout), LatestReply)["held"]:
            reply = self._link.call("latest", self._timeout, service=service, name=name)
            if (frames := typed(reply, LatestReply).get("message")) is not None:
                found = codec.decode(frames[1], frames[2], {})[2]
                results += [found] if isinstance(found, Result) else []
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
