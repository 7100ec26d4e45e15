"""Append-only files of self-checking records. Any prefix of one can be read."""

import json
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple, cast

from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.native.schema import ChecksumLine, ResultRecord
from rigstream_protocols.wire import codec, limits
from rigstream_protocols.wire.fields import Fields, typed

_LINE_END = len(b',"crc":"01234567"}\n')
_FRAME = struct.Struct("<II")  # length, CRC-32
_FIRST_KEY = re.compile(b"\xa3seq")  # of every frame, as msgpack has it
_SEARCH_BYTES = limits.MIB


class Records(NamedTuple):
    """What could be read of a file of records."""

    good: list[Fields]
    damaged: int  # whole records that fail their check; neighbouring frames count as one
    whole_bytes: int  # what follows is an unfinished record


def line(fields: Mapping[str, object]) -> bytes:
    """Encode one line of JSON whose last key is the CRC-32 of the bytes before it."""
    text = json.dumps(fields, ensure_ascii=False, separators=(",", ":"), default=repr)
    return _with_crc(text[:-1].encode(errors="backslashreplace"))


def _with_crc(body: bytes) -> bytes:
    return b'%s,"crc":"%08x"}\n' % (body, zlib.crc32(body))


def read_lines(path: Path) -> Records:
    """Read the lines that `line` encoded. A missing file has none."""
    good, damaged, whole = [], 0, 0
    if path.exists():
        with path.open("rb") as file:
            for raw in file:
                if not raw.endswith(b"\n"):
                    break
                whole += len(raw)
                text = raw.replace(b"\r\n", b"\n")  # a copy in text mode changes line ends
                if text == _with_crc(text[:-_LINE_END]):
                    good.append(json.loads(text[:-_LINE_END] + b"}"))
                else:
                    damaged += 1
    return Records(good, damaged, whole)


def checksum_lines(log: Records) -> list[ChecksumLine]:
    """Pick the checksums from a stream's log."""
    return [typed(each, ChecksumLine) for each in log.good if each.get("kind") == "checksum"]


def frame(fields: ResultRecord) -> bytes:
    """Encode a result as a msgpack map after its length and CRC-32. `seq` must be its first key."""
    packed = codec.pack(dict(fields))
    return _FRAME.pack(len(packed), zlib.crc32(packed)) + packed


def size_of(path: Path) -> int:
    """Return a file's bytes, or 0 if it is missing."""
    return path.stat().st_size if path.exists() else 0


def frames(path: Path, size: int) -> Iterator[tuple[ResultRecord | None, int]]:
    """Yield each whole record in the first `size` bytes, or None for damage, and where it ends."""
    if not path.exists():
        return
    start, size = 0, min(size, path.stat().st_size)
    with path.open("rb") as file:
        while True:
            fields, end = _frame_at(file, start, size)
            if fields is None:  # its length may be what is damaged
                end = _next_good_frame(file, start + 1, size) or end
            if end is None:
                return
            yield fields, end
            start = end


def _frame_at(file: BinaryIO, start: int, size: int) -> tuple[ResultRecord | None, int | None]:
    """Return a record, if it passes its check, and its end, if that lies in the file."""
    file.seek(start)
    if len(head := file.read(_FRAME.size)) < _FRAME.size:
        return None, None
    length, crc = _FRAME.unpack(head)
    end = start + _FRAME.size + length
    if not 0 < length <= limits.MESSAGE_BYTES or end > size:
        return None, None
    packed = file.read(length)
    try:
        return cast(ResultRecord, codec.unpack(packed)) if zlib.crc32(packed) == crc else None, end
    except Malformed:
        return None, end


def _next_good_frame(file: BinaryIO, first: int, size: int) -> int | None:
    for start in range(first, size, _SEARCH_BYTES):
        file.seek(start + _FRAME.size + 1)  # after the byte that opens the map
        for key in _FIRST_KEY.finditer(file.read(_SEARCH_BYTES + len(_FIRST_KEY.pattern) - 1)):
            if _frame_at(file, start + key.start(), size)[0] is not None:
                return start + key.start()
    return None


def survey_frames(path: Path) -> Records:
    """Read only each record's number, since all their data need not fit in memory."""
    good, damaged, whole = [], 0, 0
    for fields, end in frames(path, size_of(path)):
        whole, damaged = end, damaged + (fields is None)
        if fields is not None:
            good.append({"seq": fields["seq"]})
    return Records(good, damaged, whole)
