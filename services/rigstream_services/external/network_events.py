"""A client of Open Ephys's Network Events plugin."""

import zmq

from rigstream_protocols.errors import RigstreamError
from rigstream_services.runtime.settings import BadSetting

ANSWER_MS = 2000


class NoAnswer(RigstreamError):
    """The plugin did not answer. A GUI that was only busy may yet carry the request out."""


class NetworkEventsClient:
    """Sends requests and waits for their replies, on one thread at a time."""

    def __init__(self, place: str) -> None:
        self.place = place
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.REQ)
        self._socket = socket
        # After a request that got no answer, "low" must still go out; and none may wait in a queue.
        socket.req_relaxed = socket.req_correlate = socket.immediate = True
        socket.sndtimeo, socket.rcvtimeo, socket.linger = ANSWER_MS, ANSWER_MS, 200
        socket.ipv6 = place.startswith("[")
        try:
            socket.connect(f"tcp://{place}")
        except zmq.ZMQError as error:
            raise BadSetting(f"'{place}' is no address for Open Ephys: {error}") from None

    def send_within(self, seconds: float) -> None:
        """Give later requests up if they cannot leave this soon."""
        self._socket.sndtimeo = round(min(seconds * 1000, ANSWER_MS))

    def ask(self, text: str) -> str:
        try:
            self._socket.send(text.encode(errors="replace"))
            return self._socket.recv_multipart()[0].decode(errors="replace").rstrip("\0")
        except zmq.ZMQError as error:
            raise NoAnswer(
                f"Open Ephys does not answer at {self.place}; check its Network Events plugin"
            ) from error

    def close(self) -> None:
        self._socket.close()
