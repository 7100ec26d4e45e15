"""The pieces that plots are made of: axes, texts and pens."""

import html
import math
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
import PyQt5.QtCore  # noqa: F401  (first, or pyqtgraph would pick another Qt if one is installed)
import pyqtgraph as pg
from numpy.typing import NDArray
from PyQt5.QtCore import QRectF, Qt
from PyQt5.QtGui import QColor, QFont, QFontMetrics, QPen
from PyQt5.QtWidgets import QApplication, QGraphicsPathItem

from rigstream.gui.common import theme
from rigstream.gui.common.boxes import Fixed

__all__ = ["pg"]  # other modules take it from here, where it is imported after PyQt5

MOST_TEXT_LINES = 3


def unit_of(unit: str) -> str:
    """Return a channel's unit as an axis shows it."""
    return {"uV": "µV", "": "no unit"}.get(unit, unit)


def as_html(text: str, most: int = 40) -> str:
    """Shorten and escape a user's name for a label, which pyqtgraph reads as HTML."""
    return html.escape(
        text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    )


def legend(entries: Iterable[tuple[str, str, str]]) -> str:
    """Return the HTML of a legend, from signs with their colours and meanings."""
    parts = (f'<span style="color:{c}">{sign}</span> {as_html(t)}' for sign, c, t in entries)
    return " &nbsp; ".join(f"<nobr>{part}</nobr>" for part in parts)


def dashed(colour: str) -> Any:
    return pg.mkPen(colour, style=Qt.PenStyle.DashLine)


def small_font() -> QFont:
    font = QApplication.font()
    font.setPointSizeF(max(font.pointSizeF() - 1, 7))
    return font


def line_height() -> int:
    """Return the height of a line of small text. Sizes in this unit suit any font."""
    return QFontMetrics(small_font()).height()


def time_axis_height() -> int:
    return 2 * line_height() + 6


class Axis(pg.AxisItem):  # type: ignore[misc]
    """An axis with one level of ticks, as many as their numbers have room for."""

    def __init__(self, side: str) -> None:
        super().__init__(side)
        self.enableAutoSIPrefix(False)
        self.setStyle(tickFont=small_font(), tickLength=4, tickAlpha=255, tickTextOffset=2)
        self.setStyle(autoExpandTextSpace=False, hideOverlappingLabels=False)
        self.setPen(theme.current().faint)
        self.setTextPen(theme.current().foreground)
        self.label.setFont(small_font())
        self._room = line_height() * (1.5 if side == "bottom" else 1.1)

    def tickSpacing(self, low: float, high: float, pixels: float) -> list[tuple[float, float]]:
        if not high > low:
            return []
        room = self._room * (1 + pixels / 400)
        if self.orientation == "bottom":  # late times in a short span have many digits
            digits = math.log10(max(abs(low), abs(high), 1) * max(10 / (high - low), 1))
            room = max(room, self._room * (digits + 2) / 3)
        least = (high - low) * room / max(pixels, 1)
        power = 10.0 ** math.floor(math.log10(least))
        return [(next(power * k for k in (1, 2, 5, 10) if power * k >= least * 0.999), 0)]

    def tickStrings(self, values: list[float], _: float, spacing: float) -> list[str]:
        places = max(-math.floor(math.log10(spacing) + 1e-9), 0)
        return [
            f"{round(v, places) + 0:.{places}f}" if places < 7 and abs(v) < 1e8 else f"{v:.3g}"
            for v in values
        ]


class Polyline(QGraphicsPathItem):
    """A thin line that breaks at NaN. pyqtgraph's own spends most of its time on its bounds."""

    def __init__(self, colour: str) -> None:
        super().__init__()
        self.setPen(QPen(QColor(colour), 0))
        self.points = np.empty(0), np.empty(0)

    def show_points(self, x: NDArray[Any], y: NDArray[Any]) -> None:
        known, joined = np.isfinite(y), cast(Any, "all")
        if not known.all():
            x, y, joined = x[known], y[known], np.append(known[1:], False)[known]
        self.points = x, y
        self.setPath(pg.arrayToQPath(x, y, joined, finiteCheck=False))


class Text(pg.QtWidgets.QGraphicsTextItem):  # type: ignore[misc]
    """A piece of HTML on a canvas."""

    def __init__(self, wraps: bool = True) -> None:
        super().__init__()
        self.html, self._wraps = "", wraps
        self.setFont(small_font())
        self.setDefaultTextColor(QColor(theme.current().foreground))
        self.document().setDocumentMargin(1)
        self.setAcceptedMouseButtons(Qt.MouseButton.NoButton)

    @property
    def line(self) -> Fixed:
        """This text as a part of a box, as high as it needs to be."""
        return Fixed(self, self._height_in)

    def show_html(self, text: str) -> bool:
        """Show this text, and return whether it needs another height."""
        before = self.boundingRect().height()
        if text != self.html:
            self.html = text
            self.setHtml(text)
        return bool(self.boundingRect().height() != before)

    def setGeometry(self, area: QRectF) -> None:
        self.setPos(area.topLeft())

    def _height_in(self, area: QRectF) -> float:
        self.setTextWidth(area.width() if self._wraps else -1)
        return float(min(self.boundingRect().height(), MOST_TEXT_LINES * line_height()) + 4)
