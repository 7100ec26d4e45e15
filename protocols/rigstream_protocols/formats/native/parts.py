"""How the folders of a recording that had to change its place name each other."""

import json
from contextlib import closing
from pathlib import Path

from rigstream_protocols.errors import FormatError, Malformed
from rigstream_protocols.formats.disk import check_in_place, sync_descriptor, write_all
from rigstream_protocols.formats.native.schema import OtherPart
from rigstream_protocols.textfiles import read_json
from rigstream_protocols.wire.fields import typed

NEXT_PART = "next_part.json"
_RESERVED_BYTES = 4096


def next_part(folder: Path) -> OtherPart | None:
    """Return where a recording goes on, if it does."""
    try:
        return typed(read_json(folder / NEXT_PART), OtherPart)
    except (FormatError, Malformed):  # there is no such file, or it is blank
        return None


class NextPartFile:
    """The file that says where a recording goes on.

    It is made in advance and held open, so that it can be filled in on a full or unmounted disk.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / NEXT_PART
        self._path.touch()
        self._file = self._path.open("r+b", buffering=0)
        try:
            self.write(None)
        except OSError:
            self.close()
            raise

    def check_in_place(self) -> None:
        check_in_place(self._file, self._path)

    def close(self) -> None:
        self._file.close()

    def write(self, part: OtherPart | None) -> None:
        self._file.seek(0)
        write_all(self._file, json.dumps(part or {}).encode().ljust(_RESERVED_BYTES))
        sync_descriptor(self._file.fileno())


def name_next_part(folder: Path, part: OtherPart) -> None:
    """Say where a recording goes on, while no recorder has it open."""
    with closing(NextPartFile(folder)) as file:
        file.write(part)
