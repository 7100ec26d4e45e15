"""Panels from an installed package, working and broken."""

import os
import re
import sys

import pytest
from PyQt5.QtCore import Qt

from rigstream.gui.viewer.panels import plugins
from rigstream_protocols.plugins import Plugins
from support.plugins import use_packages, write_package
from support.rig import PROJECT, wait_until
from support.screen import click, dock, panel, pick, press, until

MANUAL = (PROJECT / "docs/viewer.md").read_text("utf-8")
(DOCUMENTED,) = re.findall(r"```python\n(# lab_panels.py.*?)```", MANUAL, re.DOTALL)
OTHERS = """
from PyQt5.QtWidgets import QLabel

class Streams(QLabel):
    def __init__(self, source):
        super().__init__()
        self.source = source
        self.setMinimumSize(5000, 5000)

    def refresh(self):
        if hasattr(self.source, "status"):
            self.setText(self.source.status()["streams"][0]["name"])
        else:
            self.setText(*self.source.streams)

class Fragile(QLabel):
    def __init__(self, source):
        super().__init__()
        self.source = source

    def refresh(self):
        self.source.close()
        raise SystemExit("enough")

def unbuilt(source):
    return 1 / 0

def wordy(source):
    return "a panel"
"""
FAULTY_SLOT = """
from PyQt5.QtCore import QTimer
from PyQt5.QtWidgets import QLabel

def make(rig):
    label = QLabel()
    QTimer.singleShot(0, lambda: {}["lever"])
    QTimer.singleShot(50, lambda: label.window().stimulus.disarm.click())
    return label
"""


@pytest.fixture
def install(rig, monkeypatch):
    (folder := rig.folder / "site").mkdir()
    use_packages(folder, monkeypatch)
    monkeypatch.setattr(plugins, "PANELS", Plugins("panel", plugins._as_factory))

    def install_(name, code, **panels):
        write_package(folder, name, code, panels=panels)
        rig.callback(sys.modules.pop, name, None)

    return install_


def test_a_packages_panels_work_on_a_rig_and_on_its_recording(rig, view, install):
    install("lab_panels", DOCUMENTED, reward="reward_panel")
    install("other_panels", OTHERS, streams="Streams")
    recorder = rig.record()
    rig.acquire("sim:photometry", "--wait-for", "record")
    window = view()
    streams = panel(window, "streams").widget()
    until(lambda: streams.text() == "photometry")
    assert window.width() == 1366, "a large panel must not push Disarm off the screen"
    dock(window, "Reward").close()
    menu = next(a.menu() for a in window.menuBar().actions()[1].menu().actions() if a.menu())
    pick(menu, "Reward")
    click(panel(window, "Reward").widget())
    until(lambda: "reward" in window.context.data.traces["photometry"].lanes.kinds())
    window.close()
    until(lambda: not rig.member("panel-reward"))
    rig.end()

    stored = view(path=recorder.recording().path)
    until(lambda: panel(stored, "streams").widget().text() == "photometry")
    assert "Reward" not in [each.windowTitle() for each in stored.docks.all.values()]
    assert not stored.banner.alarms


def test_broken_panels_are_named_and_disarm_still_works(rig, view, install):
    install("unimportable", "import no_such_module", lost="panel")
    install(
        "other_panels", OTHERS, fragile="Fragile", unbuilt="unbuilt", wordy="wordy", odd="__name__"
    )
    rig.acquire("sim:photometry")
    rig.start("trigger", "--manual", "--arm")
    window = view()
    panel(window, "fragile")
    until(lambda: len(window.banner.alarms) >= 5 and rig.health("trigger")["armed"])
    said = "\n".join(each.text for each in window.banner.alarms)
    for expected in (
        r"'lost' \(from unimportable 1.0\).*No module named 'no_such_module'",
        r"'unbuilt' .*skipped: other_panels.py, line \d+: ZeroDivisionError",
        r"'wordy' .*it gave a str in place of a PyQt5 QWidget",
        r"'odd' .*must be a function or a class",
        r"'fragile' .*no longer refreshed: .*SystemExit: enough",
    ):
        assert re.search(expected, said), said
    until(lambda: not rig.member("panel-unbuilt"))
    press(window, Qt.Key.Key_F12, Qt.KeyboardModifier.NoModifier)
    until(lambda: not rig.health("trigger")["armed"])


def test_a_fault_in_a_panels_own_slot_ends_no_viewer(rig):
    write_package(rig.folder / "site", "faulty", FAULTY_SLOT, panels={"faulty": "make"})
    rig.acquire("sim:photometry")
    rig.start("trigger", "--manual", "--arm")
    wait_until(lambda: rig.health("trigger").get("armed"))
    environment = os.environ | {"PYTHONPATH": str(rig.folder / "site")}
    viewer = rig.start("view", "--preferences", "viewer.ini", env=environment)
    viewer.says("KeyError: 'lever'")
    wait_until(lambda: not rig.health("trigger")["armed"])
    assert viewer.running
