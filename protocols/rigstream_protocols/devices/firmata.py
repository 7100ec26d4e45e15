"""The bytes of StandardFirmata."""

import re
from typing import NamedTuple

BAUD = 57_600
ASK_VERSION, ASK_CAPABILITIES = b"\xf9", b"\xf0\x6b\xf7"
VERSION = re.compile(rb"\xf9[\x00-\x7f]{2}")
CAPABILITIES = re.compile(rb"\xf0\x6c([\x00-\x7f]*)\xf7")
PIN_STATE = re.compile(rb"\xf0\x6e([\x00-\x7f]*)\xf7")
BOOTED = b"\xf0\x79"  # its name, which it gives unasked only when it starts
EDGE_BITS, QUESTION_BITS = 30, 40  # on the serial line
UNSAFE_PINS = {
    0: "carries the serial line",
    1: "carries the serial line",
    13: "flashes at each start",
}

_OUTPUT, _ANALOG = 1, 2
# A sketch does not say which pin it flashes, so boards are told by their pins and analog pins.
_FLASHING_PINS = {
    (21, 0): 6,  # Teensy 1.0
    (25, 12): 11,  # Teensy 2.0
    (46, 8): 6,  # Teensy++
}


class Pins(NamedTuple):
    """The pins that a board can drive, and the one other than 13 that it flashes at each start."""

    outputs: list[int]
    flashing: int | None


def pins_in(capabilities: bytes) -> Pins:
    """Read the body of the answer to ASK_CAPABILITIES."""
    modes = [each[::2] for each in capabilities.split(b"\x7f")[:-1]]
    board = len(modes), sum(_ANALOG in each for each in modes)
    return Pins([n for n, each in enumerate(modes) if _OUTPUT in each], _FLASHING_PINS.get(board))


def make_output(pin: int) -> bytes:
    return bytes([0xF4, pin, _OUTPUT])


def set_port(pin: int, high: set[int]) -> bytes:
    """Encode the levels of `pin`'s port of eight, since older sketches set no single pin."""
    bits = sum(1 << each % 8 for each in high if each // 8 == pin // 8)
    return bytes([0x90 + pin // 8, bits & 0x7F, bits >> 7])


def ask_state(pin: int) -> bytes:
    return bytes([0xF0, 0x6D, pin, 0xF7])


def output_state(pin: int, high: bool) -> bytes:
    """Return the body of the answer to `ask_state` from an output at that level."""
    return bytes([pin, _OUTPUT, high])
