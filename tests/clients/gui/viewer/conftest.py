import gc

import pytest

from rigstream.gui.viewer.app import Viewer
from rigstream.gui.viewer.data import receiver
from rigstream.gui.viewer.settings import ViewSettings
from support.screen import until


@pytest.fixture
def view(rig, qtbot, monkeypatch):
    """Opens a viewer, on the rig or on a `path`."""
    viewers = []
    monkeypatch.setattr(receiver, "OLDEST_SECONDS", 60.0)  # a busy machine must not make it skip

    def open_(size=(1366, 700), **settings):
        settings = {"rig": str(rig.address), "preferences": rig.folder / "viewer.ini"} | settings
        viewers.append(viewer := Viewer(ViewSettings.parse(settings)))
        window = viewer.open_first()
        window.resize(*size)
        return window

    gc.disable()  # as the viewer does: Qt's objects must not be collected on another thread
    yield open_
    for viewer in viewers:
        viewer.close()
    turns = iter(range(3, -1, -1))
    until(lambda: not next(turns))
    gc.collect()
    gc.enable()
