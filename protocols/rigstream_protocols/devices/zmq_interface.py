"""The messages of Open Ephys's ZMQ Interface: the old ones of GUI 0.4/0.5, and those since 0.6."""

import json
import re
import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.devices.open_ephys import (
    TTL_PAYLOAD,
    Spike,
    Ttl,
    floats,
    json_object,
    printable,
    spike_of,
    ttl_of,
)
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields, optional, required
from rigstream_protocols.wire.spikes import SourceSpike

PORT = 5556
COUNTER = 2**32  # where the message counter, a signed 32-bit number, wraps
DATA, EVENT = b"DATA\0", b"EVENT\0"
_TTL_TYPE = 3
_DATA_HEADER = re.compile(
    rb'\{\s*"message_num": ?(-?\d{1,10}),'
    rb'(\s*"type": ?"data",\s*"content": ?\{\s*"stream": ?"[^"]*",\s*"channel_num": ?\d+,'
    rb'(?:\s*"channel_name": ?"[^"]*",)?)'
    rb'(\s*"num_samples": ?\d+,\s*"sample_num": ?-?\d+,\s*"sample_rate": ?[\d.]+\s*\})'
)
_make = tuple.__new__  # a named tuple, in a third of the time

Frames = tuple[bytes, bytes, bytes]


class Samples(NamedTuple):
    """Part of a block: one channel or, in the old generation, all of them."""

    start: int
    length: int
    rate: float | None
    channel: int  # from 0; the first, if there are several
    content: bytes  # float32, channel after channel
    stream: str = ""
    name: str | None = None


class Message(NamedTuple):
    """One decoded message, with its counter and whether it is of the old generation."""

    number: int
    old: bool
    content: Samples | Ttl | Spike | None  # None if it carries nothing


def decode(header: bytes, payload: bytes) -> Message:
    """Decode one message of either generation."""
    fields = json_object(header)
    old, kind = "message_no" in fields, fields.get("type")
    if not old and "message_num" not in fields:
        raise Malformed("it has no message counter, so it is not from a ZMQ Interface")
    number = required(fields, "message_no" if old else "message_num", int)
    content: Samples | Ttl | Spike | None = None
    if kind == "data":
        content = (_old_samples if old else _samples)(required(fields, "content", dict), payload)
    elif kind == "event" and required(fields, "content", dict).get("type") == _TTL_TYPE:
        content = (_old_ttl if old else _ttl)(fields["content"], payload)
    elif kind == "spike":
        content = (_old_spike if old else _spike)(required(fields, "spike", dict), payload)
    return Message(number, old, content)


class Decoder:
    """Does what `decode` does, quickly enough for the 17,000 messages a second of 384 channels.

    A data header is a counter, a part that only the channel decides, and one that only the block
    does. Parts that have been decoded before are recognised by their bytes.
    """

    def __init__(self) -> None:
        self._channels: dict[bytes, tuple[int, str, str | None]] = {}
        self._block_text, self._block = b"", (0, 0, 0.0)

    def decode(self, header: bytes, payload: bytes) -> Message:
        if (parts := _DATA_HEADER.match(header)) is None:
            return decode(header, payload)
        number, channel_text, block_text = parts.groups()
        channel, (start, length, rate) = self._channels.get(channel_text), self._block
        if channel and block_text == self._block_text and len(payload) == 4 * length:
            fields = start, length, rate, channel[0], payload, channel[1], channel[2]
            return _make(Message, (int(number), False, _make(Samples, fields)))
        message = decode(header, payload)
        if isinstance(found := message.content, Samples) and found.rate is not None:
            if len(self._channels) > limits.CHANNELS:
                self._channels.clear()
            self._channels[channel_text] = found.channel, found.stream, found.name
            self._block_text, self._block = block_text, (found.start, found.length, found.rate)
        return message


def _samples(fields: Fields, payload: bytes) -> Samples | None:
    count, channel = required(fields, "num_samples", int), required(fields, "channel_num", int)
    if len(payload) != 4 * count or not 0 <= channel < limits.CHANNELS:
        raise Malformed(f"{len(payload)} bytes are not {count} samples of channel {channel}")
    start, rate = required(fields, "sample_num", int), required(fields, "sample_rate", float)
    names = optional(fields, "stream", str) or "", optional(fields, "channel_name", str)
    return Samples(start, count, rate, channel, payload, *names) if count else None


def _old_samples(fields: Fields, payload: bytes) -> Samples | None:
    channels, stride, count = (
        required(fields, key, int) for key in ("n_channels", "n_samples", "n_real_samples")
    )
    rows = floats(payload, channels, stride)
    if not 0 <= count <= stride:
        raise Malformed(f"rows of {stride} cannot hold {count} samples")
    if not count or not channels:
        return None
    if "timestamp" not in fields:
        raise Malformed("its blocks have no sample numbers; update the ZMQ Interface plugin")
    # The plugin takes the block's first sample for its end, and subtracts the length.
    start = required(fields, "timestamp", int) + count
    return Samples(
        start, count, optional(fields, "sample_rate", float), 0, rows[:, :count].tobytes()
    )


def _ttl(fields: Fields, payload: bytes) -> Ttl:
    if len(payload) < 2:
        raise Malformed("a TTL event lacks its line and state")
    sample, node = required(fields, "sample_num", int), optional(fields, "source_node", int)
    return ttl_of(sample, payload[0], bool(payload[1]), node)


def _old_ttl(fields: Fields, payload: bytes) -> Ttl:
    line = required(fields, "event_channel", int)
    return ttl_of(required(fields, "timestamp", int), line, required(fields, "event_id", int) == 1)


def _spike(fields: Fields, payload: bytes) -> Spike:
    shape = (required(fields, key, int) for key in ("num_channels", "num_samples"))
    electrode = printable(required(fields, "electrode", str)) or "Electrode"
    value = spike_of(electrode, optional(fields, "sorted_id", int) or 0, floats(payload, *shape))
    return Spike(required(fields, "sample_num", int), value)


def _old_spike(fields: Fields, payload: bytes) -> Spike:
    """Decode a spike without its waveforms, of which the plugin sends only the first quarter."""
    electrode = f"Electrode {required(fields, 'electrode_id', int) + 1}"
    return Spike(required(fields, "timestamp", int), SourceSpike(electrode, 0, [], []))


def heartbeat(uuid: str) -> bytes:
    """Encode what a client sends to be listed in the GUI."""
    return json.dumps({"application": "rigstream", "uuid": uuid, "type": "heartbeat"}).encode()


def answer(request: bytes) -> bytes:
    """Answer a request as the plugin's second socket does, which throws events away."""
    try:
        fields = json.loads(request)
    except (ValueError, RecursionError):
        return b"JSON message could not be read"
    is_event = isinstance(fields, dict) and fields.get("type") == "event"
    return b"message correctly parsed" if is_event else b"heartbeat received"


class Encoder:
    """Encodes the messages of one socket. `sent` is the wall clock in ms."""

    def __init__(self, old: bool) -> None:
        self.old, self._number = old, 0
        self._electrodes: dict[str, int] = {}

    def begin(self) -> None:
        """Note that acquisition starts anew."""
        self._number = self._number if self.old else 0

    def lose(self) -> None:
        """Skip a number of the counter, which is the only way to tell clients of a loss."""
        self._number += 1

    def block(
        self, info: StreamInfo, start: int, values: NDArray[np.float32], sent: int
    ) -> list[Frames]:
        rows, count = np.ascontiguousarray(values.T, "<f4"), len(values)
        if self.old:
            content = {
                "n_channels": len(rows),
                "n_samples": count,
                "n_real_samples": count,
                "timestamp": start - count,
                "sample_rate": int(info.rate),
            }
            return [self._message(DATA, "data", content, rows.tobytes(), sent)]
        shared = {"num_samples": count, "sample_num": start, "sample_rate": float(info.rate)}
        return [
            self._message(
                DATA,
                "data",
                {"stream": info.name, "channel_num": n, "channel_name": channel.name, **shared},
                row.tobytes(),
                sent,
            )
            for n, (channel, row) in enumerate(zip(info.channels, rows, strict=True))
        ]

    def ttl(self, stream: str, ttl: Ttl, word: int, block_start: int, sent: int) -> Frames:
        content: Fields
        if self.old:
            content = {
                "type": _TTL_TYPE,
                "sample_num": max(0, ttl.sample - block_start),
                "event_id": int(ttl.high),
                "event_channel": ttl.line - 1,
                "timestamp": ttl.sample,
            }
            payload = struct.pack("<HqHB", 0, ttl.sample, ttl.line - 1, word % 256)
        else:
            content = {"stream": stream, "source_node": ttl.node, "type": _TTL_TYPE}
            content["sample_num"] = ttl.sample
            payload = TTL_PAYLOAD.pack(ttl.line - 1, ttl.high, word % 2**64)
        return self._message(EVENT, "event", content, payload, sent)

    def spike(self, stream: str, spike: Spike, node: int, sent: int) -> Frames:
        """Encode a spike with its largest wire, the only one that a rig carries."""
        value, content = spike.value, dict[str, object]()
        waveform = value.waveform or [max(value.amplitudes, key=abs, default=0.0)]
        payload = np.array(waveform, "<f4").tobytes()
        if self.old:
            number = self._electrodes.setdefault(value.electrode, len(self._electrodes))
            content = {"timestamp": spike.sample, "n_channels": 1, "n_samples": len(waveform)}
            content["electrode_id"], payload = number, payload[: len(waveform)]
        else:
            content = {
                "stream": stream,
                "source_node": node,
                "electrode": value.electrode,
                "sample_num": spike.sample,
                "num_channels": 1,
                "num_samples": len(waveform),
                "sorted_id": value.unit,
                "threshold": [0.0],
            }
        return self._message(EVENT, "spike", content, payload, sent)

    def _message(
        self, envelope: bytes, kind: str, content: Fields, payload: bytes, sent: int
    ) -> Frames:
        self._number = (self._number + 1 + COUNTER // 2) % COUNTER - COUNTER // 2
        fields: Fields = {"message_no" if self.old else "message_num": self._number, "type": kind}
        if kind == "spike":
            fields["spike"] = content
        else:
            fields["content"], fields["data_size"] = content, len(payload)
        if not self.old:
            fields["timestamp"] = sent
        return envelope, json.dumps(fields).encode(), payload
