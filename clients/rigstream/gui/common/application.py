"""Starting Qt, for a command that opens a window."""

import logging
import os
import sys
from collections.abc import Callable
from types import TracebackType

from PyQt5.QtCore import (
    QCoreApplication,
    QMessageLogContext,
    Qt,
    QTimer,
    QtMsgType,
    qInstallMessageHandler,
)
from PyQt5.QtWidgets import QApplication
from pyqtgraph.util.garbage_collector import GarbageCollector

from rigstream.gui.common.widgets import slot
from rigstream_services.runtime import terminal
from rigstream_services.runtime.stopping import Stop

log = logging.getLogger(__name__)


class Application:
    """The Qt application. It reports a fault in a window, where PyQt would abort."""

    def __init__(self, command: str) -> None:
        def on_message(kind: QtMsgType, _: QMessageLogContext, text: str | None) -> None:
            if kind == QtMsgType.QtFatalMsg:  # Qt would abort as soon as this returns
                advice = f"check that display '{os.environ.get('DISPLAY', '')}' is running"
                print(f"rigstream {command}: cannot open a window; {advice}", file=sys.stderr)
                terminal.finish()
                os._exit(1)

        QCoreApplication.setAttribute(Qt.ApplicationAttribute.AA_EnableHighDpiScaling)
        qInstallMessageHandler(on_message)
        self._app = QApplication(["rigstream"])
        qInstallMessageHandler(None)
        # Qt's objects must not be collected on whichever thread happens to allocate.
        self._collector = GarbageCollector(interval=0.5)

    def run(self, stop: Stop, close: Callable[[], object], tell: Callable[[str], object]) -> None:
        """Run until the last window has closed. `tell` is given each fault in a window once."""
        faults: set[str] = set()

        def report(_: type[BaseException], error: BaseException, __: TracebackType | None) -> None:
            # Without this hook PyQt would abort, and take Disarm or unsaved work with it.
            if (text := f"The window has a fault: {error!r}") not in faults:
                faults.add(text)
                log.error("a fault in the window", exc_info=error)
                tell(text)

        sys.excepthook, watch = report, QTimer()
        watch.timeout.connect(slot(lambda: stop.requested and close()))
        watch.start(100)
        self._app.exec()
        close()
        self._collector.timer.stop()
