"""The menus, and with them the shortcuts."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Protocol

from PyQt5.QtGui import QKeySequence
from PyQt5.QtWidgets import QApplication, QDialog, QMainWindow, QMenu

from rigstream.gui.common import dialogs, theme, widgets
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.controls.recording import RecordingControls
from rigstream.gui.viewer.controls.stimulus import DISARM_KEY, StimulusControls
from rigstream.gui.viewer.docks import SPIKES, Docks
from rigstream.gui.viewer.panels.base import Panel
from rigstream.gui.viewer.panels.results import ResultPanel
from rigstream.gui.viewer.panels.traces import AUTO, FULL, TracePanel


class WindowOpener(Protocol):
    """Opens a window of its own for a rig or a recording, and tells `asker` if it cannot."""

    def rig(self, asker: WindowContext, address: str, key: str) -> None: ...

    def recording(self, asker: WindowContext, path: Path) -> None: ...


class Menus:
    """A window's menu bar."""

    def __init__(
        self, window: QMainWindow, context: WindowContext, docks: Docks, opener: WindowOpener
    ) -> None:
        self._window, self._context, self._docks, self._opener = window, context, docks, opener
        bar = window.menuBar()
        assert bar is not None
        self._bar, file, view = bar, QMenu("&File", window), QMenu("&View", window)
        self._add(file, "Connect to a rig…", self._connect, "Ctrl+K")
        file.addMenu(widgets.filled_on_show(QMenu("Recent rigs", file), self._offer_recent))
        self._add(file, "Open a recording's folder…", partial(self._browse, None), "Ctrl+O")
        self._add(file, "Open a recording's file…", partial(self._browse, ()), "Ctrl+Shift+O")
        file.addSeparator()
        self._add(file, "Save the panel as a picture…", self._save, "Ctrl+S")
        self._add(file, "Close the window", window.close, "Ctrl+W")
        for_traces: list[tuple[str, Callable[[TracePanel], object], tuple[str, ...]]] = [
            ("Shorter span", lambda panel: panel.zoom(1), ("Ctrl++", "Ctrl+=")),
            ("Longer span", lambda panel: panel.zoom(-1), ("Ctrl+-",)),
            ("Automatic scale", lambda panel: panel.set_scale(AUTO), ("Ctrl+A",)),
            ("Full scale", lambda panel: panel.set_scale(FULL), ("Ctrl+F",)),
            ("De-mean", lambda panel: panel.de_mean.toggle(), ("Ctrl+D",)),
        ]
        for text, change, keys in for_traces:
            self._add(view, text, partial(self._each_trace, change), *keys)
        if self._context.receiver:
            self._add(view, "Pause or go on", self._pause, "Ctrl+P")
        view.addSeparator()
        self._add(view, "New spike window", self._spike_window, "Ctrl+Shift+N")
        view.addMenu(widgets.filled_on_show(QMenu("Panels", view), self._offer_panels))
        self._add(view, "Reset the layout", docks.reset)
        self._add(view, "Dark or light", self._switch_theme, "Ctrl+T")
        bar.addMenu(file)
        bar.addMenu(view)

    def add_rig_menu(self, recording: RecordingControls, stimulus: StimulusControls) -> None:
        """Add the menu that only the window of a live rig has."""
        self._bar.addMenu(rig := QMenu("&Rig", self._window))
        self._add(rig, "Record", recording.begin, "Ctrl+R")
        self._add(rig, "Write a note", recording.note.setFocus, "Ctrl+N")
        self._add(rig, "Health", self._docks.show_health, "Ctrl+I")
        self._add(rig, f"Disarm\t{DISARM_KEY}", stimulus.disarm.click)

    def _add(self, menu: QMenu, text: str, then: Callable[[], object], *keys: str) -> None:
        made = widgets.action(menu, text, then)
        made.setShortcuts([QKeySequence(key) for key in keys])
        made.setAutoRepeat(False)

    def _each_trace(self, change: Callable[[TracePanel], object]) -> None:
        for panel in self._docks.panels(TracePanel, in_sight=True):
            change(panel)

    def _pause(self) -> None:
        every, seen = self._docks.panels(TracePanel), self._docks.panels(TracePanel, in_sight=True)
        paused = any(panel.pause.isChecked() for panel in every)
        for panel in every:
            panel.pause.setChecked(panel in seen and not paused)

    def _save(self) -> None:
        """Save the panel under the pointer, or else the one with the focus, or else the first."""

        def rank(panel: Panel) -> tuple[bool, ...]:
            has_focus = panel.isAncestorOf(QApplication.focusWidget())
            return panel.underMouse(), has_focus, isinstance(panel, ResultPanel)

        if panels := self._docks.panels(Panel, in_sight=True):
            max(panels, key=rank).canvas.save()

    def _spike_window(self) -> None:
        if (service := next(iter(self._context.data.spikes), None)) is None:
            self._context.notify(
                "A spike window needs a peth that detects spikes; see the Analysis panel"
            )
        else:
            self._docks.open_spikes(service, 1)

    def _offer_panels(self, menu: QMenu) -> None:
        for dock in self._docks.all.values():
            if dock.kind != SPIKES:
                menu.addAction(dock.toggleViewAction())

    def _switch_theme(self) -> None:
        theme.use(name := "light" if theme.current().name == "dark" else "dark")
        self._context.preferences.set("theme", name)

    def _offer_recent(self, menu: QMenu) -> None:
        for address, key in self._context.preferences.recent_rigs.items():
            widgets.action(menu, address, partial(self._opener.rig, self._context, address, key))

    def _browse(self, kinds: tuple[str, ...] | None) -> None:
        folder = self._context.preferences.get("recordings", "")
        then = partial(self._opener.recording, self._context)
        dialogs.ask_path(self._window, "Open a recording", folder, then, kinds)

    def _connect(self) -> None:
        def connect() -> None:
            self._opener.rig(self._context, address.text(), key.text().strip())
            dialog.close()

        def fill(path: Path) -> None:
            key.setText(str(path))

        dialog = QDialog(self._window)
        dialog.setWindowTitle("Connect to a rig")
        address = widgets.TextField("The rig's address", "HOST or HOST:PORT", 32)
        key = widgets.TextField(
            "Needed for a rig on another computer", "key file, if it needs one", 32
        )
        ask = partial(dialogs.ask_path, dialog, "The key", "", fill, ("Keys (*.key)",))
        go = widgets.button("Connect", "It opens in a new window", connect)
        rows = widgets.row(key, widgets.button("Choose…", "", ask)), widgets.row(None, go)
        widgets.column(dialog, address, *rows, margin=10, spacing=6)
        go.setDefault(True)
        dialogs.opened(dialog)
