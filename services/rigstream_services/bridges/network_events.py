"""Accepting the commands that scripts send to Open Ephys's Network Events plugin."""

import logging

import zmq

from rigstream_protocols.bus.link import Link
from rigstream_protocols.devices import network_events
from rigstream_protocols.devices.network_events import NOT_HANDLED
from rigstream_protocols.devices.open_ephys import MESSAGE_EVENT
from rigstream_protocols.errors import Refused, RigstreamError
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.health import RecorderHealth, read_health
from rigstream_protocols.wire.posts import EventPost
from rigstream_protocols.wire.values import Edge
from rigstream_services.bridges.as_open_ephys import NETWORK_NODE
from rigstream_services.bridges.base import Bridge, Sockets
from rigstream_services.bridges.settings import BridgeSettings

log = logging.getLogger(__name__)

QUICK_SECONDS = 0.7  # python-tools waits for one second
COMMAND_SECONDS = 10.0
_FIXED = {"getrecordingnumber": "1", "getexperimentnumber": "1", "getnodeid": str(NETWORK_NODE)}


class NetworkEventsServer(Bridge):
    """The bridge that takes Network Events commands.

    A script cannot end the rig: while "acquisition" is stopped, it is only not served.
    """

    def __init__(self, settings: BridgeSettings, sockets: Sockets, port: int) -> None:
        self.acquiring = True
        self.description = f"Network Events on port {port}"
        self._settings, self._sockets = settings, sockets
        self._socket = sockets.bound(zmq.REP, port)

    def begin(self, link: Link) -> None:
        self._link = link
        self._sockets.listen(self._socket, self._reply)

    def _reply(self, frames: list[bytes]) -> bytes:
        text = frames[0].decode(errors="replace").rstrip("\0")
        try:
            reply = self._carry_out(text)
        except RigstreamError as error:
            self.warning, reply = f"{text[:40]!r} failed: {error}", NOT_HANDLED
            log.warning("%s", self.warning)
        return reply.encode(errors="replace")

    def _carry_out(self, text: str) -> str:
        command, keys = network_events.parse_request(text)
        match command:
            case "ttl" if "word" not in keys:
                if (asked := network_events.requested_line(keys)) is None:
                    return network_events.INVALID_LINE
                # Under a name of its own, so that it is never taken for the hardware's line.
                self._post(f"network_ttl_{asked[0]}", edge="rising" if asked[1] else "falling")
                return asked[2]
            case "startacquisition":
                self._link.status(QUICK_SECONDS)
                self.acquiring = True
                return "StartedAcquisition"
            case "stopacquisition":
                self._stop_recording()
                self.acquiring = False
                return "StoppedAcquisition"
            case "startrecord":
                if keys:
                    log.warning("StartRecord's options are ignored; the recorder has its own")
                self._link.command(self._settings.recorder, "start", {}, COMMAND_SECONDS)
                self.acquiring = True
                return "StartedRecording"
            case "stoprecord":
                if self._recorder() is None:
                    raise Refused(f"no recorder called '{self._settings.recorder}' answers")
                self._stop_recording()
                return "StoppedRecording"
            case "isacquiring":
                streams = self._link.status(QUICK_SECONDS)["streams"]
                return f"{self.acquiring and any(each['state'] == 'live' for each in streams):d}"
            case "isrecording":
                return f"{self._is_recording():d}"
            case "getrecordingpath":
                return (health["path"] or "") if (health := self._recorder()) else ""
        if command and command not in _FIXED:
            self._post(MESSAGE_EVENT, value=text[: network_events.KEPT_CHARACTERS])
        return _FIXED.get(command, NOT_HANDLED)

    def _post(self, name: str, edge: Edge | None = None, value: str | None = None) -> None:
        stream = self._settings.stream
        post = EventPost(kind="event", name=name, stream=stream, edge=edge, value=value)
        self._link.wait(self._link.post(post, limits.VALUE_BYTES), QUICK_SECONDS)

    def _recorder(self) -> RecorderHealth | None:
        for member in self._link.status(QUICK_SECONDS)["members"]:
            if (member["name"], member["state"]) == (self._settings.recorder, "live"):
                return read_health(member, RecorderHealth)
        return None

    def _is_recording(self) -> bool:
        return (health := self._recorder()) is not None and health["recording"]

    def _stop_recording(self) -> None:
        if self._is_recording():
            self._link.command(self._settings.recorder, "stop", {}, COMMAND_SECONDS)
