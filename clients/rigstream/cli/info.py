"""rigstream info"""

import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated

import typer

from rigstream.api.overview import duration
from rigstream.cli._common import JsonOption, LedsOption, RateOption, RecordingArgument
from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats import read
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.native import layout
from rigstream_protocols.formats.native.verify import verify
from rigstream_protocols.names import counted, some_of
from rigstream_protocols.wire.fields import Fields
from rigstream_services.processing.quality.quality_log import wording_of

MOST_LISTED = 20


def run(
    path: RecordingArgument,
    as_json: JsonOption = False,
    checks: Annotated[
        bool, typer.Option("--verify", help="Check a rigstream recording against its checksums.")
    ] = False,
    rate: RateOption = None,
    leds: LedsOption = None,
) -> None:
    """Describe a recording: its streams, events and gaps."""
    recording = read(path, rate=rate, leds=leds)
    if checks and recording.format != layout.FORMAT:
        raise FormatError(f"{recording.format} recordings hold no checksums to verify")
    found = verify(recording) if checks else None
    if as_json:
        checked = {"verify": asdict(found)} if found else {}
        print(json.dumps(_fields(recording) | checked, indent=1))
    else:
        print("\n".join(_lines(recording)))
        if found is not None:
            unchecked = f"; the last {found.unchecked} have none yet" if found.unchecked else ""
            print(f"Checked {found.checked} samples against their checksums{unchecked}")
            print("\n".join(f"DAMAGE: {each}" for each in found.damage) or "No damage found")
    if found is not None and found.damage:
        raise FormatError(
            f"{path} is damaged in {len(found.damage)} places; restore it from a copy"
        )


def _fields(recording: Recording) -> Fields:
    streams = {
        name: {
            "kind": stream.info.kind,
            "rate": stream.rate,
            "samples": len(stream),
            "first_sample": stream.info.start,
            "seconds": len(stream) / stream.rate,
            "channels": stream.channels,
            "units": stream.units,
            "bad_signal": [each._asdict() for each in stream.bad_signal],
        }
        for name, stream in recording.streams.items()
    }
    return {
        "path": str(recording.path),
        "format": recording.format,
        "streams": streams,
        "events": {name: len(events) for name, events in recording.events.items()},
        "gaps": [asdict(gap) for gap in recording.gaps],
        "warnings": recording.warnings,
        "metadata": recording.metadata,
    }


def _lines(recording: Recording) -> Iterator[str]:
    yield f"{recording.path} ({recording.format})"
    for key in ("subject", "started", "ended"):
        if recording.metadata.get(key):
            yield f"{key.capitalize()}: {recording.metadata[key]}"
    for stream in recording.streams.values():
        events = [f"{name} ({len(each)})" for name, each in stream.events.items()]
        if not len(stream) and stream.channels == ["empty"]:
            yield f"Events: {_some(events)}"
            continue
        yield (
            f"Stream {stream.name} ({stream.info.kind}): {len(stream)} samples at "
            f"{stream.rate:g} Hz, {duration(len(stream) / stream.rate)}"
        )
        channels = [
            f"{each.name} ({each.unit})" if each.unit else each.name
            for each in stream.info.channels
        ]
        yield f"  {len(channels)} channels: {_some(channels, 6 if len(channels) > 12 else 12)}"
        if mode := stream.info.metadata.get("mode"):
            about = stream.info.metadata
            currents = about.get(CURRENT_EVENT) or about.get("ppd", {}).get("LED_current")
            yield f"  Mode: {mode}" + (f", LEDs at first {currents} mA" if currents else "")
        yield f"  Events: {_some(events)}"
        if bad := stream.bad_signal:
            yield f"  Bad signal: {counted(len(bad), 'place')}"
        for kind, names, start, end in bad[:MOST_LISTED]:
            yield f"    {start:.3f} to {end:.3f} s {wording_of(kind)}: {some_of(names)}"
    yield f"Gaps: {len(recording.gaps)}"
    yield from (f"  {gap}" for gap in recording.gaps[:MOST_LISTED])
    for note in recording.metadata.get("notes", []) if recording.format == layout.FORMAT else []:
        yield f"Note at {note.get('time')}: {note.get('text')}"
    yield from (f"Warning: {warning}" for warning in recording.warnings)


def _some(items: list[str], most: int = MOST_LISTED) -> str:
    return some_of(items, most) or "none"
