"""Writing pyPhotometry's files: a .ppd, or a .csv with its .json. Any prefix of one opens."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.devices.board import COUNTS, CURRENT_EVENT, Layout, find_mode, level_name
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.disk import AppendFile, replace_file, safe_name, sync_descriptor
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.pyphotometry.header import OWN_KEY
from rigstream_protocols.version import __version__
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block, Event

HEADER_BYTES = 8190  # padded, so that it can be rewritten in place
CHUNK_FRAMES = 1 << 16
LISTED_WHILE_GROWING = 256  # gaps in the header, which is written anew for each


@dataclass(frozen=True)
class BoardFilePlan:
    """How one stream goes into one kind of file."""

    info: StreamInfo
    layout: Layout
    version: str  # the release whose layout it has; importers go by this

    @classmethod
    def of(cls, info: StreamInfo, suffix: str, version: str | None = None) -> "BoardFilePlan":
        """Plan a file, by default in the newest layout that the stream has the readings for."""
        names, mode = info.channel_names, find_mode(str(info.metadata.get("mode")))
        if "analog_1" not in names or info.dtype != "int16":
            raise FormatError(f"'{info.name}' does not hold a pyPhotometry board's signals")
        if mode is None:
            raise FormatError(f"the mode of '{info.name}' is not known; give it with --mode")
        if (signals := sum(bool(re.fullmatch(r"analog_\d", n)) for n in names)) != mode.signals:
            raise FormatError(
                f"'{info.name}' has {signals} signals, and {mode.name} {mode.signals}"
            )
        if info.rate != int(info.rate):
            raise FormatError(f"these files take whole rates, and '{info.name}' has {info.rate} Hz")
        has_pairs = not mode.pulsed or "analog_1_raw_baseline" in names
        if version == "1.1" and suffix == ".ppd" and not has_pairs:
            raise FormatError(
                f"layout 1.1 holds the baselines, which '{info.name}' lacks; use layout 1.0.2"
            )
        version = version or ("1.1" if has_pairs or suffix == ".csv" else "1.0.2")
        return cls(
            info, Layout(mode, mode.pulsed and (suffix, version) == (".ppd", "1.1")), version
        )


def subject_of(stream_metadata: Fields, recording_metadata: Mapping[str, Any]) -> str | None:
    """Choose a board's subject: among several boards its own first, and else the recording's."""
    own, shared = stream_metadata.get("subject"), recording_metadata.get("subject")
    subject: str | None = (
        (own or shared) if recording_metadata.get("boards", 1) > 1 else (shared or own)
    )
    return subject


def default_file_name(subject: str | None, started: datetime) -> str:
    """Name a file as pyPhotometry's own software does, without the suffix."""
    return f"{safe_name(subject or 'unnamed')}-{started:%Y-%m-%d-%H%M%S}"


def local_time(moment: datetime) -> str:
    """Format a time as pyPhotometry's headers do, without its zone."""
    return moment.replace(tzinfo=None).isoformat(timespec="milliseconds")


class BoardFile:
    """A pyPhotometry file that is being written. A gap is zeros, and is listed in the header."""

    def __init__(
        self, path: Path, plan: BoardFilePlan, fields: Fields, keep: int | None = None
    ) -> None:
        """Begin a file with `fields` in its header or, with `keep`, go on after so many frames."""
        self.path, self.fields = path, fields
        self._plan, self._is_csv = plan, path.suffix.lower() == ".csv"
        info, layout = plan.info, plan.layout
        self._columns = [info.channel_names.index(name) for name in layout.reading_names]
        self._gaps: list[list[int]] = []
        self._is_abridged = False
        self._changes: list[list[int]] = []
        self._levels = np.zeros((1, layout.mode.lines), np.uint16)
        self.frames, size = self._measure(keep) if keep and path.exists() else (0, 0)
        self._file = AppendFile(path, None if keep is None else size)
        try:
            if not size:
                self._file.write(self._title() if self._is_csv else self._packed_header())
            if not size and self._is_csv:
                self.save_header()
        except OSError:
            self._file.close()
            raise

    def copy_from(self, stream: Stream) -> None:
        """Add whatever a stored stream has beyond this file's end."""
        first = stream.info.start
        held = (gap for gap in stream.gaps if gap.kind == "samples")
        self._gaps = [[g.start - first, min(g.stop - first, self.frames)] for g in held]
        self._gaps = [gap for gap in self._gaps if gap[0] < gap[1]]
        for event in stream.records:
            self.event(event)
        edges = None if self._has_levels else _LevelsFromEdges(stream, self._plan.layout)
        for block in stream.blocks(first + self.frames, stream.stop, CHUNK_FRAMES):
            self.block(block, edges.of(block) if edges else None)
        self.skip_to(stream.stop)
        self.save_header()

    def block(self, block: Block, levels: NDArray[Any] | None = None) -> None:
        self.skip_to(block.start)
        if levels is None:
            names = map(level_name, self._plan.layout.line_names)
            levels = block.data[:, [block.info.channel_names.index(name) for name in names]]
        new = slice(self._plan.info.start + self.frames - block.start, None)
        # Stored as a difference, a signal is floored at zero, as the stock software does.
        self._append(np.maximum(block.data[new, self._columns], 0), levels[new])

    def event(self, event: Event) -> None:
        row, value = event.sample - self._plan.info.start, event.value
        if event.name == CURRENT_EVENT and event.origin is None and isinstance(value, list):
            self._changes += [] if [row, *value] in self._changes[-8:] else [[row, *value]]

    def skip_to(self, sample: int) -> None:
        """Fill the file with zeros up to a sample, and list them as a gap."""
        stop = sample - self._plan.info.start
        if stop <= self.frames:
            return
        joined = self._gaps and self._gaps[-1][1] == self.frames
        self._gaps.append([self._gaps.pop()[0] if joined else self.frames, stop])
        if len(self._gaps) <= LISTED_WHILE_GROWING:
            self.save_header()  # first, so that the zeros are never there unexplained
        elif not self._is_abridged:
            self.save_header(LISTED_WHILE_GROWING)  # which says that its list is incomplete
        while count := min(stop - self.frames, CHUNK_FRAMES):
            # The lines keep their levels, or the gap would look like a pulse.
            levels = np.repeat(self._levels, count, axis=0)
            self._append(np.zeros((count, len(self._columns)), np.int16), levels)

    def save_header(self, most_listed: int | None = None) -> None:
        self._is_abridged = most_listed is not None
        if self._is_csv:
            text = json.dumps(self._header(most_listed), sort_keys=True, indent=4)
            replace_file(self.path.with_suffix(".json"), text.encode())
            return
        with self.path.open("r+b", buffering=0) as file:
            file.write(self._packed_header(most_listed))
            sync_descriptor(file.fileno())

    def sync(self) -> None:
        self._file.sync()

    def close(self) -> None:
        self._file.close()

    @property
    def _has_levels(self) -> bool:
        return level_name("digital_1") in self._plan.info.channel_names

    def _append(self, counts: NDArray[Any], levels: NDArray[Any]) -> None:
        if not len(counts):
            return
        if self._is_csv:
            table = np.hstack([counts, levels])
            row = b",".join([b"%d"] * table.shape[1]) + b"\n"
            self._file.write(row * len(table) % tuple(table.ravel().tolist()))
        else:
            words = counts.astype("<u2") << 1
            words[:, self._plan.layout.line_words] |= levels.astype("<u2")
            self._file.write(words.tobytes())
        self.frames, self._levels = self.frames + len(counts), levels[-1:]

    def _measure(self, most: int) -> tuple[int, int]:
        """Count the whole frames that the file holds, up to `most`, and find where they end."""
        if not self._is_csv:
            width = 2 * self._plan.layout.words
            frames = min((self.path.stat().st_size - 2 - HEADER_BYTES) // width, most)
            return (frames, 2 + HEADER_BYTES + frames * width) if frames > 0 else (0, 0)
        lines = size = offset = 0
        with self.path.open("rb") as file:
            while lines <= most and (chunk := file.read(2**22)):
                ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == 10)[: most + 1 - lines]
                size = offset + int(ends[-1]) + 1 if len(ends) else size
                lines, offset = lines + len(ends), offset + len(chunk)
        return max(lines - 1, 0), size

    def _title(self) -> bytes:
        layout = self._plan.layout
        names = (name.title().replace("_", "") for name in layout.signal_names + layout.line_names)
        return ", ".join(names).encode() + b"\n"

    def _header(self, most_listed: int | None) -> Fields:
        info, mode = self._plan.info, self._plan.layout.mode
        own = {"software": __version__, "first_sample": info.start}
        own |= {key: info.metadata[key] for key in ("lags", "board") if key in info.metadata}
        own |= {"simulated": True} if "simulated" in info.metadata else {}
        lists = {"gaps": self._gaps, "LED_current_changes": self._changes}
        complete = all(each[:most_listed] == each for each in lists.values())
        return self.fields | {
            "n_analog_signals": mode.signals,
            "n_digital_signals": mode.lines,
            "mode": mode.name,
            "sampling_rate": int(info.rate),
            "volts_per_division": info.scales[:2].tolist(),
            "ADC_max_value": COUNTS,
            "version": self._plan.version,
            OWN_KEY: self.fields.get(OWN_KEY, {})
            | own
            | {key: each[:most_listed] for key, each in lists.items()}
            | {"lists_complete": complete},
        }

    def _packed_header(self, at_most: int | None = None) -> bytes:
        for most_listed in (at_most, 256, 128, 64, 0):
            text = json.dumps(self._header(most_listed), separators=(",", ":")).encode()
            if len(text) <= HEADER_BYTES:
                return HEADER_BYTES.to_bytes(2, "little") + text.ljust(HEADER_BYTES)
        raise FormatError(f"the header of {self.path.name} would be over {HEADER_BYTES} bytes")


class _LevelsFromEdges:
    """The levels of digital lines that a stream has only as events."""

    def __init__(self, stream: Stream, layout: Layout) -> None:
        steady = stream.info.metadata.get("high_at_start", [])
        self._lines = []
        for name in layout.line_names:
            edges = [each for each in stream.records if each.name == name and each.edge]
            first = not edges[0].is_onset if edges else name in steady
            levels = np.array([first, *(edge.is_onset for edge in edges)])
            self._lines.append((np.array([edge.sample for edge in edges], np.int64), levels))

    def of(self, block: Block) -> NDArray[np.bool_]:
        rows = np.arange(block.start, block.stop)
        return np.column_stack([to[np.searchsorted(at, rows, "right")] for at, to in self._lines])
