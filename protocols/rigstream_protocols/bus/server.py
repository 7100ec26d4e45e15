"""The daemon's sockets, and the checks that a request passes before anything acts on it."""

import contextlib
import logging
import socket
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import zmq
from zmq.utils import z85

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import CONTROL, REVOKED, AllowList, Key, KeyHolder
from rigstream_protocols.bus.sockets import NO_WAIT, Context, Lock, Socket, bind, now, server_socket
from rigstream_protocols.errors import Malformed, Refused, RigstreamError
from rigstream_protocols.wire import codec, limits
from rigstream_protocols.wire.fields import Fields, optional, required

log = logging.getLogger(__name__)

Route: TypeAlias = tuple[bytes, ...]  # the connection's id, and a REQ socket's empty frame

_ANYONE = KeyHolder("", CONTROL)
_REMEMBERED_CONNECTIONS = 1024
_KEYS_SECONDS = 0.05  # how often the allow-list is looked at
_SUBSCRIBE = b"\x01"
_AT_ONCE = 1024  # subscriptions that are read in one go


@dataclass(frozen=True)
class Request:
    """One request, with its connection and its key."""

    route: Route
    holder: KeyHolder
    id: int | None  # None: no reply is wanted
    op: str
    fields: Fields
    former: KeyHolder | None = None  # its key as a control key, if it was one until just now


class Server:
    """The daemon's two ports. Only the thread that calls `requests` may use the other methods.

    Any thread may use `publisher`, while it holds `publishing`.
    """

    def __init__(self, address: Address, key: Key | None) -> None:
        self.refused: Counter[str] = Counter()
        self._allowed = AllowList(key) if key else None
        self._allowances: OrderedDict[bytes, tuple[float, float]] = OrderedDict()
        self._unsent: list[tuple[bytes, int, zmq.MessageTracker]] = []  # large replies
        self._context: Context = zmq.Context()
        self._poller = zmq.Poller()
        # Bound first: with no authenticator, CURVE admits anyone who knows the rig's public key.
        self._authenticator = self._context.socket(zmq.REP)
        self._authenticator.linger = 0
        self._authenticator.bind("inproc://zeromq.zap.01")
        self._control = server_socket(self._context, zmq.ROUTER, address, key)
        self._control.router_mandatory = True  # so that a send tells whether the peer is there
        self._control.rcvhwm, self._control.sndhwm = 8, 32
        self.publisher = server_socket(self._context, zmq.XPUB if key else zmq.PUB, address, key)
        self.publishing = threading.RLock()
        self._subscribers = key and SubscriberKeys(
            self.publisher, self.publishing, address.port + 1
        )
        self._keys_due = 0.0
        self.publisher.sndhwm = limits.QUEUED_MESSAGES
        self.publisher.linger = 5000  # a viewer that is behind must still learn of the end
        self.publisher.maxmsgsize = 4 * limits.KIB  # only subscriptions come in
        try:
            bind(self._control, address, address.port)
            bind(self.publisher, address, address.port + 1)
        except RigstreamError:
            self.close()
            raise
        self._poller.register(self._authenticator, zmq.POLLIN)
        self._poller.register(self._control, zmq.POLLIN)

    def close(self) -> None:
        with self.publishing:  # a source's thread may have outlived the daemon's loop
            self.publisher.close()
        self._context.destroy()

    def requests(self, timeout: float) -> Iterator[Request]:
        """The acceptable requests among the next few messages."""
        ready = dict(self._poller.poll(round(timeout * 1000)))
        self._refresh_keys()
        if self._authenticator in ready:
            self._admit()
        for _ in range(32 if self._control in ready else 0):
            try:
                frames = self._control.recv_multipart(NO_WAIT, copy=False)
            except zmq.Again:
                return
            if (request := self._checked(frames)) is not None:
                yield request

    def present(self, holder: KeyHolder) -> KeyHolder:
        """A key as the allow-list has it now."""
        if self._allowed is None:
            return holder
        return self._allowed.holder(holder.public) or holder._replace(rights=REVOKED)

    def send(self, route: Route, fields: Mapping[str, object]) -> bool:
        """Send without waiting, and return False if the peer has gone. A full queue drops it."""
        packed = codec.pack({"v": codec.VERSION, **fields})
        large = len(packed) >= zmq.COPY_THRESHOLD
        try:
            sent = self._control.send_multipart([*route, packed], NO_WAIT, copy=False, track=large)
        except zmq.ZMQError as error:
            return error.errno == zmq.EAGAIN
        if large and sent is not None:
            self._unsent.append((route[0], len(packed), sent))
        return True

    def is_backed_up(self, route: Route) -> bool:
        """Whether a peer is not reading. ZeroMQ's own limit counts messages, not bytes."""
        self._unsent = [reply for reply in self._unsent if not reply[2].done]
        waiting = sum(size for connection, size, _ in self._unsent if connection == route[0])
        return waiting >= limits.UNREAD_REPLY_BYTES

    def reply(self, request: Request, fields: Mapping[str, object]) -> None:
        if request.id is not None:
            self.send(request.route, {"id": request.id, "ok": True, **fields})

    def decline(self, request: Request, reason: str) -> None:
        """Say no to a request that was in order."""
        self.send(request.route, {"id": request.id, "ok": False, "error": reason})

    def refuse(self, route: Route, number: int | None, why: str, error: Exception) -> None:
        self.refused[why] += 1
        self.send(route, {"id": number, "ok": False, "why": why, "error": str(error)})

    def _checked(self, frames: list[zmq.Frame]) -> Request | None:
        body = frames[-1]
        delimited = len(frames) == 3 and len(frames[1]) == 0
        route: Route = (frames[0].bytes, b"") if delimited else (frames[0].bytes,)
        number, why = None, "rate"
        try:
            if not self._within_rate(route[0]):
                if len(body) < 4 * limits.KIB:  # a flood must not cost a large decode
                    number = optional(codec.unpack(body.buffer), "id", int)
                raise Refused(f"over {limits.REQUESTS_PER_SECOND} requests a second; slow down")
            why = "oversized" if len(body) > limits.MESSAGE_BYTES else "malformed"
            if len(frames) != len(route) + 1:
                raise Malformed("a request is one frame")
            fields = codec.unpack_versioned(body.buffer)
            number, op = optional(fields, "id", int), required(fields, "op", str)
            holder, former = self._holders(body)
            return Request(route, holder, number, op, fields, former)
        except RigstreamError as error:
            self.refuse(route, number, why, error)
            return None

    def _holders(self, frame: zmq.Frame) -> tuple[KeyHolder, KeyHolder | None]:
        if self._allowed is None:
            return _ANYONE, None
        public = str(frame.get("User-Id")).encode()
        return self.present(KeyHolder("", REVOKED, public)), self._allowed.former(public)

    def _refresh_keys(self) -> None:
        if self._allowed is not None and self._subscribers and now() >= self._keys_due:
            self._keys_due = now() + _KEYS_SECONDS
            self._allowed.refresh()
            self._subscribers.keep_only(self._allowed.holder)

    def _within_rate(self, connection: bytes) -> bool:
        most, clock = limits.REQUESTS_PER_SECOND, now()
        allowance, since = self._allowances.pop(connection, (most, clock))
        allowance = min(most, allowance + (clock - since) * most)
        self._allowances[connection] = (allowance - 1 if allowance >= 1 else allowance), clock
        if len(self._allowances) > _REMEMBERED_CONNECTIONS:
            self._allowances.popitem(last=False)
        return allowance >= 1

    def _admit(self) -> None:
        """Answer one ZAP request (ZeroMQ RFC 27)."""
        version, number, _, peer, _, mechanism, *credentials = self._authenticator.recv_multipart()
        if self._allowed is not None:
            self._allowed.refresh()
        public = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        if self._allowed is not None and self._allowed.holder(public) is not None:
            self._authenticator.send_multipart([version, number, b"200", b"OK", public, b""])
            return
        self.refused["key"] += 1
        if self.refused["key"].bit_count() == 1:  # ever more rarely, as clients retry
            log.warning("refused a key from %s: it is not on the allow-list", peer.decode())
        self._authenticator.send_multipart([version, number, b"400", b"not allowed", b"", b""])


class SubscriberKeys:
    """The key of each data connection, so that a revoked key's can be closed.

    ZeroMQ cannot close one peer's connection. But an XPUB socket passes on every subscription, with
    the peer's key and the connection's descriptor, and ZeroMQ takes a shut-down socket for a peer
    that has left.
    """

    def __init__(self, publisher: Socket, lock: Lock, port: int) -> None:
        publisher.xpub_verbose = True  # or it passes on only the first subscription to a topic
        self._publisher, self._lock, self._port = publisher, lock, port
        self._keys: dict[int, bytes] = {}  # by descriptor; a later connection takes its place

    def keep_only(self, is_admitted: Callable[[bytes], object]) -> None:
        """Close the connections of all other keys."""
        self._read_subscriptions()
        for descriptor, public in list(self._keys.items()):
            if not is_admitted(public):
                del self._keys[descriptor]
                self._shut_down(descriptor)

    def _read_subscriptions(self) -> None:
        for _ in range(_AT_ONCE):
            try:
                with self._lock:
                    frame = self._publisher.recv(NO_WAIT, copy=False)
            except zmq.Again:
                return
            if frame.bytes.startswith(_SUBSCRIBE):
                with contextlib.suppress(zmq.ZMQError):  # no subscription, and so without these
                    self._keys[int(frame.get(zmq.SRCFD))] = str(frame.get("User-Id")).encode()

    def _shut_down(self, descriptor: int) -> None:
        # The peer may have left long ago, and the descriptor now be anything else.
        with contextlib.suppress(OSError):
            connection = socket.socket(fileno=descriptor)
            try:
                is_tcp = connection.family in (socket.AF_INET, socket.AF_INET6)
                if is_tcp and connection.getsockname()[1] == self._port:
                    connection.shutdown(socket.SHUT_RDWR)
            finally:
                connection.detach()  # it is ZeroMQ's to close
