"""The messages of Open Ephys's Event Broadcaster: JSON or raw since GUI 0.6, and raw before."""

import json
import struct
from collections.abc import Sequence
from typing import NamedTuple

from rigstream_protocols.devices.open_ephys import (
    Spike,
    Ttl,
    floats,
    json_object,
    printable,
    spike_of,
    ttl_of,
)
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import LARGEST_INTEGER, Fields, optional, required
from rigstream_protocols.wire.spikes import SourceSpike

PORT = 5557
_PACKET = struct.Struct("<BBHHHq")  # kind, subtype, processor, stream, channel, sample
_EVENT, _SPIKE, _TTL = 1, 2, 3
_WIRES = {1: 1, 2: 2, 3: 4}  # by a spike's subtype


class Broadcast(NamedTuple):
    """One decoded TTL or spike, with the stream that it is of."""

    stream: str  # whose sample numbers these are: a name, or in raw packets a number
    rate: float | None
    content: Ttl | Spike


def decode(frames: Sequence[bytes]) -> Broadcast | None:
    """Decode a message. Return None for anything but a TTL or a spike."""
    try:
        if len(frames) == 2 and len(frames[0]) == 2:
            return _json(json_object(frames[1])) if frames[1][:1] == b"{" else _raw(frames[1], None)
        if len(frames) == 3 and (len(frames[0]), len(frames[1])) == (2, 8):
            return _raw(frames[2], struct.unpack("<d", frames[1])[0])
    except struct.error:
        raise Malformed("a raw packet is cut short") from None
    raise Malformed("it is not an Event Broadcaster's; in GUI 0.5, choose the format Raw Binary")


def _json(fields: Fields) -> Broadcast | None:
    content: Ttl | Spike
    if (kind := fields.get("event_type")) not in ("ttl", "spike"):
        return None
    sample = required(fields, "sample_number", int)
    if kind == "ttl":
        if fields.get("state") not in (0, 1):
            raise Malformed("a TTL's state is neither true nor false")
        node = optional(fields, "source_node", int)
        content = ttl_of(sample, required(fields, "line", int), bool(fields["state"]), node)
    else:
        wires = range(1, min(required(fields, "num_channels", int), 64) + 1)
        peaks = [-required(fields, f"amp{wire}", float) for wire in wires]  # they are sent negated
        electrode = printable(required(fields, "electrode", str)) or "Electrode"
        unit = optional(fields, "sorted_id", int) or 0
        content = Spike(sample, SourceSpike(electrode, unit, [], [], peaks))
    return Broadcast(
        required(fields, "stream", str), required(fields, "sample_rate", float), content
    )


def _raw(packet: bytes, old_seconds: float | None) -> Broadcast | None:
    kind, subtype, node, stream, channel, sample = _PACKET.unpack_from(packet)
    if abs(sample) > LARGEST_INTEGER:
        raise Malformed("a sample number is out of range")
    # Newer packets have seconds too, but on another stream's clock, or -1.
    rest = packet[_PACKET.size + (8 if old_seconds is None else 0) :]
    rate = round(sample / old_seconds, 3) if old_seconds and sample else None
    content: Ttl | Spike
    if (kind, subtype) == (_EVENT, _TTL) and old_seconds is None:
        line, state = struct.unpack_from("<BB", rest)
        content = ttl_of(sample, line, bool(state), node)
    elif (kind, subtype) == (_EVENT, _TTL):
        (line,) = struct.unpack_from("<H", rest)
        (byte,) = struct.unpack_from("<B", rest, 2 + line // 8)
        content = ttl_of(sample, line, bool(byte >> line % 8 & 1), node)
    elif kind == _SPIKE and subtype in _WIRES:
        wires, (unit,) = _WIRES[subtype], struct.unpack_from("<H", rest)
        waveforms = rest[2 + 4 * wires :]
        whole = len(waveforms) % (4 * wires) == 0  # else metadata follows, of unknown length
        shapes = floats(waveforms if whole else b"", wires, whole * len(waveforms) // (4 * wires))
        content = Spike(sample, spike_of(f"Electrode {channel + 1}", unit, shapes))
    else:
        return None
    return Broadcast(str(stream), rate, content)


def ttl_frames(info: StreamInfo, ttl: Ttl, name: str) -> tuple[bytes, bytes]:
    """Encode a TTL as JSON frames."""
    fields = {"channel_name": name, "line": ttl.line - 1, "state": ttl.high}
    return _frames("ttl", info, ttl.sample, ttl.node, fields)


def spike_frames(info: StreamInfo, spike: Spike, node: int) -> tuple[bytes, bytes]:
    """Encode a spike as JSON frames."""
    value = spike.value
    peaks = value.amplitudes or [max(value.waveform, key=abs, default=0.0)]
    fields = {"electrode": value.electrode, "num_channels": len(peaks), "sorted_id": value.unit}
    fields |= {f"amp{wire}": -peak for wire, peak in enumerate(peaks, 1)}
    return _frames("spike", info, spike.sample, node, fields)


def _frames(
    kind: str, info: StreamInfo, sample: int, node: int | None, own: Fields
) -> tuple[bytes, bytes]:
    fields = {
        "event_type": kind,
        "stream": info.name,
        "source_node": node,
        "sample_rate": float(info.rate),
        "sample_number": sample,
    }
    return struct.pack("<H", kind == "spike"), json.dumps(fields | own).encode()
