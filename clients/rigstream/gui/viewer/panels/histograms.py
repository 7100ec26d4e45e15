"""Peri-event histograms and their verdicts, exactly as `peth` published them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PyQt5.QtCore import Qt

from rigstream.gui.common import theme, widgets
from rigstream.gui.common.plot_parts import as_html, dashed, legend, pg, time_axis_height
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.panels.evidence import EvidenceWindow
from rigstream.gui.viewer.panels.heat_map import HeatMap, name_rows
from rigstream.gui.viewer.panels.histogram_cell import (
    CHANNELS,
    FLAT,
    STACKED,
    HistogramCell,
    layers,
)
from rigstream.gui.viewer.panels.results import ResultPanel, by_name
from rigstream_protocols.wire.results import (
    ARTIFACT,
    RESPONSIVE,
    TAGGED,
    EventCounts,
    HistogramPlot,
    PethResult,
)
from rigstream_services.figures.palette import verdict_style
from rigstream_services.figures.plots import bin_edges_ms
from rigstream_services.figures.report import time_label

LARGE_PROBE = 17  # groups
CELL_PIXELS, RASTER_PIXELS, HEAT_SHARE = (170, 112), 45, 0.5
VIEWS = {"flat": FLAT, "aggregate": STACKED, "channels": CHANNELS}
# On the heat map: pyqtgraph's symbol, and the sign that looks like it.
FLAGS = {TAGGED: ("t2", "▶"), RESPONSIVE: ("o", "●"), ARTIFACT: ("x", "✖")}
RANKS = {TAGGED: 0, RESPONSIVE: 1, ARTIFACT: 3}  # an artifact is worse than nothing


def _rank(plots: list[HistogramPlot]) -> tuple[int, float]:
    """Order groups by verdict, and then by the share of pulses answered. The best is least."""
    return min((RANKS.get(p["verdict"], 2), -(p["evidence"]["reliability"] or 0)) for p in plots)


class HistogramPanel(ResultPanel):
    """Draws a HistogramResult, with a cell for each group and an optional heat map."""

    def __init__(
        self,
        context: WindowContext,
        key: tuple[str, str],
        open_spikes: Callable[[str, int], object],
    ) -> None:
        self.view = widgets.Choice(
            "A group's channels summed, stacked, or a line each", [*VIEWS.values()]
        )
        self.rasters = widgets.check("Rasters", "Each spike of the latest trials")
        self.heat_map = widgets.check("Heat map", "Every channel against time")
        self.best_first = widgets.check(
            "Best first", "Tagged groups first, the most reliable at the top"
        )
        super().__init__(context, key, self.view, self.rasters, self.heat_map, self.best_first)
        self.same_scale = widgets.action(self.menu, "The same rate axis for all", None, True)
        self.cells: list[HistogramCell] = []
        self.heat: HeatMap | None = None
        self.evidence = EvidenceWindow(context, self, lambda channel: open_spikes(key[0], channel))
        self._heat_groups: list[str] = []  # of each row
        self._usual_view: str | None = None
        self._is_large: bool | None = None
        self.canvas.view.scene().sigMouseClicked.connect(self._clicked)

    def choices(self) -> object:
        boxes = self.rasters, self.heat_map, self.best_first, self.same_scale
        return self.view.currentText(), [box.isChecked() for box in boxes]

    def draw(self, result: PethResult, events: list[str]) -> None:
        assert result["kind"] == "histogram"
        groups = by_name(result["plots"], events)
        self._follow_result(result["view"], len(groups) >= LARGE_PROBE)
        view = self.view.currentText()
        raster, heat = self.rasters.isChecked(), self.heat_map.isChecked()
        ordered = sorted(groups, key=_rank) if self.best_first.isChecked() else groups
        width = self.canvas.width() * (1 - HEAT_SHARE * heat)
        least = CELL_PIXELS[0], CELL_PIXELS[1] + RASTER_PIXELS * raster
        shown, columns = self.paged(ordered, width, least)
        time = f"time {as_html(time_label(result), 30)}"
        if self.canvas.needs_building((len(shown), columns, raster, heat, time)):
            self._build(len(shown), columns, time)
        edges = bin_edges_ms(result)
        by_channel = view != FLAT and bool(groups) and "channel_means" in groups[0][0]
        if by_channel:  # the colours are then the wires', so it has room for one condition
            shown = [plots[:1] for plots in shown]
        rates = [layers(plots, view) for plots in shown]
        top = max((each.max() for each in rates), default=0)
        for cell, plots, own in zip(self.cells, shown, rates, strict=True):
            colours = [self.colour_of(plot["event"]) for plot in plots]
            cell.show_title(plots, colours)
            pens = [*map(theme.current().colour, range(len(own)))] if by_channel else colours
            solid = view == STACKED if by_channel else len(own) == 1
            cell.show_rates(
                edges, own, pens, solid, top if self.same_scale.isChecked() else own.max()
            )
            if raster:
                counts = [len(result["conditions"][p["event"]]["raster_times"]) for p in plots]
                cell.show_raster(
                    edges, plots, counts, [theme.current().foreground] if by_channel else colours
                )
        if self.heat is not None:
            self._draw_heat(self.heat, groups, edges)
        wires = max(map(len, rates), default=0) * by_channel
        self.show_legend(self._legend(result["events"], events, wires))
        self.evidence.show_result(result)

    def _follow_result(self, view: str, is_large: bool) -> None:
        """Take the result's view and size only when they change, so a choice made here holds."""
        if view != self._usual_view:
            self._usual_view = view
            self.view.setCurrentText(VIEWS.get(view, FLAT))
        if is_large != self._is_large:
            self._is_large = is_large
            self.heat_map.setChecked(is_large)
            self.best_first.setChecked(is_large)

    def _build(self, count: int, columns: int, time: str) -> None:
        canvas, beside, self.heat = self.canvas, None, None
        self.cells = [HistogramCell(canvas, time, self.rasters.isChecked()) for _ in range(count)]
        if self.heat_map.isChecked():
            plot = canvas.add_plot("channel", time)
            self.heat, self.flags = HeatMap(canvas, plot), pg.ScatterPlotItem()
            plot.invertY(True)
            plot.addLine(x=0, pen=dashed(theme.current().faint))
            plot.addItem(self.flags)
            beside = self.heat.beside(plot, time_axis_height())
        self.lay_out([cell.box for cell in self.cells], columns, beside)

    def _draw_heat(
        self, heat: HeatMap, groups: Sequence[list[HistogramPlot]], edges: NDArray[Any]
    ) -> None:
        """Draw a row for each wire in the probe's order, or one for each sorted unit."""
        rows: list[tuple[object, str, Any]] = []
        flags, x = [], edges[0] + (edges[-1] - edges[0]) / 25
        for plot, *_ in groups:
            wires = zip(plot["channels"], plot.get("channel_means", ()), strict=False)
            own = list(wires) or [(len(rows) + 1, plot["mean"])]
            if plot["verdict"] in FLAGS:
                symbol, colour = FLAGS[plot["verdict"]][0], verdict_style(plot["verdict"]).bright
                y = len(rows) + (len(own) + 1) / 2
                flags.append(
                    {"pos": (x, y), "symbol": symbol, "brush": colour, "pen": None, "size": 9}
                )
            rows += [(number, plot["name"], rates) for number, rates in own]
        self._heat_groups = [name for _, name, _ in rows]
        self.flags.setData(flags)
        rates = np.nan_to_num(np.array([each for _, _, each in rows], np.float32, ndmin=2)).T
        # Clipped, so that one busy wire does not leave all the others dark.
        top = max(np.quantile(rates, 0.995), rates.max() / 4, 1) if rates.size else 1
        heat.plot.setXRange(edges[0], edges[-1], padding=0)
        unit = "spikes/s" + ", clipped" * bool(rates.max(initial=0) > top)
        heat.show(rates, (edges[0], edges[-1]), (0, float(top)), unit)
        name_rows(heat.plot, [number for number, _, _ in rows])
        by_wire = groups and "channel_means" in groups[0][0]
        heat.plot.setLabel("left", "channel" if by_wire else "unit")

    def _legend(self, counts: dict[str, EventCounts], events: list[str], wires: int) -> str:
        colours = theme.current()
        entries = [("■", self.colour_of(e), f"{e}, n = {counts[e]['trials']}") for e in events]
        if wires:
            entries = [("", "", f"{events[0]}, n = {counts[events[0]]['trials']}:")]
            entries += [("■", colours.colour(at), f"wire {at + 1}") for at in range(min(wires, 8))]
        elif self.heat is not None and len(events) > 1:
            entries.append(("▦", colours.foreground, f"map of {events[0]}"))
        if self.heat is not None:
            entries += [(sign, verdict_style(v).bright, v) for v, (_, sign) in FLAGS.items()]
        return legend(entries)

    def _clicked(self, event: Any) -> None:
        place, name = event.scenePos(), None
        for cell in self.cells:
            name = cell.name if cell.box.area.contains(place) else name
        box = self.heat.plot.getViewBox() if self.heat and self._heat_groups else None
        if box is not None and box.sceneBoundingRect().contains(place):
            row = round(box.mapSceneToView(place).y()) - 1
            name = self._heat_groups[int(np.clip(row, 0, len(self._heat_groups) - 1))]
        if name is not None and event.button() == Qt.MouseButton.LeftButton and self.result:
            self.evidence.open_group(name)
