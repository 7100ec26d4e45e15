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
    """Called on the service's thread, which it must never hold up."""

    description: str
    needs_samples = False
    warning: str | None = None

    def begin(self, link: Link) -> None:
        """The rig may not be there yet."""

    def take(self, item: Item) -> None:
        """Everything that the rig publishes."""

    def tick(self, subscription: Subscriber) -> None:
        """Called several times a second."""

    def close(self) -> None:
        """Its sockets are closed afterwards."""


class Sockets:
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
        """On a thread of its own, so that a mark is timed when it comes. A REP socket replies."""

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
