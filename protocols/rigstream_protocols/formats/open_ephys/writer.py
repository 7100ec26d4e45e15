"""Writing streams in Open Ephys's binary layout, which SpikeInterface, neo and its own tools read.

Those readers know no gaps, so each unbroken stretch is a recording of its own, at its own time.
"""

import json
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from rigstream_protocols.devices.open_ephys import MESSAGE_EVENT, line_numbers
from rigstream_protocols.formats.disk import replace_file, sync_descriptor
from rigstream_protocols.formats.model.spikes import is_spike
from rigstream_protocols.formats.model.stream import Segment, Stream
from rigstream_protocols.formats.open_ephys.reader import STRUCTURE
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Event

FIRST_NODE = 101
LAYOUT_VERSION = "0.6.7"  # readers choose the layout by it
NUMBERS_AT_ONCE, TEXT_BYTES = 2**20, 512

WriteSamples = Callable[[Segment, Path], None]


def node_folder(parent: Path, index: int) -> Path:
    """Name a stream's folder. Each is a record node, since rates, channels and gaps differ."""
    return parent / f"Record Node {FIRST_NODE + index}"


def write_node(
    node: Path, stream: Stream, scales: NDArray[np.float64], samples: WriteSamples, seconds: bool
) -> None:
    """Write one stream. With `seconds`, each sample's time is stored too, for python-tools."""
    name = re.sub(r"\W", "_", stream.name, flags=re.ASCII)[:50]
    folder_name = f"rigstream-100.{(name := name if name[0].isalpha() else f'stream_{name}')}"
    lines = line_numbers(dict.fromkeys(event.name for event in stream.records if event.edge))
    structure = json.dumps(_structure(stream, scales, name, folder_name, lines), indent=1).encode()
    parts = zip(stream.segments, _events_by_segment(stream), strict=True)
    for number, (segment, events) in enumerate(parts, 1):
        folder = node / "experiment1" / f"recording{number}"
        (place := folder / "continuous" / folder_name).mkdir(parents=True)
        samples(segment, place / "continuous.dat")
        _write_numbers(place / "sample_numbers.npy", segment, None)
        if seconds:
            _write_numbers(place / "timestamps.npy", segment, stream.rate)
        edges = [event for event in events if event.edge]
        states = [lines[event.name] * (1 if event.is_onset else -1) for event in edges]
        ttl = folder / "events" / folder_name / "TTL"
        _write_events(ttl, edges, stream.rate, states=np.array(states, np.int16))
        marks = [event for event in events if not event.edge]
        texts = np.array([_text(event) for event in marks], f"S{TEXT_BYTES + 1}")
        _write_events(folder / "events" / "MessageCenter", marks, stream.rate, text=texts)
        replace_file(folder / STRUCTURE, structure)  # last: without it no reader looks here


def _events_by_segment(stream: Stream) -> list[list[Event]]:
    """Put each whole pulse where it begins, since neo drops a line with unpaired edges."""
    starts = [segment.start for segment in stream.segments]
    parts: list[list[Event]] = [[] for _ in starts]
    high: dict[str, tuple[list[Event], Event]] = {}
    for event in stream.records:
        if event.edge and event.name in high:
            part, _ = high.pop(event.name)
            part.append(replace(event, edge="falling"))
        if event.is_onset and not is_spike(event):
            (part := parts[max(bisect_right(starts, event.sample) - 1, 0)]).append(event)
            if event.edge:
                high[event.name] = part, event
    for part, event in high.values():
        part.append(replace(event, sample=max(stream.stop, event.sample), edge="falling"))
    return parts


def _text(event: Event) -> bytes:
    value = (
        event.value if isinstance(event.value, str) else json.dumps(event.value, ensure_ascii=False)
    )
    text = value if event.name == MESSAGE_EVENT else f"{event.name} {value}"
    whole = (event.name if event.value is None else text).encode(errors="replace")
    return whole[:TEXT_BYTES].decode(errors="ignore").encode()


def _write_numbers(path: Path, segment: Segment, rate: float | None) -> None:
    header = {"descr": "<f8" if rate else "<i8", "fortran_order": False}
    with path.open("xb") as file:
        npy_format.write_array_header_1_0(file, header | {"shape": (segment.stop - segment.start,)})
        for first in range(segment.start, segment.stop, NUMBERS_AT_ONCE):
            numbers = np.arange(first, min(first + NUMBERS_AT_ONCE, segment.stop), dtype="<i8")
            file.write((numbers / rate if rate else numbers).data)
        file.flush()
        sync_descriptor(file.fileno())


def _write_events(folder: Path, events: list[Event], rate: float, **more: NDArray[Any]) -> None:
    folder.mkdir(parents=True)
    samples = np.array([event.sample for event in events], np.int64)
    for name, array in {"sample_numbers": samples, "timestamps": samples / rate, **more}.items():
        np.save(folder / f"{name}.npy", array)


def _structure(
    stream: Stream, scales: NDArray[np.float64], name: str, folder: str, lines: dict[str, int]
) -> Fields:
    shared = {"sample_rate": stream.rate, "stream_name": name}
    continuous = {
        "folder_name": f"{folder}/",
        "source_processor_name": "rigstream",
        "source_processor_id": 100,
        "recorded_processor": "rigstream",
        "recorded_processor_id": 100,
        "num_channels": len(scales),
        "channels": list(_channels(stream, scales)),
    }
    sources: list[Fields] = [
        {
            "folder_name": f"{folder}/TTL/",
            "channel_name": "TTL",
            "description": ", ".join(f"line {number}: {line}" for line, number in lines.items()),
            "type": "int16",
            "initial_state": 0,
        },
        {"folder_name": "MessageCenter/", "channel_name": "Messages", "type": "string"},
    ]
    return {
        "GUI version": LAYOUT_VERSION,
        "continuous": [continuous | shared],
        "events": [each | shared | {"source_processor": "rigstream"} for each in sources],
        "spikes": [],
    }


def _channels(stream: Stream, scales: NDArray[np.float64]) -> Iterator[Fields]:
    """Describe the channels. neo acts on ADC and SYNC in a name, and fails unless they are last."""
    names = stream.channels
    adc_is_last = sorted(names, key=lambda name: "ADC" in name) == names
    for channel, scale in zip(stream.info.channels, scales.tolist(), strict=True):
        name = channel.name.replace("SYNC", "sync")
        yield {
            "channel_name": name
            if adc_is_last and "ADC" not in names[0]
            else name.replace("ADC", "adc"),
            "description": "",
            "identifier": "",
            "history": "rigstream",
            "bit_volts": scale,
            "units": channel.unit or "dimensionless",  # an empty one would be taken for µV
            "type": int(channel.auxiliary),
        }
