"""Serving one stream as Open Ephys's ZMQ Interface, of either generation, and Event Broadcaster."""

import logging
import re
import time
from collections.abc import Callable, Sequence

import numpy as np
import zmq
from numpy.typing import NDArray

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import MORE, Socket, now
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.devices import event_broadcaster, zmq_interface
from rigstream_protocols.devices.open_ephys import LINES, Spike, Ttl, line_numbers
from rigstream_protocols.formats.model.spikes import is_spike, reported_spike
from rigstream_protocols.wire.description import MICROVOLTS, StreamInfo
from rigstream_protocols.wire.values import Block, End, Event, Gap, Item, Restart, Start
from rigstream_services.bridges.base import Bridge, Sockets
from rigstream_services.bridges.settings import BridgeSettings
from rigstream_services.processing.streams import check_band, choose_stream, sources_among

log = logging.getLogger(__name__)

SOURCE_NODE, SPIKE_NODE, NETWORK_NODE = 100, 101, 102
QUEUE_BYTES = 256 * 2**20  # for each client
MARK_SECONDS = 0.001  # a mark has no length, but a TTL needs one
STALL_SECONDS = 0.1  # after which a block that is not full is sent
_OTHER_PROCESSOR = re.compile(r"(?:network|node(\d{1,6}))_ttl_([1-9]\d{0,2})")


class AsOpenEphys(Bridge):
    """The bridge that Open Ephys's clients connect to as they would to its GUI."""

    def __init__(
        self, settings: BridgeSettings, sockets: Sockets, acquiring: Callable[[], bool]
    ) -> None:
        self._settings, self._sockets, self._acquiring = settings, sockets, acquiring
        self._interfaces: list[tuple[Socket, zmq_interface.Encoder]] = []
        self._repliers: list[Socket] = []
        served = []
        for port, old in ((settings.zmq_interface, False), (settings.opeth, True)):
            if port:
                socket = sockets.bound(zmq.PUB, port)
                self._interfaces.append((socket, zmq_interface.Encoder(old)))
                self._repliers.append(sockets.bound(zmq.REP, port + 1))
                served.append(f"ZMQ Interface of GUI {'0.5' if old else '1.0'} on port {port}")
        port = settings.event_broadcaster
        self._broadcaster = sockets.bound(zmq.PUB, port) if port else None
        self.description = ", ".join(served + [f"Event Broadcaster on port {port}"] * bool(port))
        self.needs_samples = bool(self._interfaces)
        self._subscription: Subscriber | None = None
        self._stream: str | None = None
        self._info: StreamInfo | None = None
        self._blocks: EvenBlocks | None = None
        self._lines: dict[str, int] = {}
        self._words: dict[int, int] = {}  # by processor

    def begin(self, link: Link) -> None:
        for socket in self._repliers:
            self._sockets.listen(socket, lambda frames: zmq_interface.answer(frames[0]))

    def tick(self, subscription: Subscriber) -> None:
        self._subscription = subscription
        if self._blocks is not None:
            self._blocks.flush_if_stalled()

    def handle(self, item: Item) -> None:
        info, blocks = self._info, self._blocks
        if isinstance(item, Restart):
            self._stream = None  # another daemon may have other streams
        elif isinstance(item, Start):
            if item.stream == self._chosen():
                self._begin_run(item.info)
        elif info is None or blocks is None:
            return
        elif isinstance(item, Block) and item.info.run == info.run:
            blocks.add(item)
        elif isinstance(item, Event) and item.info.run == info.run:
            if self._acquiring():
                self._event(item, blocks.start)
        elif isinstance(item, Gap | End) and item.run == info.run:
            blocks.flush()
            if isinstance(item, Gap):
                for _, encoder in self._interfaces:
                    encoder.lose()

    def close(self) -> None:
        if self._blocks is not None:
            self._blocks.flush()

    def _chosen(self) -> str:
        if self._stream is None:
            assert self._subscription is not None
            streams, named = self._subscription.streams, self._settings.stream
            self._stream = choose_stream(streams if named else sources_among(streams), named).name
        return self._stream

    def _begin_run(self, info: StreamInfo) -> None:
        self.close()
        settings, self._info, self._words = self._settings, info, {}
        self._blocks = EvenBlocks(info, settings.block, settings.band, self._send_block)
        own = [n for n in info.lines if not _OTHER_PROCESSOR.fullmatch(n) and n != "message"]
        self._lines = line_numbers(own, settings.lines)
        if renamed := [f"{name} as {n}" for name, n in self._lines.items() if name != f"ttl_{n}"]:
            log.info("TTL lines of '%s': %s", info.name, ", ".join(renamed))
        for socket, encoder in self._interfaces:
            encoder.begin()
            size = 4 * self._blocks.rows * (len(info.channels) if encoder.old else 1)
            socket.sndhwm = max(16, QUEUE_BYTES // (size + 512))

    def _send_block(self, start: int, values: NDArray[np.float32]) -> None:
        assert self._info is not None
        for socket, encoder in self._interfaces if self._acquiring() else ():
            for frames in encoder.block(self._info, start, values, _wall_clock()):
                _send(socket, frames)

    def _event(self, event: Event, block_start: int) -> None:
        if is_spike(event) and event.edge is None:
            self._spike(event)
        elif (place := self._place(event)) is not None:
            node, line = place
            self._ttl(event, Ttl(event.sample, line, event.is_onset, node), block_start)
            if event.edge is None:
                end = event.sample + max(1, round(MARK_SECONDS * event.info.rate))
                self._ttl(event, Ttl(end, line, False, node), block_start)

    def _place(self, event: Event) -> tuple[int, int] | None:
        """The event's processor and line, or None if it is not to be served."""
        if event.name not in self._lines:
            if other := _OTHER_PROCESSOR.fullmatch(event.name):
                node, line = int(other[1] or NETWORK_NODE), int(other[2])
                return (node, line) if line <= LINES else None
            if event.edge is None or len(self._lines) >= LINES:
                return None
            self._lines = line_numbers([event.name], self._lines)
            if event.name != f"ttl_{self._lines[event.name]}":
                log.info("'%s' is TTL line %d", event.name, self._lines[event.name])
        return (SOURCE_NODE, line) if (line := self._lines[event.name]) <= LINES else None

    def _ttl(self, event: Event, ttl: Ttl, block_start: int) -> None:
        node, bit = ttl.node or 0, 1 << ttl.line - 1
        word = self._words[node] = self._words.get(node, 0) & ~bit | bit * ttl.high
        for socket, encoder in self._interfaces:
            _send(socket, encoder.ttl(event.stream, ttl, word, block_start, _wall_clock()))
        if self._broadcaster is not None:
            _send(self._broadcaster, event_broadcaster.ttl_frames(event.info, ttl, event.name))

    def _spike(self, event: Event) -> None:
        spike = Spike(event.sample, reported_spike(event))
        for socket, encoder in self._interfaces:
            _send(socket, encoder.spike(event.stream, spike, SPIKE_NODE, _wall_clock()))
        if self._broadcaster is not None:
            _send(self._broadcaster, event_broadcaster.spike_frames(event.info, spike, SPIKE_NODE))


def _wall_clock() -> int:
    return time.time_ns() // 1_000_000


def _send(socket: Socket, frames: Sequence[bytes]) -> None:
    for frame in frames[:-1]:
        socket.send(frame, MORE)
    socket.send(frames[-1])


class EvenBlocks:
    """A stream's values in blocks of one length, filtered if asked, as those clients expect."""

    def __init__(
        self,
        info: StreamInfo,
        seconds: float,
        band: tuple[float, float] | None,
        send: Callable[[int, NDArray[np.float32]], None],
    ) -> None:
        self.rows, self.start = max(1, round(seconds * info.rate)), info.start
        self._send, self._scales = send, info.scales.copy()
        for column in info.main_columns if info.kind == "extracellular" else ():
            self._scales[column] *= MICROVOLTS.get(info.channels[column].unit, 1.0)
        self._buffer = np.empty((self.rows, len(info.channels)), np.float32)
        self._filled, self._added = 0, now()
        self._filter = _BandPass(info, band) if band else None

    def add(self, block: Block) -> None:
        if block.start != self.start + self._filled:
            self.flush()
            self.start = block.start
        data, self._added = block.data, now()
        while len(data):
            part, data = np.split(data, [self.rows - self._filled])
            np.multiply(part, self._scales, out=self._buffer[self._filled :][: len(part)])
            self._filled += len(part)
            if self._filled == self.rows:
                self.flush()

    def flush_if_stalled(self) -> None:
        if now() - self._added > STALL_SECONDS:
            self.flush()

    def flush(self) -> None:
        if self._filled:
            values = self._buffer[: self._filled]
            if self._filter is not None:
                self._filter.apply(self.start, values)
            self._send(self.start, values)
            self.start, self._filled = self.start + self._filled, 0


class _BandPass:
    """A causal second-order Butterworth filter on the main channels, like the GUI's."""

    def __init__(self, info: StreamInfo, band: tuple[float, float]) -> None:
        from scipy import signal

        check_band(info, band)
        self._signal, self._columns = signal, info.main_columns
        self._sections = signal.butter(2, band, "bandpass", fs=info.rate, output="sos")
        self._next: int | None = None
        self._state: NDArray[np.float64] = np.empty(0)

    def apply(self, start: int, values: NDArray[np.float32]) -> None:
        main = values[:, self._columns].astype(np.float64)
        if start != self._next or not np.isfinite(self._state).all():
            # Settled on the first sample, or an offset would ring like a spike.
            self._state = self._signal.sosfilt_zi(self._sections)[:, :, None] * main[0]
        values[:, self._columns], self._state = self._signal.sosfilt(
            self._sections, main, axis=0, zi=self._state
        )
        self._next = start + len(values)
