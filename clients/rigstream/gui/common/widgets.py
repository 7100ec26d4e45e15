"""Small widgets."""

import html
from collections.abc import Callable, Sequence
from typing import TypeVar

from PyQt5 import QtWidgets
from PyQt5.QtCore import QPoint, QRect, QSize, Qt
from PyQt5.QtGui import QPainter, QPaintEvent, QWheelEvent
from PyQt5.QtWidgets import QLayoutItem, QWidget

from rigstream.gui.common.theme import filled
from rigstream_services.figures.palette import VERMILION

W = TypeVar("W", bound=QWidget)


def as_tip(text: str) -> str:
    """Escape text for a tooltip, which Qt reads as HTML."""
    return "".join(f"<p>{html.escape(line)}</p>" for line in text.splitlines())


def with_tip(widget: W, tip: str) -> W:
    """Give a widget a tooltip of plain text, and return it."""
    widget.setToolTip(as_tip(tip))
    return widget


def enable(widget: QWidget, tip: str, why_not: str | None, is_ready: bool = True) -> None:
    """Enable a control and give it its tooltip, or disable it and have the tooltip say why."""
    with_tip(widget, why_not or tip).setEnabled(is_ready and not why_not)


def escape_mnemonics(text: str) -> str:
    """Escape text for a button, a menu or a tab, where & would mark a shortcut."""
    return text.replace("&", "&&")


def restyle(widget: QWidget, sheet: str) -> None:
    """Set a widget's style sheet, if it has changed."""
    if sheet != widget.styleSheet():  # setting it is slow
        widget.setStyleSheet(sheet)


def fill(widget: QWidget, colour: str | None) -> None:
    """Make a label a badge, or plain again."""
    restyle(widget, f"QLabel {{ {filled(colour)} font-weight: bold; }}" if colour else "")


def label(text: str = "", wrap: bool = False) -> QtWidgets.QLabel:
    """Make a label of plain text."""
    made = QtWidgets.QLabel()
    made.setTextFormat(Qt.TextFormat.PlainText)
    made.setWordWrap(wrap)
    made.setText(text)
    if wrap:  # or one long word would widen the window
        made.setMinimumWidth(1)
    return made


def slot(then: Callable[[], object]) -> Callable[[], None]:
    """Wrap a function so that it ignores a signal's arguments and returns nothing."""

    def call() -> None:
        then()

    return call


def button(text: str, tip: str, then: Callable[[], object]) -> QtWidgets.QPushButton:
    made = with_tip(QtWidgets.QPushButton(text), tip)
    made.clicked.connect(slot(then))
    made.setAutoDefault(False)
    return made


def tool(text: str, tip: str, then: Callable[[], object] | None = None) -> QtWidgets.QToolButton:
    """Make a small button."""
    made = with_tip(QtWidgets.QToolButton(), tip)
    made.setText(text)
    if then is not None:
        made.clicked.connect(slot(then))
    return made


def menu_button(text: str, tip: str, menu: QtWidgets.QMenu) -> QtWidgets.QToolButton:
    made = tool(f"{text} ", tip)
    made.setMenu(menu)
    made.setPopupMode(QtWidgets.QToolButton.ToolButtonPopupMode.InstantPopup)
    return made


def filled_on_show(
    menu: QtWidgets.QMenu, fill: Callable[[QtWidgets.QMenu], object]
) -> QtWidgets.QMenu:
    """Have `fill` build a menu afresh each time it opens, and return the menu."""
    menu.aboutToShow.connect(menu.clear)
    menu.aboutToShow.connect(slot(lambda: fill(menu)))
    return menu


def action(
    menu: QWidget, text: str, then: Callable[[], object] | None, checked: bool | None = None
) -> QtWidgets.QAction:
    """Add an entry to a menu. It can be ticked unless `checked` is None."""
    made = QtWidgets.QAction(text, menu)
    made.setCheckable(checked is not None)
    made.setChecked(bool(checked))
    if then is not None:
        made.triggered.connect(slot(then))
    menu.addAction(made)
    return made


def check(text: str, tip: str, on: bool = False) -> QtWidgets.QCheckBox:
    made = with_tip(QtWidgets.QCheckBox(text), tip)
    made.setChecked(on)
    return made


def row(*parts: QWidget | None) -> QtWidgets.QHBoxLayout:
    """Lay widgets out side by side. None is a space that stretches."""
    layout = QtWidgets.QHBoxLayout()
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for part in parts:
        layout.addStretch(1) if part is None else layout.addWidget(part)
    return layout


def column(
    parent: QWidget, *parts: QWidget | QtWidgets.QLayout, margin: int = 4, spacing: int = 3
) -> QtWidgets.QVBoxLayout:
    """Fill `parent` with widgets and layouts, one below another."""
    layout = QtWidgets.QVBoxLayout(parent)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(spacing)
    for part in parts:
        layout.addWidget(part) if isinstance(part, QWidget) else layout.addLayout(part)
    return layout


class Choice(QtWidgets.QComboBox):
    """A drop-down list that the mouse wheel does not change."""

    def __init__(self, tip: str, items: Sequence[str] = ()) -> None:
        super().__init__()
        self.setSizeAdjustPolicy(self.SizeAdjustPolicy.AdjustToContents)
        self.setMaximumWidth(330)
        self.setMinimumWidth(50)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        with_tip(self, tip).addItems(items)

    def offer(self, items: Sequence[str]) -> None:
        """Replace the items, and keep the chosen one if it is still among them."""
        if list(items) != [self.itemText(at) for at in range(self.count())]:
            chosen = self.currentText()
            self.clear()
            self.addItems(items)
            self.setCurrentText(chosen)

    def wheelEvent(self, event: QWheelEvent | None) -> None:
        if event is not None:  # scrolling past a setting must not change it
            event.ignore()


class TextField(QtWidgets.QLineEdit):
    """A line of input, about `characters` wide."""

    def __init__(self, tip: str, hint: str, characters: int) -> None:
        super().__init__()
        with_tip(self, tip).setPlaceholderText(hint)
        self._characters = characters
        self.refusal_reason: str | None = None
        self.textChanged.connect(lambda: self.show_error(None))

    def sizeHint(self) -> QSize:
        width = self.fontMetrics().horizontalAdvance("0" * self._characters) + 8
        return QSize(width, super().sizeHint().height())

    def follow(self, text: str) -> None:
        """Show this text, unless it does already, so that the cursor stays."""
        if text != self.text():
            self.setText(text)
            self.setCursorPosition(0)

    def mark_unsent(self, unsent: bool) -> None:
        restyle(self, "QLineEdit { font-style: italic; }" * unsent)

    def show_error(self, why: str | None) -> None:
        """Outline the field and say what is wrong with its text, or clear that with None."""
        self.refusal_reason = why
        restyle(self, f"QLineEdit {{ border: 2px solid {VERMILION}; }}" if why else "")
        if why and self.isVisible():
            QtWidgets.QToolTip.showText(self.mapToGlobal(self.rect().bottomLeft()), as_tip(why))


class ElidedLabel(QtWidgets.QLabel):
    """One line of plain text, cut short where it does not fit. Its tooltip has all of it."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setMinimumWidth(1)

    def show_text(self, text: str, tip: str | None = None) -> None:
        self.setText(" ".join(text.split()))
        with_tip(self, text if tip is None else tip)

    def paintEvent(self, _: QPaintEvent | None) -> None:
        room = self.contentsRect()
        text = self.fontMetrics().elidedText(self.text(), Qt.TextElideMode.ElideRight, room.width())
        with QPainter(self) as painter:
            painter.drawText(room, Qt.AlignmentFlag.AlignVCenter, text)


class FlowLayout(QtWidgets.QLayout):
    """A row that wraps, so that a narrow panel hides no control."""

    GAP = 4

    def __init__(self, *widgets: QWidget) -> None:
        super().__init__()
        self._items: list[QLayoutItem] = []
        for widget in widgets:
            self.addWidget(widget)

    def addItem(self, item: QLayoutItem | None) -> None:
        self._items += [item] if item else []

    def count(self) -> int:
        return len(self._items)

    def itemAt(self, index: int) -> QLayoutItem | None:
        return self._items[index] if 0 <= index < len(self._items) else None

    def takeAt(self, index: int) -> QLayoutItem | None:
        return self._items.pop(index) if 0 <= index < len(self._items) else None

    def hasHeightForWidth(self) -> bool:
        return True

    def heightForWidth(self, width: int) -> int:
        return max((place.bottom() + 1 for _, place in self._places(width)), default=0)

    def minimumSize(self) -> QSize:
        sizes = [item.sizeHint() for item in self._items] or [QSize(0, 0)]
        return QSize(max(size.width() for size in sizes), max(size.height() for size in sizes))

    def sizeHint(self) -> QSize:
        return self.minimumSize()

    def setGeometry(self, area: QRect) -> None:
        super().setGeometry(area)
        for item, place in self._places(area.width()):
            item.setGeometry(place.translated(area.topLeft()))

    def _places(self, width: int) -> list[tuple[QLayoutItem, QRect]]:
        places, x, y, height = [], 0, 0, self.minimumSize().height()
        for item in (item for item in self._items if not item.isEmpty()):
            size = item.sizeHint()
            if x and x + size.width() > width:
                x, y = 0, y + height + self.GAP
            places.append((item, QRect(QPoint(x, y + (height - size.height()) // 2), size)))
            x += size.width() + self.GAP
        return places
