"""The serial protocol of pyPhotometry's own firmware, releases 1.0.2 and 1.1."""

import struct

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.devices.board import Calibration

STOP = b"\xff"
_MARK, _HEAD = 0x07, struct.Struct("<BHH")


def hardware_config(calibration: Calibration) -> dict[str, object]:
    """Describe a board in the form that the stock firmware takes."""
    names = ("analog_1", "analog_2", "digital_1", "digital_2")
    return {
        "pins": dict(zip(names, calibration.analog_pins + calibration.digital_pins, strict=True)),
        "LED_calibration": {"slope": calibration.slope, "offset": calibration.offset},
        "oversampling_rate": {"continuous": 300_000, "pulsed": 256_000},
    }


def current_command(led: int, milliamps: int) -> bytes:
    """Encode the current of LED 1 or 2. It must go out in one write, and gets no answer."""
    return struct.pack("<BH", 0xFC + led, milliamps)


class ChunkReader:
    """Takes bytes cut up in any way, and gives each chunk's first frame and its words.

    The mark also occurs in data, and the checksum leaves out the chunk's number. So a chunk
    with any number but the expected one counts only once the next chunk bears it out.
    """

    def __init__(self, width: int, frames: int) -> None:
        self._shape, self._size = (frames, width), _HEAD.size + 2 * width * frames
        self._chunks = 0  # so far, lost ones included
        self._buffer = bytearray()

    def feed(self, received: bytes) -> list[tuple[int, NDArray[np.uint16]]]:
        buffer, size, found = self._buffer, self._size, []
        buffer += received
        at = 0
        while at + size <= len(buffer):
            number, words = self._chunk(at)
            lost = (number - 1 - self._chunks) % 2**16
            if words is not None and lost:
                if at + 2 * size > len(buffer):
                    break
                following, more = self._chunk(at + size)
                words = words if more is not None and following == (number + 1) % 2**16 else None
            if words is None:
                at += 1
                continue
            found.append(((self._chunks + lost) * len(words), words))
            self._chunks, at = self._chunks + lost + 1, at + size
        del buffer[:at]
        return found

    def _chunk(self, at: int) -> tuple[int, NDArray[np.uint16] | None]:
        mark, number, checksum = _HEAD.unpack_from(self._buffer, at)
        if mark != _MARK:
            return number, None
        words = np.frombuffer(bytes(self._buffer[at + _HEAD.size : at + self._size]), "<u2")
        return number, words.reshape(self._shape) if int(words.sum()) % 2**16 == checksum else None
