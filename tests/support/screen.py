"""A person at the viewer: real clicks and keys in its real widgets."""

import time

from PyQt5.QtCore import QEvent, QPoint, QPointF, Qt
from PyQt5.QtGui import QMouseEvent
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import (
    QApplication,
    QCheckBox,
    QFileDialog,
    QInputDialog,
    QLineEdit,
    QMessageBox,
)

from support.rig import PATIENCE

LEFT, PLAIN = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier


def until(condition, what=None):
    """The first true value that `condition` returns, while the windows run."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        time.sleep(0.01)
    return value


def dock(window, title):
    return until(
        lambda: next((d for d in window.docks.all.values() if d.windowTitle() == title), None),
        title,
    )


def panel(window, title):
    found = dock(window, title)
    found.raise_()
    return found.panel


def click(widget):
    until(lambda: widget.isVisible() and widget.isEnabled(), f"'{widget.text()}' to be offered")
    box = isinstance(widget, QCheckBox)
    QTest.mouseClick(widget, LEFT, pos=QPoint(8, widget.height() // 2) if box else QPoint())


def enter(edit, text, key=Qt.Key.Key_Return):
    until(edit.isEnabled, "a field to be enabled")
    edit.selectAll()
    QTest.keyClick(edit, Qt.Key.Key_Delete)
    QTest.keyClicks(edit, str(text))
    if key is not None:
        QTest.keyClick(edit, key)


def choose(box, text):
    until(lambda: box.findText(text) >= 0, f"'{text}' among the choices")
    while (steps := box.findText(text) - box.currentIndex()) != 0:
        QTest.keyClick(box, Qt.Key.Key_Down if steps > 0 else Qt.Key.Key_Up)


def pick(menu, text):
    menu.popup(QPoint())
    (action,) = (each for each in menu.actions() if each.text().startswith(text))
    QTest.mouseClick(menu, LEFT, pos=menu.actionGeometry(action).center())


def press(window, key, modifiers=Qt.KeyboardModifier.ControlModifier):
    window.activateWindow()
    until(window.isActiveWindow)
    if (focus := window.focusWidget()) is not None:
        focus.clearFocus()
    QTest.keyClick(window, key, modifiers)


def dialog(window, kind):
    return until(lambda: next((d for d in window.findChildren(kind) if d.isVisible()), None), kind)


def answer(window, text):
    """Gives the question."""
    box = dialog(window, QMessageBox)
    question = box.text()
    assert not box.isModal()
    click(next(each for each in box.buttons() if each.text().replace("&", "") == text))
    return question


def give_path(window, path):
    box = dialog(window, QFileDialog)
    box.findChild(QLineEdit, "fileNameEdit").setText(str(path))
    box.accept()


def give_text(window, text):
    enter(dialog(window, QInputDialog).findChild(QLineEdit), text)


def point(canvas, plot, x, y):
    return canvas.view.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(x, y)))


def mouse(canvas, *steps):
    """Press at the first point, move through them all, and let go at the last."""

    def send(kind, at, button, held):
        where = QPointF(at), QPointF(canvas.view.viewport().mapToGlobal(at))
        QApplication.sendEvent(
            canvas.view.viewport(), QMouseEvent(kind, *where, button, held, PLAIN)
        )

    nothing = Qt.MouseButton.NoButton
    canvas.view.scene().minDragTime = 0
    canvas.view.scene()._lastMoveEventTime = 0
    send(QEvent.Type.MouseMove, steps[0], nothing, nothing)
    send(QEvent.Type.MouseButtonPress, steps[0], LEFT, LEFT)
    for at in steps[1:]:
        canvas.view.scene()._lastMoveEventTime = 0  # pyqtgraph drops moves that come this fast
        send(QEvent.Type.MouseMove, at, nothing, LEFT)
    send(QEvent.Type.MouseButtonRelease, steps[-1], LEFT, nothing)


def drawn(traces, index):
    """A curve's seconds and heights."""
    (x, y), (left, right) = traces.plot.curves[index].points, traces.picture.span
    return left + x * (right - left), y


def shown_events(traces, name):
    """The seconds at which they are drawn on the first plot."""
    if traces.picture is None:
        return []
    (left, right), overlay = traces.picture.span, traces.plot.overlays[0]
    own = (shape for shape in (*overlay.events, *overlay.gaps) if shape.name == name)
    return [
        (left + a * (right - left), left + b * (right - left))
        for s in own
        for a, b in zip(s.starts, s.stops, strict=True)
    ]
