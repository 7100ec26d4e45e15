"""Keeping a recording's description on disk, at a cost that does not grow with it."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Unpack

from rigstream_protocols.formats.disk import AppendFile, replace_file
from rigstream_protocols.formats.native import journal, layout, records
from rigstream_protocols.formats.native.schema import Description, JournalLine
from rigstream_protocols.wire.fields import required

# Beyond either of these, changes are appended to the journal.
REWRITTEN_ENTRIES, REWRITTEN_BYTES = 100, 2**20
WHOLE_BYTES = 2**25  # a longer description stays in its journal when it is closed


class DescriptionWriter:
    """Rewrites a description whole while it is short, and else appends changes to its journal."""

    def __init__(self, folder: Path, fields: Description) -> None:
        self.fields = fields
        self._folder, self._editor = folder, journal.DescriptionEditor(fields)
        self._unsaved: list[bytes] = []
        self._journals: list[AppendFile] = []
        self._number = self._size = 0
        self._changed = False
        if fields["version"] == layout.JOURNAL_VERSION:
            self._number = max(journal.read_changes(folder), default=0)
            self._journals = [
                AppendFile(folder / name, records.read_lines(folder / name).whole_bytes)
                for name in journal.FILES
            ]

    def change(self, **fields: Unpack[Description]) -> None:
        """Merge these into the description. They reach the disk with the next `save`."""
        if self._journals:
            self._number += 1
            self._unsaved.append(records.line(JournalLine(number=self._number, change=fields)))
        self._editor.apply(fields)
        self._changed = True

    def save(self) -> None:
        """Put any changes on the disk."""
        if not self._changed:
            return
        entries = sum(len(required(self.fields, key, list)) for key in journal.LISTS)
        if self._journals:
            for file in self._journals:
                file.write(b"".join(self._unsaved))
                file.sync()
        elif entries > REWRITTEN_ENTRIES or self._size > REWRITTEN_BYTES:
            self._begin_journal()
        else:
            self._rewrite(self._text(layout.WHOLE_VERSION))
        self._unsaved, self._changed = [], False

    def finish(self) -> None:
        """Save it for the last time, and whole if it can be, so that version 1 suffices."""
        if self._journals:
            self.save()
        if len(text := self._text(layout.WHOLE_VERSION)) <= WHOLE_BYTES:
            self._rewrite(text)
        else:
            self.save()

    def check_in_place(self) -> None:
        """Raise FileNotFoundError if its files have been moved or deleted."""
        for file in self._journals:
            file.check_in_place()
        (self._folder / layout.DESCRIPTION).stat()

    def close(self) -> None:
        with ExitStack() as files:
            for file in self._journals:
                files.callback(file.close)

    def _begin_journal(self) -> None:
        self._journals = [AppendFile(self._folder / name, 0) for name in journal.FILES]
        self.change()  # so that an empty journal is known to be a damaged one
        self.save()
        self._rewrite(self._text(layout.JOURNAL_VERSION))

    def _text(self, version: int) -> bytes:
        fields = self.fields | {"version": version}
        text = json.dumps(fields, indent=1, ensure_ascii=False, default=repr) + "\n"
        return text.encode(errors="backslashreplace")

    def _rewrite(self, text: bytes) -> None:
        for name in layout.DESCRIPTIONS:
            replace_file(self._folder / name, text)
        self._size = len(text)
