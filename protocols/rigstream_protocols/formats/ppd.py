"""pyPhotometry .ppd files: 16-bit words of a 15-bit count and one digital bit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.formats.ppd_header import Header, read_header
from rigstream_protocols.formats.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.stream import Rows, Segment, Stream, file_rows
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.values import Event, Gap

SCAN_FRAMES = 1 << 20
CLEARLY_LIT = 1000  # counts, about 0.1 V
LOST_CHUNK = "lost on the serial link, and stored as zeros"


def recognises(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() == ".ppd"


def read(path: Path, options: ReadOptions) -> Recording:
    header = read_header(path, options.rate)
    frames, spare = divmod(path.stat().st_size - header.data_offset, 2 * header.words)
    warnings = (
        [f"the file ends in an incomplete frame; {spare} bytes were left out"] if spare else []
    )
    words = file_rows(path, np.dtype("<u2"), header.words, header.data_offset)

    holes = list(_lost_chunks(words, frames)) if header.version >= (0, 3) else []
    edges = [0, *(edge for hole in holes for edge in hole), frames]
    spans = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b > a]
    changes = [list(_changes(words, spans, header, line)) for line in range(header.lines)]
    bugged = header.version[:2] == (1, 0) and header.version < (1, 0, 2)
    if bugged and header.mode == "2EX_1EM_pulsed" and changes[0] == changes[1]:
        warnings.append(
            "digital_2 is left out: releases 1.0 and 1.0.1 stored digital 1 in its place"
        )
        changes.pop()

    info = _describe(header, lines=len(changes))
    events = (
        Event(info, name, sample, "rising" if high else "falling")
        for name, line in zip(info.lines, changes, strict=True)
        for sample, high in line
    )
    segments = [Segment(a, b, partial(_counts, words, header.paired, a)) for a, b in spans]
    gaps = [Gap(info.name, a, b, b - a, reason=LOST_CHUNK) for a, b in holes]
    stream = replace(Stream.of(info, segments, events), known_gaps=gaps)
    metadata = {
        "subject": header.fields.get("subject_ID"),
        "started": header.fields.get("date_time"),
    }
    return Recording(path, "pyPhotometry", named([stream]), metadata | header.fields, warnings)


def _describe(header: Header, lines: int) -> StreamInfo:
    signals = [Channel(f"analog_{n}", "V", scale) for n, scale in enumerate(header.scales, 1)]
    readings = [
        Channel(f"{signal.name}_raw_{reading}", "V", signal.scale, auxiliary=True)
        for signal in signals
        for reading in (("LED_on", "baseline") if header.paired else ())
    ]
    return StreamInfo(
        "photometry",
        header.rate,
        (*signals, *readings),
        kind="photometry",
        lines=tuple(f"digital_{n}" for n in range(1, lines + 1)),
        metadata={"mode": header.mode, "ppd": header.fields},
    )


def _counts(words: Rows, paired: bool, origin: int, first: int, last: int) -> NDArray[np.int16]:
    counts = (words(origin + first, origin + last) >> 1).astype("<i2")
    return np.hstack([counts[:, ::2] - counts[:, 1::2], counts]) if paired else counts


def _changes(
    words: Rows, spans: list[tuple[int, int]], header: Header, line: int
) -> Iterator[tuple[int, bool]]:
    """Each frame at which a digital line differs from the frame before, and its new level."""
    column, level = line * (2 if header.paired else 1), None
    for start, stop in spans:
        for at in range(start, stop, SCAN_FRAMES):
            bits = (words(at, min(at + SCAN_FRAMES, stop))[:, column] & 1).astype(np.int8)
            for index in np.flatnonzero(np.diff(bits, prepend=bits[0] if level is None else level)):
                yield at + int(index), bool(bits[index])
            level = bits[-1]


def _lost_chunks(words: Rows, frames: int) -> Iterator[tuple[int, int]]:
    """Runs of all-zero frames amid a clear signal. Darkness reads zero too, but less abruptly."""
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
