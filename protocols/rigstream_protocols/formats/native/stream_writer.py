"""Writing one stream's folder: samples, events, checksums and clock pairs."""

import zlib
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rigstream_protocols.formats.disk import AppendFile, sync_folder
from rigstream_protocols.formats.model.bad_signal import BadSamples
from rigstream_protocols.formats.native import layout, records
from rigstream_protocols.formats.native.schema import ChecksumLine, ClockLine
from rigstream_protocols.wire.clocks import SampleClock
from rigstream_protocols.wire.codec import event_fields
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event

CHECKSUM_SECONDS = 5


class StreamWriter:
    """Appends to whatever a stream's folder holds, and ignores what it is given twice."""

    def __init__(self, folder: Path, info: StreamInfo) -> None:
        for each in (folder.parent, folder):  # never the recording's own, if that has gone
            if not each.exists():
                each.mkdir()
                sync_folder(each.parent)
        self.info = info
        self.position = info.start  # the next sample, gaps included
        self.samples = 0
        self._folder = folder
        self._segment: AppendFile | None = None
        self._segment_stop = self._checked = info.start
        self._crc = 0
        # Cut by sample number, so that two recorders store the same checksums.
        self._checksum_rows = max(1, round(info.rate * CHECKSUM_SECONDS))
        speed = info.metadata.get("speed", 1.0)
        self._clock = SampleClock(info, speed) if speed and not info.parent else None
        self._pending_log: list[ChecksumLine | ClockLine] = []
        self._is_finished = False

        events, log = (records.read_lines(folder / name) for name in (layout.EVENTS, layout.LOG))
        self.events, self.log_lines = len(events.good), len(log.good)
        self.event_seq: int = events.good[-1]["seq"] if events.good else 0
        self._events = AppendFile(folder / layout.EVENTS, events.whole_bytes)
        self._log = AppendFile(folder / layout.LOG, log.whole_bytes)
        self._continue_segments(records.checksum_lines(log))

    def _continue_segments(self, checksums: list[ChecksumLine]) -> None:
        covered = max((line["stop"] for line in checksums), default=self.info.start)
        row_bytes = self.info.row_bytes
        for start, path in layout.segment_paths(self._folder):
            rows = path.stat().st_size // row_bytes
            self._end_segment()
            self._segment = AppendFile(path, rows * row_bytes)
            self._segment_stop = self._checked = min(max(start, covered), start + rows)
            with path.open("rb") as file:
                file.seek((self._checked - start) * row_bytes)
                while chunk := file.read(row_bytes * 1024):
                    self._add_to_checksum(memoryview(chunk))
            self.position, self.samples = start + rows, self.samples + rows

    def block(self, block: Block) -> None:
        start = max(block.start, self.position)
        if start >= block.stop:
            return
        if self._segment is None or start != self._segment_stop:
            self._end_segment()
            self._segment = AppendFile(layout.segment_path(self._folder, start))
            self._segment_stop = self._checked = start
        content = np.ascontiguousarray(block.data[start - block.start :]).data.cast("B")
        self._segment.write(content)
        self._add_to_checksum(content)
        self.samples += block.stop - start
        self.position, self._is_finished = block.stop, False
        if self._clock is not None and block.clock:
            self._log_pair(self._clock.add(block.stop - 1, block.clock))

    def event(self, event: Event) -> None:
        if event.seq > self.event_seq:
            self._events.write(records.line(event_fields(event)))
            self.events, self.event_seq = self.events + 1, event.seq

    def bad_samples(self, bad: BadSamples) -> None:
        self._log.write(records.line(bad.to_fields()))
        self.log_lines += 1

    def sync(self) -> None:
        """Put everything on the disk, the log last, so that it lists no samples that are not."""
        if self._segment is not None:
            self._segment.sync()
        self._events.sync()
        if self._pending_log:
            lines, self._pending_log = self._pending_log, []
            self._log.write(b"".join(records.line(fields) for fields in lines))
            self.log_lines += len(lines)
        self._log.sync()

    def finish(self) -> None:
        """Log the last checksum and clock pair, and put everything on the disk."""
        self._end_segment()
        if self._clock is not None and self._clock.pairs and not self._is_finished:
            self._log_pair(self._clock.pairs[-1])
        self._is_finished = True
        self.sync()

    def check_in_place(self) -> None:
        for file in (self._segment, self._events, self._log):
            if file is not None:
                file.check_in_place()

    def close(self) -> None:
        """Close its files. Whatever is added later opens its file again."""
        with ExitStack() as files:
            for file in (self._segment, self._events, self._log):
                if file is not None:
                    files.callback(file.close)

    def _log_pair(self, pair: tuple[int, int] | None) -> None:
        if pair is not None:
            self._pending_log.append(ClockLine(kind="clock", sample=pair[0], clock=pair[1]))

    def _add_to_checksum(self, content: memoryview) -> None:
        row_bytes = self.info.row_bytes
        while content:
            room = self._checksum_rows - self._segment_stop % self._checksum_rows
            part, content = content[: room * row_bytes], content[room * row_bytes :]
            self._crc = zlib.crc32(part, self._crc)
            self._segment_stop += len(part) // row_bytes
            if self._segment_stop % self._checksum_rows == 0:
                self._log_checksum()

    def _log_checksum(self) -> None:
        if self._segment_stop > self._checked:
            start, stop = self._checked, self._segment_stop
            self._pending_log.append(
                ChecksumLine(kind="checksum", start=start, stop=stop, crc32=self._crc)
            )
        self._checked, self._crc = self._segment_stop, 0

    def _end_segment(self) -> None:
        if self._segment is not None:
            self._log_checksum()
            segment, self._segment = self._segment, None
            segment.close()
