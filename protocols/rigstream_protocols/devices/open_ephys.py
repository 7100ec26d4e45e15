"""What Open Ephys's protocols and files have in common: channels, TTL lines and spikes."""

import itertools
import json
import re
import struct
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.description import Channel
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.spikes import SourceSpike

SLOWEST_SPIKE_RATE = 10_000.0  # Hz; a slower stream is a field potential
LINES = 256
USUAL_LINES = tuple(f"ttl_{line}" for line in range(1, 9))
MESSAGE_EVENT = "message"
TTL_PAYLOAD = struct.Struct("<BBQ")  # the line from 0, its state, and lines 0 to 63 afterwards
_LONGEST_WAVEFORM = 256  # samples; more would not fit in an event's value


class Ttl(NamedTuple):
    """One edge of a TTL line."""

    sample: int
    line: int  # from 1
    high: bool
    node: int | None = None  # the processor that made it


class Spike(NamedTuple):
    """One spike that Open Ephys detected."""

    sample: int
    value: SourceSpike


def ttl_of(sample: int, line: int, high: bool, node: int | None = None) -> Ttl:
    """Make a `Ttl` from a message's fields, in which lines count from 0."""
    if not 0 <= line < LINES:
        raise Malformed(f"there is no TTL line {line}")
    return Ttl(sample, line + 1, high, node)


def describe_channel(name: str, scale: float, unit: str = "", kind: int = 0) -> Channel:
    """Describe a channel. `kind` is 1 for AUX and 2 for ADC; before GUI 1.0, the name tells."""
    capitals = name.upper()
    auxiliary = kind != 0 or any(word in capitals for word in ("AUX", "ADC", "SYNC"))
    # The unit is often left out; the manual says volts for ADC inputs, else microvolts.
    return Channel(
        name, unit or ("V" if kind == 2 or "ADC" in capitals else "uV"), scale, auxiliary
    )


def stream_kind(rate: float, channels: Iterable[Channel]) -> str:
    """Return "extracellular" for a stream that can hold spikes, and else "other"."""
    wires = any(not channel.auxiliary and channel.unit != "V" for channel in channels)
    return "extracellular" if rate >= SLOWEST_SPIKE_RATE and wires else "other"


def line_numbers(names: Iterable[str], fixed: Mapping[str, int] | None = None) -> dict[str, int]:
    """Give each line a number. ttl_3 and digital_3 are line 3; others take the first free one."""
    numbers, names = dict(fixed or {}), list(names)
    taken = {0, *numbers.values()}
    for pattern in (r"ttl_(\d{1,3})", r"digital_(\d{1,3})"):
        for name in (name for name in names if name not in numbers):
            if (own := re.fullmatch(pattern, name)) and int(own[1]) not in taken:
                taken.add(number := int(own[1]))
                numbers[name] = number
    free = (number for number in itertools.count(1) if number not in taken)
    return numbers | dict(
        zip(dict.fromkeys(n for n in names if n not in numbers), free, strict=False)
    )


def spike_of(electrode: str, unit: int, wires: NDArray[np.float32]) -> SourceSpike:
    """Make a spike's value from its waveforms, which are wires x samples."""
    if not wires.size or not np.isfinite(wires).all():
        return SourceSpike(electrode, unit, [], [])
    wire, peak = np.unravel_index(np.abs(wires).argmax(), wires.shape)
    first = max(0, int(peak) + 1 - _LONGEST_WAVEFORM // 2) * (wires.shape[1] > _LONGEST_WAVEFORM)
    rounded = wires.astype(float).round(2)
    waveform = rounded[wire, first : first + _LONGEST_WAVEFORM].tolist()
    return SourceSpike(electrode, unit, [], waveform, rounded[:64, peak].tolist())


def floats(payload: bytes, rows: int, columns: int) -> NDArray[np.float32]:
    """Read a payload as rows x columns of float32."""
    if min(rows, columns) < 0 or len(payload) != 4 * rows * columns:
        raise Malformed(f"{len(payload)} bytes are not {rows} x {columns} samples")
    return np.frombuffer(payload, "<f4").reshape(rows, columns)


def json_object(frame: bytes) -> Fields:
    """Parse a message's JSON header."""
    text = frame.decode(errors="replace")
    try:
        try:
            found = json.loads(text)
        except ValueError:
            # GUI 1.0 counts characters for bytes, so a name with an accent costs it the end.
            found = json.loads(text[: text.rindex("}") + 1] + "}")
    except (ValueError, RecursionError):
        raise Malformed("its header is not JSON") from None
    if type(found) is not dict:
        raise Malformed("its header is not a JSON object")
    return found


def printable(name: str) -> str:
    """Make a peer's text fit to name a stream, a channel or an electrode."""
    return "".join(c if c.isprintable() and c != "/" else "_" for c in name.strip())[:80]
