"""The sources openephys:HOST (a ZMQ Interface) and broadcaster:HOST (an Event Broadcaster)."""

import contextlib
import logging
import time
import uuid
from collections.abc import Iterator
from types import MethodType

import zmq
import zmq.backend
from pydantic import Field, field_validator

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.sockets import NO_WAIT, Socket, client_socket, now
from rigstream_protocols.devices import event_broadcaster, zmq_interface
from rigstream_protocols.devices.open_ephys_runs import (
    BlockAssembler,
    BroadcastRuns,
    Reading,
    StreamHints,
)
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.health import SourceHealth
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.live import LiveSource, Readings
from rigstream_services.processing.channel_lists import parse_channels
from rigstream_services.runtime.settings import Settings, split_options

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 2.0
QUEUE_BYTES = 512 * limits.MIB
GATHER_SECONDS, AT_ONCE = 0.001, 1000
FIRST_QUEUE = 20_000  # messages, until their size is known
_NODE = "Where processors share TTL lines, the one whose lines are plain ttl_N. Default: the first."


class InterfaceOptions(Settings):
    """The options of openephys:HOST."""

    rate: float | None = Field(None, gt=0, description="The exact rate, which GUI 0.5 rounds down.")
    node: int | None = Field(None, ge=1, description=_NODE)
    aux: str = Field("", description="AUX channels, as 33-35+68-70, if their names are not sent.")
    adc: str = Field("", description="ADC channels likewise. They are in volts.")

    @field_validator("aux", "adc")
    @classmethod
    def _is_a_list(cls, given: str) -> str:
        parse_channels(given := given.replace("+", ","))
        return given


class BroadcasterOptions(Settings):
    """The options of broadcaster:HOST."""

    rate: float | None = Field(None, gt=0, description="The sampling rate, for raw packets.")
    node: int | None = Field(None, ge=1, description=_NODE)
    stream: str | None = Field(None, description="Whose events. Default: the first that has one.")


def open_interface(text: str, settings: AcquireSettings) -> list[LiveSource]:
    """Follow a ZMQ Interface."""
    place, options = split_options(text, InterfaceOptions, "openephys")
    address = Address.of_peer(place, zmq_interface.PORT)
    kinds = dict.fromkeys(parse_channels(options.aux), 1)
    kinds |= dict.fromkeys(parse_channels(options.adc), 2)
    hints = StreamHints(options.rate, options.node, kinds)
    awaited = f"Open Ephys to acquire, with a ZMQ Interface at {address}"
    return [LiveSource(awaited, _interface(address, BlockAssembler(hints)), settings.seconds)]


def open_broadcaster(text: str, settings: AcquireSettings) -> list[LiveSource]:
    """Follow an Event Broadcaster."""
    place, options = split_options(text, BroadcasterOptions, "broadcaster")
    address = Address.of_peer(place, event_broadcaster.PORT)
    runs = BroadcastRuns(StreamHints(options.rate, options.node), options.stream)
    awaited = f"the first event from an Event Broadcaster at {address}"
    return [LiveSource(awaited, _broadcaster(address, runs), settings.seconds)]


def _subscriber(address: Address) -> Socket:
    socket = client_socket(zmq.SUB, address, None)
    socket.rcvhwm, socket.rcvtimeo = FIRST_QUEUE, 50
    socket.maxmsgsize = 128 * limits.MIB
    socket.subscribe(b"")
    socket.connect(address.control)
    return socket


class _BadMessages:
    """Counts the messages that cannot be used, and says each reason once."""

    def __init__(self, address: Address) -> None:
        self._address, self._said = address, set[str]()
        self._count, self._last = 0, ""

    def note(self, error: Malformed) -> None:
        self._count, self._last = self._count + 1, str(error)
        if self._last not in self._said and len(self._said) < 10:
            self._said.add(self._last)
            log.warning("a message from %s cannot be used: %s", self._address, error)

    def health(self, other: str | None) -> SourceHealth:
        own = f"{self._count} unusable messages ({self._last})" if self._count else None
        return {"warning": "; ".join(filter(None, (own, other))) or None}


def _interface(address: Address, assembler: BlockAssembler) -> Readings:
    unusable, decoder, beat_at = _BadMessages(address), zmq_interface.Decoder(), 0.0
    heartbeat = zmq_interface.heartbeat(str(uuid.uuid4()))
    with _subscriber(address) as data, client_socket(zmq.REQ, address, None) as beats:
        beats.req_relaxed = beats.immediate = True
        beats.connect(address.data)
        while True:
            readings, count = list[Reading](), 0
            try:
                for header, payload in _messages(data, assembler.is_mid_block):
                    count += 1
                    if readings := assembler.feed(decoder.decode(header, payload), now()):
                        break
            except Malformed as error:  # its number is skipped, so it counts as lost
                unusable.note(error)
            for reading in readings if count else assembler.idle():
                if isinstance(reading, StreamInfo):
                    data.rcvhwm = _queue_length(reading)
                yield reading
            yield None
            if now() >= beat_at:
                beat_at = now() + (HEARTBEAT_SECONDS if _beat(beats, heartbeat) else 0.2)
                lost = assembler.lost_messages
                yield unusable.health(f"{lost} messages from Open Ephys lost" if lost else None)


def _messages(socket: Socket, mid_block: bool) -> Iterator[tuple[bytes, bytes]]:
    """Yield the header and payload of each message that has come, or of the first to come."""
    receive = MethodType(zmq.backend.Socket.recv, socket)
    if mid_block:  # being woken for each channel would cost more than all else
        time.sleep(GATHER_SECONDS)
    for count in range(AT_ONCE):
        try:
            envelope = receive(NO_WAIT if count else 0)
        except zmq.Again:
            return
        # Asking whether a frame follows is slow too. If none does, the sizes will not agree.
        if envelope == zmq_interface.DATA:
            try:
                yield receive(), receive()
            except zmq.Again:
                return
            continue
        frames = socket.recv_multipart() if socket.rcvmore else []
        if not frames or len(envelope) == 2:
            raise Malformed(
                "it is not a ZMQ Interface's; for an Event Broadcaster use broadcaster:"
            )
        yield frames[0], b"".join(frames[1:2])


def _queue_length(info: StreamInfo) -> int:
    channels = len(info.channels) if "0.4" in info.metadata["open_ephys"] else 1
    return max(100, QUEUE_BYTES // (4096 * channels))


def _beat(socket: Socket, heartbeat: bytes) -> bool:
    """Send a heartbeat. It only colours a list in the GUI, so no answer is waited for."""
    with contextlib.suppress(zmq.ZMQError):
        socket.recv_multipart(NO_WAIT)
    try:
        socket.send(heartbeat, NO_WAIT)
    except zmq.Again:
        return False
    return True


def _broadcaster(address: Address, runs: BroadcastRuns) -> Readings:
    unusable, others = _BadMessages(address), 0
    with _subscriber(address) as socket:
        while True:
            try:
                if (broadcast := event_broadcaster.decode(socket.recv_multipart())) is not None:
                    yield from runs.feed(broadcast, now())
            except zmq.Again:
                pass
            except Malformed as error:
                unusable.note(error)
                yield unusable.health(None)
            if len(runs.others) > others:
                others = len(runs.others)
                log.warning(
                    "ignoring events of %s, since they are not of '%s'; choose with "
                    "broadcaster:%s:stream=NAME",
                    " and ".join(sorted(runs.others)),
                    runs.stream,
                    address,
                )
            yield None
