"""Which panels a window has, and remembering where they were put."""

import zlib
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, TypeAlias, TypeVar

from PyQt5.QtCore import QByteArray, Qt, pyqtSignal
from PyQt5.QtGui import QCloseEvent
from PyQt5.QtWidgets import QDockWidget, QMainWindow, QWidget

from rigstream.gui.common import widgets
from rigstream.gui.viewer.arrangement import (
    ACROSS,
    BOTTOM,
    CONTROLS_PIXELS,
    DOWN,
    LEFT,
    MOST_ROWS,
    RIGHT,
    Tabs,
    add_below,
    arrange,
    is_placed,
)
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.controls.analysis import AnalysisPanel
from rigstream.gui.viewer.controls.board import BoardPanel, boards_of
from rigstream.gui.viewer.health import HealthPanel
from rigstream.gui.viewer.panels.averages import AveragePanel
from rigstream.gui.viewer.panels.base import Panel
from rigstream.gui.viewer.panels.histograms import HistogramPanel
from rigstream.gui.viewer.panels.plugins import PluginPanel, plugin_panels
from rigstream.gui.viewer.panels.spikes import SpikePanel
from rigstream.gui.viewer.panels.traces import TracePanel
from rigstream_protocols.wire.results import PETH_RESULT

TRACES, RESULTS, CONTROLS, HEALTH, SPIKES = "traces", "results", "controls", "health", "spikes"
PLUGINS = "plugin"
MOST_LAYOUTS, HEALTH_LINES = 32, 12
DockPanel: TypeAlias = Panel | PluginPanel | AnalysisPanel | BoardPanel | HealthPanel
_Wanted: TypeAlias = dict[str, tuple[str, Callable[[], DockPanel]]]  # by name: title and factory
P = TypeVar("P", bound=QWidget)


class Dock(QDockWidget):
    """The movable frame of one panel. Its name begins with its kind, as in `traces:ephys`."""

    closed = pyqtSignal()

    def __init__(self, window: QMainWindow, name: str, title: str, panel: DockPanel) -> None:
        super().__init__(widgets.escape_mnemonics(title), window)
        self.kind, _, self.stream = name.partition(":")  # only traces have a stream
        self.panel, self.is_closed = panel, False
        self.setObjectName(name)
        self.setWidget(panel)
        if self.kind == CONTROLS:  # a wider window is for the plots
            panel.setMinimumWidth(15 * self.fontMetrics().height())
            panel.setMaximumWidth(18 * self.fontMetrics().height())

    @property
    def is_in_sight(self) -> bool:
        """Whether it can be seen. Qt calls one behind a tab visible, but puts it off the screen."""
        return self.isVisible() and (self.isFloating() or self.geometry().right() > 0)

    def closeEvent(self, event: QCloseEvent | None) -> None:
        self.is_closed = True
        self.closed.emit()
        super().closeEvent(event)


class Docks:
    """Keeps a window's panels in step with its data, and remembers a layout for each set."""

    def __init__(self, window: QMainWindow, context: WindowContext) -> None:
        self._window, self._context = window, context
        self.all: dict[str, Dock] = {}
        self._usual: list[str] = []  # all but the spike windows
        self._layouts: dict[str, Any] = context.preferences.get("layouts", {})
        self._plugins: dict[str, PluginPanel] | None = None
        self.is_user_arranged = False  # since the panels were last arranged
        window.setDockNestingEnabled(True)
        window.setCorner(Qt.Corner.BottomRightCorner, RIGHT)

    def of(self, kind: str) -> list[Dock]:
        return [dock for dock in self.all.values() if dock.kind == kind]

    def panels(self, kind: type[P], in_sight: bool = False) -> list[P]:
        """List the panels of one class, or only those of them that can be seen."""
        docks = (dock for dock in self.all.values() if dock.is_in_sight or not in_sight)
        return [dock.panel for dock in docks if isinstance(dock.panel, kind)]

    def sync(self) -> None:
        """Add and remove panels, so that there is one for each stream and each result."""
        for dock in self.of(SPIKES):
            if dock.is_closed:
                self._remove(dock)
        wanted = self._wanted()
        if list(wanted) != self._usual:
            self._change_to(wanted)
        for name, (title, _) in wanted.items():
            self.all[name].setWindowTitle(widgets.escape_mnemonics(title))

    def open_spikes(self, service: str, channel: int) -> SpikePanel:
        name = next(name for n in count(1) if (name := f"{SPIKES}:{n}") not in self.all)
        panel, others = SpikePanel(self._context, service, channel), self.of(SPIKES)
        add_below(self._window, self._add(name, f"Spikes: {service}", panel), others)
        self.mark_user_arranged()
        return panel

    def arrange(self) -> None:
        """Put every panel in its usual place."""
        window, by_source = self._window, dict[str, list[Dock]]()
        for dock in self.all.values():
            dock.setFloating(False)
            window.removeDockWidget(dock)
        for dock in self.of(TRACES):
            by_source.setdefault(self._context.data.source_of(dock.stream), []).append(dock)
        sources: list[Tabs] = [by_source[name] for name in sorted(by_source)]
        arrange(window, sources, self.of(RESULTS) + self.of(PLUGINS), self.of(CONTROLS))
        for index, dock in enumerate(spikes := self.of(SPIKES)):
            add_below(window, dock, spikes[:index])
        for dock in self.of(HEALTH):
            window.addDockWidget(BOTTOM, dock)
            dock.hide()
        self.is_user_arranged = False

    def mark_user_arranged(self) -> None:
        self.is_user_arranged = True

    def reset(self) -> None:
        self._layouts.pop(self._key, None)
        self.arrange()

    def show_health(self) -> None:
        for dock in self.of(HEALTH):
            dock.setVisible(not dock.isVisible())
            self._window.resizeDocks([dock], [HEALTH_LINES * dock.fontMetrics().height()], DOWN)

    def save(self) -> None:
        """Store the present layout in the preferences."""
        self._note_layout()
        kept = self._context.preferences.get("layouts", dict[str, Any]())
        kept.pop(self._key, None)
        kept |= {key: own for key, own in self._layouts.items() if key == self._key}
        self._context.preferences.set("layouts", dict(list(kept.items())[-MOST_LAYOUTS:]))

    def release(self) -> None:
        for dock in list(self.all.values()):
            self._remove(dock)

    @property
    def _key(self) -> str:
        return f"{zlib.crc32(' '.join(sorted(self._usual)).encode()):08x}"

    def _wanted(self) -> _Wanted:
        context, data = self._context, self._context.data
        wanted: _Wanted = {}
        for name in data.traces:
            title = f"Traces: {data.describe(name)}"
            wanted[f"{TRACES}:{name}"] = title, partial(TracePanel, context, name)
        for key, result in data.results.items():
            title, kind = key[0] if key[1] == PETH_RESULT else " ".join(key), result.kind
            stream = result.stream
            if len(data.sources) > 1 and isinstance(stream, str) and stream in data.sources:
                title += f" of {data.describe(stream)}"
            make: Callable[[], DockPanel] = partial(AveragePanel, context, key)
            if kind == "histogram":
                make = partial(HistogramPanel, context, key, self.open_spikes)
            wanted[f"{RESULTS}:{kind}:{'/'.join(key)}"] = f"{kind.capitalize()}s: {title}", make
        if self._plugins is None and data.traces:  # so that they begin with a rig that answers
            self._plugins = plugin_panels(context)
        for name, panel in (self._plugins or {}).items():
            wanted[f"{PLUGINS}:{name}"] = panel.title, partial(_same, panel)
        if context.receiver and boards_of(data):
            wanted[f"{CONTROLS}:board"] = "Board", partial(BoardPanel, context)
        if data.traces:
            wanted[f"{CONTROLS}:analysis"] = "Analysis", partial(AnalysisPanel, context)
        if context.receiver:
            wanted[HEALTH] = "Health", partial(HealthPanel, context)
        return wanted

    def _add(self, name: str, title: str, panel: DockPanel) -> Dock:
        dock = self.all[name] = Dock(self._window, name, title, panel)
        for signal in (dock.topLevelChanged, dock.dockLocationChanged, dock.closed):
            signal.connect(self.mark_user_arranged)
        if (toggle := dock.toggleViewAction()) is not None:
            toggle.triggered.connect(self.mark_user_arranged)
        return dock

    def _change_to(self, wanted: _Wanted) -> None:
        self._note_layout()
        for name in set(self._usual) - set(wanted):
            self._remove(self.all[name])
        in_front = [dock for dock in self.all.values() if dock.is_in_sight]
        is_same_rig = bool(self.of(TRACES))
        fresh = [
            self._add(n, title, make()) for n, (title, make) in wanted.items() if n not in self.all
        ]
        self._usual = list(wanted)
        if self.is_user_arranged and is_same_rig and self._key not in self._layouts:
            for dock in fresh:  # what the user has moved stays
                self._insert(dock)
        else:
            self.arrange()
            self._restore()
        for dock in in_front + [dock for dock in fresh if dock.kind == RESULTS]:
            dock.raise_()
        if (layout := self._window.layout()) is not None:
            layout.activate()  # now, or the new panels would first be drawn at their least size

    def _insert(self, dock: Dock) -> None:
        window, is_control = self._window, dock.kind == CONTROLS
        alike = [each for each in self.of(dock.kind) if each.isVisible() and not each.isFloating()]
        plots = [each for each in self.of(TRACES) if is_placed(window, each) and each.isVisible()]
        if dock.kind == TRACES and 0 < len(plots) == len(alike) < MOST_ROWS:
            window.splitDockWidget(plots[-1], dock, DOWN)
        elif alike:
            window.tabifyDockWidget(alike[-1], dock)
        else:
            window.addDockWidget(RIGHT if is_control else LEFT, dock, ACROSS)
            window.resizeDocks(
                [dock], [CONTROLS_PIXELS if is_control else window.width() // 3], ACROSS
            )
        dock.show()

    def _remove(self, dock: Dock) -> None:
        del self.all[dock.objectName()]
        if isinstance(dock.panel, Panel | PluginPanel):
            dock.panel.release()
        self._window.removeDockWidget(dock)
        dock.setObjectName("")
        dock.deleteLater()

    def _note_layout(self) -> None:
        if self._usual and self.is_user_arranged:
            spikes = {
                name: [dock.panel.service, dock.panel.channel.value()]
                for name, dock in self.all.items()
                if isinstance(dock.panel, SpikePanel)
            }
            state = self._window.saveState().toBase64().data().decode()
            self._layouts[self._key] = {"state": state, "spikes": spikes}

    def _restore(self) -> None:
        try:
            layout = self._layouts[self._key]
            for name, (service, channel) in layout["spikes"].items():
                if name not in self.all:
                    panel = SpikePanel(self._context, service, channel)
                    self._window.addDockWidget(BOTTOM, self._add(name, f"Spikes: {service}", panel))
            self._window.restoreState(QByteArray.fromBase64(layout["state"].encode()))
            self.mark_user_arranged()
        except (KeyError, TypeError, ValueError, AttributeError):  # none, or a damaged one
            return


def _same(panel: DockPanel) -> DockPanel:
    return panel
