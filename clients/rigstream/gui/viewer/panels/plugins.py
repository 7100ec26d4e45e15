"""Panels that other packages add, through the entry points `rigstream.panels`."""

import logging
from collections.abc import Callable
from contextlib import ExitStack

from PyQt5.QtWidgets import QFrame, QScrollArea, QWidget

from rigstream.api.rig import Rig
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.data.browser import Browser
from rigstream.gui.viewer.data.receiver import LIVE
from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import Unreachable
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.plugins import PluginError, Plugins
from rigstream_protocols.wire.health import Role
from rigstream_protocols.wire.limits import NAME_CHARACTERS

log = logging.getLogger(__name__)

ANSWER_SECONDS = 1.0  # a panel runs on the window's thread, so Disarm waits for as long as it does


def _as_factory(found: object) -> Callable[[Rig | Recording], object]:
    if not callable(found):
        raise TypeError("it must be a function or a class that takes the rig or the recording")
    return found


PANELS = Plugins("panel", _as_factory)


class PluginPanel(QScrollArea):
    """Holds a plugin's widget. It scrolls, so that no widget can push Disarm off the screen."""

    def __init__(self, context: WindowContext, name: str, widget: QWidget, rig: Rig | None) -> None:
        super().__init__()
        self.title = widget.windowTitle() or name
        self._context, self._name, self._rig = context, name, rig
        self._refresh = getattr(widget, "refresh", None)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setWidgetResizable(True)
        self.setWidget(widget)

    def refresh(self) -> None:
        """Call the widget's own `refresh`, unless the rig would keep it waiting."""
        receiver = self._context.receiver
        if self._refresh is None or (receiver is not None and receiver.state != LIVE):
            return
        try:
            self._refresh()
        except Unreachable:  # the daemon has gone, which the window is about to say
            return
        except (Exception, SystemExit) as error:
            self._refresh = None
            _report(self._context, self._name, "is no longer refreshed", error)

    def release(self) -> None:
        if self._rig is not None:
            self._rig.close()


def plugin_panels(context: WindowContext) -> dict[str, PluginPanel]:
    """Build every installed panel, by name. One that fails is named in the window, and skipped."""
    panels = {}
    for name in PANELS.names():
        try:
            if (panel := _build(context, name)) is not None:
                panels[name] = panel
        except PluginError as error:
            context.warn(f"Skipped a panel: {error}")
        except (Exception, SystemExit) as error:
            _report(context, name, "is skipped", error)
    return panels


def _build(context: WindowContext, name: str) -> PluginPanel | None:
    make, data = PANELS.load(name), context.data
    with ExitStack() as cleanup:
        if isinstance(data, Browser):
            rig, widget = None, make(data.recording)
        else:
            # Its own connection, so that nothing it does to it can cut the window's.
            assert context.receiver is not None
            own = context.receiver.link
            link = Link(own.address, f"panel-{name}"[:NAME_CHARACTERS], own.key, role=Role.SCRIPT)
            widget = make(rig := cleanup.enter_context(Rig(link, ANSWER_SECONDS)))
        if widget is None:
            return None
        if not isinstance(widget, QWidget):
            raise TypeError(f"it gave a {type(widget).__name__} in place of a PyQt5 QWidget")
        cleanup.pop_all()
    return PluginPanel(context, name, widget, rig)


def _report(context: WindowContext, name: str, outcome: str, error: BaseException) -> None:
    log.error("a fault in %s", PANELS.title(name), exc_info=error)
    context.warn(f"A fault in {PANELS.title(name)}, which {outcome}: {PANELS.explain(name, error)}")
