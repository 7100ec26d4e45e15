"""What all panels with plots have: a row of options, a place for a warning, and a canvas."""

from PyQt5.QtWidgets import QMenu, QVBoxLayout, QWidget

from rigstream.gui.common import widgets
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream_services.figures import palette


class Panel(QWidget):
    def __init__(self, context: WindowContext, canvas: Canvas, *options: QWidget) -> None:
        super().__init__()
        self.context, self.canvas = context, canvas
        self.notice = widgets.ElidedLabel()
        self.notice.hide()
        self.menu = QMenu(self)
        self.more = widgets.menu_button(
            "More", "More options. Right-click a plot to save it.", self.menu
        )
        widgets.action(self.menu, "Save as PNG or SVG…\tCtrl+S", canvas.save)
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(3, 2, 3, 2)
        self.column.setSpacing(3)
        self.column.addLayout(widgets.FlowLayout(*options, self.more))
        self.column.addWidget(self.notice)
        self.column.addWidget(canvas, 1)

    def refresh(self) -> None:
        raise NotImplementedError

    def release(self) -> None:
        """It will not be shown again."""

    def show_notice(self, text: str | None, colour: str = palette.NEUTRAL) -> None:
        self.notice.setVisible(bool(text))
        self.notice.show_text(text or "")
        widgets.fill(self.notice, colour)
