"""Where panels go until the user moves them."""

import math
from collections.abc import Sequence
from itertools import pairwise

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QDockWidget, QMainWindow

MOST_ROWS, MOST_SIDE_BY_SIDE = 3, 9  # of traces
CONTROLS_PIXELS, SPIKES_SHARE = 260, 0.28
LEFT, RIGHT = Qt.DockWidgetArea.LeftDockWidgetArea, Qt.DockWidgetArea.RightDockWidgetArea
BOTTOM = Qt.DockWidgetArea.BottomDockWidgetArea
ACROSS, DOWN = Qt.Orientation.Horizontal, Qt.Orientation.Vertical

Tabs = Sequence[QDockWidget]


def arrange(window: QMainWindow, sources: list[Tabs], results: Tabs, controls: Tabs) -> None:
    """Put traces, results and controls side by side, each source with its derived streams."""
    places: list[Tabs] = [[dock] for own in sources for dock in own]
    if len(places) > MOST_ROWS:
        places = sources if len(sources) <= MOST_SIDE_BY_SIDE else [[d for (d,) in places]]
    count = math.ceil(len(places) / MOST_ROWS)
    traces = [places[first::count] for first in range(count)]
    columns = traces + [[tabs] for tabs in (results, controls) if tabs]
    for column in columns:
        window.addDockWidget(RIGHT if column[0] is controls else LEFT, column[0][0], ACROSS)
    for column in columns:
        for above, below in pairwise(column):
            window.splitDockWidget(above[0], below[0], DOWN)
        for tabs in column:
            for last, dock in pairwise(tabs):
                window.tabifyDockWidget(last, dock)
            for dock in tabs:
                dock.show()
            tabs[0].raise_()
    each = (window.width() - CONTROLS_PIXELS) // max(count + bool(results), 1)
    widths = [CONTROLS_PIXELS if column[0] is controls else each for column in columns]
    if columns:
        window.resizeDocks([column[0][0] for column in columns], widths, ACROSS)
    for column in (column for column in traces if len(column) > 1):
        heights = [(window.height() - 140) // len(column)] * len(column)
        window.resizeDocks([tabs[0] for tabs in column], heights, DOWN)


def add_below(window: QMainWindow, dock: QDockWidget, others: Tabs) -> None:
    """Add a spike window below the plots, in their area, so that it grows with the window."""
    row = [each for each in others if is_placed(window, each)]
    if row:
        window.splitDockWidget(row[-1], dock, ACROSS)
        dock.show()
        each = sum(other.width() for other in row) // (len(row) + 1)
        window.resizeDocks([*row, dock], [each] * (len(row) + 1), ACROSS)
        return
    window.addDockWidget(LEFT, dock, DOWN)
    dock.show()
    window.resizeDocks([dock], [round(SPIKES_SHARE * window.height())], DOWN)


def is_placed(window: QMainWindow, dock: QDockWidget) -> bool:
    """Whether a dock has a place of its own in the window, and not a tab."""
    return not (dock.isHidden() or dock.isFloating() or window.tabifiedDockWidgets(dock))
