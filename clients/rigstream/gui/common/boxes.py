"""Placing plots by rule. Qt's grid goes by size hints, which leaves plots uneven or flat."""

from collections.abc import Callable
from typing import Any, NamedTuple

from PyQt5.QtCore import QRectF


class Fixed(NamedTuple):
    """A part of a box that has a size of its own."""

    part: Any
    pixels: float | Callable[[QRectF], float]  # given the whole box


class Share(NamedTuple):
    """A part of a box that shares the room that the fixed parts leave."""

    part: Any
    weight: float = 1.0


class Box:
    """A row or column of plots, texts, boxes, or None for a space. Bare parts share evenly."""

    def __init__(self, *parts: Any, across: bool = False, gap: int = 0) -> None:
        self._parts = [each if isinstance(each, Fixed | Share) else Share(each) for each in parts]
        self._across, self._gap = across, gap
        self.area = QRectF()

    def leaves(self) -> list[Any]:
        """List the plots and texts in it, at any depth."""
        own = (each.part for each in self._parts if each.part is not None)
        return [
            leaf for part in own for leaf in (part.leaves() if isinstance(part, Box) else [part])
        ]

    def setGeometry(self, area: QRectF) -> None:
        self.area = area
        fixed = [_pixels(each, area) for each in self._parts]
        weights = [each.weight if isinstance(each, Share) else 0 for each in self._parts]
        at, length = (area.left(), area.width()) if self._across else (area.top(), area.height())
        free = max(length - sum(fixed) - self._gap * (len(fixed) - 1), 0)
        for (part, _), pixels, weight in zip(self._parts, fixed, weights, strict=True):
            size = pixels + free * weight / (sum(weights) or 1)
            start, extent = round(at), round(at + size) - round(at)
            if part is not None and self._across:
                part.setGeometry(QRectF(start, area.top(), extent, area.height()))
            elif part is not None:
                part.setGeometry(QRectF(area.left(), start, area.width(), extent))
            at += size + self._gap


def table(cells: list[Box], columns: int) -> Box:
    """Arrange cells in rows of `columns`."""
    padded = [*cells, *[None] * (-len(cells) % columns)]
    rows = (padded[at : at + columns] for at in range(0, len(padded), columns))
    return Box(*(Box(*row, across=True, gap=8) for row in rows), gap=4)


def _pixels(part: Fixed | Share, area: QRectF) -> float:
    if isinstance(part, Share):
        return 0
    return part.pixels(area) if callable(part.pixels) else part.pixels
