"""Checking samples against their stored checksums as they are read."""

import logging
import threading
import zlib
from bisect import bisect_right
from dataclasses import dataclass, replace
from pathlib import Path

from rigstream_protocols.formats.model.stream import Segment
from rigstream_protocols.formats.native.schema import ChecksumLine
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block

log = logging.getLogger(__name__)

PIECE_BYTES = 2**22
MOST_WARNINGS = 10  # for one stream


@dataclass(slots=True)
class _Span:
    """The samples that one checksum covers. `crc` is of those before `checked`."""

    segment: Segment
    start: int
    stop: int
    expected: int
    checked: int
    crc: int = 0


class Checksums:
    """Checks each stretch of a stream once, from the blocks that are being read anyway.

    Only what a reader leaves out of a stretch is read a second time. Any thread may use it.
    """

    def __init__(
        self,
        folder: Path,
        info: StreamInfo,
        segments: list[Segment],
        lines: list[ChecksumLine],
        warnings: list[str],
    ) -> None:
        """Check against the log's `lines`, and add any damage to the recording's `warnings`."""
        self.warnings: list[str] = []
        self._folder, self._info, self._all_warnings = folder, info, warnings
        self._rows = max(1, PIECE_BYTES // info.row_bytes)
        self._lock = threading.Lock()
        self._spans: list[_Span] = []
        starts = [segment.start for segment in segments]
        for line in sorted(lines, key=lambda line: line["stop"]):
            start, stop = line["start"], line["stop"]
            # A stretch that is partly missing cannot be checked, and shows as a gap.
            if (at := bisect_right(starts, start)) and stop <= segments[at - 1].stop:
                self._spans.append(_Span(segments[at - 1], start, stop, line["crc32"], start))
        self._stops = [span.stop for span in self._spans]

    def __getstate__(self) -> dict[str, object]:
        with self._lock:  # so that no span is copied halfway through an update
            return vars(self) | {"_lock": None, "_spans": [replace(each) for each in self._spans]}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def check(self, block: Block, reads_on: bool) -> None:
        """Check a block. With `reads_on` the next will be read too, so the check may wait."""
        with self._lock:
            for at in range(bisect_right(self._stops, block.start), len(self._spans)):
                span = self._spans[at]
                if span.start >= block.stop:
                    break
                if span.checked == span.stop:
                    continue
                self._read_to(span, block.start)
                if span.checked < (stop := min(block.stop, span.stop)):
                    rows = block.data[span.checked - block.start : stop - block.start]
                    span.crc, span.checked = zlib.crc32(rows.data, span.crc), stop
                if not reads_on or span.stop - span.checked <= self._rows:
                    self._read_to(span, span.stop)
                if span.checked == span.stop and span.crc != span.expected:
                    self._warn(span)

    def _read_to(self, span: _Span, sample: int) -> None:
        origin = span.segment.start
        while span.checked < sample:
            stop = min(span.checked + self._rows, sample)
            rows = span.segment.rows(span.checked - origin, stop - origin)
            span.crc, span.checked = zlib.crc32(rows.data, span.crc), stop

    def _warn(self, span: _Span) -> None:
        name, rate = self._info.name, self._info.rate
        if len(self.warnings) < MOST_WARNINGS:
            warning = (
                f"samples {span.start} to {span.stop} of '{name}' ({span.start / rate:.1f} to "
                f"{span.stop / rate:.1f} s) do not match their checksum, so some are damaged; "
                "restore the recording from a copy"
            )
        elif len(self.warnings) == MOST_WARNINGS:
            warning = f"more of '{name}' is damaged; `rigstream info --verify` lists it all"
        else:
            return
        self.warnings.append(warning)
        self._all_warnings.append(warning)
        log.warning("%s: %s", self._folder.name, warning)  # the list may have been shown already
