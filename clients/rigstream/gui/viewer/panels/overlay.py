"""Events and gaps, painted over traces and in the lanes beneath them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PyQt5.QtCore import QPointF, QRectF, Qt
from PyQt5.QtGui import QColor, QPainter, QPolygonF

from rigstream.gui.common import theme
from rigstream.gui.common.plot_parts import pg, small_font
from rigstream.gui.viewer.data import lanes
from rigstream.gui.viewer.data.traces import TracePicture
from rigstream_protocols.wire.continuity import SKIPPED
from rigstream_services.figures import palette
from rigstream_services.processing.quality.quality_log import REASONS

GAP, NOT_SHOWN, LOST_EVENTS = "gap", "skipped by this viewer", "events lost"
BAD = "bad signal"
MOST_FLAGS, FLAG_PIXELS = 300, 8


class Shape(NamedTuple):
    """One lane's events, or one kind of gap. Places go from 0 at the left to 1 at the right."""

    name: str
    kind: str
    colour: str
    starts: NDArray[np.float64]
    stops: NDArray[np.float64]
    texts: list[tuple[float, str]]
    rows: tuple[float, float] = (0.0, 1.0)  # from the top, the shares of the height that it covers


def shapes_of(picture: TracePicture) -> tuple[list[Shape], list[Shape]]:
    """Return the shapes of a picture's events, and those of its gaps."""
    colours = theme.current()
    fixed = {
        lanes.MARK: colours.foreground,
        lanes.TRANSIENT: palette.TRANSIENT,
        lanes.CLIPPING: palette.VERMILION,
        lanes.STIMULUS: palette.STIMULUS,
        lanes.WITHHELD: colours.faint,
    }

    place = partial(_place, picture)
    lines = sorted(each.name for each in picture.marks if each.kind == lanes.LINE)
    events = []
    for name, kind, starts, stops, texts in picture.marks:
        colour = fixed.get(kind) or colours.lines[lines.index(name) % len(colours.lines)]
        said = [(place(time), text) for time, text in texts]
        said += [(place(starts[0]), "clipping")] if kind == lanes.CLIPPING and len(starts) else []
        events.append(Shape(name, kind, colour, place(starts), place(stops), said))
    by_kind: dict[str, list[tuple[float, float]]] = {}
    for start, stop, gap in picture.gaps:
        kind = NOT_SHOWN if gap.reason == SKIPPED else GAP if gap.kind == "samples" else LOST_EVENTS
        by_kind.setdefault(kind, []).append((start, stop))
    gaps = []
    for kind, bounds in by_kind.items():
        starts, stops = place(sorted(bounds)).T
        colour = colours.faint if kind == NOT_SHOWN else palette.VERMILION
        gaps.append(Shape(kind, GAP, colour, starts, stops, [(starts.min(), kind)]))
    return events, gaps


def bad_shapes(picture: TracePicture, rows: Mapping[int, tuple[float, float]]) -> list[Shape]:
    """Return the shapes of these columns' bad stretches, each on its own rows."""
    shapes: list[Shape] = []
    for kind in REASONS:
        columns = [column for column in rows if (column, kind) in picture.bad]
        names = [picture.channels[picture.columns.index(column)].name for column in columns[:3]]
        text = kind if len(rows) == 1 else f"{', '.join(names)}{', …' * (len(columns) > 3)} {kind}"
        for column in columns:
            starts, stops = _place(picture, picture.bad[column, kind]).T
            texts = [(starts[0], text)] if column == columns[0] else []
            shapes.append(Shape(kind, BAD, palette.BAD_SIGNAL, starts, stops, texts, rows[column]))
    return shapes


def _place(picture: TracePicture, times: Any) -> Any:
    left, right = picture.span
    return np.minimum(np.maximum((np.asarray(times) - left) / (right - left), 0), 1)


def pixel_runs(shape: Shape, width: int) -> list[tuple[int, int]]:
    """Return the first pixel and the width of each run that it covers. No event is too short."""
    if not len(shape.starts):
        return []
    first = np.minimum((shape.starts * width).astype(int), width - 1)
    last = np.maximum((shape.stops * width + 0.5).astype(int), first + 1)
    reach = np.maximum.accumulate(last)  # they come in order, but may overlap
    begins = np.flatnonzero(first[1:] > reach[:-1]) + 1
    starts, stops = [first[0], *first[begins].tolist()], [*reach[begins - 1].tolist(), reach[-1]]
    return [(int(start), int(stop - start)) for start, stop in zip(starts, stops, strict=True)]


class Overlay(pg.GraphicsWidget):  # type: ignore[misc]
    """Paints shapes over a plot's area. It works in pixels, and so needs no scale of its own."""

    def __init__(self, plot: Any, as_lanes: bool = False, labelled: bool = False) -> None:
        box = plot.getViewBox()
        super().__init__(box)
        self.events: Sequence[Shape] = ()
        self.gaps: Sequence[Shape] = ()
        self.on_image, self.title = False, ""
        self._as_lanes, self._labelled, self._font = as_lanes, labelled, small_font()
        self.setZValue(10)
        self.resize(box.size())
        box.sigResized.connect(self._fit)

    def show_shapes(self, events: Sequence[Shape], gaps: Sequence[Shape]) -> None:
        self.events, self.gaps = events, gaps
        self.update()

    def paint(self, painter: QPainter, *_: object) -> None:
        width, height = int(self.size().width()), self.size().height()
        if width < 1:
            return
        painter.setPen(Qt.PenStyle.NoPen)
        for index, shape in enumerate(self.events):
            runs, colour = pixel_runs(shape, width), QColor(shape.colour)
            if self._as_lanes:
                lane = height / len(self.events)
                top, tall = lane * (index + 0.15), lane * 0.7
                painter.fillRect(QRectF(0, top + tall - 1, width, 1), _faded(shape.colour, 90))
                _fill(painter, runs, top, tall, colour, 1 if shape.kind == lanes.LINE else 2)
            elif shape.kind == lanes.TRANSIENT:
                painter.setBrush(colour)
                for x, _count in runs[:MOST_FLAGS]:
                    corners = (x - 5, 0), (x + 5, 0), (x, FLAG_PIXELS)
                    painter.drawPolygon(QPolygonF([QPointF(*each) for each in corners]))
            elif shape.kind != lanes.WITHHELD:
                strong = shape.kind in (lanes.MARK, lanes.STIMULUS)
                # Shading would pass for signal on an image, so there it only reaches in.
                tall = 8 if self.on_image and not strong else height
                colour.setAlpha(190 if strong or self.on_image else 60)
                _fill(painter, runs, 0, tall, colour, least=1)
        for shape in self.gaps:
            top, bottom = (height * share for share in shape.rows)
            colour = _faded(shape.colour, 110)
            painter.save()
            if self.on_image and shape.kind == BAD:  # a row of pixels may hold a sound channel too
                painter.setCompositionMode(QPainter.CompositionMode.CompositionMode_Lighten)
                colour = QColor(shape.colour)
            _fill(painter, pixel_runs(shape, width), top, max(bottom - top, 1), colour, 2)
            painter.restore()
        painter.setFont(self._font)
        if self.title:
            _write(painter, self.title, 2, FLAG_PIXELS - 2, theme.current().foreground)
        named = [s for s in (*self.events, *self.gaps) if self._labelled or s.kind == BAD]
        self._label(painter, width, named)

    def _label(self, painter: QPainter, width: int, shapes: list[Shape]) -> None:
        metrics, ends = painter.fontMetrics(), [0.0] * 3
        texts = [(at, text, s.colour) for s in shapes for at, text in s.texts]
        for at, text, colour in sorted(texts):
            size = metrics.horizontalAdvance(text) + 6
            x = max(min(at * width + 2, width - size), 0)
            if (line := next((n for n, end in enumerate(ends) if end <= x), None)) is not None:
                ends[line] = x + size
                y = FLAG_PIXELS + (line + bool(self.title)) * metrics.height()
                _write(painter, text, x, y, colour)

    def _fit(self, box: Any) -> None:
        self.resize(box.size())


def _write(painter: QPainter, text: str, x: float, y: float, colour: str) -> None:
    metrics = painter.fontMetrics()
    area = QRectF(x, y, metrics.horizontalAdvance(text) + 6, metrics.height())
    painter.fillRect(area, _faded(theme.current().background, 190))
    painter.setPen(QColor(colour))
    painter.drawText(area, Qt.AlignmentFlag.AlignCenter, text)


def _faded(colour: str, alpha: int) -> QColor:
    faded = QColor(colour)
    faded.setAlpha(alpha)
    return faded


def _fill(
    painter: QPainter,
    runs: list[tuple[int, int]],
    top: float,
    tall: float,
    colour: QColor,
    least: int,
) -> None:
    for x, count in runs:
        painter.fillRect(QRectF(x, top, max(count, least), tall), colour)
