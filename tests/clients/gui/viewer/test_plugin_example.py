"""The example package's panel, in a real window."""

import sys

from rigstream.gui.viewer.panels import plugins
from rigstream_protocols.plugins import Plugins
from support.files import write_ppd
from support.plugins import use_packages, write_package
from support.rig import PROJECT
from support.screen import panel, until


def test_the_example_panel_counts_events_live_and_in_a_recording(rig, view, monkeypatch):
    code = (PROJECT / "examples/lab_plugins/lab_plugins/panel.py").read_text("utf-8")
    write_package(rig.folder / "site", "lab_counts", code, panels={"counts": "Counts"})
    use_packages(rig.folder / "site", monkeypatch)
    monkeypatch.setattr(plugins, "PANELS", Plugins("panel", plugins.PANELS._check))
    rig.callback(sys.modules.pop, "lab_counts", None)
    rig.acquire("sim:photometry", "--speed", 5)
    label = panel(view(), "Counts").widget()
    until(lambda: "digital_" in label.text())
    for _ in range(3):
        rig.client.mark("lick")
    until(lambda: "lick: 3" in label.text())
    path = write_ppd(rig.folder / "m1.ppd", [[1, 2]] * 100, {0: [n % 25 > 20 for n in range(100)]})
    assert "digital_1: 4" in panel(view(path=path), "Counts").widget().text()
