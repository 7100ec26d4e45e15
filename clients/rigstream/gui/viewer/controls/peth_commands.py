"""What a running `peth` can be told, beyond a change of its settings."""

import socket
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from PyQt5.QtWidgets import QMenu, QWidget

from rigstream.gui.common import dialogs, widgets
from rigstream.gui.viewer.context import WindowContext, change_of
from rigstream_protocols.wire.health import PethHealth, RecorderHealth
from rigstream_protocols.wire.results import (
    ChangeAnswer,
    ClearAnswer,
    ExportAnswer,
    PositionAnswer,
    SaveAnswer,
)

T = TypeVar("T")
SETTINGS_FILES = ("Settings (*.toml)", "OPETH's settings (*.ini)")
EXPORTS = {".json": "out", ".csv": "csv", ".png": "figure", ".svg": "figure", ".pdf": "figure"}


class PethCommands:
    """Sends commands to one `peth`, so that a dialog answered later cannot reach another."""

    def __init__(self, context: WindowContext, service: str, parent: QWidget) -> None:
        self._context, self._service, self._parent = context, service, parent

    def next_position(self, label: widgets.TextField) -> None:
        def said(answer: PositionAnswer) -> str:
            label.clear()
            if problem := answer.get("warning"):
                self._context.raise_alarm(f"The files of that position were not written: {problem}")
            return f"Archived '{answer['label']}': {answer['summary']}"

        name = label.text().strip() or None
        self._send("archive the position", "next", PositionAnswer, said, label=name)

    def clear(self) -> None:
        def send() -> None:
            self._send("clear", "clear", ClearAnswer, lambda it: f"Cleared {it['cleared']} trials")

        dialogs.confirm(self._parent, "Clear the trials so far, for every viewer?", "Clear", send)

    def offer(self, menu: QMenu) -> None:
        """Fill a menu with saving, loading and exporting."""
        exports = tuple(f"{suffix[1:].upper()} (*{suffix})" for suffix in EXPORTS)
        for text, then in (
            ("Save a subject's settings…", partial(self._for_subject, self._save)),
            (
                "Save a settings file…",
                partial(self._for_file, SETTINGS_FILES[:1], True, self._save),
            ),
            ("Load a subject's settings…", partial(self._for_subject, self._load)),
            ("Load a settings file…", partial(self._for_file, SETTINGS_FILES, False, self._load)),
            ("Export the result…", partial(self._for_file, exports, True, self._export)),
        ):
            widgets.action(menu, text, then)

    def _send(
        self, doing: str, command: str, answer: type[T], said: Callable[[T], str], **given: object
    ) -> None:
        context = self._context
        job = partial(context.ask, answer, self._service, command, **given)
        context.run(doing, job, lambda it: context.notify(said(it)))

    def _save(self, **where: str) -> None:
        self._send(
            "save the settings", "save", SaveAnswer, lambda it: f"Saved {it['file']}", **where
        )

    def _load(self, **where: str) -> None:
        self._send("load the settings", "load", ChangeAnswer, change_of, **where)

    def _export(self, file: str) -> None:
        def said(answer: ExportAnswer) -> str:
            return f"Wrote {', '.join(answer['files'])}"

        named = {EXPORTS.get(Path(file).suffix.lower(), "out"): file}
        self._send("export", "export", ExportAnswer, said, **named)

    def _for_subject(self, send: Callable[..., None]) -> None:
        known = [each.health["subject"] for each in self._context.reports(RecorderHealth)]
        if (peth := self._context.data.peths.get(self._service)) is not None:
            known.append(peth.settings.subject)
        usual = next(filter(None, known), "")
        dialogs.ask_text(self._parent, "The subject", usual, lambda name: send(subject=name))

    def _for_file(self, kinds: tuple[str, ...], saving: bool, send: Callable[..., None]) -> None:
        """Ask for a path on the computer where that `peth` runs, and send it."""

        def chosen(path: Path | str) -> None:
            send(file=str(path))

        hosts = {each.name: each.host for each in self._context.reports(PethHealth)}
        if (host := hosts.get(self._service)) == socket.gethostname():
            dialogs.ask_path(self._parent, "rigstream", "", chosen, kinds, saving)
        else:
            dialogs.ask_text(self._parent, f"A path on {host}: {', '.join(kinds)}", "", chosen)
