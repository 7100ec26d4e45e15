"""The serial protocol of rigstream's own firmware. docs/firmware.md is the specification."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FRAME_NUMBERS = 2**28
QUIT = b"\r\x03\x03"
_START, _END = b"\xa5\x5a", 0x96
_MOST_NOTES = 8  # in a packet
_HEAD, _NOTE = struct.Struct("<IBBBB"), struct.Struct("<II")
_FAULT, _FINISHED = 0x40, 0x80


class Op(IntEnum):
    """What a command tells the firmware to do."""

    KEEP_ALIVE = 0
    SET_CURRENTS = 1
    PULSE = 2
    ABORT = 3
    HALT = 4


class Noted(IntEnum):
    """What a note is about."""

    CURRENTS = 0
    ASLEEP = 1
    OUTPUT = 2  # the first output; the others follow
    DROPPED = 32  # likewise, for the pulses that a train left out


REFUSALS = {
    1: "it is beyond the board's limits",
    2: "it is busy with an earlier train (`abort` ends one), or with reports that are held up",
    3: "the firmware does not know it",
}


class Note(NamedTuple):
    """The firmware's report of something that it did in a frame."""

    frame: int
    what: int
    value: int


@dataclass(frozen=True)
class Packet:
    """One checked packet from the firmware."""

    frame: int  # of the first words; without words, the first that has not been sampled
    command: int  # the number of the last command carried out
    result: int
    fault: bool
    finished: bool
    notes: list[Note]  # only those not given before
    words: NDArray[np.uint16]  # frames x words


class PacketReader:
    """Finds the packets in bytes that are cut up in any way, and counts their frames from 0."""

    def __init__(self, width: int, first_frame: int = 0) -> None:
        self.notes_received = 0
        self._width, self._origin, self._frame = width, first_frame, 0
        self._buffer = bytearray()

    def command(self, number: int, op: Op, *arguments: int) -> bytes:
        """Encode a command, which also confirms the notes. As text, it holds no Ctrl-C."""
        fields = (number, self.notes_received % 256, int(op), *arguments, 0, 0, 0, 0)[:7]
        body = b"%d %d %d %d %d %d %d " % fields
        return b"\n%s%05d\n" % (body, crc_hqx(body, 0xFFFF))

    def feed(self, received: bytes) -> list[Packet]:
        buffer, packets = self._buffer, []
        buffer += received
        at = 0
        while (start := buffer.find(_START, at)) >= 0 and start + 4 <= len(buffer):
            size, at = buffer[start + 2], start + 1
            stop = start + 4 + size + 3
            if buffer[start + 3] != size ^ 0xFF:
                continue
            if stop > len(buffer):
                break
            body = bytes(buffer[start + 4 : stop - 3])
            if buffer[stop - 3 : stop] != struct.pack("<HB", crc_hqx(body, 0xFFFF), _END):
                continue
            if (packet := self._parsed(body)) is not None:
                packets.append(packet)
                at = stop
        done = start if start >= 0 else max(at, len(buffer) - 1)
        del buffer[:done]
        return packets

    def _parsed(self, body: bytes) -> Packet | None:
        if len(body) < _HEAD.size:
            return None
        frame, command, status, first_note, count = _HEAD.unpack_from(body)
        words_at = _HEAD.size + count * _NOTE.size
        known = (self.notes_received - first_note) % 256
        if words_at > len(body) or (len(body) - words_at) % (2 * self._width) or known > 128:
            return None
        self._frame = self._unwrapped(frame)
        notes = [
            Note(self._unwrapped(at), packed >> 24, packed & 0xFFFFFF)
            for at, packed in _NOTE.iter_unpack(body[_HEAD.size : words_at])
        ][known:]
        self.notes_received += len(notes)
        words = np.frombuffer(body, "<u2", offset=words_at).reshape(-1, self._width)
        # More notes may wait behind a full load of them, even if these are all repeats.
        flags = bool(status & _FAULT), bool(status & _FINISHED) and count < _MOST_NOTES
        return Packet(self._frame, command, status & 0x3F, *flags, notes, words)

    def _unwrapped(self, number: int) -> int:
        half = FRAME_NUMBERS // 2
        return self._frame + (number - self._origin - self._frame + half) % FRAME_NUMBERS - half


def currents_of(note: Note) -> tuple[int, int]:
    """Return the two LED currents of a note, in mA."""
    return note.value >> 12, note.value & 0xFFF
