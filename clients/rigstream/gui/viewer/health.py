"""How the rig is doing: a banner, a badge for each service, and the tables of `status`."""

from collections.abc import Callable

from PyQt5 import QtGui, QtWidgets
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QAbstractItemView, QTableWidget, QWidget

from rigstream.api import overview
from rigstream.gui.common import dialogs, theme, widgets
from rigstream.gui.viewer.alarms import Alarm, AlarmMonitor
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.data.browser import Browser
from rigstream.gui.viewer.data.receiver import ENDED, LIVE, WAITING
from rigstream_protocols.names import counted
from rigstream_protocols.wire.fields import Fields, typed
from rigstream_protocols.wire.status import RigStatus
from rigstream_services.figures import palette

MOST_ALARMS, ALARM_CHARACTERS, MOST_BADGES = 4, 300, 6


class Banner(QtWidgets.QFrame):
    """A quiet line while all is well, and a loud one for each thing that is not."""

    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context, self._monitor = context, AlarmMonitor()
        self._dismissed: set[object] = set()
        self.alarms: list[Alarm] = []
        self.line, self.alarm_text = widgets.ElidedLabel(), widgets.label(wrap=True)
        self.dismiss = widgets.button(
            "Dismiss", "Hide what is over, until it recurs", self._dismiss
        )
        self.setLayout(layout := widgets.row())
        layout.setContentsMargins(8, 2, 4, 2)
        layout.addWidget(self.line, 1)
        layout.addWidget(self.alarm_text, 1)
        layout.addWidget(self.dismiss)

    def text(self) -> str:
        return self.alarm_text.text() or self.line.text()

    def refresh(self) -> None:
        context = self._context
        if isinstance(context.data, Browser):
            found = [Alarm(text, False, text) for text in context.data.recording.warnings]
        else:
            found = self._monitor.alarms(context.receiver) if context.receiver else []
        self._dismissed &= {alarm.key for alarm in found}
        found += reversed(context.alarms)
        found.sort(key=lambda alarm: not alarm.severe)
        self.alarms = alarms = [alarm for alarm in found if alarm.key not in self._dismissed]
        texts = [f"⚠ {alarm.text[:ALARM_CHARACTERS]}" for alarm in alarms]
        self.line.show_text(self._state())
        self.line.setVisible(not alarms)
        more = f"   (and {len(texts) - MOST_ALARMS} more)" * (len(texts) > MOST_ALARMS)
        self.alarm_text.setText("\n".join(texts[:MOST_ALARMS]) + more)
        widgets.with_tip(self.alarm_text, "\n".join(texts)).setVisible(bool(alarms))
        self.dismiss.setVisible(any(alarm.key is not None for alarm in alarms))
        colour = (
            palette.GOOD if context.receiver and context.receiver.state == LIVE else palette.NEUTRAL
        )
        font = ""
        if alarms:
            colour = palette.ALARM if alarms[0].severe else palette.WARNING
            font = "font-weight: bold;" + "font-size: 12pt;" * alarms[0].severe
        widgets.restyle(self, f"QFrame {{ {theme.filled(colour, '0')} {font} }}")
        # A toolbar does not ask how high wrapped text is.
        height = (
            self.alarm_text.fontMetrics()
            .boundingRect(
                0,
                0,
                max(self.width() - 120, 200),
                0,
                Qt.TextFlag.TextWordWrap,
                self.alarm_text.text(),
            )
            .height()
        )
        self.alarm_text.setFixedHeight(height + 4)

    def _state(self) -> str:
        data, receiver = self._context.data, self._context.receiver
        streams = [
            f"{name}: {len(each.info.main_columns)} channels at {each.info.rate:g} Hz, "
            + overview.duration((each.extent[1] - each.info.start) / each.info.rate)
            for name, each in data.traces.items()
        ]
        if receiver is None:
            gaps = len(data.recording.gaps) if isinstance(data, Browser) else 0
            return " · ".join([data.title, *streams, counted(gaps, "gap")])
        if receiver.state == WAITING:
            return f"Waiting for a rig at {data.title}. The File menu has recent rigs."
        if receiver.state == ENDED:
            return f"The rig at {data.title} has ended. Waiting for the next."
        return " · ".join([f"Live: {data.title}", *streams])

    def _dismiss(self) -> None:
        self._dismissed |= {
            each.key for each in self.alarms if each not in self._context.alarms
        } - {None}
        self._context.alarms.clear()
        self.refresh()


class Badges(QWidget):
    """Each service's state, lag and gaps."""

    def __init__(self, context: WindowContext, clicked: Callable[[], object]) -> None:
        super().__init__()
        self._context = context
        self.badges = [widgets.button("", "", clicked) for _ in range(MOST_BADGES)]
        self.setLayout(widgets.row(*self.badges))

    def refresh(self) -> None:
        receiver = self._context.receiver
        members = receiver.status["members"] if receiver and receiver.state == LIVE else []
        rows = overview.member_rows(m for m in members if m["kind"] == "service")
        rows.sort(key=lambda row: (not row.alarming, row.cells[0]))
        for badge in self.badges[len(rows) :]:
            badge.hide()
        for badge, (cells, alarming) in zip(self.badges, rows, strict=False):
            name, state, host, lag, gaps, doing = cells
            news = f"lag {lag or '?'}, {gaps} gaps" if state == "live" else state.upper()
            badge.setText(
                widgets.escape_mnemonics(f"{'⚠' if alarming else '✔'} {name[:16]}: {news}")
            )
            fill = theme.filled(palette.ALARM if alarming else palette.GOOD)
            widgets.restyle(badge, f"QPushButton {{ {fill} }}")
            widgets.with_tip(badge, f"{name} on {host}: {doing}\nClick for details.").show()


class HealthPanel(QWidget):
    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context = context
        self._shown: Fields | None = None
        self.streams, self.members = (
            _table(overview.STREAM_COLUMNS),
            _table(overview.MEMBER_COLUMNS),
        )
        self.footer = widgets.ElidedLabel()
        self.quit = widgets.button("Stop service…", "", self._quit)
        tables = widgets.row()
        tables.addWidget(self.members, 3)
        tables.addWidget(self.streams, 2)
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addLayout(tables)
        layout.addLayout(below := widgets.row(self.quit))
        below.addWidget(self.footer, 1)

    def refresh(self) -> None:
        status = self._context.receiver.status if self._context.receiver else {}
        if status and status is not self._shown:
            self._shown, chosen = status, self._chosen()
            _fill(self.streams, overview.stream_rows(typed(status, RigStatus)))
            _fill(self.members, overview.member_rows(status["members"]))
            self.footer.show_text(overview.footer(typed(status, RigStatus)))
            if self._chosen() != chosen:  # the rows have moved
                self.members.clearSelection()
        disabled_reason = self._context.disabled_reason
        services = [m["name"] for m in status.get("members", ()) if m["kind"] == "service"]
        self.quit.setEnabled(not disabled_reason and self._chosen() in services)
        widgets.with_tip(
            self.quit, disabled_reason or "Have the selected service finish its work and exit"
        )

    def _chosen(self) -> str | None:
        return next((cell.text() for cell in self.members.selectedItems()), None)

    def _quit(self) -> None:
        if (name := self._chosen()) is not None:
            dialogs.confirm(
                self,
                f"Stop '{name}'? It finishes its work and exits.",
                "Stop it",
                lambda: self._context.command(f"stop '{name}'", name, "quit"),
            )


def _table(columns: tuple[str, ...]) -> QTableWidget:
    table = QTableWidget(0, len(columns))
    table.setHorizontalHeaderLabels(columns)
    table.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
    table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
    table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
    table.setWordWrap(False)
    across, down = table.horizontalHeader(), table.verticalHeader()
    assert across is not None and down is not None
    across.setSectionResizeMode(QtWidgets.QHeaderView.ResizeMode.ResizeToContents)
    across.setStretchLastSection(True)
    across.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
    down.setDefaultSectionSize(table.fontMetrics().height() + 6)
    down.hide()
    return table


def _fill(table: QTableWidget, rows: list[overview.Row]) -> None:
    table.setRowCount(len(rows))
    for row, (cells, alarming) in enumerate(rows):
        for column, text in enumerate(cells):
            cell = QtWidgets.QTableWidgetItem(text)
            cell.setToolTip(widgets.as_tip(text))
            if alarming:
                cell.setBackground(QtGui.QColor(palette.ALARM))
                cell.setForeground(QtGui.QColor("white"))
            table.setItem(row, column, cell)
