"""Opening a recording for a command, going through it, and writing the results."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rigstream_protocols import formats
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.native.layout import DESCRIPTIONS
from rigstream_protocols.formats.tables.cells import TABLE_SUFFIXES
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event, Gap

log = logging.getLogger(__name__)


class Written(NamedTuple):
    """The files that were written, and a phrase for each that was not."""

    paths: list[Path]
    failures: list[str]

    @property
    def problem(self) -> str | None:
        """The failures in one line, which also names what was saved."""
        if not self.failures:
            return None
        saved = [f"written: {', '.join(map(str, self.paths))}"] if self.paths else []
        return "; ".join(self.failures + saved)

    def check(self) -> None:
        """Raise an error if any file was not written."""
        if self.problem is not None:
            raise RigstreamError(self.problem)


def write_each(writers: Mapping[Path, Callable[[Path], object]]) -> Written:
    """Call every writer with its path, whatever became of those before it."""
    written = Written([], [])
    for path, write in writers.items():
        try:
            write(path)
        except Exception as error:  # a figure can fail in more ways than a disk
            why = error.strerror if isinstance(error, OSError) else None
            written.failures.append(f"cannot write {path}: {why or repr(error)}")
        else:
            written.paths.append(path)
    return written


def open_recording(path: Path, rate: float | None = None, leds: str | None = None) -> Recording:
    """Read a recording, and log its warnings."""
    recording = formats.read(path, rate=rate, leds=leds)
    for warning in recording.warnings:
        log.warning("%s: %s", recording.path.name, warning)
    return recording


def described(recording: Recording) -> dict[str, StreamInfo]:
    """Describe a recording's streams, each with all its events among its lines."""
    streams = recording.streams.items()
    return {name: replace(stream.info, lines=tuple(stream.events)) for name, stream in streams}


def items_of(
    stream: Stream,
    first: float = -math.inf,
    last: float = math.inf,
    spikes: bool = False,
    rows: int | None = None,
) -> Iterator[Block | Event | Gap]:
    """Yield a stream's items as they would come live, each gap and event before its block."""
    gaps = sorted((gap for gap in stream.gaps if first <= gap.start < last), key=lambda g: -g.start)
    start, stop = int(max(first, stream.info.start)), int(min(last, stream.stop))
    for block in stream.blocks(start, stop, rows or max(1, limits.MIB // stream.info.row_bytes)):
        while gaps and gaps[-1].start <= block.start:
            yield gaps.pop()
        yield from stream.records_between(first, block.stop, spikes)
        yield block
        first = block.stop
    yield from stream.records_between(first, last, spikes)
    yield from reversed(gaps)


def _is_part_of(path: Path, source: Path) -> bool:
    if not (path.exists() and source.exists()):
        return False
    if source.is_dir():
        is_data = path.suffix.lower() in TABLE_SUFFIXES or path.name in DESCRIPTIONS
        return is_data and path.parent.samefile(source)
    header = source.with_suffix(".json")  # a pyPhotometry CSV's
    has_header = source.suffix.lower() == ".csv" and header.exists()
    return path.samefile(source) or (has_header and path.samefile(header))


def check_destination(path: Path, *inputs: Path | None) -> None:
    """Raise now, not after the experiment, if a result cannot or must not be written there."""
    if source := next((each for each in inputs if each and _is_part_of(path, each)), None):
        what = "an input" if path.samefile(source) else f"there already, and may belong to {source}"
        raise RigstreamError(f"{path} is {what}; write the result elsewhere")
    if path.is_dir():
        raise RigstreamError(f"{path} is a folder; name a file in it")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise RigstreamError(f"cannot write in {path.parent}; choose another folder")
