"""pyPhotometry .ppd files: 16-bit words of a 15-bit count and one digital bit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.devices.board import CURRENT_EVENT, Layout
from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.model.stream import Rows, Segment, Stream, file_rows
from rigstream_protocols.formats.pyphotometry.header import OWN_KEY, PpdHeader, read_header
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields, optional
from rigstream_protocols.wire.values import Event, Gap

SCAN_FRAMES = 1 << 20
CLEARLY_LIT = 1000  # counts, about 0.1 V
LOST_CHUNK = "lost, and stored as zeros"


def recognises(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() == ".ppd"


def read(path: Path, options: ReadOptions) -> Recording:
    header = read_header(path, options.rate)
    frames, spare = divmod(path.stat().st_size - header.data_offset, 2 * header.layout.words)
    warnings = [f"the file ends in an incomplete frame; {spare} bytes were left out"] * bool(spare)
    words = file_rows(path, np.dtype("<u2"), header.layout.words, header.data_offset)
    return from_words(path, header, words, frames, warnings)


def from_words(
    path: Path, header: PpdHeader, words: Rows, frames: int, warnings: list[str]
) -> Recording:
    """Make a recording of a file's 16-bit words."""
    layout, own = header.layout, optional(header.fields, OWN_KEY, dict) or {}
    missing = _gaps(header, own, words, frames)
    edges = [0, *(edge for gap in missing for edge in gap), frames]
    spans = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b > a]
    changes = [list(_changes(words, spans, column)) for column in layout.line_words]
    is_faulty = header.version[:2] == (1, 0) and header.version < (1, 0, 2)
    if is_faulty and layout.mode.name == "2EX_1EM_pulsed" and changes[0] == changes[1]:
        warnings.append(
            "digital_2 is left out: releases 1.0 and 1.0.1 stored digital 1 in its place"
        )
        changes.pop()

    lines = tuple(layout.line_names[: len(changes)])
    first = layout.levels(words(spans[0][0], spans[0][0] + 1))[0] if spans else ()
    about = {
        "mode": layout.mode.name if header.fields else None,
        "ppd": header.fields,
        "high_at_start": [name for name, level in zip(lines, first, strict=False) if level],
    }
    channels = tuple(layout.channels(header.scales))
    info = StreamInfo(
        "photometry", header.rate, channels, "int16", "photometry", lines, 0, "", about
    )
    events = [
        Event(info, name, sample, "rising" if high else "falling")
        for name, line in zip(lines, changes, strict=True)
        for sample, high in line
    ]
    for row, *currents in _listed(own, "LED_current_changes", 3):
        events.append(Event(info, CURRENT_EVENT, row, value=currents))
    segments = [Segment(a, b, partial(_counts, words, layout, a)) for a, b in spans]
    gaps = [Gap(info.name, a, b, b - a, reason=LOST_CHUNK) for a, b in missing]
    stream = replace(Stream.of(info, segments, events), stop=frames, known_gaps=gaps)
    metadata = {
        "subject": header.fields.get("subject_ID"),
        "started": header.fields.get("date_time"),
    }
    return Recording(path, "pyPhotometry", named([stream]), metadata | header.fields, warnings)


def _listed(own: Fields, key: str, width: int) -> list[list[int]]:
    rows = optional(own, key, list) or []
    if not all(type(row) is list and list(map(type, row)) == [int] * width for row in rows):
        raise Malformed(f"'{key}' must list {width} whole numbers at a time")
    return rows


def _gaps(header: PpdHeader, own: Fields, words: Rows, frames: int) -> list[tuple[int, int]]:
    """Find the gaps: in our own files' header, as far as it had room, and else among the zeros."""
    found = [(max(start, 0), min(stop, frames)) for start, stop in _listed(own, "gaps", 2)]
    if own and not own.get("lists_complete"):
        found += _lost_chunks(lambda first, last: words(first, last) & 0xFFFE, frames)
    elif not own and header.version >= (0, 3):
        found += _lost_chunks(words, frames)
    missing: list[tuple[int, int]] = []
    for start, stop in sorted(each for each in found if each[0] < each[1]):
        earlier = missing.pop() if missing and start <= missing[-1][1] else (start, stop)
        missing.append((earlier[0], max(earlier[1], stop)))
    return missing


def _counts(words: Rows, layout: Layout, origin: int, first: int, last: int) -> NDArray[np.int16]:
    return layout.counts(words(origin + first, origin + last))


def _changes(words: Rows, spans: list[tuple[int, int]], column: int) -> Iterator[tuple[int, bool]]:
    """Yield each frame at which a digital line changes, and its new level."""
    level = None
    for start, stop in spans:
        for at in range(start, stop, SCAN_FRAMES):
            bits = (words(at, min(at + SCAN_FRAMES, stop))[:, column] & 1).astype(np.int8)
            for index in np.flatnonzero(np.diff(bits, prepend=bits[0] if level is None else level)):
                yield at + int(index), bool(bits[index])
            level = bits[-1]


def _lost_chunks(words: Rows, frames: int) -> Iterator[tuple[int, int]]:
    """Yield runs of all-zero frames amid a clear signal. Darkness reads zero less abruptly."""
    turns: list[int] = []
    for at in range(0, frames, SCAN_FRAMES):
        empty = ~words(at, min(at + SCAN_FRAMES, frames)).any(axis=1)
        turns += (at + np.flatnonzero(np.diff(empty, prepend=bool(len(turns) % 2)))).tolist()
    if not turns:
        return
    lit = np.concatenate(
        [
            words(at, min(at + SCAN_FRAMES, frames)).max(axis=1) >> 1 > CLEARLY_LIT
            for at in range(0, frames, SCAN_FRAMES)
        ]
    )
    for start, stop in zip(turns[::2], turns[1::2], strict=False):
        if start > 0 and lit[start - 1] and lit[stop]:
            yield start, stop
