"""A client's data socket for a rig on its own machine, without keys.

It reads the daemon's PUB socket (ZMTP 3.0, ZeroMQ's RFC 23) on the caller's thread. Waking
ZeroMQ's own receiving thread first makes a hop a third longer.
"""

import socket
import time
import weakref

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import limits, topics

_MORE, _LONG, _COMMAND = 1, 2, 4  # a frame's flags
_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
_READY, _SOCKET_TYPE = b"\x05READY", b"\x0bSocket-Type"
_BUFFER_BYTES = 4 * limits.BLOCK_BYTES
_CONNECT_SECONDS = 0.02  # loopback answers at once, but Windows is slow to refuse
_RETRY_SECONDS = 0.05


def _frame(body: bytes, flags: int = 0) -> bytes:
    if len(body) < 256:
        return bytes((flags, len(body))) + body
    return bytes((flags | _LONG,)) + len(body).to_bytes(8) + body


class LocalFeed:
    """A plain socket that acts as a SUB one, and reconnects like it. It belongs to one thread."""

    def __init__(self, address: Address, prefixes: tuple[str, ...]) -> None:
        self._place = address.bare_host, address.port + 1
        self._subscriptions = b"".join(
            _frame(b"\x01" + prefix.encode()) for prefix in (*prefixes, topics.STATUS)
        )
        self._socket: socket.socket | None = None
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._connect()

    def close(self) -> None:
        if self._socket is not None:
            self._socket = None
            self._release()

    def rebuild(self) -> None:
        self.close()
        self._connect()

    def receive(self, timeout_ms: int) -> tuple[bytes, bytes, bytes] | None:
        """The next message's topic, header and payload."""
        if self._socket is None:
            time.sleep(max(0.0, min(timeout_ms / 1000, self._retry_at - now())))
            if now() >= self._retry_at:
                self._connect()
            if self._socket is None:
                return None
        try:
            frames = self._message(timeout_ms / 1000)
        except (TimeoutError, BlockingIOError):
            return None
        except OSError:
            self.close()
            return None
        except BaseException:  # after Ctrl-C, say, bytes may have been read but not counted
            self.close()
            raise
        if len(frames) != 3:
            raise Malformed("a message has three frames")
        return frames[0], frames[1], frames[2]

    def _connect(self) -> None:
        self._start = self._stop = 0  # what has been read and not yet used
        self._frames: list[bytes] = []
        self._subscribed = False
        self._retry_at = now() + _RETRY_SECONDS
        try:
            self._socket = connection = socket.create_connection(self._place, _CONNECT_SECONDS)
        except OSError:
            return
        self._release = weakref.finalize(self, connection.close)
        self._release.atexit = False  # a daemon thread may still be receiving then
        self._timeout = _CONNECT_SECONDS
        try:
            ready = _READY + _SOCKET_TYPE + b"\0\0\0\x03SUB"
            connection.sendall(_GREETING + _frame(ready, _COMMAND))
            self._handshake(_CONNECT_SECONDS)
        except TimeoutError:
            pass  # the daemon is busy; `receive` goes on with it
        except OSError:
            self.close()

    def _handshake(self, timeout: float) -> None:
        assert self._socket is not None
        while self._stop < 66 or self._stop < 66 + self._buffer[65]:
            self._read(0, timeout)
        self._start = 66 + self._buffer[65]
        greeting, ready = self._buffer[:64].tobytes(), self._buffer[64 : self._start].tobytes()
        speaks = greeting[0] == 0xFF and greeting[10] >= 3 and greeting[12:32] == _GREETING[12:32]
        if not (speaks and ready[0] == _COMMAND and ready[2:8] == _READY and b"PUB" in ready):
            raise ConnectionError("not a publisher without keys")
        self._socket.settimeout(limits.SILENCE_SECONDS)
        try:
            self._socket.sendall(self._subscriptions)
        except TimeoutError as error:
            raise ConnectionError("it took only part of the subscriptions") from error
        self._timeout, self._subscribed = limits.SILENCE_SECONDS, True

    def _message(self, timeout: float) -> list[bytes]:
        """Read the next message's frames. If the time runs out, what has come is kept."""
        if not self._subscribed:
            self._handshake(timeout)
        frames = self._frames
        while True:
            buffer, start, stop, needed = self._buffer, self._start, self._stop, 2
            while stop - start >= 2:
                flags, body, size = buffer[start], start + 2, buffer[start + 1]
                if flags & _LONG:
                    body = start + 9
                    size = int.from_bytes(buffer[start + 1 : body]) if body <= stop else 0
                if body + size > stop:
                    needed = body + size - start
                    break
                self._start = start = body + size
                if flags & _COMMAND:
                    continue
                if len(frames) <= 3:
                    frames.append(buffer[body:start].tobytes())
                if not flags & _MORE:
                    self._frames = []
                    return frames
            self._read(needed, timeout)

    def _read(self, needed: int, timeout: float) -> None:
        """Read more, with room for a frame of `needed` bytes."""
        assert self._socket is not None
        if self._start == self._stop:  # back to the part that is in the cache
            self._start = self._stop = 0
        elif self._start + needed > len(self._buffer):
            if needed > limits.FRAME_BYTES + 9:
                raise ConnectionError("a frame is over the limit")
            held = self._buffer[self._start : self._stop].tobytes()
            if needed > len(self._buffer):
                self._buffer = memoryview(bytearray(needed))
            self._buffer[: len(held)] = held
            self._start, self._stop = 0, len(held)
        if timeout != self._timeout:
            self._socket.settimeout(timeout)
            self._timeout = timeout
        count = self._socket.recv_into(self._buffer[self._stop :])
        if not count:
            raise ConnectionError("the daemon has gone")
        self._stop += count
