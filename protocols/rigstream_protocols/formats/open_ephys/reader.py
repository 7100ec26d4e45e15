"""Open Ephys binary recordings, in the layouts of GUI 0.4/0.5 and of 0.6/1.0."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.devices.open_ephys import MESSAGE_EVENT, describe_channel, stream_kind
from rigstream_protocols.errors import FormatError, RigstreamError
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.model.stream import Segment, Stream, file_rows
from rigstream_protocols.formats.open_ephys.spikes import Electrode, map_npy
from rigstream_protocols.names import UniqueNames, unused
from rigstream_protocols.textfiles import decode_text, read_json
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields, maps, required
from rigstream_protocols.wire.values import Event

STRUCTURE = "structure.oebin"
SCAN_SAMPLES = 1 << 22


def recognises(path: Path) -> bool:
    return bool(_recordings(path))


def _recordings(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path.parent] if path.name.lower() == STRUCTURE else []
    levels = ("", "recording*/", "experiment*/recording*/", "*/experiment*/recording*/")
    return sorted(found.parent for level in levels for found in path.glob(level + STRUCTURE))


def read(path: Path, options: ReadOptions) -> Recording:
    folder, *others = _recordings(path)
    if others:
        listed = ", ".join(f"'{each.relative_to(path)}'" for each in (folder, *others))
        raise FormatError(f"{path} holds {1 + len(others)} recordings; open one of {listed}")
    structure = read_json(folder / STRUCTURE)
    warnings: list[str] = []
    found: list[tuple[Fields, StreamInfo, list[Segment]]] = []
    for entry in maps(structure, "continuous"):
        place = _folder(folder / "continuous", entry)
        if place is None or not (place / "continuous.dat").exists():
            warnings.append(f"stream {entry['folder_name']} is listed, but its samples are missing")
            continue
        info = _describe(entry, taken=[info.name for _, info, _ in found])
        segments = _segments(place, info, warnings)
        found.append((entry, replace(info, start=segments[0].start if segments else 0), segments))
    if not found:
        raise FormatError(f"{folder} has no continuous.dat for any stream that {STRUCTURE} lists")

    described = [entry for entry, _, _ in found]
    sources: list[list[Fields]] = [[] for _ in found]
    for entry in maps(structure, "events"):
        sources[_owner(entry, described, warnings)].append(entry)
    streams = []
    for (stream, info, segments), entries in zip(found, sources, strict=True):
        # The stream's own source keeps the plain names if another uses the same lines.
        own = [entry for entry in entries if _top(entry) == _top(stream)]
        others_last = own + [entry for entry in entries if entry not in own]
        events = _events(folder / "events", others_last, info, warnings)
        info = replace(info, lines=tuple(dict.fromkeys(event.name for event in events)))
        streams.append(Stream.of(info, segments, (replace(event, info=info) for event in events)))
    _add_spikes(folder / "spikes", maps(structure, "spikes"), streams, described, warnings)
    metadata = {"gui_version": structure.get("GUI version"), "started": _started(folder)}
    return Recording(folder, "Open Ephys binary", named(streams), metadata, warnings)


def _started(folder: Path) -> str | None:
    """Read when the recording began, which GUI 0.6 and later note."""
    path = folder / "sync_messages.txt"
    found = re.search(rb"1970 UTC\): (\d{13})\b", path.read_bytes()) if path.is_file() else None
    started = found and datetime.fromtimestamp(int(found[1]) / 1000, UTC)
    return started.isoformat("T", "milliseconds") if started else None


def _add_spikes(
    parent: Path,
    entries: list[Fields],
    streams: list[Stream],
    described: list[Fields],
    warnings: list[str],
) -> None:
    """Add the electrodes. Those before GUI 0.6 are left out, as they do not name their channels."""
    names = UniqueNames()
    for entry in (entry for entry in entries if "folder" in entry):
        name = names.add(str(entry.get("name") or "Electrode"))
        folder = _folder(parent, {"folder_name": entry["folder"]})
        owners = [s.get("stream_name") == entry.get("stream_name") for s in described]
        try:
            if folder is None or not any(owners):
                raise FormatError("its files, or its stream's, are missing")
            stream = streams[owners.index(True)]
            stream.spike_files.append(electrode := Electrode(name, entry, folder, stream))
        except (RigstreamError, OSError) as error:  # the signal is of use without them
            warnings.append(f"the spikes of {name} cannot be read: {error}")
            continue
        if electrode.incomplete:
            warnings.append(f"the last {electrode.incomplete} spikes of {name} are incomplete")


def _parts(entry: Fields) -> list[str]:
    return re.findall(r"[^/\\]+", required(entry, "folder_name", str))


def _top(entry: Fields) -> str:
    return "".join(_parts(entry)[:1]).lower()


def _folder(parent: Path, entry: Fields) -> Path | None:
    """Find an entry's folder, whose name the GUI sometimes gives in the wrong case."""
    for part in _parts(entry):
        children = list(parent.iterdir()) if parent.is_dir() else []
        alike = [child for child in children if child.name.lower() == part.lower()]
        if not alike:
            return None
        parent = parent / part if parent / part in alike else alike[0]
    return parent


def _describe(entry: Fields, taken: list[str]) -> StreamInfo:
    channels: dict[str, Channel] = {}
    names = UniqueNames()
    for fields in maps(entry, "channels"):
        name = names.add(required(fields, "channel_name", str))
        scale, unit = required(fields, "bit_volts", float), str(fields.get("units") or "")
        channels[name] = describe_channel(name, scale, unit, fields.get("type", 0))
    if entry.get("num_channels", len(channels)) != len(channels):
        raise FormatError(
            f"{STRUCTURE} counts {entry['num_channels']} channels but describes {len(channels)}"
        )
    rate = required(entry, "sample_rate", float)
    name = str(entry.get("stream_name") or "".join(_parts(entry)[-1:])).replace("/", "_")
    return StreamInfo(
        unused(name, taken),
        rate,
        tuple(channels.values()),
        kind=stream_kind(rate, channels.values()),
        metadata={"source_processor": entry.get("source_processor_name")},
    )


def _sample_numbers(folder: Path) -> NDArray[np.int64] | None:
    """Map the sample numbers, which the old layout calls timestamps."""
    for name in ("sample_numbers.npy", "timestamps.npy"):
        if (folder / name).exists() and (numbers := map_npy(folder / name)).dtype.kind in "iu":
            return numbers.reshape(-1)
    return None


def _segments(folder: Path, info: StreamInfo, warnings: list[str]) -> list[Segment]:
    path = folder / "continuous.dat"
    rows, spare = divmod(path.stat().st_size, info.row_bytes)
    if spare:
        warnings.append(f"{info.name} ends in an incomplete sample; {spare} bytes were left out")
    numbers = _sample_numbers(folder)
    if numbers is None or not len(numbers):
        if rows:
            warnings.append(f"{info.name} has no sample numbers, so its events may be misplaced")
        numbers = np.zeros(1, np.int64)
    elif len(numbers) != rows:
        assumed = "; the last samples are assumed to follow on" if len(numbers) < rows else ""
        warnings.append(
            f"{info.name} has {rows} samples but {len(numbers)} sample numbers{assumed}"
        )
    numbers = numbers[:rows]
    firsts = [0] if rows else []
    for at in range(0, len(numbers), SCAN_SAMPLES):
        steps = np.diff(numbers[at : at + SCAN_SAMPLES + 1].astype(np.int64))
        if (steps < 1).any():
            raise FormatError(
                f"the sample numbers in {folder} go backwards after row "
                f"{at + int(np.argmax(steps < 1))}, so its samples cannot be placed in time"
            )
        firsts += (at + 1 + np.flatnonzero(steps > 1)).tolist()
    return [
        Segment(
            int(numbers[first]),
            int(numbers[first]) + last - first,
            file_rows(path, info.sample_type, len(info.channels), first * info.row_bytes),
        )
        for first, last in zip(firsts, [*firsts[1:], rows], strict=False)
    ]


def _owner(entry: Fields, streams: list[Fields], warnings: list[str]) -> int:
    """Find the stream whose sample numbers an event source counts in."""
    own_folder = [index for index, stream in enumerate(streams) if _top(stream) == _top(entry)]
    candidates = own_folder or list(range(len(streams)))
    for key in ("stream_name", "sample_rate"):
        alike = [i for i in candidates if key in entry and streams[i].get(key) == entry[key]]
        if key in entry and not alike and not own_folder:
            warnings.append(
                f"events in {entry['folder_name']} have a {key} that no stream here has, "
                "so they may be on another clock"
            )
        candidates = alike or candidates
    return candidates[0]


def _events(
    parent: Path, entries: list[Fields], info: StreamInfo, warnings: list[str]
) -> list[Event]:
    events: list[Event] = []
    taken: set[str] = set()
    for entry in entries:
        folder = _folder(parent, entry)
        numbers = _sample_numbers(folder) if folder else None
        if folder is None or numbers is None:
            warnings.append(
                f"events in {entry['folder_name']} are listed, but their files are missing"
            )
            continue
        renamed, first = dict[str, str](), len(events)
        for event in _folder_events(folder, numbers, info, warnings):
            if event.edge and event.name in taken:
                source = str(entry.get("source_processor", "other")).replace(" ", "_")
                event.name = renamed.setdefault(event.name, unused(f"{source}_{event.name}", taken))
            events.append(event)
        taken.update(event.name for event in events[first:])
    return events


def _folder_events(
    folder: Path, numbers: NDArray[np.int64], info: StreamInfo, warnings: list[str]
) -> Iterator[Event]:
    names = ("states.npy", "channel_states.npy", "text.npy")
    path = next((folder / name for name in names if (folder / name).exists()), None)
    contents = map_npy(path).reshape(-1).tolist() if path else []
    if len(contents) != len(numbers):
        warnings.append(f"{folder} has {len(numbers)} event times but {len(contents)} events")
    for sample, content in zip(numbers.tolist(), contents, strict=False):
        if isinstance(content, int):
            yield Event(info, f"ttl_{abs(content)}", sample, "rising" if content > 0 else "falling")
        else:
            text = content if isinstance(content, str) else decode_text(content.split(b"\0")[0])
            yield Event(info, MESSAGE_EVENT, sample, value=text)
