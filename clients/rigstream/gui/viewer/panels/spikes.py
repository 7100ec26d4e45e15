"""One channel's latest trial against its threshold, and its evoked and spontaneous spikes."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PyQt5 import QtWidgets

from rigstream.gui.common import theme, widgets
from rigstream.gui.common.boxes import Box, Share
from rigstream.gui.common.plot_parts import Text, as_html, dashed, legend, pg
from rigstream.gui.viewer.context import WindowContext, change_of
from rigstream.gui.viewer.data.browser import Browser
from rigstream.gui.viewer.data.spikes import RawTrial, SpikeLog
from rigstream.gui.viewer.panels.base import Panel
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.wire.results import ChangeAnswer, HistogramPlot
from rigstream_services.figures import palette
from rigstream_services.processing.channel_lists import parse_thresholds

SETTLE_SECONDS = 1.5  # for a new threshold to come back in a result
NO_MEANS = None, None
DRAG = "Drag the line, or type here. The trials so far are archived, so that none are pooled."


class SpikePanel(Panel):
    """A spike window, which shows one channel as one `peth` detects spikes on it."""

    def __init__(self, context: WindowContext, service: str, channel: int) -> None:
        self.service = service
        self.channel, self.number = _spin("channel ", "The channel"), _spin("trial ", "The trigger")
        self.channel.setValue(channel)
        self.threshold = widgets.TextField(DRAG, "", 6)
        self.trigger = widgets.Choice("What trials and evoked spikes go by, in all spike windows")
        self.trigger.textActivated.connect(self._align)
        self.usual = widgets.tool("Reset", "", partial(self._set_threshold, None))
        self.hold = widgets.check("Hold", "Keep this trial, and these waveforms")
        live = widgets.label("threshold (µV)"), self.threshold, self.usual, self.hold
        options = self.channel, self.trigger, *(live if context.receiver else [self.number])
        super().__init__(context, Canvas(context, f"{service} spikes"), *options)
        self.canvas.setMinimumHeight(130)
        self.trial: RawTrial | None = None
        self.signal: NDArray[np.float32] | None = None
        self._wanted: object = None
        self._busy, self._moved = False, -np.inf
        self._triggers: tuple[object, list[float]] = None, []
        self.threshold.returnPressed.connect(self._typed)

    def refresh(self) -> None:
        log, why_not = (self.context.data.spikes.get(self.service), self.context.disabled_reason)
        if log is None:
            self.show_notice(f"'{self.service}' is not detecting spikes")
            return
        self.channel.setMaximum(len(log.info.channels))
        self.trigger.offer(list(log.lines))
        self.trigger.setCurrentText(log.trigger)
        self.trigger.setVisible(len(log.lines) > 1)
        if self.canvas.needs_building(()):
            self._build()
        if not (self._busy or (self.hold.isChecked() and self.trial)):
            self._fetch(log)
        column, plots = self.channel.value() - 1, self._plots()
        self.line.setMovable(not why_not)
        widgets.enable(self.threshold, DRAG, why_not)
        widgets.enable(self.usual, "Back to the threshold of the others", why_not)
        own = [p["thresholds"][p["channels"].index(column + 1)] for p in plots]
        level = float(own[0]) if own else np.nan
        self.line.setVisible(bool(np.isfinite(level)))
        if np.isfinite(level) and not self.line.moving and now() > self._moved + SETTLE_SECONDS:
            self.line.setValue(level)
            if not self.threshold.isModified():
                self.threshold.setText(f"{level:.1f}")
        elif not (np.isfinite(level) or self.threshold.isModified()):
            self.threshold.clear()
        self.show_notice(None if plots else f"Channel {column + 1} is disabled, or in no group")
        self._draw_trial(log, column)
        if not self.hold.isChecked() or self._waveforms_of != column:
            self._draw_waveforms(log, column, plots)

    def _align(self, trigger: str) -> None:
        if (log := self.context.data.spikes.get(self.service)) is not None:
            log.choose(trigger)

    def _plots(self) -> list[HistogramPlot]:
        result = self.context.data.peth_result(self.service)
        plots = result["plots"] if result and result["kind"] == "histogram" else []
        return [p for p in plots if "thresholds" in p and self.channel.value() in p["channels"]]

    def _fetch(self, log: SpikeLog) -> None:
        data, stored = self.context.data, None
        if isinstance(data, Browser):
            if self._triggers[0] != (log.trigger, log.settings):
                self._triggers = (log.trigger, log.settings), log.times(log.trigger).tolist()
                self.number.setMaximum(max(len(self._triggers[1]), 1))
            if self._triggers[1]:
                stream = data.streams[data.peths[self.service].stream]
                stored = stream, self._triggers[1][self.number.value() - 1], log.trigger
        wanted = log, log.settings, stored or (log.trial and log.trial[:4])
        if wanted == self._wanted or not wanted[2]:
            return

        def work() -> tuple[RawTrial, NDArray[np.float32]]:
            trial = log.load_trial(*stored) if stored else log.trial
            assert trial is not None
            return trial, log.signal(trial)

        def done(outcome: tuple[RawTrial, NDArray[np.float32]]) -> None:
            (self.trial, self.signal), self._busy = outcome, False

        def failed(why: str) -> None:
            self.trial, self.signal, self._busy = None, None, False
            self.context.raise_alarm(why)

        self._wanted, self._busy = wanted, True
        self.context.run("show the trial", work, done, failed)

    def _build(self) -> None:
        colours, canvas = theme.current(), self.canvas
        self.title, self.key = canvas.add(Text()), canvas.add(Text())
        self.trial_plot = plot = canvas.add_plot("µV", "time from the trigger (ms)")
        self.trace = pg.PlotCurveItem(pen=colours.colour(0), connect="finite")
        self.peaks = pg.ScatterPlotItem(pen=None, brush=palette.EVOKED, size=7)
        pen, grabbed = (pg.mkPen(palette.THRESHOLD, width=width) for width in (2, 4))
        self.line = pg.InfiniteLine(angle=0, pen=pen, hoverPen=grabbed)
        self.line.sigDragged.connect(lambda: self.threshold.setText(f"{self.line.value():.1f}"))
        self.line.sigPositionChangeFinished.connect(lambda: self._set_threshold(self.line.value()))
        plot.addLine(x=0, pen=dashed(colours.faint))
        for item in (self.trace, self.peaks, self.line):
            plot.addItem(item)
        self.shapes_plot = canvas.add_plot("µV", "time from the peak (ms)")
        canvas.parts = [Box(self.title.line, plot), Box(self.key.line, self.shapes_plot)]
        canvas.lay_out(Box(Share(canvas.parts[0], 1.5), canvas.parts[1], across=True, gap=12))
        pens = colours.faint + "90", palette.EVOKED + "90"
        means = pg.mkPen(colours.foreground, width=2), pg.mkPen(palette.VERMILION, width=2)
        curves = [pg.PlotCurveItem(pen=pen) for pen in (*pens, *means)]
        self.spontaneous, self.evoked, *self.means = curves
        for curve in curves:
            self.shapes_plot.addItem(curve)
        self._waveforms_of: int | None = None

    def _draw_trial(self, log: SpikeLog, column: int) -> None:
        name, trial = as_html(log.info.channels[column].name), self.trial
        if trial is None or self.signal is None or column >= self.signal.shape[1]:
            self.title.show_html(f"<b>{name}</b> &nbsp; waiting for a trial")
            return
        when = f"{as_html(trial.event)} at {trial.sample / log.info.rate:.3f} s"
        key = legend([("●", palette.EVOKED, "crossing")])
        if self.title.show_html(f"<b>{name}</b> &nbsp; {when} &nbsp; {key}"):
            self.canvas.lay_out()
        lags = np.arange(trial.first, trial.last) * 1000 / log.info.rate
        values = self.signal[:, column]
        level = self.line.value() if self.line.isVisible() else np.nan
        self.trace.setData(lags, values, connect="finite")
        peaks = peaks_beyond(values, level)
        self.peaks.setData(lags[peaks], values[peaks])
        self.trial_plot.setXRange(lags[0], lags[-1], padding=0)
        low, high = self.trial_plot.viewRange()[1]
        size = float(np.fmax.reduce(np.abs(np.append(values, 1.6 * level)), initial=1))
        if not self.line.moving and not (low < 0 and size <= high < 4 * size):
            self.trial_plot.setYRange(-1.2 * size, 1.2 * size, padding=0)

    def _draw_waveforms(self, log: SpikeLog, column: int, plots: list[HistogramPlot]) -> None:
        self._waveforms_of, lags = column, log.waveform_lags
        evoked, spontaneous = log.waveforms(column)
        drawn = list[Any]([spontaneous.ravel(), evoked.ravel()])
        for curve, spikes in ((self.spontaneous, spontaneous), (self.evoked, evoked)):
            joined = np.tile(np.arange(len(lags)) < len(lags) - 1, len(spikes))
            curve.setData(np.tile(lags * 1000, len(spikes)), spikes.ravel(), connect=joined)
        entries = [
            ("─", palette.EVOKED, f"{len(evoked)} evoked"),
            ("─", theme.current().faint, f"{len(spontaneous)} spontaneous"),
        ]
        judged = next((e for p in plots if (e := p["evidence"])["channel"] == column + 1), None)
        means = (judged["spontaneous_waveform"], judged["evoked_waveform"]) if judged else NO_MEANS
        for curve, mean in zip(self.means, means, strict=True):
            drawn.append(mean := np.empty(0) if mean is None else mean)
            curve.setData(lags[: len(mean)] * 1000, mean)
        entries += [("━", palette.VERMILION, "mean")] * bool(judged)
        if self.key.show_html(legend(entries)):
            self.canvas.lay_out()
        values = np.concatenate([*drawn, [-10, 10]])
        self.shapes_plot.setXRange(*lags[[0, -1]] * 1000, padding=0)
        self.shapes_plot.setYRange(np.nanmin(values), np.nanmax(values), padding=0.05)

    def _typed(self) -> None:
        self.threshold.setModified(False)
        try:
            (level,) = parse_thresholds(
                self.threshold.text().removesuffix("µV").replace(",", ".")
            ).values()
        except ValueError:
            self.threshold.show_error("Type a threshold in µV, such as 50")
        else:
            self._set_threshold(level, any_sign=True)

    def _set_threshold(self, level: float | None, any_sign: bool = False) -> None:
        context, service, column = self.context, self.service, self.channel.value() - 1
        if level is not None and (log := context.data.spikes.get(service)) is not None:
            sign = 1 if log.settings.polarity == "positive" else -1
            if (level := round(abs(level) if any_sign else level * sign, 1)) <= 0:
                context.warn(f"A threshold for {log.settings.polarity} spikes cannot lie there")
                return
            self.line.setValue(level * sign)
            self._moved = now()

        def work() -> ChangeAnswer:
            # Asked for now, so that another viewer's latest change is not undone.
            levels = parse_thresholds(context.rig.command(service, "get")["thresholds"])
            levels.pop(column, None)
            levels |= {} if level is None else {column: level}
            text = ", ".join(f"{at + 1}={value:g}" for at, value in sorted(levels.items()))
            return context.ask(ChangeAnswer, service, "set", thresholds=text)

        context.run("set the threshold", work, lambda answer: context.notify(change_of(answer)))


def peaks_beyond(values: NDArray[Any], level: float) -> list[int]:
    """Find the extreme sample of each stretch that is at or beyond a threshold."""
    signed = values * np.sign(level)
    edges = np.flatnonzero(np.diff(signed >= abs(level), prepend=False, append=False))
    return [first + int(np.argmax(signed[first:last])) for first, last in edges.reshape(-1, 2)]


def _spin(prefix: str, tip: str) -> QtWidgets.QSpinBox:
    spin = widgets.with_tip(QtWidgets.QSpinBox(), tip)
    spin.setRange(1, 99_999)
    spin.setPrefix(prefix)
    spin.setKeyboardTracking(False)
    return spin
