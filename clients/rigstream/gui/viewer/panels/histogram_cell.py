"""One group's place in the grid: its name, its verdicts, a raster and a histogram."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream.gui.common import theme
from rigstream.gui.common.boxes import Box, Fixed, Share
from rigstream.gui.common.plot_parts import Text, as_html, dashed, pg
from rigstream.gui.common.widgets import as_tip
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream_protocols.wire.results import HistogramPlot
from rigstream_services.figures.palette import verdict_style
from rigstream_services.figures.report import evidence_of

FLAT, STACKED, CHANNELS = "Flat", "Stacked", "Channels"
MOST_BADGES = 4


def badge(verdict: str, worded: bool = True) -> str:
    """Return a verdict as coloured HTML, with its word or with only its sign."""
    sign, colour, _ = verdict_style(verdict)
    text = f"{sign}&nbsp;{as_html(verdict)}" if worded else sign
    return f'<span style="background:{colour}; color:white">&nbsp;<b>{text}</b>&nbsp;</span>'


def layers(plots: list[HistogramPlot], view: str) -> NDArray[np.float64]:
    """Return the heights of a cell's curves in this view."""
    if view == FLAT or "channel_means" not in plots[0]:
        return np.asarray(np.nan_to_num([plot["mean"] for plot in plots]), float)
    each = np.nan_to_num(np.array(plots[0]["channel_means"], float))
    return np.asarray(np.cumsum(each, axis=0) if view == STACKED else each)


class HistogramCell:
    """The plots of one group."""

    def __init__(self, canvas: Canvas, time: str, raster: bool) -> None:
        self.name, self.title = "", canvas.add(Text(wraps=False))
        self.raster = canvas.add_plot("trial", None) if raster else None
        self.plot = canvas.add_plot("spikes/s", time)
        self.curves: list[Any] = []
        self.ticks: list[Any] = []
        self._style: object = None
        for plot in filter(None, (self.raster, self.plot)):
            plot.addLine(x=0, pen=dashed(theme.current().faint))
        above = [Share(self.raster, 0.55), Fixed(None, 10)] if raster else []
        self.box = Box(self.title.line, *above, self.plot)

    def show_title(self, plots: list[HistogramPlot], colours: list[str]) -> None:
        self.name, badges = plots[0]["name"], []
        for plot, colour in zip(plots[:MOST_BADGES], colours, strict=False):
            key = f'<span style="color:{colour}">■</span>' * (len(plots) > 1)
            badges.append(key + badge(plot["verdict"], worded=len(plots) == 1))
        self.title.show_html(f"<b>{as_html(self.name, 20)}</b> &nbsp;{' '.join(badges)}")
        lines = [f"{p['event']}: {p['verdict']} {evidence_of(p)}" for p in plots[:8]]
        for item in (self.title, self.plot):
            item.setToolTip(as_tip("\n".join([*lines, "Click for the evidence."])))

    def show_rates(
        self, edges: NDArray[Any], rates: NDArray[Any], colours: list[str], solid: bool, top: float
    ) -> None:
        if self._style != (colours, solid):
            for curve in self.curves:
                self.plot.removeItem(curve)
            self._style, self.curves = (colours, solid), []
            for index, colour in enumerate(colours):
                fill = {"fillLevel": 0, "brush": colour} if solid else {}
                self.curves.append(pg.PlotCurveItem(pen=colour, **fill))
                self.curves[-1].setZValue(len(colours) - index)  # the lowest of a stack in front
                self.plot.addItem(self.curves[-1])
        for curve, own in zip(self.curves, rates, strict=True):
            curve.setData(edges, own, stepMode="center")
        self.plot.setRange(xRange=edges[[0, -1]], yRange=(0, 1.05 * max(top, 1)), padding=0)

    def show_raster(
        self, edges: NDArray[Any], plots: list[HistogramPlot], counts: list[int], colours: list[str]
    ) -> None:
        """Draw the conditions' trials above one another."""
        assert self.raster is not None
        while len(self.ticks) != len(plots):
            if len(self.ticks) > len(plots):
                self.raster.removeItem(self.ticks.pop())
            else:
                self.ticks.append(pg.PlotCurveItem())
                self.raster.addItem(self.ticks[-1])
        first = 1 + (plots[0]["trials"] - counts[0] if len(plots) == 1 else 0)
        below, total = first, max(sum(counts), 1)
        limits = first - 0.5, first + total - 0.5
        half = max(0.5, total / max(self.raster.getViewBox().height(), 20))  # two pixels at least
        for curve, plot, count, colour in zip(self.ticks, plots, counts, colours, strict=True):
            rows = plot["raster"]["trials"] + below
            x = np.repeat(plot["raster"]["lags"] * 1000, 2)
            y = np.column_stack([rows - half, rows + half]).ravel().clip(*limits)
            curve.setData(x, y, connect="pairs", pen=colour)
            below += count
        self.raster.setRange(xRange=edges[[0, -1]], yRange=limits, padding=0)
