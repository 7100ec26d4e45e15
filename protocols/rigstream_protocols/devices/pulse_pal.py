"""The bytes of Pulse Pal 2 and 3 (firmware 20 to 22). Each command must leave in one write."""

import math
import struct
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple, TypeAlias

TICK_SECONDS = 50e-6  # on every model, after this handshake
CHANNELS = (1, 2, 3, 4)
FIRST_MODEL_2_FIRMWARE, FIRST_REPORTING_FIRMWARE = 20, 22
HANDSHAKE, ABORT, DISCONNECT = b"\xd5\x48", b"\xd5\x50", b"\xd5\x51"
GREETING, ACKNOWLEDGED = struct.Struct("<cI"), b"\x01"
OTHER_FIRMWARES = {b"W": "Wave Pal", b"S": "Synth Pal"}  # by the greeting's first byte
ASK_PARAMETERS, PARAMETERS = b"\xd5\x5d", struct.Struct("<32I12H26B")
ASK_STATUS, STATUS = b"\xd5\x65", struct.Struct("<B8x4I4x")
# Before firmware 22, setting one time uses its third byte as an index into arrays of four.
LONGEST_SAFE_TICKS = (4 << 16) - 1

_TRIGGER_MODE, _NORMAL, _PARAM_SYNC = 128, 0, 3


class Parameter(IntEnum):
    """The codes of a channel's parameters."""

    BIPHASIC = 1
    VOLTS_1 = 2
    VOLTS_2 = 3
    WIDTH_1 = 4
    PHASE_GAP = 5
    WIDTH_2 = 6
    PULSE_GAP = 7
    BURST = 8
    BURST_GAP = 9
    TRAIN = 10
    DELAY = 11
    LINK_1 = 12
    LINK_2 = 13
    CUSTOM = 14
    CUSTOM_TARGET = 15
    CUSTOM_LOOP = 16
    RESTING = 17


Program: TypeAlias = dict[Parameter, int]  # of one channel

_TIMES = tuple(map(Parameter, range(Parameter.WIDTH_1, Parameter.DELAY + 1)))
_VOLTAGES = Parameter.VOLTS_1, Parameter.VOLTS_2, Parameter.RESTING
_FLAGS = Parameter.BIPHASIC, Parameter.CUSTOM, Parameter.CUSTOM_TARGET, Parameter.CUSTOM_LOOP
_LINKS = Parameter.LINK_1, Parameter.LINK_2
_FORMATS = dict.fromkeys(_TIMES, "I") | dict.fromkeys(_VOLTAGES, "H")


class Status(NamedTuple):
    """What a channel is doing, and how often it has started since the last status."""

    is_playing: bool
    starts: int


def soft_trigger(channel: int) -> bytes:
    return bytes([213, 77, 1 << (channel - 1)])


def ticks(width: float, period: float) -> tuple[int, int]:
    """Convert seconds to ticks, so that a pulse is never longer nor a train faster than asked."""
    return math.floor(width / TICK_SECONDS + 1e-6), math.ceil(period / TICK_SECONDS - 1e-6)


def program(volts: float, width: int, period: int, count: int) -> Program:
    """Return every parameter of a plain train that no trigger input starts. Times are ticks."""
    values = dict.fromkeys(Parameter, 0) | dict.fromkeys(_VOLTAGES, _code(0))
    return values | {
        Parameter.VOLTS_1: _code(volts),
        Parameter.WIDTH_1: width,
        Parameter.WIDTH_2: width,
        Parameter.PULSE_GAP: period - width if count > 1 else 20,
        Parameter.TRAIN: (count - 1) * period + width,
    }


def zero_voltages(channel: int) -> list[bytes]:
    """Encode the commands after which whatever a channel may still play has no voltage."""
    volts = [_set(channel, code, _code(0)) for code in _VOLTAGES]
    return [*volts, _set(channel, Parameter.CUSTOM, 0)]


def end_loop(channel: int) -> bytes:
    """Switch off the continuous loop, which is not among the parameters."""
    return bytes([213, 82, channel, 0])


def set_each(channel: int, values: Program) -> list[bytes]:
    """Program one channel, a parameter at a time, with the pulse's voltage last.

    Firmware 22 refuses to clear BIPHASIC while the gap is 0, so times come first. Older firmware
    works out whether this channel uses bursts only after a one-byte parameter below CUSTOM, so
    the links come after all that decides it.
    """
    order = *_TIMES, *_FLAGS, *_LINKS, *reversed(_VOLTAGES)
    return [_set(channel, code, values[code]) for code in order]


def set_all(programs: Mapping[int, Program]) -> bytes:
    """Program all four channels at once. Those without a program get 0 V and no trigger input."""
    every = [programs.get(channel) or program(0, 2, 22, 1) for channel in CHANNELS]
    groups = _TIMES, _VOLTAGES, _FLAGS, _LINKS[:1], _LINKS[1:]
    values = (each[code] for group in groups for each in every for code in group)
    return bytes([213, 73]) + PARAMETERS.pack(*values, _NORMAL, _NORMAL)


def ping(channel: int) -> bytes:
    """Change nothing on a programmed channel, and get the shortest answer there is."""
    return _set(channel, Parameter.LINK_2, 0)


def programs_in(answer: bytes) -> dict[int, Program]:
    """Read each channel's program from the answer to ASK_PARAMETERS."""
    values, order = PARAMETERS.unpack(answer)[:-2], (*_TIMES, *_VOLTAGES, *_FLAGS, *_LINKS)
    return {n: dict(zip(order, values[n - 1 :: 4], strict=True)) for n in CHANNELS}


def leave_param_sync(answer: bytes) -> list[bytes]:
    """Reset each trigger input whose next edge, by ASK_PARAMETERS, could replace all programs."""
    modes = enumerate(answer[-2:], 1)
    return [bytes([213, 74, _TRIGGER_MODE, n, _NORMAL]) for n, mode in modes if mode == _PARAM_SYNC]


def statuses_in(answer: bytes) -> dict[int, Status]:
    """Read each channel's status from the answer to ASK_STATUS."""
    playing, *starts = STATUS.unpack(answer)
    return {n: Status(bool(playing >> (n - 1) & 1), starts[n - 1]) for n in CHANNELS}


def _code(volts: float) -> int:
    return math.ceil((volts + 10) / 20 * 65535)


def _set(channel: int, code: Parameter, value: int) -> bytes:
    return struct.pack(f"<4B{_FORMATS.get(code, 'B')}", 213, 74, code, channel, value)
