"""What the drivers of our own firmware and of the stock firmware have in common."""

import re
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.devices.board import BoardAnswer, Layout
from rigstream_protocols.devices.board_packets import Op
from rigstream_protocols.wire.values import Edge
from rigstream_services.acquisition.sources.board.ports import READ_SECONDS, BoardError, Port

SILENCE_SECONDS = 3.0


class Frames(NamedTuple):
    """Consecutive frames, and the number of the first."""

    start: int
    words: NDArray[np.uint16]  # none at all still says that nothing before `start` will come


class BoardEvent(NamedTuple):
    """Something that the board did, and the frame in which it did so."""

    frame: int
    name: str
    edge: Edge | None = None
    value: object = None


BoardReading: TypeAlias = Frames | BoardEvent


@dataclass
class FirmwareCommand:
    """One instruction to the firmware, with the future that gets its answer."""

    op: Op
    arguments: tuple[int, ...] = ()
    outcome: Future[BoardAnswer] = field(default_factory=Future)


class FirmwareDriver(Protocol):
    """Drives the firmware for one run. Making one loads the firmware, but lights nothing."""

    layout: Layout
    firmware: str
    pending: FirmwareCommand | None  # sent, and not yet answered

    def start(self) -> None: ...

    def poll(self, publish: Callable[[BoardReading], None]) -> None:
        """Pass on what has come, or raise a BoardError or an OSError if no more will."""

    def send(self, command: FirmwareCommand) -> None: ...

    def stop(self, publish: Callable[[BoardReading], None]) -> None:
        """Pass on the last frames, and leave the board dark at its raw REPL."""


class PortReader:
    """Reads a running board, and notices when nothing of use comes any more."""

    def __init__(self, port: Port, early: bytes) -> None:
        self._port, self._early = port, early
        self._quiet, self._tail, self._error = 0.0, b"", ""

    def read(self) -> bytes:
        began = now()
        received, self._early = self._early or self._port.read(), b""
        self._quiet += min(now() - began, 2 * READ_SECONDS)  # a pause of ours is not its silence
        recent = self._tail + received
        # MicroPython prints its errors into the midst of the data.
        if b"Error:" in recent and (said := re.search(rb"[A-Za-z]+Error:[ -~]*(?=\r)", recent)):
            self._error = said[0].decode().strip()
        self._tail = recent[-120:]
        if self._quiet > SILENCE_SECONDS:
            raise self.failure("the board has gone silent")
        return received

    def note_valid_data(self) -> None:
        self._quiet = 0.0

    def failure(self, what: str) -> BoardError:
        return BoardError(f"{what} ({self._error})" if self._error else what)
