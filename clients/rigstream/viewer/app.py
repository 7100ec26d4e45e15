"""Running the viewer as a process."""

import os
import sys

from PyQt5 import QtCore, QtWidgets

from rigstream.viewer.receiver import Receiver
from rigstream.viewer.settings import ViewSettings
from rigstream.viewer.window import Window
from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import RigstreamError
from rigstream_services.stopping import Stop


def show(settings: ViewSettings, stop: Stop) -> None:
    address, key = Address.parse(settings.rig), Key.find(settings.key)
    QtCore.QCoreApplication.setAttribute(QtCore.Qt.ApplicationAttribute.AA_EnableHighDpiScaling)
    QtCore.qInstallMessageHandler(_start_up_message)
    app = QtWidgets.QApplication(["rigstream"])
    QtCore.qInstallMessageHandler(None)
    receiver = Receiver(Link(address, settings.name or "view", key, "viewer"))
    try:
        window = Window(receiver)
        window.show()

        def quit_if_asked() -> None:
            if stop.requested or receiver.failure is not None:
                app.quit()

        watch = QtCore.QTimer()
        watch.timeout.connect(quit_if_asked)
        watch.start(100)
        app.exec()
        if settings.screenshot is not None:
            window.refresh()
            if not window.grab().save(str(settings.screenshot)):
                raise RigstreamError(f"cannot write {settings.screenshot}; does its folder exist?")
    finally:
        receiver.close()
    if receiver.failure is not None:
        raise receiver.failure


def _start_up_message(
    kind: QtCore.QtMsgType, _: QtCore.QMessageLogContext, text: str | None
) -> None:
    if kind == QtCore.QtMsgType.QtFatalMsg:  # Qt would abort as soon as this returns
        display = os.environ.get("DISPLAY", "")
        print(
            f"rigstream view: cannot open a window; check that display '{display}' is running",
            file=sys.stderr,
        )
        sys.stderr.flush()
        os._exit(1)
