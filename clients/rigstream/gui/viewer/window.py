"""The window of one rig or recording."""

import sys
import time
from collections.abc import Callable

from PyQt5.QtCore import QByteArray, QEvent, Qt, QTimer, pyqtSignal
from PyQt5.QtGui import QCloseEvent, QMouseEvent
from PyQt5.QtWidgets import QApplication, QMainWindow, QMenu, QToolBar, QVBoxLayout, QWidget

from rigstream.gui.common import widgets
from rigstream.gui.viewer.context import VIEWING_KEY, WindowContext
from rigstream.gui.viewer.controls.recording import RecordingControls
from rigstream.gui.viewer.controls.stimulus import StimulusControls
from rigstream.gui.viewer.docks import TRACES, Docks
from rigstream.gui.viewer.health import Badges, Banner
from rigstream.gui.viewer.menus import Menus, WindowOpener
from rigstream.gui.viewer.panels.results import ResultPanel
from rigstream_protocols.bus.sockets import now

FRAME_SECONDS, SLOW_SECONDS, MESSAGE_SECONDS = 1 / 32, 0.2, 15.0
PROCESSOR_SHARE = 0.6  # of a core; the rest is left to receiving, and to the recording


class ViewerWindow(QMainWindow):
    """A window with the controls, the banner and the panels of one rig or recording."""

    closing = pyqtSignal()

    def __init__(self, context: WindowContext, opener: WindowOpener) -> None:
        super().__init__()
        self.context, self.opener, self.docks = context, opener, Docks(self, context)
        self.banner, self.message = Banner(context), widgets.ElidedLabel()
        self.frames = 0
        self._slow_at = self._message_until = self._cost = 0.0
        self._used, self._alarming, self._is_remembered = time.thread_time(), False, False
        top, bar, status = QWidget(), QToolBar("Controls"), self.statusBar()
        assert status is not None
        status.addWidget(self.message, 1)
        column = QVBoxLayout(top)
        column.setContentsMargins(2, 0, 2, 0)
        column.setSpacing(3)
        self._parts: list[Banner | Badges | RecordingControls | StimulusControls] = [self.banner]
        if context.receiver is not None:
            self.recording, self.stimulus = RecordingControls(context), StimulusControls(context)
            self.badges = Badges(context, self.docks.show_health)
            self._parts += [self.recording, self.stimulus, self.badges]
            column.addLayout(controls := widgets.row(self.recording, self.stimulus))
            controls.setStretch(0, 1)
            status.addPermanentWidget(self.badges)
        column.addWidget(self.banner)
        bar.setObjectName("controls")
        bar.setMovable(False)
        bar.addWidget(top)
        self.addToolBar(bar)
        self._menus = Menus(self, context, self.docks, opener)
        if context.receiver is not None:
            self._menus.add_rig_menu(self.recording, self.stimulus)
        self._restore_geometry()
        for part in self._parts:
            part.refresh()
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._frame)
        self._timer.start(0)

    def refresh(self) -> None:
        """Bring everything up to date now, without waiting for the timer."""
        self._refresh_slowly()
        self._refresh_traces()

    def createPopupMenu(self) -> QMenu | None:
        """Offer no menu, because Qt's own would let the bar that holds Disarm be hidden."""
        return None

    def event(self, event: QEvent | None) -> bool:
        released = isinstance(event, QMouseEvent) and event.type() == QEvent.Type.MouseButtonRelease
        if released and self.cursor().shape() != Qt.CursorShape.ArrowCursor:
            self.docks.mark_user_arranged()  # a border between panels has been dragged
        return super().event(event)

    def closeEvent(self, event: QCloseEvent | None) -> None:
        self._timer.stop()
        self.closing.emit()
        self.docks.save()
        self.context.preferences.set("geometry", self.saveGeometry().toBase64().data().decode())
        self.docks.release()
        self.context.close()
        super().closeEvent(event)

    def _restore_geometry(self) -> None:
        saved = QByteArray.fromBase64(self.context.preferences.get("geometry", "").encode())
        if not self.restoreGeometry(saved) and (screen := QApplication.primaryScreen()):
            room = screen.availableGeometry()
            self.resize(min(max(room.width(), 1100), 1920), min(max(room.height() - 40, 640), 1080))

    def _frame(self) -> None:
        """Draw the present and time the next frame, so that a slow window is never behind."""
        used, self._used = self._used, time.thread_time()
        self._cost += (self._used - used - self._cost) / 4  # which includes the last one's painting
        self._timer.start(int(1000 * min(max(FRAME_SECONDS, self._cost / PROCESSOR_SHARE), 1.0)))
        self.context.poll()
        if now() >= self._slow_at:
            self._slow_at = now() + SLOW_SECONDS
            self._refresh_slowly()
        self._refresh_traces()
        self.frames += 1

    def _refresh_traces(self) -> None:
        for dock in self.docks.of(TRACES):
            if dock.is_in_sight and (dock.isFloating() or not self.isMinimized()):
                _guarded(dock.panel.refresh)

    def _refresh_slowly(self) -> None:
        for part in self._parts:
            _guarded(part.refresh)
        self._show_title_and_message()
        _guarded(self.docks.sync)
        for dock in list(self.docks.all.values()):
            if dock.kind != TRACES and dock.is_in_sight:
                _guarded(dock.panel.refresh)
        if (receiver := self.context.receiver) is not None:
            # A mistyped address never answers, and so is not remembered.
            if receiver.status["daemon"] and not self._is_remembered:
                self._is_remembered, key = True, receiver.link.key
                self.context.preferences.remember_rig(receiver.title, key.path if key else None)
            shown = filter(None, (panel.result for panel in self.docks.panels(ResultPanel)))
            receiver.link.health = {
                "summary": f"showing {', '.join(receiver.traces)}"[:200],
                "trials": [result["trials"] for result in shown],
            }

    def _show_title_and_message(self) -> None:
        context = self.context
        alarming = any(alarm.severe for alarm in self.banner.alarms)
        if alarming and not self._alarming:
            QApplication.alert(self)
        self._alarming = alarming
        self.setWindowTitle(f"{'⚠ ' * alarming}rigstream: {context.data.title}")
        if context.messages:
            self.message.show_text(context.messages.pop())
            self._message_until = now() + MESSAGE_SECONDS
        elif now() > self._message_until:
            is_viewing = context.receiver is not None and not context.may_control
            self.message.show_text(VIEWING_KEY if is_viewing else "")


def _guarded(refresh: Callable[[], None]) -> None:
    """Call `refresh`, and report a fault in it, so that it freezes no other part."""
    try:
        refresh()
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
