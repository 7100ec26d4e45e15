"""Event-triggered averages, exactly as `peth` published them."""

from typing import Any

import numpy as np

from rigstream.gui.common import theme, widgets
from rigstream.gui.common.boxes import Box, Fixed
from rigstream.gui.common.plot_parts import (
    Text,
    as_html,
    dashed,
    legend,
    pg,
    time_axis_height,
    unit_of,
)
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream.gui.viewer.panels.heat_map import HeatMap, name_rows, scale_width
from rigstream.gui.viewer.panels.results import ResultPanel, by_name
from rigstream_protocols.wire.results import AveragePlot, PethResult
from rigstream_services.figures import palette
from rigstream_services.figures.report import time_label

CELL_PIXELS, HEAT_PIXELS = (230, 130), 70


class AverageCurves:
    """The curves of one event on one channel's plot."""

    def __init__(self, plot: Any, colour: str, alone: bool) -> None:
        colours = theme.current()
        self.latest = pg.PlotCurveItem(pen=colours.faint if alone else colour + "60")
        self.recent = pg.PlotCurveItem(pen=palette.RECENT_MEAN if alone else dashed(colour))
        self.band = pg.QtWidgets.QGraphicsPathItem()
        self.band.setPen(pg.mkPen(None))
        self.band.setBrush(pg.mkBrush(colour + "50"))
        self.mean = pg.PlotCurveItem(pen=pg.mkPen(colour, width=2))
        for item in (self.latest, self.band, self.recent, self.mean):
            plot.addItem(item)

    def show(
        self, lags: Any, plot: AveragePlot, band: bool, recent: bool, latest: bool
    ) -> list[Any]:
        """Draw the chosen curves, and return their values."""
        some = slice(None if plot["trials"] else 0)
        mean, error = plot["mean"][some], np.nan_to_num(plot["sem"][some])
        curves = {
            self.mean: mean,
            self.recent: plot["recent_mean"][some if recent else slice(0)],
            self.latest: plot["single_trials"][-1:].ravel()[slice(None if latest else 0)],
        }
        for curve, values in curves.items():
            curve.setData(lags[: len(values)], values)
        edge = np.append(mean - error, (mean + error)[::-1])[slice(None if band else 0)]
        self.band.setPath(pg.arrayToQPath(np.append(lags, lags[::-1])[: len(edge)], edge))
        return [*curves.values(), edge]


class AverageCell:
    """One channel's place in the grid: its title, its curves and a heat map of its trials."""

    def __init__(
        self, canvas: Canvas, first: AveragePlot, colours: list[str], time: str, heat: bool
    ) -> None:
        self.title, self.unit = canvas.add(Text(wraps=False)), as_html(unit_of(first["unit"]))
        self.plot = canvas.add_plot(self.unit, None if heat else time, margin=4.6)
        self.plot.addLine(x=0, pen=dashed(theme.current().faint))
        self.averages = [AverageCurves(self.plot, colour, len(colours) == 1) for colour in colours]
        self.heat = HeatMap(canvas, canvas.add_plot("trial", time, margin=4.6)) if heat else None
        self.plots, self.box = [self.plot], Box(self.title.line, self.plot)
        if self.heat is not None:
            self.plots.append(self.heat.plot)
            above = Box(self.plot, Fixed(None, scale_width()), across=True)
            below = self.heat.beside(self.heat.plot, time_axis_height())
            self.box = Box(self.title.line, above, Fixed(None, 10), below)


class AveragePanel(ResultPanel):
    """Draws an AverageResult, with a cell for each channel."""

    def __init__(self, context: WindowContext, key: tuple[str, str]) -> None:
        self.band = widgets.check("SEM", "A band of one standard error around the mean", True)
        self.recent = widgets.check("Recent", "The recency-weighted mean", True)
        self.latest = widgets.check("Latest", "The latest trial", True)
        self.trials = widgets.check("Trials", "A heat map of the latest trials")
        super().__init__(context, key, self.band, self.recent, self.latest, self.trials)
        self.cells: list[AverageCell] = []
        self._event_count = 1

    def choices(self) -> tuple[bool, ...]:
        return tuple(box.isChecked() for box in (self.band, self.recent, self.latest, self.trials))

    def draw(self, result: PethResult, events: list[str]) -> None:
        assert result["kind"] == "average"
        if (count := len(result["events"])) > self._event_count == 1:  # or it would be a tangle
            self.recent.setChecked(False)
            self.latest.setChecked(False)
        self._event_count, lags = count, result["lags"]
        band, recent, latest, heat = self.choices()
        # What was asked for with --signal matters more than the raw channels.
        groups = by_name(result["plots"], events)
        groups.sort(key=lambda plots: plots[0]["stream"] == result["stream"])
        cell = CELL_PIXELS[0] + 60 * heat, CELL_PIXELS[1] + HEAT_PIXELS * heat
        shown, columns = self.paged(groups, self.canvas.width(), cell)
        time, colours = f"time {as_html(time_label(result))}", [*map(self.colour_of, events)]
        names = [(plots[0]["name"], plots[0]["unit"]) for plots in shown]
        if self.canvas.needs_building((names, columns, colours, time, heat)):
            self.cells = [AverageCell(self.canvas, own[0], colours, time, heat) for own in shown]
            self.lay_out([each.box for each in self.cells], columns)
        self.show_legend(self._legend(events, colours) if groups else "No --event is set.")
        for cell_, plots in zip(self.cells, shown, strict=True):
            counts = ", ".join(str(plot["trials"]) for plot in plots)
            cell_.title.show_html(f"<b>{as_html(plots[0]['name'])}</b> &nbsp; n = {counts}")
            own = zip(cell_.averages, plots, strict=True)
            values = np.concatenate(
                [v for each, p in own for v in each.show(lags, p, band, recent, latest)]
            )
            for plot in cell_.plots:
                plot.setXRange(lags[0], lags[-1], padding=0)
            if np.isfinite(values).any():
                cell_.plot.setYRange(np.nanmin(values), np.nanmax(values), padding=0.05)
            if cell_.heat is not None:
                _show_trials(cell_.heat, lags, plots[0], cell_.unit)

    def _legend(self, events: list[str], colours: list[str]) -> str:
        (band, recent, latest, heat), alone, own = self.choices(), len(events) == 1, theme.current()
        mean = "mean ± SEM" if band else "mean"
        entries = [
            ("━", c, mean if alone else f"{e}, {mean}")
            for e, c in zip(events, colours, strict=True)
        ]
        entries += [
            ("─" if alone else "╌", palette.RECENT_MEAN if alone else own.foreground, "recent mean")
        ] * recent
        entries += [("─", own.faint, "latest trial")] * latest
        return legend(
            entries + [("▦", own.foreground, f"trials of {events[0]}")] * (heat and not alone)
        )


def _show_trials(heat: HeatMap, lags: Any, plot: AveragePlot, unit: str) -> None:
    trials, half = plot["single_trials"], (lags[-1] - lags[0]) / max(2 * len(lags) - 2, 1)
    levels = (float(trials.min()), float(trials.max())) if trials.size else (0, 1)
    heat.show(trials.T, (lags[0] - half, lags[-1] + half), levels, unit)
    name_rows(heat.plot, plot["trials"] - len(trials) + 1 + np.arange(len(trials)))
