"""A client's control socket, with an account of why it is not connected."""

import socket
import sys
from collections.abc import Iterator

import zmq

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import ALLOW_LIST, KEY_VARIABLE, Key
from rigstream_protocols.bus.sockets import NO_WAIT, client_socket

_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_WATCHED = _FAILED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
_GREETING_SECONDS = 0.5


class Connection:
    """A DEALER socket, and a monitor of its handshakes. It belongs to one thread."""

    def __init__(self, address: Address, key: Key | None) -> None:
        self.rejection: str | None = None  # set when something answers, but will not have us
        self._address, self._key = address, key
        self._failures = 0
        self._open()

    def _open(self) -> None:
        self.socket = client_socket(zmq.DEALER, self._address, self._key)
        self.socket.immediate = True  # nothing may wait in a queue for a daemon that starts later
        self.socket.hwm = 64
        self.monitor = self.socket.get_monitor_socket(_WATCHED)
        self.socket.connect(self._address.control)

    def close(self, linger: float = 0.0) -> None:
        self.socket.disable_monitor()
        self.monitor.close(0)
        self.socket.close(round(linger * 1000))

    def rebuild(self) -> None:
        """Make a new socket, since after a pulled cable the old can stay deaf with no error."""
        self.close()
        self._open()

    @property
    def is_writable(self) -> bool:
        return bool(self.socket.poll(0, zmq.POLLOUT))

    def send(self, packed: bytes) -> bool:
        try:
            self.socket.send(packed, NO_WAIT)
        except zmq.Again:
            return False
        return True

    def received(self) -> Iterator[bytes]:
        for _ in range(64):
            try:
                yield self.socket.recv(NO_WAIT)
            except zmq.Again:
                return

    def note_handshake(self) -> None:
        # Read here, because pyzmq's own helper imports asyncio, which is slow.
        event = int.from_bytes(self.monitor.recv_multipart()[0][:2], sys.byteorder)
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.rejection, self._failures = None, 0
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH and self._key is not None:
            self.rejection = (
                f"the rig at {self._address} does not admit {self._key.path}; "
                f"check that {ALLOW_LIST} beside the daemon's key lists it"
            )
        elif self.rejection is None and not self._closes_without_greeting():
            self._failures += 1
            # A daemon that stops in mid-handshake looks the same, but only once.
            if self._failures > 1 or event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                self.rejection = self._mismatch()

    def _closes_without_greeting(self) -> bool:
        """Whether the port closes without a greeting, as a tunnel to no daemon does."""
        place = self._address.bare_host, self._address.port
        try:
            with socket.create_connection(place, _GREETING_SECONDS) as probe:
                return not probe.recv(1)
        except OSError as error:
            return not isinstance(error, TimeoutError)

    def _mismatch(self) -> str:
        if self._key is None:
            return (
                f"{self._address} answers but refuses a client with no key; give one with --key "
                f"or {KEY_VARIABLE}, and check that this is a rig's first port"
            )
        return (
            f"{self._address} answers but does not accept {self._key.path}; check that the key "
            "was made for this rig, and that the daemon was started with --key"
        )
