"""How the rig is doing: a banner, a badge for each service, and the tables of `status`."""

from collections.abc import Callable
from functools import partial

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
from rigstream_protocols.wire.status import RigStatus
from rigstream_services.figures import palette

MOST_ALARMS, ALARM_CHARACTERS, MOST_BADGES = 4, 300, 6


class Banner(QtWidgets.QFrame):
    """Shows the rig's state in one line while all is well, and else a line for each alarm."""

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
        is_live = context.receiver is not None and context.receiver.state == LIVE
        colour, font = palette.GOOD if is_live else palette.NEUTRAL, ""
        if alarms:
            colour = palette.ALARM if alarms[0].severe else palette.WARNING
            font = "font-weight: bold;" + "font-size: 12pt;" * alarms[0].severe
        widgets.restyle(self, f"QFrame {{ {theme.filled(colour, '0')} {font} }}")
        # A toolbar does not ask how high wrapped text is.
        width, metrics = max(self.width() - 120, 200), self.alarm_text.fontMetrics()
        area = metrics.boundingRect(
            0, 0, width, 0, Qt.TextFlag.TextWordWrap, self.alarm_text.text()
        )
        self.alarm_text.setFixedHeight(area.height() + 4)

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
    """Shows each service's state, lag and gaps in the status bar."""

    def __init__(self, context: WindowContext, clicked: Callable[[], object]) -> None:
        super().__init__()
        self._context = context
        self.badges = [widgets.button("", "", clicked) for _ in range(MOST_BADGES)]
        self.setLayout(widgets.row(*self.badges))

    def refresh(self) -> None:
        context = self._context
        rows = [] if context.is_out_of_date else overview.member_rows(context.services)
        rows.sort(key=lambda row: (not row.alarming, row.cells[0]))
        for badge in self.badges[len(rows) :]:
            badge.hide()
        for badge, (cells, alarming) in zip(self.badges, rows, strict=False):
            name, state, host, lag, gaps, doing = cells
            words = f"lag {lag or '?'}, {gaps} gaps" if state == "live" else state.upper()
            sign = "⚠" if alarming else "✔"
            badge.setText(widgets.escape_mnemonics(f"{sign} {name[:16]}: {words}"))
            fill = theme.filled(palette.ALARM if alarming else palette.GOOD)
            widgets.restyle(badge, f"QPushButton {{ {fill} }}")
            widgets.with_tip(badge, f"{name} on {host}: {doing}\nClick for details.").show()


class HealthPanel(QWidget):
    """Shows the tables of `rigstream status`, and can stop a service."""

    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context = context
        self._shown: RigStatus | None = None
        self.streams = _table(overview.STREAM_COLUMNS)
        self.members = _table(overview.MEMBER_COLUMNS)
        self.footer = widgets.ElidedLabel()
        self.quit = widgets.button("Stop service…", "", self._quit)
        tables = widgets.row()
        tables.addWidget(self.members, 3)
        tables.addWidget(self.streams, 2)
        widgets.column(self, tables, below := widgets.row(self.quit))
        below.addWidget(self.footer, 1)

    def refresh(self) -> None:
        status = self._context.receiver.status if self._context.receiver else None
        if status and status["daemon"] and status is not self._shown:
            self._shown, chosen = status, self._chosen()
            _fill(self.streams, overview.stream_rows(status))
            _fill(self.members, overview.member_rows(status["members"]))
            self.footer.show_text(overview.footer(status))
            if self._chosen() != chosen:  # the rows have moved
                self.members.clearSelection()
        is_service = self._chosen() in [each["name"] for each in self._context.services]
        tip = "Have the selected service finish its work and exit"
        widgets.enable(self.quit, tip, self._context.disabled_reason, is_service)

    def _chosen(self) -> str | None:
        return next((cell.text() for cell in self.members.selectedItems()), None)

    def _quit(self) -> None:
        if (name := self._chosen()) is not None:
            context = self._context
            stop = partial(context.run, f"stop '{name}'", lambda: context.rig.command(name, "quit"))
            dialogs.confirm(
                self, f"Stop '{name}'? It finishes its work and exits.", "Stop it", stop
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
