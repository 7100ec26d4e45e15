"""A client's membership of a rig: heartbeats, the clock, requests, posts and commands."""

import contextlib
import itertools
import logging
import os
import secrets
import socket
import threading
import weakref
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from functools import partial
from typing import Any, Protocol, TypeVar

import zmq

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.connection import Connection
from rigstream_protocols.bus.keys import CONTROL, Key
from rigstream_protocols.bus.outbox import Outbox
from rigstream_protocols.bus.poster import Poster
from rigstream_protocols.bus.sockets import now, now_ns
from rigstream_protocols.errors import Malformed, Refused, RigstreamError, Unreachable
from rigstream_protocols.names import counted
from rigstream_protocols.wire import codec, limits
from rigstream_protocols.wire.clocks import Exchange, HostClock
from rigstream_protocols.wire.fields import (
    Fields,
    optional,
    plain_value,
    required,
    topic_name,
    typed,
)
from rigstream_protocols.wire.health import Role, plain_health
from rigstream_protocols.wire.heartbeat import Position, Stage, read_positions
from rigstream_protocols.wire.posts import Post, PostOutcome
from rigstream_protocols.wire.requests import (
    CommandRequest,
    HeartbeatReply,
    HeartbeatRequest,
    SeekReply,
    StatusReply,
    SubscriptionReport,
)
from rigstream_protocols.wire.status import MemberKind, RigStatus

log = logging.getLogger(__name__)

_FIRST_EXCHANGES = 5  # made back to back, so that the first mark already has a good clock
_LEAVE_SECONDS = 0.5


T = TypeVar("T")


class Reporting(Protocol):
    """A subscription that a link's heartbeats report on."""

    def report(self) -> SubscriptionReport:
        """How far a subscription has got."""


class Link:
    """A client's control connection, which any thread may use.

    A background thread owns the socket, so a busy program still counts as alive.
    """

    def __init__(
        self,
        address: Address,
        name: str,
        key: Key | None = None,
        kind: MemberKind = "client",
        stage: Stage = Stage.LISTENER,
        role: str | None = None,
    ) -> None:
        self.address, self.key, self.stage = address.to_connect(), key, stage
        self.id = secrets.token_hex(8)
        self.name: str | None = None  # granted by the daemon, with a suffix if it was taken
        self.rights: str | None = None  # of its key: CONTROL or VIEW
        self.daemon: str | None = None
        self.clock = HostClock()
        self.health: Mapping[str, object] = {}
        self.commands: deque[Fields] = deque(maxlen=64)
        self.outbox = Outbox()
        self.poster = Poster(self.outbox, probes=role == Role.TRIGGER)
        self.online = threading.Event()
        self.last_heard = now()
        self.rejection: str | None = None
        self.live_until = 0.0  # until then, the roster cannot be showing this client as silent
        self.lapses = 0  # how often it may have, or the daemon or the key's rights have changed
        self._identity: HeartbeatRequest = {
            "client": self.id,
            "name": topic_name(name, "a client's name"),
            "kind": kind,
            "stage": int(stage),
            "host": socket.gethostname()[: limits.NAME_CHARACTERS],
            "pid": os.getpid(),
        }
        if role is not None:
            self._identity["role"] = role
        self._subscriptions: set[weakref.ref[Reporting]] = set()
        self._last_error: str | None = None
        self._numbers = itertools.count(1)
        self._unsent: deque[tuple[int, bytes, Future[Fields]]] = deque()
        self._unanswered: dict[int, Future[Fields]] = {}
        self._beats: dict[int, int] = {}  # when each unanswered heartbeat was sent
        self._waiting_for_beat: deque[Future[Fields]] = deque()
        self._asked: float | None = None  # our first heartbeat since we last heard anything
        self._roster_is_full = self._is_released = False
        self._next_beat, self._exchanges, self._closing = 0.0, 0, False
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        self._wake_lock = threading.RLock()
        self._thread = threading.Thread(target=self._run, name="rigstream link", daemon=True)
        self._thread.start()

    def request(self, op: str, **fields: Any) -> Future[Fields]:
        """Queue a request. It is sent once, when the rig is online, unless cancelled first."""
        number, outcome = next(self._numbers), Future[Fields]()
        packed = self._pack(number, op, fields)
        if len(packed) > limits.MESSAGE_BYTES:
            raise Malformed(f"a request of {len(packed)} bytes is over {limits.MESSAGE_BYTES}")
        if self._closing:
            raise Unreachable(self.rejection or "this connection to the rig has been closed")
        self._unsent.append((number, packed, outcome))
        self._wake()
        return outcome

    def wait(self, outcome: Future[T], timeout: float) -> T:
        """The result of a request or a post. Raises `connection_error` after `timeout`."""
        deadline = now() + timeout
        while True:
            try:  # in short steps, because Windows holds Ctrl-C back until a wait returns
                return outcome.result(min(0.1, max(0.0, deadline - now())))
            except TimeoutError:
                if self.rejection is not None or now() >= deadline:
                    raise self.connection_error() from None

    def call(self, op: str, timeout: float, /, **fields: Any) -> Fields:
        """Send a request, and wait for its reply. The methods below check theirs."""
        outcome = self.request(op, **fields)
        try:
            return self.wait(outcome, timeout)
        finally:
            outcome.cancel()

    def status(self, timeout: float) -> RigStatus:
        return typed(self.call("status", timeout), StatusReply)["status"]

    def last_disarm(self, timeout: float) -> int | None:
        """The daemon's clock at the last `disarm` event, if there has been one."""
        return typed(self.call("status", timeout), StatusReply).get("disarmed")

    def seek(
        self, timeout: float, clock: int | None = None, samples: Mapping[str, int] | None = None
    ) -> tuple[str, dict[str, Position]]:
        """The daemon's id, and each topic's position at its sample, else at `clock`, else now."""
        reply = typed(self.call("seek", timeout, clock=clock, samples=samples), SeekReply)
        return reply["daemon"], read_positions(reply, "topics")

    def command(self, service: str, command: str, arguments: Fields, timeout: float) -> Fields:
        """Have a service carry out a command, and return its answer."""
        deadline, arguments = now() + timeout, plain_value(arguments, "a command's arguments")
        self.call("status", timeout)  # once it is online, the daemon's clock is known
        assert self.clock.fit is not None
        # After the caller has been told of a timeout, the command must not take effect.
        left = deadline - now()
        expires = self.clock.fit.remote(now_ns() + round(left * 1e9))
        request = CommandRequest(
            service=service, command=command, args=arguments, expires=expires, timeout=left
        )
        return required(self.call("command", left + 0.5, **request), "result", dict)

    def connection_error(self) -> RigstreamError:
        """The best explanation of why there has been no answer."""
        if self.rejection is not None:
            return Refused(self.rejection)
        if self.online.is_set():
            return Unreachable(f"the rig at {self.address} did not answer in time")
        return Unreachable(
            f"no rig answers at {self.address}; start `rigstream acquire` there, "
            "or give the right address with --rig"
        )

    def post(self, post: Post, size: int) -> Future[PostOutcome]:
        """Queue a post of about `size` bytes. Returns at once."""
        outcome = self.outbox.add(post, size, now_ns())
        self._wake()
        return outcome

    def set_stage(self, stage: Stage) -> None:
        """Finish at another stage from now on. Older daemons keep to the first."""
        self.stage = stage
        self._identity["stage"] = int(stage)
        self.beat_soon()

    def follow(self, subscription: Reporting) -> None:
        """Report on `subscription` in every heartbeat, for as long as someone else holds it."""
        self._subscriptions.add(weakref.ref(subscription, self._subscriptions.discard))

    def unfollow(self, subscription: Reporting) -> None:
        self._subscriptions.discard(weakref.ref(subscription))
        self.beat_soon()

    def beat(self) -> Future[Fields]:
        """Send a heartbeat now. The outcome is set once the daemon has seen one."""
        outcome = Future[Fields]()
        self._waiting_for_beat.append(outcome)
        self.beat_soon()
        return outcome

    def beat_soon(self) -> None:
        """Send the next heartbeat at once."""
        self._next_beat = 0.0
        self._wake()

    def age(self, clock: int) -> float:
        """The seconds since the daemon's clock read `clock`."""
        return (now_ns() + self.clock.offset - clock) / 1e9

    def close(self, timeout: float = 3.0, error: str | None = None) -> None:
        """Deliver what is waiting and leave. Gives up if the rig takes nothing for `timeout`."""
        if not self._closing:
            self._last_error = error and error[:500]
            self.outbox.wait_until_empty(0 if self.rejection else timeout)
            self._closing = True
            self._wake()
        self.join()

    def release(self) -> None:
        """Leave once all that is waiting has been delivered. It never waits, so a finalizer may."""
        self._is_released = True
        self._wake()

    def join(self, timeout: float | None = None) -> None:
        """Wait until it has left."""
        self._thread.join(timeout)

    @property
    def has_left(self) -> bool:
        return not self._thread.is_alive()

    def _wake(self) -> None:
        with self._wake_lock, contextlib.suppress(OSError):  # already full, or closed
            self._wake_writer.send(b"!")

    def _pack(self, number: int | None, op: str, fields: Mapping[str, object]) -> bytes:
        return codec.pack({"v": codec.VERSION, "id": number, "op": op, "client": self.id, **fields})

    def _run(self) -> None:
        try:
            self._exchange_messages(Connection(self.address, self.key))
        except (zmq.ZMQError, OSError) as error:
            self.rejection = (
                f"this program cannot connect to {self.address} ({error}); "
                "close connections and files that it no longer needs"
            )
        finally:
            self._closing = True
            self.outbox.close(
                self.connection_error() if self.rejection else Unreachable("the rig did not answer")
            )
            self._go_offline()
            with self._wake_lock:
                self._wake_reader.close()
                self._wake_writer.close()
            if (lost := self.outbox.lost).marks + lost.results > 1:
                counts = counted(lost.marks, "mark"), counted(lost.results, "result")
                logging.getLogger("rigstream").warning("in all, %s and %s were lost", *counts)

    def _is_done(self) -> bool:
        has_work = len(self.outbox) and self.rejection is None
        return self._closing or (self._is_released and not has_work)

    def _exchange_messages(self, connection: Connection) -> None:
        while not self._is_done():
            self._send_due(connection)
            idle = min(max(self._next_beat - now(), 0.02), self.poster.idle_seconds)
            watched = [connection.socket, connection.monitor, self._wake_reader.fileno()]
            ready = zmq.select(watched, [], [], idle)[0]
            if self._wake_reader.fileno() in ready:
                self._wake_reader.recv(4096)
            if connection.monitor in ready:
                connection.note_handshake()
                self.rejection = connection.rejection
            for packed in connection.received():
                self._receive(packed)
            # Counted from a question, not from the last answer: we may have been frozen.
            if self._asked is not None and now() - self._asked > limits.SILENCE_SECONDS:
                self._go_offline()
                connection.rebuild()
        self._send_requests(connection)
        self._leave(connection)
        connection.close(linger=0.5 if self.online.is_set() else 0.0)

    def _leave(self, connection: Connection) -> None:
        """Send `leave` and await the reply, since a process that ends drops unsent messages."""
        number, answered = next(self._numbers), Future[Fields]()
        self._unanswered[number], deadline = answered, now() + _LEAVE_SECONDS
        packed = self._pack(number, "leave", {"error": self._last_error})
        waits = connection.send(packed) and self.online.is_set()
        while waits and not answered.done() and connection.socket.poll(_ms_until(deadline)):
            for packed in connection.received():
                self._receive(packed)

    def _go_offline(self) -> None:
        self.online.clear()
        self._beats.clear()
        self.poster.forget()
        self._asked = None
        while self._unanswered:
            lost = Unreachable(f"the rig at {self.address} went silent before it answered")
            self._unanswered.popitem()[1].set_exception(lost)

    def _send_due(self, connection: Connection) -> None:
        if now() >= self._next_beat:
            self._send_heartbeat(connection)
        while self._unsent and self._unsent[0][2].cancelled():
            self._unsent.popleft()
        self._send_requests(connection)
        fit = self.clock.fit if self.online.is_set() else None
        self.poster.send_due(fit, partial(self._send_posts, connection))

    def _send_posts(self, connection: Connection, fields: Fields) -> int | None:
        number, name = next(self._numbers), self.name or self._identity["name"]
        packed = self._pack(number, "post", fields | {"name": name})
        return number if connection.send(packed) else None

    def _send_requests(self, connection: Connection) -> None:
        # One that cannot leave yet waits, since the daemon may be back within its timeout.
        while self._unsent and self.online.is_set() and connection.is_writable:
            number, packed, outcome = self._unsent.popleft()
            if not outcome.set_running_or_notify_cancel():
                continue
            if connection.send(packed):
                self._unanswered[number] = outcome
            else:
                outcome.set_exception(Unreachable(f"the connection to {self.address} broke"))

    def _send_heartbeat(self, connection: Connection) -> None:
        due, self._next_beat = self._next_beat, now() + limits.HEARTBEAT_SECONDS
        self._asked = self._asked or now()
        waiting = [self._waiting_for_beat.popleft() for _ in range(len(self._waiting_for_beat))]
        followers = [reference() for reference in list(self._subscriptions)]
        reports = [follower.report() for follower in followers if follower is not None]
        fit, number = self.clock.fit, next(self._numbers)
        health = plain_health(self.health, self._identity.get("role"))
        fields = self._identity.copy()
        fields["health"], fields["subscriptions"] = health, reports
        if fit is not None:
            fields["clock"] = {
                "offset": self.clock.offset / 1e9,
                "drift": fit.drift,
                "uncertainty": fit.uncertainty(now_ns()),
            }
        # An older daemon's roster can be full, but its `status` tells the time to anyone.
        op = "status" if self._roster_is_full else "heartbeat"
        packed, sent = self._pack(number, op, fields if op == "heartbeat" else {}), now_ns()
        if not connection.send(packed):
            self._waiting_for_beat.extend(waiting)
            self._next_beat = due or now()
            return
        self._beats[number] = sent
        if waiting:
            self._unanswered[number] = shared = Future[Fields]()
            shared.add_done_callback(partial(_pass_on, waiting))

    def _receive(self, packed: bytes) -> None:
        received, self.last_heard, self._asked = now_ns(), now(), None
        try:
            fields = codec.unpack_versioned(packed)
            number = optional(fields, "id", int) or 0
            if "op" in fields:
                if fields["op"] == "command":
                    self.commands.append(fields)
                return
            error = None if required(fields, "ok", bool) else required(fields, "error", str)
            if number in self._beats:
                self._heartbeat_answered(self._beats[number], received, fields, error)
                self._beats = {later: at for later, at in self._beats.items() if later > number}
            elif self.poster.awaits(number):
                self.poster.answered(fields, error)
            elif fields.get("why") == "rate" and not number:
                self.poster.slow_down()
        except Malformed as problem:
            log.debug("ignored a reply: %s", problem)
            return
        if (outcome := self._unanswered.pop(number, None)) is not None:
            if error is None:
                outcome.set_result(fields)
            else:
                outcome.set_exception(Refused(error))

    def _heartbeat_answered(
        self, sent: int, received: int, reply: Fields, error: str | None
    ) -> None:
        if error is not None:
            if "why" not in reply and self._identity["kind"] == "client":
                self._roster_is_full, self._next_beat = True, 0.0
            elif reply.get("why") != "rate":
                self.rejection = error
            return
        answer = typed(optional(reply, "status", dict) or reply, HeartbeatReply)
        daemon, rights, clock = answer["daemon"], answer.get("role"), self.clock
        if daemon != self.daemon or rights != self.rights or now() > self.live_until:
            self.lapses += 1
        self.live_until = sent / 1e9 + limits.MEMBER_SILENCE_SECONDS
        if daemon != self.daemon:
            self._go_offline()
            clock, self._exchanges = HostClock(), 0
        clock.add(Exchange(sent, answer["clock"], received))
        self.clock = clock  # only now, or another thread could find it without an offset
        self.daemon, self.rejection = daemon, None
        self.name, self.rights = answer.get("name"), rights
        if rights == CONTROL:
            self.poster.may_post_again()
        self._exchanges += 1
        if self._exchanges < _FIRST_EXCHANGES:
            self._next_beat = 0.0
        else:
            self._roster_is_full = False
            self.online.set()


def _ms_until(deadline: float) -> int:
    return max(round((deadline - now()) * 1000), 0)


def _pass_on(waiting: list[Future[Fields]], done: Future[Fields]) -> None:
    for outcome in waiting:
        if (error := done.exception()) is not None:
            outcome.set_exception(error)
        else:
            outcome.set_result(done.result())
