"""Which key each data connection was opened with, so that a revoked key's can be closed.

ZeroMQ cannot close one peer's connection. But an XPUB socket passes on every subscription, with
the peer's key and the connection's descriptor, and ZeroMQ takes a shut-down socket for a peer
that has left.
"""

import contextlib
import socket
from collections.abc import Callable

import zmq

from rigstream_protocols.bus.sockets import NO_WAIT, Lock, Socket

_SUBSCRIBE = b"\x01"
_AT_ONCE = 1024


class SubscriberKeys:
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
