"""A recorder whose disk hangs, as the viewer shows it and helps."""

from pathlib import Path

from rigstream_services.figures import palette
from support.disks import faulty_recorder
from support.screen import click, give_path, until


def test_a_hung_disk_is_a_severe_alarm_until_a_fallback_is_chosen(rig, view):
    rig.acquire("sim:photometry")
    faulty_recorder(rig)
    window, spare = view(), rig.folder / "spare"
    controls, banner = window.recording, window.banner
    until(lambda: controls.state.text().startswith("● REC"))
    (rig.folder / "hang").touch()
    until(lambda: "NOT RECORDING" in banner.text() and "NOT RECORDING" in controls.state.text())
    (alarm,) = (each for each in banner.alarms if "NOT RECORDING" in each.text)
    assert alarm.severe and alarm.key is None, "it cannot be dismissed"
    assert "●" not in controls.state.text() and "Stop" in controls.record.text()
    assert palette.WARNING in controls.fallback.styleSheet()

    spare.mkdir()
    click(controls.fallback)
    give_path(window, spare)
    until(lambda: "had to leave" in banner.text() and controls.state.text().startswith("● REC"))
    assert Path(rig.health("record")["path"]).parent == spare
    assert str(spare) in controls.fallback.toolTip() and banner.alarms[0].severe
    click(banner.dismiss)
    assert "had to leave" not in banner.text()
