"""What the exports share: counting their work, and leaving nothing behind if they fail."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.values import Block, Gap

CHUNK_BYTES = 2**22


class ExportProgress:
    """Counts the values that an export has handled, and shows their share of all."""

    def __init__(self, streams: list[Stream], show: Callable[[float], None]) -> None:
        self._total = sum(len(each) * len(each.channels) for each in streams) or 1
        self._done, self._show = 0, show

    def add(self, values: int) -> None:
        self._done += values
        self._show(min(self._done / self._total, 1.0))

    def expect(self, values: int) -> None:
        self._total += values

    def blocks(self, stream: Stream, first: int, last: int) -> Iterator[Block]:
        """Yield a stream's blocks between two samples, and count them."""
        for block in stream.blocks(first, last, max(1, CHUNK_BYTES // stream.info.row_bytes)):
            yield block
            self.add(block.data.size)


def gap_seconds(stream: Stream, gap: Gap) -> list[float]:
    """Return when a gap begins and ends."""
    return list(stream.timeline.seconds(np.array([gap.start, gap.stop])).tolist())


@contextmanager
def whole_or_absent(path: Path) -> Iterator[Path]:
    """Give a scratch path to write to, which becomes `path` only if the writing succeeds."""
    if path.exists():
        raise FormatError(f"{path} already exists; choose another --out")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        scratch = Path(tempfile.mkdtemp(".unfinished", ".", path.parent))
    except OSError as error:
        raise FormatError(f"cannot write in {path.parent}: {error.strerror}") from None
    try:
        yield scratch / path.name
        (scratch / path.name).rename(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
