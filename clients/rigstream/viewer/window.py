"""The viewer's window: a banner, traces beside results, and who is connected."""

from PyQt5 import QtCore, QtGui, QtWidgets

from rigstream import overview
from rigstream.viewer.receiver import Receiver
from rigstream.viewer.results import ResultPanel
from rigstream.viewer.style import ALARM
from rigstream.viewer.traces import TracePanel
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.wire.fields import Fields

FRAME_SECONDS = 1 / 30
GOOD, NEUTRAL = "#00694d", "#4a5058"


class Window(QtWidgets.QMainWindow):
    def __init__(self, receiver: Receiver) -> None:
        super().__init__()
        self.receiver = receiver
        self.traces: dict[str, TracePanel] = {}
        self.results: dict[tuple[str, str], ResultPanel] = {}
        self._roster_of: Fields | None = None
        self.setWindowTitle(f"rigstream: {receiver.link.address}")
        self.resize(1280, 720)

        self.banner = QtWidgets.QLabel()
        self.banner.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.banner.setWordWrap(True)
        self._trace_tabs, self._result_tabs = QtWidgets.QTabWidget(), QtWidgets.QTabWidget()
        self._no_results = QtWidgets.QLabel(
            "No result yet.\n\nStart one with: rigstream peth --event NAME"
        )
        self._no_results.setAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
        self._result_tabs.addTab(self._no_results, "results")
        self.roster = QtWidgets.QTableWidget(0, len(overview.MEMBER_COLUMNS))
        self._style_roster()

        plots = QtWidgets.QSplitter()
        plots.addWidget(self._trace_tabs)
        plots.addWidget(self._result_tabs)
        plots.setSizes([700, 580])
        rows = QtWidgets.QSplitter(QtCore.Qt.Orientation.Vertical)
        rows.addWidget(plots)
        rows.addWidget(self.roster)
        rows.setStretchFactor(0, 1)
        rows.setSizes([560, 125])
        central = QtWidgets.QWidget()
        layout = QtWidgets.QVBoxLayout(central)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addWidget(self.banner)
        layout.addWidget(rows, 1)
        self.setCentralWidget(central)

        self._timer = QtCore.QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._frame)
        self._timer.start(0)

    def refresh(self) -> None:
        self._show_state()
        self._show_traces()
        self._show_results()
        self._show_roster()
        trials = [panel.result["trials"] for panel in self.results.values() if panel.result]
        self.receiver.link.health = {
            "summary": f"showing {', '.join(self.traces)}"[:200],
            "trials": trials,
        }

    def _frame(self) -> None:
        began = now()
        self.refresh()
        self.repaint()
        # Resting at least as long as drawing took leaves the processor to the recording.
        took = now() - began
        self._timer.start(round(1000 * max(FRAME_SECONDS - took, took)))

    def _style_roster(self) -> None:
        self.roster.setHorizontalHeaderLabels(overview.MEMBER_COLUMNS)
        self.roster.setEditTriggers(QtWidgets.QAbstractItemView.EditTrigger.NoEditTriggers)
        across, down = self.roster.horizontalHeader(), self.roster.verticalHeader()
        assert across is not None and down is not None
        across.setStretchLastSection(True)
        across.setDefaultAlignment(QtCore.Qt.AlignmentFlag.AlignLeft)
        down.setDefaultSectionSize(self.fontMetrics().height() + 6)
        down.hide()

    def _show_state(self) -> None:
        receiver, address = self.receiver, self.receiver.link.address
        text, colour = {
            "waiting": (f"Waiting for a rig at {address}", NEUTRAL),
            "live": (f"Live: {address}", GOOD),
            "silent": (f"The daemon at {address} is silent. What you see is old.", ALARM),
            "ended": (f"The rig at {address} has ended", NEUTRAL),
        }[receiver.state]
        if receiver.failure is not None:
            text, colour = f"Not receiving: {receiver.failure}", ALARM
        elif receiver.state == "live" and receiver.status:
            rows = overview.stream_rows(receiver.status) + overview.member_rows(receiver.status)
            if troubled := [row.cells[0] for row in rows if row.alarming]:
                text, colour = f"{text}. Look at: {', '.join(troubled)}", ALARM
            text += "".join(
                f"   |   {name}: {state}, {channels} channels at {rate}, {length}, {gaps} gaps"
                for (name, state, rate, channels, length, _, gaps), _ in overview.stream_rows(
                    receiver.status
                )
            )
        self.banner.setText(text)
        style = f"background: {colour}; color: white; padding: 5px; font-weight: bold"
        if style != self.banner.styleSheet():
            self.banner.setStyleSheet(style)

    def _show_traces(self) -> None:
        with self.receiver.lock:
            buffers = dict(self.receiver.buffers)
        for name, panel in list(self.traces.items()):
            if buffers.get(name) is not panel.buffer:
                _remove(self._trace_tabs, self.traces.pop(name))
        for name, buffer in buffers.items():
            if name not in self.traces:
                self.traces[name] = TracePanel(buffer)
                self._trace_tabs.addTab(self.traces[name], name.replace("&", "&&"))
        if isinstance(shown := self._trace_tabs.currentWidget(), TracePanel):
            with self.receiver.lock:
                picture = shown.buffer.picture(shown.columns)
            shown.draw(picture)

    def _show_results(self) -> None:
        with self.receiver.lock:
            results = dict(self.receiver.results)
        for key in set(self.results) - set(results):
            _remove(self._result_tabs, self.results.pop(key))
        for key, result in results.items():
            if key not in self.results:
                self.results[key] = ResultPanel()
                self._result_tabs.addTab(self.results[key], result.service.replace("&", "&&"))
            panel = self.results[key]
            try:
                panel.draw(result.data)
            except Exception as error:  # any program may publish a result, in any shape
                panel.result = None
                panel.title.setText(f"This result cannot be drawn: {error!r}")
        self._result_tabs.setTabVisible(0, not results)

    def _show_roster(self) -> None:
        status = self.receiver.status
        if not status or status is self._roster_of:
            return
        self._roster_of, rows = status, overview.member_rows(status)
        self.roster.setRowCount(len(rows))
        for row, (cells, alarming) in enumerate(rows):
            for column, text in enumerate(cells):
                cell = QtWidgets.QTableWidgetItem(text)
                if alarming:
                    cell.setBackground(QtGui.QColor(ALARM))
                    cell.setForeground(QtGui.QColor("white"))
                self.roster.setItem(row, column, cell)


def _remove(tabs: QtWidgets.QTabWidget, panel: QtWidgets.QWidget) -> None:
    tabs.removeTab(tabs.indexOf(panel))
    panel.deleteLater()
