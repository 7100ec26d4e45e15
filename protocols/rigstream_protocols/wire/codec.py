"""Messages to frames and back. docs/protocol.md is the specification."""

import itertools
import struct
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import msgpack
import numpy as np

from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import (
    LARGEST_INTEGER,
    Fields,
    is_too_deep,
    optional,
    required,
    too_deep,
)
from rigstream_protocols.wire.heartbeat import Heartbeat
from rigstream_protocols.wire.status import RigStatus
from rigstream_protocols.wire.values import Block, Event, Result

VERSION = 1
ARRAY_EXTENSION = 1
ARRAY_TYPES = {
    np.dtype(name).name: np.dtype(name).newbyteorder("<")
    for name in ("?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")
}
_MAP_OF_EIGHT, _INT64 = b"\x88", b"\xd3"
_SHALLOW_HEADER_BYTES = limits.NESTING + 40  # a byte for each level, and an event's own keys
_WRAPPING = b"\x91" * (1024 - limits.NESTING + 1)  # msgpack follows 1,024 levels
TOO_DEEP = f"(left out: nested more than {limits.NESTING} deep)"

Bytes: TypeAlias = bytes | memoryview
Message: TypeAlias = Block | Event | Result | Heartbeat | None  # None: a kind from the future


class UnknownRun(Exception):
    """The message cannot be decoded until its run has been described."""


def pack(fields: Mapping[str, Any]) -> bytes:
    """Encode a map as msgpack, with NumPy arrays as an extension type."""
    try:
        packed: bytes = msgpack.packb(fields, default=_pack_numpy)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise Malformed(f"cannot be sent: {error}") from error
    return packed


def unpack(packed: Bytes, on_part: Callable[[object], object] | None = None) -> Fields:
    """Decode a map. `on_part` is given each list and map, and returns what takes its place."""
    if len(packed) > limits.MESSAGE_BYTES:
        raise Malformed(f"{len(packed)} bytes is over the limit of {limits.MESSAGE_BYTES}")
    try:
        fields = msgpack.unpackb(
            packed, ext_hook=_unpack_array, list_hook=on_part, object_hook=on_part
        )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise Malformed(f"not valid msgpack ({error or type(error).__name__})") from error
    if type(fields) is not dict:
        raise Malformed("a message must be a msgpack map")
    return fields


def unpack_versioned(packed: Bytes) -> Fields:
    """Decode a map that must be of this protocol's version."""
    fields = unpack(packed)
    if type(fields.get("v")) is not int or fields["v"] != VERSION:
        raise Malformed(f"'v' must be {VERSION}, the protocol version that this rigstream speaks")
    return fields


def check_result(payload: bytes) -> None:
    """Refuse a result's data if a subscriber could not decode it, or only at great cost."""
    if len(payload) > limits.RESULT_BYTES:
        raise Malformed(f"a result may take {limits.RESULT_BYTES} bytes, not {len(payload)}")
    parts = itertools.count(1)

    def count(part: object) -> object:
        if next(parts) > limits.RESULT_PARTS:
            raise Malformed(
                f"a result may hold {limits.RESULT_PARTS} lists and maps; use NumPy arrays"
            )
        return type(part)()  # keeping the contents would cost the daemon several times as long

    unpack(payload, count)
    if _may_be_too_deep(payload) and is_too_deep(unpack(payload)):
        raise too_deep("a result")


def _may_be_too_deep(packed: Bytes) -> bool:
    """Whether it overflows msgpack's stack once wrapped in lists, which is quick to test."""
    if len(packed) <= limits.NESTING:
        return False
    unpacker = msgpack.Unpacker(read_size=len(_WRAPPING) + len(packed))
    unpacker.feed(_WRAPPING)
    unpacker.feed(packed)
    try:
        unpacker.skip()
    except msgpack.StackError:
        return True
    return False


def _pack_numpy(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.name in ARRAY_TYPES:
        raw = value.astype(ARRAY_TYPES[value.dtype.name], copy=False).tobytes()
        return msgpack.ExtType(ARRAY_EXTENSION, msgpack.packb([value.dtype.name, value.shape, raw]))
    raise TypeError(f"it holds a {type(value).__name__}")


def _unpack_array(code: int, packed: bytes) -> object:
    if code != ARRAY_EXTENSION:
        return None
    name, shape, raw = msgpack.unpackb(packed)
    if name not in ARRAY_TYPES:
        raise ValueError("unknown array type")
    return np.frombuffer(raw, ARRAY_TYPES[name]).reshape(shape)


class SamplesHeader:
    """One run's block header: ordinary msgpack, but with every number at a fixed place.

    A process that wakes for each block runs on cold caches, where a general encoder or decoder
    costs ten times what one `struct` call does. The parts are: text, seq, text, clock, text,
    start, text, count.
    """

    def __init__(self, daemon: str, run: str) -> None:
        head = pack({"v": VERSION, "kind": "samples", "daemon": daemon, "run": run})
        keys = [msgpack.packb(key) + _INT64 for key in ("seq", "clock", "start", "count")]
        self.texts = (_MAP_OF_EIGHT + head[1:] + keys[0], *keys[1:])
        layout = struct.Struct(">" + "".join(f"{len(text)}sq" for text in self.texts))
        self.size, self.unpack, self._pack = layout.size, layout.unpack, layout.pack

    def pack(self, seq: int, clock: int, start: int, count: int) -> bytes:
        a, b, c, d = self.texts
        return self._pack(a, seq, b, clock, c, start, d, count)


def event_fields(event: Event) -> Fields:
    """An event as the wire and a recording's event log both hold it."""
    fields = {"seq": event.seq, "clock": event.clock, "name": event.name, "sample": event.sample}
    extra = {
        "edge": event.edge,
        "value": event.value,
        "origin": event.origin,
        "timing": event.timing,
    }
    return fields | {key: value for key, value in extra.items() if value is not None}


def event_from_fields(fields: Fields, info: StreamInfo) -> Event:
    """Read and check what `event_fields` gave."""
    edge: Any = optional(fields, "edge", str)
    if edge not in (None, "rising", "falling"):
        raise Malformed("'edge' must be 'rising' or 'falling'")
    return Event(
        info,
        required(fields, "name", str),
        required(fields, "sample", int),
        edge,
        fields.get("value"),
        optional(fields, "origin", str),
        optional(fields, "timing", dict),
        required(fields, "seq", int),
        required(fields, "clock", int),
    )


def event_header(daemon: str, event: Event) -> bytes:
    head = {"v": VERSION, "kind": "event", "daemon": daemon, "run": event.info.run}
    return pack(head | event_fields(event))


def result_header(
    daemon: str, seq: int, clock: int, service: str, name: str, interim: bool
) -> bytes:
    head = {"v": VERSION, "kind": "result", "daemon": daemon, "seq": seq, "clock": clock}
    return pack(head | {"service": service, "name": name, "interim": interim})


def heartbeat_header(status: RigStatus) -> bytes:
    return pack({"v": VERSION, "kind": "heartbeat", **status})


def decode(
    header: Bytes, payload: Bytes, runs: Mapping[str, StreamInfo]
) -> tuple[str, int, Message]:
    """The daemon's id, the message's number in its topic, and the message."""
    fields = unpack_versioned(header)
    kind, daemon, seq = fields.get("kind"), fields.get("daemon"), fields.get("seq")
    if type(kind) is not str or type(daemon) is not str:
        raise Malformed("'kind' and 'daemon' must be of type str")
    if kind == "heartbeat":
        return daemon, 0, Heartbeat.from_fields(fields)
    if type(seq) is not int or not 0 < seq <= LARGEST_INTEGER:
        raise Malformed("'seq' must be a positive integer")
    if kind == "samples":
        return daemon, seq, _block(fields, payload, _described(fields, runs))
    if kind == "event":
        event = event_from_fields(fields, _described(fields, runs))
        if len(header) > _SHALLOW_HEADER_BYTES:
            event.value = _within_depth(event.value)
            event.timing = event.timing and _entries_within_depth(event.timing)
        return daemon, seq, event
    if kind == "result":
        service, name = required(fields, "service", str), required(fields, "name", str)
        interim, clock = required(fields, "interim", bool), required(fields, "clock", int)
        data = unpack(payload)
        data = _entries_within_depth(data) if _may_be_too_deep(payload) else data
        return daemon, seq, Result(service, name, data, interim, seq, clock)
    return daemon, seq, None


def _within_depth(value: object) -> object:
    # An older daemon lets any depth through. The message is kept, since a loss would disarm.
    return TOO_DEEP if is_too_deep(value) else value


def _entries_within_depth(fields: Fields) -> Fields:
    return {key: _within_depth(value) for key, value in fields.items()}


def _described(fields: Fields, runs: Mapping[str, StreamInfo]) -> StreamInfo:
    run = required(fields, "run", str)
    if run not in runs:
        raise UnknownRun(run)
    return runs[run]


def _block(fields: Fields, payload: Bytes, info: StreamInfo) -> Block:
    start, count, clock = (required(fields, key, int) for key in ("start", "count", "clock"))
    if len(payload) != count * info.row_bytes or len(payload) > limits.MESSAGE_BYTES:
        raise Malformed(f"{len(payload)} bytes are not {count} samples of '{info.name}'")
    data = np.ndarray((count, len(info.channels)), info.sample_type, payload)
    return Block(info, start, data, clock)
