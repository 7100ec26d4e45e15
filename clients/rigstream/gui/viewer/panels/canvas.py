"""The surface that every plot is drawn on, and saving what is on it."""

from pathlib import Path
from typing import Any, TypeVar

from PyQt5.QtCore import QBuffer, QPointF, QRectF, QSizeF, Qt
from PyQt5.QtGui import QColor, QImage, QPainter
from PyQt5.QtSvg import QSvgGenerator
from PyQt5.QtWidgets import QMenu, QWidget

from rigstream.gui.common import dialogs, theme, widgets
from rigstream.gui.common.boxes import Box
from rigstream.gui.common.plot_parts import Axis, Text, line_height, pg, time_axis_height
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.panels.svg import with_plain_strokes
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.disk import replace_file, safe_name

T = TypeVar("T")
PICTURE_FILES = "PNG (*.png)", "SVG (*.svg)"
PNG_SCALE, LEAST_PICTURE = 2, (420, 300)


class Canvas(QWidget):
    """A widget that holds plots and texts, and can save them as a picture."""

    def __init__(self, context: WindowContext, name: str) -> None:
        super().__init__()
        self._context, self.name = context, name
        self.view = pg.GraphicsView(self, background=theme.current().background)
        self.parts: list[Box] = []  # each can be saved by itself
        self.key: Text | None = None  # the legend of them all
        self._items: list[Any] = []
        self._whole = Box()
        self._built_for: object = None
        widgets.column(self, self.view, margin=0)
        self.setMinimumSize(160, 100)
        self.view.sigDeviceRangeChanged.connect(self._resized)
        self.view.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.view.customContextMenuRequested.connect(self._offer_saving)

    def needs_building(self, shape: object) -> bool:
        """Return whether `shape` or the theme has changed. If so, the canvas is emptied."""
        if (shape, colours := theme.current()) == self._built_for:
            return False
        for item in self._items:
            self.view.scene().removeItem(item)
        self._built_for, self.parts, self._items, self._whole = (shape, colours), [], [], Box()
        self.view.setBackground(colours.background)
        return True

    def add(self, item: T) -> T:
        self._items.append(item)
        self.view.scene().addItem(item)
        return item

    def add_plot(self, left: str, bottom: str | None, margin: float = 3.6) -> Any:
        """Add a plot with these axis labels. Without `bottom` it has no time axis."""
        # `margin` is the left axis's width, in lines of text.
        axes = {side: Axis(side) for side in ("left", "bottom")}
        plot = self.add(pg.PlotItem(enableMenu=False, axisItems=axes))
        plot.layout.setContentsMargins(0, 0, 0, 0)
        plot.setMouseEnabled(False, False)
        plot.disableAutoRange()
        plot.hideButtons()
        axes["left"].setLabel(left or None)
        axes["left"].setWidth(round(margin * line_height()))
        axes["bottom"].setLabel(bottom)
        axes["bottom"].setHeight(time_axis_height())
        plot.showAxis("bottom", bottom is not None)
        plot.layout.setRowFixedHeight(0, 0)  # of a title
        return plot

    def lay_out(self, whole: Box | None = None) -> None:
        """Place the parts of `whole`, or of the box that was last given."""
        self._whole = whole or self._whole
        self._whole.setGeometry(QRectF(self.view.rect()).adjusted(4, 6, -10, -3))

    def _resized(self, *_: object) -> None:
        self.lay_out()

    def pictures(self, part: Box | None) -> dict[str, bytes]:
        """Render the canvas, or one part under the legend, as each kind of file by suffix."""
        if part is None:
            return self._pictures(self._whole.area)
        alone = Box(self.key.line, part) if self.key else part
        others = [item for item in self._items if item not in alone.leaves() and item.isVisible()]
        for item in others:
            item.hide()
        alone.setGeometry(QRectF(QPointF(), part.area.size().expandedTo(QSizeF(*LEAST_PICTURE))))
        try:
            return self._pictures(alone.area)
        finally:
            for item in others:
                item.show()
            self.lay_out()

    def _pictures(self, area: QRectF) -> dict[str, bytes]:
        area = area.adjusted(-4, -6, 10, 3)
        size, files = area.size().toSize(), {".png": QBuffer(), ".svg": QBuffer()}
        image, drawing = QImage(size * PNG_SCALE, QImage.Format.Format_RGB32), QSvgGenerator()
        image.setDevicePixelRatio(PNG_SCALE)
        drawing.setOutputDevice(files[".svg"])
        drawing.setSize(size)
        drawing.setViewBox(whole := QRectF(0, 0, size.width(), size.height()))
        drawing.setResolution(self.logicalDpiX())
        drawing.setTitle("rigstream")
        for device in (image, drawing):
            with QPainter(device) as painter:
                painter.fillRect(whole, QColor(theme.current().background))
                self.view.scene().render(painter, whole, area)
        image.save(files[".png"], "PNG")
        return {suffix: file.data().data() for suffix, file in files.items()}

    def save(self, part: Box | None = None) -> None:
        """Ask for a file, and save the canvas or one part in it."""
        context, pictures = self._context, self.pictures(part)  # before the plot moves on

        def write(path: Path) -> Path:
            if path.suffix.lower() not in pictures:
                raise RigstreamError(f"{path.name} must end in .png or .svg")
            content = pictures[suffix := path.suffix.lower()]
            replace_file(path, with_plain_strokes(content) if suffix == ".svg" else content)
            return path

        def written(path: Path) -> None:
            context.preferences.set("pictures", str(path.parent))
            context.notify(f"Saved {path}")

        def chosen(path: Path) -> None:
            context.run("save the picture", lambda: write(path), written, context.warn)

        usual = str(Path(context.preferences.get("pictures", "")) / safe_name(self.name))
        dialogs.ask_path(self, "Save the picture", usual, chosen, PICTURE_FILES, saving=True)

    def _offer_saving(self, point: Any) -> None:
        menu, place = QMenu(self), self.view.mapToScene(point)
        for part in self.parts:
            if part.area.contains(place):
                menu.addAction("Save this plot as PNG or SVG…", lambda part=part: self.save(part))
        menu.addAction("Save the whole panel as PNG or SVG…", self.save)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        menu.popup(self.view.mapToGlobal(point))
