"""A site's channels, fit and dF/F, over which artifacts are dragged."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QVBoxLayout, QWidget

from rigstream.gui.common import theme, widgets
from rigstream.gui.common.plot_parts import as_html, legend, line_height, pg
from rigstream_services.analysis.interactive import Preview
from rigstream_services.analysis.settings import Period
from rigstream_services.figures import palette

Doubles = NDArray[np.float64]
HELP = (
    "Drag over an artifact to leave it out; right-click it to undo. Scroll zooms, Shift-drag moves."
)
SHADE, FAINT, BLACK = palette.VERMILION + "3C", palette.LIGHT_GREY, palette.BLACK
MARKS = (palette.ORANGE, palette.SKY, palette.VERMILION, BLACK)  # of events


class _MarkingViewBox(pg.ViewBox):  # type: ignore[misc]
    def __init__(self, dragged: Callable[[float, float, bool], None]) -> None:
        super().__init__(enableMenu=False)
        self._dragged = dragged
        self.setMouseEnabled(y=False)
        self.setAutoVisible(y=True)

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if axis is not None or event.modifiers() or event.button() != Qt.MouseButton.LeftButton:
            super().mouseDragEvent(event, axis)
            return
        event.accept()
        ends = (self.mapToView(each).x() for each in (event.buttonDownPos(), event.pos()))
        start, end = sorted(ends)
        self._dragged(start, end, event.isFinish())


class _ArtifactRegion(pg.LinearRegionItem):  # type: ignore[misc]
    def __init__(self, period: Period, remove: Callable[[], None]) -> None:
        wide = pg.mkPen(palette.VERMILION, width=7)  # which is also how near one must be to grab it
        super().__init__(period[1:], brush=SHADE, pen=palette.VERMILION, hoverPen=wide)
        self._remove = remove

    def mouseClickEvent(self, event: Any) -> None:
        if event.button() == Qt.MouseButton.RightButton:
            event.accept()
            self._remove()


class FitPlot(QWidget):
    """Three plots of one site. `marked` gets all its artifacts whenever one is changed."""

    def __init__(self, marked: Callable[[list[str]], None]) -> None:
        super().__init__()
        self._marked = marked
        self._preview: Preview | None = None
        self._periods, self._span = list[Period](), (0.0, 0.0)
        self._regions: list[tuple[Any, Any]] = []
        self.site = widgets.Choice("The site that is shown.")
        self.site.activated.connect(widgets.slot(self._draw))
        self.every_site = widgets.check("Mark at every site", "Or only at this one.", True)
        whole = widgets.button("Show all", "The whole recording.", self._show_all)
        self.view = pg.GraphicsLayoutWidget()
        self.view.setBackground(theme.current().background)
        self._key = self.view.addLabel(row=0, col=0)
        self.plots = [
            self.view.addPlot(row, 0, viewBox=_MarkingViewBox(self._dragged)) for row in (1, 2, 3)
        ]
        self._drafts = [pg.LinearRegionItem(brush=SHADE, movable=False) for _ in self.plots]
        for plot in self.plots:
            plot.setXLink(self.plots[-1] if plot is not self.plots[-1] else None)
            plot.hideButtons()
            plot.setDownsampling(auto=True, mode="peak")
            plot.getAxis("left").setWidth(5.5 * line_height())
            for axis in map(plot.getAxis, ("left", "bottom")):
                axis.enableAutoSIPrefix(False)
                axis.setTextPen(theme.current().foreground)
        self.plots[-1].setLabel("bottom", "Time (s)")
        layout = QVBoxLayout(self)
        layout.addLayout(
            widgets.row(widgets.label("Site"), self.site, self.every_site, None, whole)
        )
        layout.addWidget(self.view, 1)
        layout.addWidget(widgets.label(HELP, wrap=True))

    def follow(self, preview: Preview | None) -> None:
        self._preview = preview
        self._periods = [*map(Period.parse, preview.method.artifact)] if preview else []
        self.site.offer([site.name for site in preview.sites] if preview else [])
        self._draw()

    def _draw(self) -> None:
        for plot, draft in zip(self.plots, self._drafts, strict=True):
            plot.clear()
            plot.hide()
            plot.addItem(draft, ignoreBounds=True)
            draft.hide()
        self._regions = []
        self._key.setText("")
        if (preview := self._preview) is None:
            return
        for row, (name, (times, values)) in enumerate(preview.unlabelled.items()):
            self._plot(row, name, times, (values, palette.BLUE))
        if preview.sites:
            site = preview.sites[self.site.currentIndex()]
            fitted = preview.corrected.get(site.name)
            name, times = site.control_name or "no control", site.times
            control, signal = (fitted or site).control, (fitted or site).signal
            fit, dff = (fitted.fit, fitted.dff) if fitted else (None, None)
            self._plot(0, name, times, (site.control, FAINT), (control, palette.PURPLE))
            shown = (site.signal, FAINT), (signal, palette.GREEN), (fit, BLACK)
            self._plot(1, site.signal_name, times, *shown)
            self._plot(2, "dF/F (%)", times, (dff, palette.BLUE))
            key = [
                ("―", FAINT, "as recorded"),
                ("―", palette.GREEN, "smoothed"),
                ("―", BLACK, "fit"),
            ]
            self._key.setText(legend(key + self._draw_events(preview.events)), color=BLACK)
        self._draw_artifacts()

    def _plot(
        self, row: int, title: str, times: Doubles, *curves: tuple[Doubles | None, str]
    ) -> None:
        plot = self.plots[row]
        plot.show()
        plot.setLabel("left", as_html(title, 24))
        if (span := (float(times[0]), float(times[-1]))) != self._span:
            self._span = span
            self._show_all()
        for values, colour in curves:
            if values is not None:
                plot.plot(times, values, pen=colour, connect="finite").setClipToView(True)

    def _draw_events(self, events: dict[str, Doubles]) -> list[tuple[str, str, str]]:
        key = []
        for at, (name, times) in enumerate(list(events.items())[: len(MARKS)]):
            colour = MARKS[at]
            ticks = pg.VTickGroup(np.asarray(times[:5000]).tolist(), [0.94, 1], pen=colour)
            self.plots[-1].addItem(ticks, ignoreBounds=True)
            key.append(("|", colour, name))
        return key

    def _draw_artifacts(self) -> None:
        for plot, region in self._regions:
            plot.removeItem(region)
        self._regions = []
        for period in (p for p in self._periods if p.name in ("", self.site.currentText())):
            for plot in self.plots:
                region = _ArtifactRegion(period, partial(self._replace, period, None))
                region.sigRegionChangeFinished.connect(partial(self._moved, period))
                plot.addItem(region, ignoreBounds=True)
                self._regions.append((plot, region))

    def _show_all(self) -> None:
        for plot in self.plots:
            plot.setLimits(xMin=self._span[0], xMax=self._span[1], minXRange=0.05)
            plot.setXRange(*self._span, padding=0)

    def _dragged(self, start: float, end: float, is_done: bool) -> None:
        for draft in self._drafts if self._preview else ():
            draft.setRegion((start, end))
            draft.setVisible(not is_done)
        if is_done and self._preview:
            name = "" if self.every_site.isChecked() else self.site.currentText()
            self._replace(None, Period(name, start, end))

    def _moved(self, period: Period, region: Any) -> None:
        self._replace(period, Period(period.name, *region.getRegion()))

    def _replace(self, old: Period | None, new: Period | None) -> None:
        self._periods = [each for each in self._periods if each != old]
        if new is not None and (start := round(new.start, 3)) < (end := round(new.end, 3)):
            self._periods.append(Period(new.name, start, end))
        self._draw_artifacts()
        self._marked([str(each) for each in sorted(self._periods, key=lambda each: each.start)])
