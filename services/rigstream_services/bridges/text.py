"""Events in and out as a topic and a short ASCII text, for Bonsai, MATLAB and the like."""

import json
import logging
from concurrent.futures import Future

import zmq

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import Malformed, RigstreamError, Unreachable
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.fields import label, plain_value, typed_value
from rigstream_protocols.wire.marks import MarkCopies
from rigstream_protocols.wire.posts import EventPost, PostOutcome
from rigstream_protocols.wire.values import Event, Gap, Item
from rigstream_services.bridges.base import Bridge, Sockets
from rigstream_services.bridges.settings import BridgeSettings

log = logging.getLogger(__name__)

BEAT_SECONDS = CONFIRM_SECONDS = 1.0


class TextBridge(Bridge):
    """The bridge that sends and takes events as text, on three ports."""

    def __init__(self, settings: BridgeSettings, sockets: Sockets, port: int) -> None:
        self.description = f"text events out on port {port}, in on {port + 1} and {port + 2}"
        self._sockets, self._stream = sockets, settings.stream
        self._out = sockets.bound(zmq.PUB, port)
        self._in, self._asked = sockets.bound(zmq.SUB, port + 1), sockets.bound(zmq.REP, port + 2)
        self._in.subscribe(b"")
        self._copies, self._sent, self._beat_at, self._refused = MarkCopies(), 0, 0.0, 0

    def begin(self, link: Link) -> None:
        self._link = link
        self._sockets.listen(self._in, self._mark)
        self._sockets.listen(self._asked, self._mark_and_confirm)

    def handle(self, item: Item) -> None:
        if isinstance(item, Event) and not self._copies.is_copy(item):
            self._sent += 1
            value = item.value if isinstance(item.value, str) else json.dumps(item.value)
            plain = f"{item.time:.6f},{item.is_onset:d},{'' if item.value is None else value}"
            self._send(f"event/{item.name}/", plain)
            keys = "name", "stream", "sample", "time", "edge", "value", "origin"
            fields = {key: getattr(item, key) for key in keys}
            fields |= {"age": round(item.age, 6), "number": self._sent}
            self._send(f"json/{item.name}/", json.dumps(fields, default=repr))
        elif isinstance(item, Gap) and item.kind == "events":
            self._send(f"gap/{item.stream}/", str(item))

    def tick(self, subscription: Subscriber) -> None:
        if now() >= self._beat_at and self._link.online.is_set():
            self._beat_at = now() + BEAT_SECONDS
            self._send("heartbeat/", str(self._sent))

    def _send(self, topic: str, text: str) -> None:
        self._out.send_multipart(
            [each.encode("ascii", "backslashreplace") for each in (topic, text)]
        )

    def _post(self, frames: list[bytes]) -> Future[PostOutcome]:
        post = parse_event(frames)
        post["stream"] = self._stream
        outcome = self._link.post(post, limits.VALUE_BYTES)
        outcome.add_done_callback(lambda done: self._note(done.exception()))
        return outcome

    def _mark(self, frames: list[bytes]) -> bytes:
        try:
            self._post(frames)
        except Malformed as error:
            self._note(error)
        return b""

    def _mark_and_confirm(self, frames: list[bytes]) -> bytes:
        try:
            outcome = self._post(frames)
            return b"ok %.6f" % self._link.wait(outcome, CONFIRM_SECONDS)["events"][0]["time"]
        except RigstreamError as error:
            if isinstance(error, Unreachable) and not outcome.done():
                return b"queued"
            return f"error {error}".encode("ascii", "backslashreplace")

    def _note(self, error: BaseException | None) -> None:
        if error is not None:
            self._refused += 1
            self.warning = f"{self._refused} text events were not published, the last since {error}"
            if self._refused <= 20:
                log.warning("a text event was not published: %s", error)


def parse_event(frames: list[bytes]) -> EventPost:
    """Read NAME then VALUE, in two frames or around a space; or a JSON object with a name."""
    texts = [frame.decode("utf-8-sig", "replace").strip("\0 \t\r\n") for frame in frames]
    if len(texts) > 2:
        raise Malformed("an event is one or two frames")
    if len(texts) == 2 and texts[0].lower().strip("/") in ("", "event", "json"):
        del texts[0]  # a topic that names nothing
    if len(texts) == 1 and texts[0].startswith("{"):
        fields = _json(texts[0])
        if not isinstance(fields, dict) or fields.get("edge") not in (None, "rising", "falling"):
            raise Malformed('write it as {"name": "reward", "value": 5, "edge": "rising"}')
        name, value, edge = fields.get("name"), fields.get("value"), fields.get("edge")
    else:
        name, text = [*(texts if len(texts) == 2 else texts[0].split(maxsplit=1)), "", ""][:2]
        name, edge = name.removeprefix("event/").rstrip("/"), None
        value = _json(text) if text.startswith(("{", "[")) else typed_value(text or None)
    name = label(name or "", "an event's name")
    return EventPost(kind="event", name=name, value=plain_value(value), edge=edge)


def _json(text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text
