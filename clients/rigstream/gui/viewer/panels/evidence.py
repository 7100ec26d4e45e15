"""Why a group has its verdict."""

from collections.abc import Callable
from typing import Any

from PyQt5 import QtWidgets
from PyQt5.QtCore import Qt

from rigstream.gui.common import theme, widgets
from rigstream.gui.common.boxes import Box
from rigstream.gui.common.plot_parts import Text, as_html, legend, pg
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream.gui.viewer.panels.histogram_cell import badge
from rigstream.gui.viewer.session import Session
from rigstream_protocols.wire.fields import Fields
from rigstream_services.peth.report import salt_p_text

MOST_CONDITIONS = 6
# The key, its name, and its factor and form.
FIGURES = (
    ("trials", "Trials judged", 1, "{:d}"),
    ("channel", "Channel", 1, "{:d}"),
    ("reliability", "Pulses answered", 100, "{:.0f}%"),
    ("latency", "Latency", 1000, "{:.2f} ms"),
    ("jitter", "Jitter", 1000, "{:.2f} ms"),
    ("amplitude", "Amplitude", 1, "{:.0f} µV"),
    ("waveform_correlation", "Likeness to spontaneous spikes", 1, "r = {:.2f}"),
    ("baseline_rate", "Baseline rate", 1, "{:.3g} spikes/s"),
    ("salt_p", "SALT p", 1, "{:.2g}"),
    ("salt_i", "SALT I", 1, "{:.2f}"),
)


def rows_of(evidence: Fields) -> dict[str, str]:
    rows = {
        name: form.format(evidence[key] * k)
        for key, name, k, form in FIGURES
        if evidence[key] is not None
    }
    if evidence["salt_p"] is not None:
        rows["SALT p"] = salt_p_text(evidence["salt_p"])
    if evidence["after"] == "other edge":
        rows["Latency"] += " after the other edge"
    if change := evidence["rate_change"]:
        when = f"{change['start'] * 1000:.0f} to {change['stop'] * 1000:.0f} ms"
        rows["Change of rate"] = (
            f"{change['baseline_rate']:.3g} to {change['rate']:.3g} spikes/s, {when}"
        )
    if artifact := evidence["artifact"]:
        rows["Artifact"] = f"{artifact['reason']}, at {artifact['latency'] * 1000:.2f} ms"
    return rows


class EvidenceWindow(QtWidgets.QDialog):
    """It stays up to date while it is open."""

    def __init__(
        self, session: Session, parent: QtWidgets.QWidget, open_spikes: Callable[[int], object]
    ) -> None:
        super().__init__(parent)
        self.name, self.channel = "", 1
        self.table = QtWidgets.QLabel()
        self.table.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.table.setTextFormat(Qt.TextFormat.RichText)
        self.canvas = Canvas(session, "evidence")
        self.canvas.setMinimumSize(380, 200)
        self.spikes = widgets.button(
            "Spike window", "Open one on this channel", lambda: open_spikes(self.channel)
        )
        save = widgets.button("Save…", "Save the waveforms as PNG or SVG", self.canvas.save)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addWidget(self.table)
        layout.addWidget(self.canvas, 1)
        layout.addLayout(
            widgets.row(self.spikes, save, None, widgets.button("Close", "", self.close))
        )

    def open_group(self, name: str, result: Fields) -> None:
        self.name = name
        self.setWindowTitle(f"Evidence: {name}")
        self.show()
        self.raise_()
        self.show_result(result)

    def show_result(self, result: Fields) -> None:
        if not self.isVisible():
            return
        plots = [p for p in result["plots"] if p["name"] == self.name and "evidence" in p][
            :MOST_CONDITIONS
        ]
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

    def _draw(self, lags: Any, plots: list[Fields]) -> None:
        if self.canvas.needs_building(()):
            self._legend = self.canvas.add(Text())
            self.plot = self.canvas.add_plot("mean waveform (µV)", "time from the peak (ms)")
            self.plot.enableAutoRange()
        self.plot.clear()
        entries, colours = [], theme.current()
        for index, plot in enumerate(plots):
            for kind, colour in (("spontaneous", colours.faint), ("evoked", colours.colour(index))):
                if (waveform := plot["evidence"][f"{kind}_waveform"]) is not None:
                    self.plot.addItem(
                        pg.PlotCurveItem(lags, waveform, pen=pg.mkPen(colour, width=2))
                    )
                    entries.append(
                        ("━", colour, kind + f" by {plot['event']}" * (kind == "evoked"))
                    )
        self._legend.show_html(
            legend(dict.fromkeys(entries)) or "No sharp response, so no waveform."
        )
        self.canvas.lay_out(Box(self._legend.line, self.plot))
