"""The settings of `rigstream bridge`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from rigstream_protocols.bus.address import Address
from rigstream_protocols.devices.open_ephys import LINES
from rigstream_protocols.errors import RigstreamError
from rigstream_services.runtime.settings import Flag, Names, ServiceSettings

Port = Annotated[int | None, Flag("PORT")]
# How many consecutive ports each takes.
PORTS = {"zmq_interface": 2, "opeth": 2, "event_broadcaster": 1, "network_events": 1, "text": 3}


class BridgeSettings(ServiceSettings):
    zmq_interface: Port = Field(
        None,
        description="Serve as the ZMQ Interface of GUI 0.6/1.0, usually on 5556. Takes 2 ports.",
    )
    opeth: Port = Field(
        None,
        description="Serve as that of GUI 0.4/0.5, which OPETH expects on 5556. Takes 2 ports.",
    )
    event_broadcaster: Port = Field(
        None, description="Serve TTLs and spikes as an Event Broadcaster, usually on 5557."
    )
    network_events: Port = Field(
        None, description="Accept the commands of Network Events, usually on 5556."
    )
    text: Port = Field(
        None,
        description="Events as plain text: out on PORT, in on PORT + 1, and in with a reply "
        "on PORT + 2.",
    )
    lsl: bool = Field(
        False, description="Send samples and events to Lab Streaming Layer. Needs --insecure."
    )
    to_openephys: Annotated[str | None, Flag("HOST[:PORT]")] = Field(
        None, description="A GUI's Network Events plugin, for --forward and --record-along."
    )
    forward: Annotated[Names, Flag("EVENT[=LINE]")] = Field(
        [], description="Send it this event, on a TTL line or else as a message. Repeatable."
    )
    record_along: bool = Field(False, description="Start and stop its recording with ours.")
    recorder: Annotated[str, Flag("NAME")] = Field(
        "record", description="The recorder that --record-along and --network-events mean."
    )
    stream: Annotated[str | None, Flag("NAME")] = Field(
        None, description="Only this stream. Open Ephys's protocols carry one."
    )
    line: Annotated[Names, Flag("EVENT=LINE")] = Field(
        [], description="Serve this event as that TTL line, from 1. Repeatable."
    )
    band: Annotated[tuple[float, float] | None, Flag("LOW HIGH")] = Field(
        None, description="Band-pass what a ZMQ Interface serves, in Hz. OPETH has no filter."
    )
    block: Annotated[float, Flag("SECONDS")] = Field(
        0.02, ge=0.001, le=1, description="The length of a ZMQ Interface's blocks."
    )
    host: Annotated[str, Flag("HOST")] = Field(
        "127.0.0.1", description="Where to listen. Anything but loopback needs --insecure."
    )
    insecure: bool = Field(
        False, description="Serve beyond this machine. These protocols have no keys."
    )

    @property
    def lines(self) -> dict[str, int]:
        return {name: line for name, line in _pairs(self.line, "--line") if line}

    @property
    def forwarded(self) -> list[tuple[str, int | None]]:
        return _pairs(self.forward, "--forward")

    def address(self, port: int) -> Address:
        return Address.parse(f"{self.host}:{port}")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self._ports() or self.lsl or self.to_openephys):
            raise ValueError(
                "say what to bridge: --zmq-interface, --opeth, --event-broadcaster, "
                "--network-events or --text with a port, --lsl, or --to-openephys HOST"
            )
        if (self.forwarded or self.record_along) and not self.to_openephys:
            raise ValueError("--forward and --record-along need --to-openephys HOST")
        if len(self.lines) < len(self.line) or len(set(self.lines.values())) < len(self.line):
            raise ValueError("each --line is EVENT=LINE, with an event and a line of its own")
        if self.band is not None and not 0 < self.band[0] < self.band[1]:
            raise ValueError("the band is LOW HIGH in Hz, with 0 < LOW < HIGH")
        try:
            is_open = not self.address(1).is_loopback
        except RigstreamError:
            raise ValueError(
                f"--host '{self.host}' is no address; give one without a port"
            ) from None
        if (is_open or self.lsl) and not self.insecure:
            where = "LSL always listens on the network" if self.lsl else f"on {self.host}"
            can = "" if self.lsl else ", mark and stop the recording"
            raise ValueError(
                f"{where}, where anyone could read{can}, with no keys; accept that with --insecure"
            )
        return self

    def _ports(self) -> dict[int, str]:
        users: dict[int, str] = {}
        for name, count in PORTS.items():
            flag, first = "--" + name.replace("_", "-"), getattr(self, name)
            for port in range(first, first + count) if first is not None else ():
                if not 1 <= port <= 65534:
                    raise ValueError(f"{flag} needs port {port}, which is not from 1 to 65534")
                if users.setdefault(port, flag) != flag:
                    raise ValueError(f"{users[port]} and {flag} both need port {port}; move one")
        return users


def _pairs(given: list[str], flag: str) -> list[tuple[str, int | None]]:
    pairs = []
    for text in given:
        name, equals, line = (part.strip() for part in text.partition("="))
        if not name or (equals and not (line.isdecimal() and 1 <= int(line[:9]) <= LINES)):
            raise ValueError(f"{flag} '{text}' is not EVENT=LINE, with a line from 1 to {LINES}")
        pairs.append((name, int(line) if equals else None))
    return list(dict.fromkeys(pairs))
