"""What histograms and averages share: a published result, drawn as pages of a grid."""

import math
from collections.abc import Sequence
from typing import TypeVar

from PyQt5.QtWidgets import QWidget

from rigstream.gui.common import theme, widgets
from rigstream.gui.common.boxes import Box, table
from rigstream.gui.common.plot_parts import Text, line_height
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.data.receiver import LIVE
from rigstream.gui.viewer.panels.base import Panel
from rigstream.gui.viewer.panels.canvas import Canvas
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.results import BasePlot, PethResult
from rigstream_services.figures import palette
from rigstream_services.figures.report import summary

T = TypeVar("T")
P = TypeVar("P", bound=BasePlot)
ALL_EVENTS = "All conditions"
MOST_CELLS, MOST_EVENTS = 24, 256
TEXT_CHARACTERS = 2000


class ResultPanel(Panel):
    """The base of the panels that draw one published result."""

    def __init__(self, context: WindowContext, key: tuple[str, str], *options: QWidget) -> None:
        self.key = key
        self.result: PethResult | None = None  # the one that is drawn
        self.condition = widgets.Choice("Overlay all events or conditions, or show one")
        self.page = widgets.Choice("As many plots as fit are on one page")
        super().__init__(context, Canvas(context, key[0]), *options, self.condition, self.page)
        self.summary = widgets.ElidedLabel()
        self.column.insertWidget(1, self.summary)
        self._drawn: tuple[object, object] | None = None
        self._fault: str | None = None
        self._warnings, self._events = "", list[str]()

    def refresh(self) -> None:
        published = self.context.data.results.get(self.key)
        if published is None:
            return
        chosen = self.condition.currentText(), self.page.currentIndex(), self.choices()
        state = chosen, self.canvas.size(), theme.current()
        if self._drawn is None or self._drawn[0] is not published or self._drawn[1] != state:
            self._drawn, self._fault, self.result = (published, state), None, published.data
            try:
                if self.result is None:
                    raise Malformed(published.fault)
                self._show(self.result)
            except Exception as error:  # its arrays may still not fit one another
                why = error if isinstance(error, Malformed) else repr(error)
                self.result, self._fault = None, f"This result cannot be drawn: {why}"[:300]
                self.summary.show_text("")
                self.canvas.needs_building(None)
        if self._fault or self._publisher_has_gone():
            gone = f"'{self.key[0]}' is not running. This is its last result."
            self.show_notice(self._fault or gone, palette.ALARM)
        elif self.context.is_out_of_date:
            self.show_notice("The daemon is silent, so this may be old", palette.ALARM)
        else:
            self.show_notice(self._warnings, palette.WARNING)

    def choices(self) -> object:
        """Return the state of the panel's own options, so that a change redraws it."""
        raise NotImplementedError

    def draw(self, result: PethResult, events: list[str]) -> None:
        """Draw the plots of these events."""
        raise NotImplementedError

    def colour_of(self, event: str) -> str:
        return theme.current().colour(self._events.index(event))

    def paged(
        self, items: Sequence[T], width: float, cell: tuple[int, int]
    ) -> tuple[Sequence[T], int]:
        """Return this page's items and their number of columns. `cell` is the least one needs."""
        height = self.canvas.height() - 2 * line_height()
        most_columns, most_rows = max(int(width // cell[0]), 1), max(height // cell[1], 1)
        size = min(most_columns * most_rows, MOST_CELLS)
        firsts = range(0, max(len(items), 1), size)
        self.page.offer([f"{at + 1}-{min(at + size, len(items))} of {len(items)}" for at in firsts])
        self.page.setVisible(len(firsts) > 1)
        count = max(min(size, len(items)), 1)
        fitting = [n for n in range(1, most_columns + 1) if math.ceil(count / n) <= most_rows]
        columns = max(
            fitting, key=lambda n: min(width / n / cell[0], height / math.ceil(count / n) / cell[1])
        )
        return items[self.page.currentIndex() * size :][:size], columns

    def lay_out(self, cells: list[Box], columns: int, beside: Box | None = None) -> None:
        """Place a legend above a table of cells, with an optional plot beside them."""
        self.legend, cells_ = self.canvas.add(Text()), table(cells, columns)
        body = Box(beside, cells_, across=True, gap=8) if beside else cells_
        self.canvas.key = self.legend
        self.canvas.parts = [*cells, *filter(None, [beside])]
        self.canvas.lay_out(Box(self.legend.line, body))

    def show_legend(self, text: str) -> None:
        if self.legend.show_html(text):
            self.canvas.lay_out()

    def _show(self, result: PethResult) -> None:
        self._events = events = list(result["events"])
        if len(events) > MOST_EVENTS:  # drawing them would freeze the window
            raise Malformed(f"it has {len(events)} events, and at most {MOST_EVENTS} are drawn")
        self._warnings = "; ".join(result["warnings"])[:TEXT_CHARACTERS]
        self.summary.show_text(summary(result, warnings=False)[:TEXT_CHARACTERS])
        self.condition.offer([ALL_EVENTS, *events])
        self.condition.setVisible(len(events) > 1)
        if self.condition.currentIndex() > 0:
            events = [self.condition.currentText()]
        self.draw(result, events)

    def _publisher_has_gone(self) -> bool:
        receiver = self.context.receiver
        if receiver is None or receiver.state != LIVE or receiver.status["finished"]:
            return False
        members = receiver.status["members"]
        return not any(each["name"] == self.key[0] and each["state"] == "live" for each in members)


def by_name(plots: list[P], events: list[str]) -> list[list[P]]:
    """Group the plots of these events by channel or group, which each get one cell."""
    groups: dict[str, list[P]] = {}
    for plot in plots:
        if plot["event"] in events:
            groups.setdefault(plot["name"], []).append(plot)
    return list(groups.values())
