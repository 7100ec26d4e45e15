"""What a running `peth` can be told, beyond a change of its settings."""

import socket
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt5.QtWidgets import QMenu, QWidget

from rigstream.gui.common import dialogs, widgets
from rigstream.gui.viewer.context import WindowContext, change_of
from rigstream_protocols.wire.fields import Fields

SETTINGS_FILES = ("Settings (*.toml)", "OPETH's settings (*.ini)")
EXPORTS = {".json": "out", ".csv": "csv", ".png": "figure", ".svg": "figure", ".pdf": "figure"}


class PethCommands:
    """For one service, so that an answer given later cannot go to another."""

    def __init__(self, context: WindowContext, service: str, parent: QWidget) -> None:
        self._context, self._service, self._parent = context, service, parent

    def next_position(self, label: widgets.TextField) -> None:
        def said(answer: Fields) -> str:
            label.clear()
            if problem := answer.get("warning"):
                self._context.raise_alarm(f"The files of that position were not written: {problem}")
            return f"Archived '{answer['label']}': {answer['summary']}"

        self._send("archive the position", "next", said, label=label.text().strip() or None)

    def clear(self) -> None:
        send = partial(self._send, "clear", "clear", "Cleared {cleared} trials".format_map)
        dialogs.confirm(self._parent, "Clear the trials so far, for every viewer?", "Clear", send)

    def offer(self, menu: QMenu) -> None:
        save = partial(self._send, "save the settings", "save", "Saved {file}".format_map)
        load = partial(self._send, "load the settings", "load", change_of)
        exports = tuple(f"{suffix[1:].upper()} (*{suffix})" for suffix in EXPORTS)
        for text, then in (
            ("Save a subject's settings…", partial(self._for_subject, save)),
            ("Save a settings file…", partial(self._for_file, SETTINGS_FILES[:1], True, save)),
            ("Load a subject's settings…", partial(self._for_subject, load)),
            ("Load a settings file…", partial(self._for_file, SETTINGS_FILES, False, load)),
            ("Export the result…", partial(self._for_file, exports, True, self._export)),
        ):
            widgets.action(menu, text, then)

    def _send(
        self, doing: str, command: str, said: Callable[[Fields], str], **given: object
    ) -> None:
        context = self._context
        context.command(doing, self._service, command, given, lambda it: context.notify(said(it)))

    def _export(self, file: str) -> None:
        named = {EXPORTS.get(Path(file).suffix.lower(), "out"): file}
        self._send("export", "export", lambda it: f"Wrote {', '.join(it['files'])}", **named)

    def _for_subject(self, send: Callable[..., None]) -> None:
        known = [each["health"].get("subject") for each in self._context.services("recording")]
        if (peth := self._context.data.peths.get(self._service)) is not None:
            known.append(peth.settings.subject)
        usual = next(filter(None, known), "")
        dialogs.ask_text(self._parent, "The subject", usual, lambda name: send(subject=name))

    def _for_file(self, kinds: tuple[str, ...], saving: bool, send: Callable[..., None]) -> None:
        """The path is on the computer where that `peth` runs."""

        def chosen(path: Path | str) -> None:
            send(file=str(path))

        hosts = {each["name"]: each["host"] for each in self._context.services("trials")}
        if (host := hosts.get(self._service)) == socket.gethostname():
            dialogs.ask_path(self._parent, "rigstream", "", chosen, kinds, saving)
        else:
            dialogs.ask_text(self._parent, f"A path on {host}: {', '.join(kinds)}", "", chosen)
