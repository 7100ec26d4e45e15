"""A map of rows against time, with its colour scale."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PyQt5.QtCore import QRectF
from PyQt5.QtGui import QColor

from rigstream.gui.common import theme
from rigstream.gui.common.boxes import Box, Fixed
from rigstream.gui.common.plot_parts import Axis, line_height, pg
from rigstream.gui.viewer.data.envelope import pooled
from rigstream.gui.viewer.panels.canvas import Canvas

SHADES = 255  # one more shade is for what is not known


@cache
def _colours(background: str) -> NDArray[np.uint8]:
    shades = pg.colormap.get("viridis").getLookupTable(nPts=SHADES, alpha=False)
    return np.array([QColor(background).getRgb()[:3], *shades], np.uint8)


class HeatMap:
    """An image of rows against time, with its colour scale. Row n lies at height n + 1."""

    def __init__(self, canvas: Canvas, plot: Any) -> None:
        self.plot, self.image = plot, pg.ImageItem(axisOrder="col-major")
        self.values: NDArray[Any] = np.empty((0, 0))  # time x rows
        plot.addItem(self.image)
        self._table = _colours(theme.current().background)
        self._ramp = pg.ImageItem(self._table[None, 1:], axisOrder="col-major")
        self._bar = canvas.add(pg.ViewBox(enableMouse=False, enableMenu=False))
        self._bar.addItem(self._ramp)
        self._bar.setRange(self._ramp.boundingRect(), padding=0)
        self.scale = canvas.add(Axis("right"))
        self.scale.setWidth(scale_width() - 16)
        self._described: object = None

    def beside(self, plot: Any, below: float = 0) -> Box:
        """Return a box of `plot` and the colour scale, which ends `below` pixels above its foot."""
        scale = Box(Fixed(None, 6), Fixed(self._bar, 10), self.scale, across=True)
        return Box(plot, Fixed(Box(scale, Fixed(None, below)), scale_width()), across=True)

    def show(
        self,
        values: NDArray[Any],
        span: tuple[float, float],
        levels: tuple[float, float],
        unit: str,
    ) -> None:
        """Draw time × rows. Cells that share a pixel show their largest, so that none vanishes."""
        self.values, (length, rows), box = values, values.shape, self.plot.getViewBox()
        if not values.size:
            self.image.clear()
            return
        (left, right), (low, high) = span, levels
        visible = np.diff(box.viewRange()[0])[0] / (right - left)
        across = math.ceil(length * visible / max(box.width(), 16))
        down = math.ceil(rows / max(box.height(), 16))
        scaled = (values - np.float32(low)) * np.float32((SHADES - 1) / ((high - low) or 1)) + 1
        shades = np.fmax(np.clip(scaled, 1, SHADES, out=scaled), 0, out=scaled).astype(np.uint8)
        shades = pooled(shades, across, np.maximum) if across > 1 else shades
        shades = np.ascontiguousarray(shades.T)
        shades = pooled(shades, down, np.maximum) if down > 1 else shades
        self.image.setImage(shades.T, levels=None, lut=self._table, autoLevels=False)
        self.image.setRect(QRectF(left, 0.5, right - left, rows))
        if self._described != (levels, unit, rows):
            self._described = levels, unit, rows
            self.plot.setYRange(0.5, rows + 0.5, padding=0)
            self.scale.setRange(low, high if high > low else low + 1)
            self.scale.setLabel(unit)


def scale_width() -> int:
    return 16 + round(3.6 * line_height())


def name_rows(plot: Any, names: Sequence[object] | NDArray[Any]) -> None:
    """Label as many of a heat map's rows as there is room for."""
    every = math.ceil(len(names) * 1.8 * line_height() / max(plot.getViewBox().height(), 44)) or 1
    ticks = [(row + 1, str(names[row])) for row in range(every // 2, len(names), every)]
    plot.getAxis("left").setTicks([ticks])
