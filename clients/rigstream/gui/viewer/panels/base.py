"""What all panels with plots have: a row of options, a place for a warning, and a canvas."""

from PyQt5.QtWidgets import QMenu, QWidget

from rigstream.gui.common import widgets
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream_services.figures import palette


class Panel(QWidget):
    """The base of the panels that have a canvas."""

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
        self.column = widgets.column(self, widgets.FlowLayout(*options, self.more), self.notice)
        self.column.setContentsMargins(3, 2, 3, 2)
        self.column.addWidget(canvas, 1)

    def refresh(self) -> None:
        """Redraw whatever has changed."""
        raise NotImplementedError

    def release(self) -> None:
        """Stop any work in the background, because the panel will not be shown again."""

    def show_notice(self, text: str | None, colour: str = palette.NEUTRAL) -> None:
        """Show a line above the plots, or hide it with None."""
        self.notice.setVisible(bool(text))
        self.notice.show_text(text or "")
        widgets.fill(self.notice, colour)
