"""Drawing a picture of a stream: as lines or as an image, above its events."""

import math
import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PyQt5.QtCore import Qt
from PyQt5.QtGui import QFontMetrics

from rigstream.gui.common import theme
from rigstream.gui.common.boxes import Box, Fixed
from rigstream.gui.common.plot_parts import (
    Polyline,
    as_html,
    line_height,
    small_font,
    time_axis_height,
    unit_of,
)
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.data import lanes
from rigstream.gui.viewer.data.traces import TracePicture
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream.gui.viewer.panels.heat_map import HeatMap, scale_width
from rigstream.gui.viewer.panels.overlay import Overlay, Shape, bad_shapes, shapes_of

Array = NDArray[Any]
OWN_AXES_UP_TO = 4  # more channels than this are stacked in one plot
MOST_LANES, LANES_SHARE = 12, 0.2  # of the height
MARGIN_LINES = 5.6
DARK_SHARE = 0.3  # of an image's scale, where the noise is
_RANKS = {lanes.LINE: 0, lanes.WITHHELD: 1}  # the others can be told on the traces themselves
APART, STACKED, IMAGE = "apart", "stacked", "image"


class TraceOptions(NamedTuple):
    """The user's choices of how traces are drawn."""

    image: bool = False
    de_mean: bool = False
    height: float | None = None  # of each channel, in its unit
    limits: list[tuple[float, float]] | None = None  # of each channel; they outrank `height`
    hidden: frozenset[str] = frozenset()  # events


class TracePlot(Canvas):
    """Draws traces. Its x runs from 0 to 1, so that scrolling is cheap and loses no digits."""

    def __init__(self, context: WindowContext, name: str) -> None:
        super().__init__(context, name)
        self.plots: list[Any] = []
        self.curves: list[Polyline] = []
        self.overlays: list[Overlay] = []
        self.heat: HeatMap | None = None
        self.spacing = 0.0  # between stacked channels, or the image's brightest value
        self._settled = False

    @property
    def pixels(self) -> int:
        """The width of a trace."""
        margins = MARGIN_LINES * line_height() + scale_width()
        return max(
            int(self.plots[0].getViewBox().width() if self.plots else self.width() - margins), 64
        )

    def rescale(self) -> None:
        """Choose the automatic scale afresh at the next picture."""
        self._settled = False

    def draw(self, picture: TracePicture, options: TraceOptions) -> None:
        mode = (
            IMAGE if options.image else APART if len(picture.columns) <= OWN_AXES_UP_TO else STACKED
        )
        if self.needs_building((mode, picture.channels, options.de_mean)):
            self._build(mode, picture, options)
        (left, right), centres = picture.span, _centres(picture)
        x = (picture.times - left) / (right - left)
        if self.heat is not None:
            self._draw_image(self.heat, picture, options, centres, x)
        else:
            inside = (x >= 0) & (x <= 1)
            inside[:1] |= picture.is_reduced  # part of it is
            x, y = _zigzag(picture, np.maximum(x, 0), inside)
            draw = self._draw_apart if mode == APART else self._draw_stacked
            draw(picture, options, centres, x, y)
        self._settled = bool(np.isfinite(picture.low).any())
        self._time.setRange(left, right)
        self._draw_events(picture, options, mode)

    def _build(self, mode: str, picture: TracePicture, options: TraceOptions) -> None:
        channels, self._settled, self.spacing = picture.channels, False, 0.0
        titles = [as_html(unit_of(c.unit)) for c in channels] if mode == APART else ["channel"]
        self.plots = [self.add_plot(title, None, MARGIN_LINES) for title in titles]
        self._lanes = self.add_plot("", "time (s)", MARGIN_LINES)
        self._time = self._lanes.getAxis("bottom")
        self._time.unlinkFromView()
        self._named: list[str] = []
        self._ticks: object = None
        self._lanes.getAxis("left").setTicks([[]])
        for plot in (*self.plots, self._lanes):
            plot.setXRange(0, 1, padding=0)
        self.heat = HeatMap(self, self.plots[0]) if mode == IMAGE else None
        self.plots[0].invertY(mode == IMAGE)
        self.curves, colours = [], theme.current()
        for index, column in enumerate(picture.columns * (mode != IMAGE)):
            pen = colours.colour(2 * index if mode == APART else column // 4 % 2 * 2)
            self.curves.append(Polyline(pen))
            self.plots[index * (mode == APART)].getViewBox().addItem(
                self.curves[-1], ignoreBounds=True
            )
        self.overlays = [Overlay(plot, labelled=plot is self.plots[0]) for plot in self.plots]
        self.overlays[0].on_image = mode == IMAGE
        self.lanes = Overlay(self._lanes, as_lanes=True)
        for overlay, channel in zip(self.overlays, channels * (mode == APART), strict=False):
            overlay.title = channel.name + ", less its mean" * options.de_mean
        rows, foot = [*self.plots], self._lanes
        if self.heat is not None:
            rows = [self.heat.beside(self.plots[0])]
            foot = Box(self._lanes, Fixed(None, scale_width()), across=True)
        lanes_ = Fixed(foot, lambda _: time_axis_height() + line_height() * len(self._named))
        self.lay_out(Box(*rows, lanes_, gap=8))

    def _draw_apart(
        self, picture: TracePicture, options: TraceOptions, centres: Array, x: Array, y: Array
    ) -> None:
        for index, (plot, curve) in enumerate(zip(self.plots, self.curves, strict=True)):
            own = y[index] - centres[index] * options.de_mean
            middle = centres[index] * (not options.de_mean)
            low, high = plot.viewRange()[1]
            if options.limits:
                low, high = options.limits[index]
            elif options.height:
                if not self._settled or abs(middle - (low + high) / 2) > options.height / 4:
                    low, high = middle - options.height / 2, middle + options.height / 2
            elif np.isfinite(own).any():
                least, most = float(np.nanmin(own)), float(np.nanmax(own))
                size = most - least or abs(most) / 100 or 1
                # It only moves when it must, or the eye could not follow.
                if not (
                    self._settled and low <= least and most <= high and high - low < 2.5 * size
                ):
                    low, high = least - size / 6, most + size / 6
            if [low, high] != plot.viewRange()[1]:
                plot.setYRange(low, high, padding=0)
            curve.show_points(x, np.clip(own, low, high))

    def _draw_stacked(
        self, picture: TracePicture, options: TraceOptions, centres: Array, x: Array, y: Array
    ) -> None:
        count, offsets = len(y), centres * options.de_mean
        if options.limits:
            (low, high), offsets = options.limits[0], offsets + np.mean(options.limits[0])
            self.spacing = high - low
        else:
            self._fit_spacing(
                options, 2 * _typical(np.fmax.reduce(np.abs(y - offsets[:, None]), 1, initial=0))
            )
        rows = (y - offsets[:, None]) / self.spacing - np.arange(count)[:, None]
        for curve, own in zip(self.curves, np.clip(rows, -count, 1), strict=True):
            curve.show_points(x, own)
        units = ", ".join(dict.fromkeys(unit_of(c.unit) for c in picture.channels))
        if self._name_rows(picture, -np.arange(count), f"{self.spacing:g} {as_html(units)} apart"):
            self.plots[0].setYRange(-count, 1, padding=0)

    def _draw_image(
        self, heat: HeatMap, picture: TracePicture, options: TraceOptions, centres: Array, x: Array
    ) -> None:
        middle = (centres * options.de_mean).astype(picture.low.dtype)
        sizes = np.maximum(picture.high - middle, middle - picture.low)
        if options.limits:
            self.spacing = max(map(abs, options.limits[0]))
        else:
            self._fit_spacing(options, 1.5 * _typical(np.fmax.reduce(sizes, 0, initial=0)))
        last = x[-1] + picture.row_seconds / (picture.span[1] - picture.span[0])
        what = "distance from the mean" if options.de_mean else "magnitude"
        unit = f"{what} ({as_html(unit_of(picture.channels[0].unit))})"
        heat.show(sizes, (x[0], last), (DARK_SHARE * self.spacing, self.spacing), unit)
        self._name_rows(picture, np.arange(len(picture.columns)) + 1, None)

    def _fit_spacing(self, options: TraceOptions, needed: float) -> None:
        if options.height:
            self.spacing = options.height
        elif not (self._settled and 0.45 * self.spacing < needed < 1.25 * self.spacing):
            self.spacing = float(f"{needed:.1g}") or 1.0

    def _name_rows(self, picture: TracePicture, heights: Array, note: str | None) -> bool:
        axis, room = self.plots[0].getAxis("left"), self.plots[0].getViewBox().height()
        needed = len(heights) * 0.9 * line_height() / max(room, 1)
        every = 2 ** math.ceil(math.log2(max(needed * (1 if note else 2), 1)))
        if self._ticks == (every, note):
            return False
        self._ticks, names = (every, note), (_short(c.name, 1.8) for c in picture.channels)
        axis.setTicks([list(zip(heights.tolist(), names, strict=True))[::every]])
        axis.setLabel(note or "channel")
        return True

    def _draw_events(self, picture: TracePicture, options: TraceOptions, mode: str) -> None:
        events, gaps = shapes_of(picture)
        events = [shape for shape in events if shape.name not in options.hidden]
        for index, (overlay, channel) in enumerate(
            zip(self.overlays, picture.channels, strict=False)
        ):
            own = [each for each in events if mode != APART or _concerns(each, channel.name)]
            bad = bad_shapes(picture, _rows_of(picture, mode, index)) if picture.bad else []
            overlay.show_shapes(own, gaps + bad)
        # The lanes that are there stay for as long as they can, or the plots would keep jumping.
        room = int(np.clip(LANES_SHARE * self.height() / line_height(), 2, MOST_LANES))
        needing = [each for each in events if _needs_lane(each, mode)]
        needing.sort(
            key=lambda s: (not len(s.starts), _RANKS.get(s.kind, 9), s.name not in self._named)
        )
        needing = [
            s for s in needing if len(s.starts) or s.kind == lanes.LINE or s.name in self._named
        ]
        shown = sorted(needing[:room], key=lambda shape: (shape.kind != lanes.LINE, shape.name))
        self.lanes.show_shapes(shown, gaps)
        if (names := [shape.name for shape in shown]) != self._named:
            self._named, count = names, max(len(names), 1)
            ticks = [(count - row - 0.5, _short(name, 0.5)) for row, name in enumerate(names)]
            self._lanes.getAxis("left").setTicks([ticks])
            self._lanes.setYRange(0, count, padding=0)
            self.lay_out()


def _rows_of(picture: TracePicture, mode: str, plot: int) -> dict[int, tuple[float, float]]:
    """Return, by column, the shares of a plot's height between which it is drawn."""
    if mode == APART:
        return {picture.columns[plot]: (0.0, 1.0)}
    margin = 0.5 * (mode == STACKED)
    edges = (np.arange(len(picture.columns) + 1) + margin) / (len(picture.columns) + 2 * margin)
    return dict(zip(picture.columns, pairwise(edges.tolist()), strict=True))


def _centres(picture: TracePicture) -> NDArray[np.float64]:
    """Return each channel's mean. Bad signal is left out, lest it push the rest off the plot."""
    sums = picture.low + picture.high
    known, ends = np.isfinite(sums), picture.times + picture.row_seconds
    for (column, _), spans in picture.bad.items():
        own = known[:, picture.columns.index(column)]
        # The last stretch to begin before a row ends is the only one that can reach into it.
        stops = np.append(-np.inf, spans[:, 1])[np.searchsorted(spans[:, 0], ends)]
        if (sound := own & (stops <= picture.times)).any():
            own[:] = sound
    total = np.sum(sums, axis=0, dtype=np.float64, where=True if known.all() else known)
    return np.asarray(total / (2 * np.maximum(np.count_nonzero(known, axis=0), 1)))


def _typical(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0


def _zigzag(picture: TracePicture, x: Array, inside: NDArray[np.bool_]) -> tuple[Array, Array]:
    """Return x and channels × points, going up one column and down the next to halve the ink."""
    x, low, high = x[inside], picture.low[inside].T, picture.high[inside].T
    if not picture.is_reduced:
        return x, low
    rises = np.rint(picture.times[inside] / picture.row_seconds) % 2 == 0
    points = np.stack([np.where(rises, low, high), np.where(rises, high, low)], axis=2)
    return np.repeat(x, 2), points.reshape(len(low), -1)


def _needs_lane(shape: Shape, mode: str) -> bool:
    """Whether events get a lane. Marks get one only when they are too many to be labelled."""
    if shape.kind == lanes.MARK:
        return len(shape.starts) > len(shape.texts)
    return shape.kind != lanes.TRANSIENT or mode != APART


def _concerns(shape: Shape, channel: str) -> bool:
    """Whether events are drawn on a channel. A transient or a clipping belongs to one signal."""
    if shape.kind not in (lanes.TRANSIENT, lanes.CLIPPING):
        return True
    signal = re.compile(re.escape(shape.name.rpartition("_")[0]) + "(_|$)")
    return bool(signal.match(channel))


def _short(name: str, lines_taken: float) -> str:
    room = round((MARGIN_LINES - lines_taken) * line_height())
    return QFontMetrics(small_font()).elidedText(name, Qt.TextElideMode.ElideLeft, room)
