"""Why a group has its verdict."""

from collections.abc import Callable
from typing import Any

from PyQt5 import QtWidgets
from PyQt5.QtCore import Qt

from rigstream.gui.common import theme, widgets
from rigstream.gui.common.boxes import Box
from rigstream.gui.common.plot_parts import Text, as_html, legend, pg
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream.gui.viewer.panels.histogram_cell import badge
from rigstream_protocols.wire.results import Evidence, HistogramPlot, HistogramResult
from rigstream_services.figures.report import salt_p_text

MOST_CONDITIONS = 6


def rows_of(evidence: Evidence) -> dict[str, str]:
    """Put each figure that is known into words, under its name."""
    after = " after the other edge" * (evidence["after"] == "other edge")
    figures: list[tuple[str, float | None, Callable[[float], str]]] = [
        ("Trials judged", evidence["trials"], str),
        ("Channel", evidence["channel"], str),
        ("Pulses answered", evidence["reliability"], "{:.0%}".format),
        ("Latency", evidence["latency"], lambda seconds: _ms(seconds) + after),
        ("Jitter", evidence["jitter"], _ms),
        ("Amplitude", evidence["amplitude"], "{:.0f} µV".format),
        ("Likeness to spontaneous spikes", evidence["waveform_correlation"], "r = {:.2f}".format),
        ("Baseline rate", evidence["baseline_rate"], "{:.3g} spikes/s".format),
        ("SALT p", evidence["salt_p"], salt_p_text),
        ("SALT I", evidence["salt_i"], "{:.2f}".format),
    ]
    rows = {name: worded(value) for name, value, worded in figures if value is not None}
    if change := evidence["rate_change"]:
        when = f"{change['start'] * 1000:.0f} to {change['stop'] * 1000:.0f} ms"
        rows["Change of rate"] = (
            f"{change['baseline_rate']:.3g} to {change['rate']:.3g} spikes/s, {when}"
        )
    if artifact := evidence["artifact"]:
        rows["Artifact"] = f"{artifact['reason']}, at {_ms(artifact['latency'] or 0)}"
    return rows


def _ms(seconds: float) -> str:
    return f"{seconds * 1000:.2f} ms"


class EvidenceWindow(QtWidgets.QDialog):
    """A dialog with one group's evidence and waveforms. It follows new results while open."""

    def __init__(
        self,
        context: WindowContext,
        parent: QtWidgets.QWidget,
        open_spikes: Callable[[int], object],
    ) -> None:
        super().__init__(parent)
        self.name, self.channel = "", 1
        self._result: HistogramResult | None = None
        self.table = QtWidgets.QLabel()
        self.table.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.table.setTextFormat(Qt.TextFormat.RichText)
        self.canvas = Canvas(context, "evidence")
        self.canvas.setMinimumSize(380, 200)
        self.spikes = widgets.button(
            "Spike window", "Open one on this channel", lambda: open_spikes(self.channel)
        )
        save = widgets.button("Save…", "Save the waveforms as PNG or SVG", self.canvas.save)
        buttons = widgets.row(self.spikes, save, None, widgets.button("Close", "", self.close))
        column = widgets.column(self, self.table, self.canvas, buttons, margin=10, spacing=6)
        column.setStretchFactor(self.canvas, 1)

    def open_group(self, name: str) -> None:
        self.name = name
        self.setWindowTitle(f"Evidence: {name}")
        self.show()
        self.raise_()
        if self._result is not None:
            self.show_result(self._result)

    def show_result(self, result: HistogramResult) -> None:
        self._result = result
        if not self.isVisible():
            return
        plots = [p for p in result["plots"] if p["name"] == self.name][:MOST_CONDITIONS]
        if not plots:
            self.hide()
            return
        columns = [rows_of(plot["evidence"]) for plot in plots]
        table = [[f"<b>{as_html(self.name)}</b>", *(as_html(plot["event"]) for plot in plots)]]
        table.append(["Verdict", *(badge(plot["verdict"]) for plot in plots)])
        for name in dict.fromkeys(name for column in columns for name in column):
            table.append([name, *(as_html(column.get(name, ""), 80) for column in columns)])
        cells = (
            "".join(f"<td style='padding-right:14px'>{cell}</td>" for cell in row) for row in table
        )
        self.table.setText(f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>")
        known = [plot["evidence"]["channel"] for plot in plots] + plots[0]["channels"]
        self.channel = next(filter(None, known), 1)
        self.spikes.setEnabled("thresholds" in plots[0])
        self._draw(result["waveform_lags"] * 1000, plots)

    def _draw(self, lags: Any, plots: list[HistogramPlot]) -> None:
        if self.canvas.needs_building(()):
            self._legend = self.canvas.add(Text())
            self.plot = self.canvas.add_plot("mean (µV)", "time from the peak (ms)")
            self.plot.enableAutoRange()
        self.plot.clear()
        entries, colours = [], theme.current()
        for index, plot in enumerate(plots):
            evidence = plot["evidence"]
            for waveform, colour, name in (
                (evidence["spontaneous_waveform"], colours.faint, "spontaneous"),
                (evidence["evoked_waveform"], colours.colour(index), f"evoked by {plot['event']}"),
            ):
                if waveform is not None:
                    self.plot.addItem(
                        pg.PlotCurveItem(lags, waveform, pen=pg.mkPen(colour, width=2))
                    )
                    entries.append(("━", colour, name))
        self._legend.show_html(
            legend(dict.fromkeys(entries)) or "No sharp response, so no waveform."
        )
        self.canvas.lay_out(Box(self._legend.line, self.plot))
