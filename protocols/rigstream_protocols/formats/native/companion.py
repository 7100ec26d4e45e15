"""The pyPhotometry file that grows beside a board's stream, for a lab's existing scripts."""

import contextlib
import logging
from collections.abc import Callable, Container, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.native import layout
from rigstream_protocols.formats.native.schema import BoardFileEntry, Description, StreamEntry
from rigstream_protocols.formats.pyphotometry.writer import (
    BoardFile,
    BoardFilePlan,
    default_file_name,
    local_time,
    subject_of,
)
from rigstream_protocols.names import unused
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event

log = logging.getLogger(__name__)


def plan_companion(
    entry: StreamEntry, description: Description, taken: Container[str]
) -> BoardFileEntry | None:
    """Choose the name and layout of a new stream's pyPhotometry file, if it is to have one.

    `taken` has the other such files' stems, in lower case.
    """
    settings = description.get("settings", {})
    if "board" not in entry["metadata"] or settings.get("board_file") not in ("ppd", "csv"):
        return None
    started, suffix = datetime.fromisoformat(entry["started"]), f".{settings['board_file']}"
    own, used = entry["metadata"].get("subject"), subject_of(entry["metadata"], description)
    if own not in (None, used):
        log.warning(
            "the board's subject is '%s', but its file gets the recorder's, '%s'", own, used
        )
    wanted = default_file_name(used, started)
    name = wanted + unused(wanted.lower(), taken)[len(wanted.lower()) :] + suffix
    # Where 1.1 is wanted, a stream without baselines still gets the layout that it can fill.
    older = settings.get("ppd_layout") == "1.0.2"
    return {"name": name, "layout": "1.0.2" if older else None, "started": local_time(started)}


class CompanionFile:
    """A board's pyPhotometry file. If it fails, that is noted and the recording goes on."""

    def __init__(
        self,
        folder: Path,
        entry: StreamEntry,
        description: Description,
        on_error: Callable[[str | None], None],
        stored: Stream | None = None,
    ) -> None:
        """Begin the file or, in a resumed recording, bring it up to the `stored` stream."""
        self._entry, self._description, self._on_error = entry, description, on_error
        self._file: BoardFile | None = None
        about, info = entry["board_file"], StreamInfo.from_fields(entry)
        if about.get("error"):
            on_error(None)
        fields = {
            "subject_ID": subject_of(entry["metadata"], description) or "",
            "date_time": about["started"],
            "end_time": about["started"],
            "LED_current": info.metadata.get(CURRENT_EVENT),
        }
        with self._guarded():
            path = layout.inside(folder, "", about["name"])
            plan = BoardFilePlan.of(info, path.suffix, about["layout"])
            self._file = BoardFile(path, plan, fields, None if stored is None else len(stored))
            if stored is not None:
                self._file.copy_from(stored)

    def add(self, item: Block | Event) -> None:
        self._use(lambda file: file.block(item) if isinstance(item, Block) else file.event(item))

    def sync(self) -> None:
        self._use(BoardFile.sync)

    def finish(self, stop: int) -> None:
        """Fill the file up to sample `stop`, complete its header, and close it."""
        self._use(partial(self._complete, stop))
        self.close()

    def release(self) -> None:
        """Close its file until there is more to add."""
        self._use(BoardFile.close)

    def close(self) -> None:
        self.release()
        self._file = None

    def _complete(self, stop: int, file: BoardFile) -> None:
        file.skip_to(stop)
        began = datetime.fromisoformat(file.fields["date_time"])
        file.fields |= {
            "subject_ID": subject_of(self._entry["metadata"], self._description) or "",
            "end_time": local_time(began + timedelta(seconds=file.frames / self._entry["rate"])),
        }
        file.sync()
        file.save_header()

    def _use(self, action: Callable[[BoardFile], None]) -> None:
        if self._file is not None:
            with self._guarded():
                action(self._file)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (OSError, FormatError) as error:
            about = self._entry["board_file"]
            self._on_error(getattr(error, "strerror", None) or str(error))
            log.warning(
                "%s is incomplete (%s); `rigstream export` makes it anew from the recording",
                about["name"],
                about["error"],
            )
            file, self._file = self._file, None
            if file is not None:
                with self._guarded():
                    file.close()
