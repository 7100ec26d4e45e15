"""The viewer as a process: its windows, and what they share."""

from functools import partial
from pathlib import Path

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QApplication, QShortcut

from rigstream.gui.common import theme
from rigstream.gui.common.application import Application
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.controls.stimulus import DISARM_KEY
from rigstream.gui.viewer.data.base import ViewerData
from rigstream.gui.viewer.data.browser import Browser
from rigstream.gui.viewer.data.receiver import Receiver
from rigstream.gui.viewer.preferences import Preferences
from rigstream.gui.viewer.settings import ViewSettings
from rigstream.gui.viewer.window import ViewerWindow
from rigstream_protocols import formats
from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.health import Role
from rigstream_services.runtime.stopping import Stop


class Viewer:
    """Opens a window for each rig or recording, and owns the key that disarms."""

    def __init__(self, settings: ViewSettings) -> None:
        self.windows: list[ViewerWindow] = []
        self._settings, self.preferences = settings, Preferences(settings.preferences)
        self._disarm_key: QShortcut | None = None
        theme.use(self.preferences.get("theme", "dark"))

    def open_first(self) -> ViewerWindow:
        settings = self._settings
        if settings.path is None:
            return self._open(self._receiver(settings.rig, settings.key))
        return self._open(_browser(settings.path, settings.rate))

    def rig(self, asker: WindowContext, address: str, key: str) -> None:
        try:
            self._open(self._receiver(address, key))
        except (RigstreamError, OSError) as error:
            asker.warn(f"Could not connect: {error}")

    def recording(self, asker: WindowContext, path: Path) -> None:
        asker.run(f"open {path.name}", partial(_browser, path, None), self._open, asker.warn)

    def close(self) -> None:
        for window in list(self.windows):
            window.close()

    def _receiver(self, address: str | None, key: str | Path | None) -> Receiver:
        name = self._settings.name or "view"
        return Receiver(
            Link(Address.parse(address), name, Key.find(key), "viewer", role=Role.VIEWER)
        )

    def _open(self, data: ViewerData) -> ViewerWindow:
        window = ViewerWindow(context := WindowContext(data, self.preferences), self)
        window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        window.closing.connect(partial(self._forget, window))
        self.windows.append(window)
        self._place_disarm_key()
        if isinstance(data, Browser):
            context.run("read the stored results", data.load_results)
        window.show()
        return window

    def _forget(self, window: ViewerWindow) -> None:
        self.windows.remove(window)
        self._place_disarm_key()

    def _place_disarm_key(self) -> None:
        """Keep just one key for all windows and dialogs, since Qt obeys neither of two alike."""
        if self._disarm_key is not None:
            self._disarm_key.setEnabled(False)
        self._disarm_key = None
        if self.windows:
            self._disarm_key = key = QShortcut(DISARM_KEY, self.windows[0])
            key.setContext(Qt.ShortcutContext.ApplicationShortcut)
            key.activated.connect(self._disarm)

    def _disarm(self) -> None:
        """Disarm the rig whose window is in front, or else every rig that is open."""
        live = [window for window in self.windows if window.context.receiver]
        front = QApplication.activeWindow()
        while front is not None and (parent := front.parentWidget()) is not None:
            front = parent
        for window in [each for each in live if each is front] or live:
            window.stimulus.disarm.click()


def _browser(path: Path, rate: float | None) -> Browser:
    recording = formats.read(path, rate=rate)
    if not any(len(stream) for stream in recording.streams.values()):
        raise RigstreamError(f"{path} has no samples to show; see `rigstream info`")
    return Browser(recording, rate)


def show(settings: ViewSettings, stop: Stop) -> None:
    """Run the viewer until its last window closes or `stop` is requested."""
    application = Application("view")
    viewer, failures = Viewer(settings), list[str]()

    def report(text: str) -> None:
        for window in viewer.windows:
            window.context.raise_alarm(text)

    def take_picture() -> None:
        first.refresh()
        if not first.grab().save(str(settings.screenshot)):
            failures.append(f"cannot write {settings.screenshot}; does its folder exist?")

    first = viewer.open_first()
    if settings.screenshot is not None:
        first.closing.connect(take_picture)
    application.run(stop, viewer.close, report)
    if failures:
        raise RigstreamError(failures[0])
