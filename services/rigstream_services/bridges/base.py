"""What the bridges share: their place in the service, their sockets, and a listening thread."""

import logging
import threading
from collections.abc import Callable

import zmq

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import Context, Socket, bind, server_socket
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.values import Item
from rigstream_services.bridges.settings import BridgeSettings
from rigstream_services.runtime.settings import BadSetting

log = logging.getLogger(__name__)

QUEUED_EVENTS = 100_000
REQUEST_BYTES = 64 * limits.KIB


class Bridge:
    """One connection to another program. It runs on the service's thread, and must never wait."""

    description: str
    needs_samples = False
    warning: str | None = None

    def begin(self, link: Link) -> None:
        """Start work. The rig may not be there yet."""

    def handle(self, item: Item) -> None:
        """Handle one of the items that the rig publishes."""

    def tick(self, subscription: Subscriber) -> None:
        """Do periodic work, several times a second."""

    def close(self) -> None:
        """Finish work. Its sockets are closed afterwards."""


class Sockets:
    """The sockets that bridges listen on, and their threads."""

    def __init__(self, settings: BridgeSettings) -> None:
        self._settings, self._context = settings, Context()
        self._listeners: list[threading.Thread] = []
        self._sockets: list[Socket] = []
        self._closing = False

    def bound(self, kind: int, port: int) -> Socket:
        address = self._settings.address(port)
        self._sockets.append(socket := server_socket(self._context, kind, address, None))
        socket.sndhwm, socket.maxmsgsize = QUEUED_EVENTS, REQUEST_BYTES
        try:
            bind(socket, address, port)
        except RigstreamError as error:
            reason = getattr(error.__cause__, "strerror", error)
            raise BadSetting(
                f"cannot listen on {address} ({reason}); if Open Ephys or another bridge has "
                "that port, choose another"
            ) from error
        return socket

    def listen(self, socket: Socket, handle: Callable[[list[bytes]], bytes]) -> None:
        """Serve a socket on a thread of its own, so that a mark is timed when it comes."""

        def serve() -> None:
            while not self._closing:
                if not socket.poll(50):
                    continue
                try:
                    reply = handle(socket.recv_multipart())
                except Exception:  # no request, however odd, may silence the socket
                    log.exception("a request failed")
                    reply = b"error"
                if socket.type == zmq.REP:
                    socket.send(reply)

        self._listeners.append(threading.Thread(target=serve, name="listener", daemon=True))
        self._listeners[-1].start()

    def close(self) -> None:
        self._closing = True
        for listener in self._listeners:
            listener.join()
        for socket in self._sockets:
            socket.close()
        self._context.term()
