"""A client's data socket."""

import os
import weakref

import zmq

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.local_feed import LocalFeed
from rigstream_protocols.bus.sockets import client_socket
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import limits, topics
from rigstream_protocols.wire.codec import Bytes

# A small frame points into ZeroMQ's shared receive buffer, perhaps unaligned, so it is copied.
_COPY_BELOW = 8 * limits.KIB
RECEIVER_VARIABLE = "RIGSTREAM_RECEIVER"  # "libzmq" makes a local rig be read like a remote one


def open_feed(
    address: Address, key: Key | None, prefixes: tuple[str, ...]
) -> "ZmqFeed | LocalFeed":
    """Subscribe to the data socket, directly if the rig is local and has no keys."""
    local = key is None and address.is_loopback and os.environ.get(RECEIVER_VARIABLE) != "libzmq"
    return LocalFeed(address, prefixes) if local else ZmqFeed(address, key, prefixes)


class ZmqFeed:
    """A ZeroMQ SUB socket. It belongs to one thread."""

    def __init__(self, address: Address, key: Key | None, prefixes: tuple[str, ...]) -> None:
        self._address, self._key, self._prefixes = address, key, prefixes
        self._open()

    def _open(self) -> None:
        self._socket = client_socket(zmq.SUB, self._address, self._key)
        self._socket.rcvhwm = limits.QUEUED_MESSAGES // 2
        self._timeout_ms = -1
        for prefix in (*self._prefixes, topics.STATUS):
            self._socket.subscribe(prefix)
        self._socket.connect(self._address.data)
        self._release = weakref.finalize(self, self._socket.close)
        self._release.atexit = False  # a daemon thread may still be receiving then

    def close(self) -> None:
        self._release()

    def rebuild(self) -> None:
        """Make a new socket, since after a pulled cable the old can stay deaf with no error."""
        self.close()
        self._open()

    def receive(self, timeout_ms: int) -> tuple[bytes, bytes, Bytes] | None:
        """The next message's topic, header and payload."""
        # Three plain calls and a socket timeout: a poll and recv_multipart cost far more.
        if timeout_ms != self._timeout_ms:
            self._socket.rcvtimeo = self._timeout_ms = timeout_ms
        recv = self._socket.recv
        try:
            topic = recv(0, False)
        except zmq.Again:
            return None
        header = recv(0, False) if topic.more else topic
        if not header.more:
            raise Malformed("a message has three frames")
        payload = last = recv(0, False)
        while last.more:
            last = recv(0, False)
        if last is not payload:
            raise Malformed("a message has three frames")
        body = payload.bytes if len(payload) < _COPY_BELOW else payload.buffer.toreadonly()
        return topic.bytes, header.bytes, body
