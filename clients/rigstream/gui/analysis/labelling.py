"""Saying which channels are signals and controls, and which events matter."""

from collections.abc import Callable

from PyQt5.QtCore import QSignalBlocker, Qt
from PyQt5.QtWidgets import QVBoxLayout, QWidget

from rigstream.gui.analysis.tables import CompactTable
from rigstream.gui.common import widgets
from rigstream_services.analysis.interactive import Preview
from rigstream_services.analysis.settings import NONE

MOST_CHANNELS = 200
CHECKED, UNCHECKED = Qt.CheckState.Checked, Qt.CheckState.Unchecked


class Labelling(QWidget):
    """Two tables, in which the user ticks the signals and the events."""

    def __init__(
        self, changed: Callable[[dict[str, list[str]]], None], add_events: Callable[[], None]
    ) -> None:
        super().__init__()
        self._changed, self._controls = changed, list[widgets.Choice]()
        self._listed: list[str] = []
        self.channels = CompactTable(["Signal", "Its control", "Site"], [17, 10])
        self.events = CompactTable(["Event", "Count", "Call it"], [6, 12])
        self.for_all = widgets.check(
            "The same for every recording", "Untick it if this one is wired differently.", True
        )
        self.add_events = widgets.button(
            "Add events…", "A table of times, for this recording.", add_events
        )
        layout = QVBoxLayout(self)
        layout.addWidget(widgets.label("Tick each signal, and choose its control."))
        layout.addWidget(self.channels, 3)
        layout.addWidget(widgets.label("Tick the events to average around, or type one."))
        layout.addWidget(self.events, 2)
        layout.addLayout(widgets.row(self.for_all, None, self.add_events))
        self.channels.itemChanged.connect(widgets.slot(self._channels_edited))
        self.events.itemChanged.connect(widgets.slot(self._events_edited))
        self.for_all.clicked.connect(widgets.slot(lambda: changed({})))

    def follow(self, preview: Preview | None, has_own: bool = False) -> None:
        self.setEnabled(preview is not None)
        with QSignalBlocker(self.channels), QSignalBlocker(self.events):
            if preview is None:
                self.channels.setRowCount(0)
                self.events.setRowCount(0)
                self._listed = []
                return
            # Labelling it must not undo the labels of recordings that have other channels.
            self.for_all.setChecked(preview.has_its_signals and not has_own)
            self._show_channels(preview)
            self._show_events(preview)

    def _show_channels(self, preview: Preview) -> None:
        table, pairs = self.channels, {pair.signal: pair for pair in preview.pairs}
        names = [n for at, n in enumerate(preview.channels) if at < MOST_CHANNELS or n in pairs]
        if names != self._listed:  # or a list that is open would close
            self._listed, self._controls = names, []
            table.setRowCount(len(names))
            for row, name in enumerate(names):
                table.put(row, 0, name)
                table.put(row, 2, "", True, "Sites of one name are averaged in groups.")
                others = [NONE, *(each for each in preview.channels if each != name)]
                self._controls.append(choice := widgets.Choice("Its control.", others))
                choice.setSizeAdjustPolicy(choice.SizeAdjustPolicy.AdjustToContentsOnFirstShow)
                choice.activated.connect(widgets.slot(self._channels_edited))
                table.setCellWidget(row, 1, choice)
        for row, name in enumerate(names):
            pair = pairs.get(name)
            table.cell(row, 0).setCheckState(CHECKED if pair else UNCHECKED)
            table.cell(row, 2).setText(pair.site if pair else "")
            self._controls[row].setEnabled(pair is not None)
            self._controls[row].setCurrentText((pair and pair.control) or NONE)

    def _show_events(self, preview: Preview) -> None:
        table, labels = self.events, preview.method.labels
        table.setRowCount(len(preview.choices) + 1)
        for row, (text, count, is_chosen) in enumerate(preview.choices):
            table.put(row, 0, text).setCheckState(CHECKED if is_chosen else UNCHECKED)
            table.put(row, 1, str(count) if count or is_chosen else "")
            table.put(row, 2, labels.get(text, ""), True, "Its name in the results.")
        last = len(preview.choices)
        table.put(last, 0, "", True, 'Type another, such as "laser falling" or "port=2".')
        table.put(last, 1, "")
        table.put(last, 2, "")

    def _channels_edited(self) -> None:
        rows = _ticked(self.channels)
        signals = [self._listed[row] for row in rows]
        sites = [self.channels.cell(row, 2).text().strip() or self._listed[row] for row in rows]
        controls = [self._controls[row].currentText() for row in rows]
        self._changed({"signal": signals, "control": controls, "site": sites})

    def _events_edited(self) -> None:
        cell = self.events.cell
        called = {cell(row, 0).text(): cell(row, 2).text().strip() for row in _ticked(self.events)}
        if typed := cell(self.events.rowCount() - 1, 0).text().strip():
            called.setdefault(typed, "")
        labels = [f"{event}={name.replace('=', '-')}" for event, name in called.items() if name]
        self._changed({"event": list(called) or [NONE], "label": labels})


def _ticked(table: CompactTable) -> list[int]:
    return [row for row in range(table.rowCount()) if table.cell(row, 0).checkState() == CHECKED]
