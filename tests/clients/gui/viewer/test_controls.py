"""Clicking and typing in the controls, and what the services then report."""

import contextlib
import json
import os
import signal

import pytest
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QAbstractButton, QApplication, QLineEdit, QMessageBox

import rigstream
from rigstream_protocols.wire.health import RecorderHealth
from rigstream_services.peth.saved import FIXED
from rigstream_services.peth.settings import PethSettings
from support.rig import posix_only, run
from support.screen import (
    answer,
    choose,
    click,
    dialog,
    enter,
    give_path,
    give_text,
    panel,
    pick,
    press,
    until,
)


def launched(rig, name):
    """A service that the viewer has started, which the test has to end."""
    pid = until(
        lambda: (own := rig.member(name)).get("state") == "live" and own["health"] and own["pid"]
    )

    def end():
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)

    rig.callback(end)
    return pid


def test_recording_from_one_viewer_shows_in_another(rig, view):
    rig.acquire("sim:photometry")
    rig.record("--standby"), rig.record("--standby", "--name", "copy", out="copy")
    first, second = view(), view()
    mine, theirs = first.recording, second.recording
    until(lambda: len(first.context.reports(RecorderHealth)) == 2)
    until(lambda: "Not recording" in mine.state.text())
    assert "GiB left" in mine.state.text() and not mine.note.isEnabled()
    enter(mine.subject, "m<53>", key=None)
    press(first, Qt.Key.Key_R)
    until(lambda: "REC" in theirs.state.text() and "2 of 2 recorders" in theirs.state.text())
    assert theirs.subject.text() == rig.health("copy")["subject"] == "m<53>"
    paths = [rig.health(name)["path"] for name in ("record", "copy")]
    until(lambda: QApplication.clipboard().text() in paths)
    until(lambda: rig.health("record")["seconds"] > 1)
    health = rig.health("record")
    assert health["seconds"] == pytest.approx(health["samples"] / 130)

    enter(theirs.note, "fibre reseated")
    until(lambda: not theirs.note.text())
    enter(theirs.subject, "m54")
    assert "under way" in answer(second, "Change")
    until(lambda: {rig.health(name)["subject"] for name in ("record", "copy")} == {"m54"})
    until(lambda: mine.subject.text() == "m54")
    press(first, Qt.Key.Key_R)  # which never stops one
    click(mine.record)
    answer(first, "Cancel")
    assert rig.health("record")["recording"]
    click(mine.record)
    answer(first, "Stop")
    until(lambda: "Not recording" in theirs.state.text())
    for recording in map(rigstream.read, paths):
        assert recording.metadata["subject"] == "m54"
        assert [note["text"] for note in recording.metadata["notes"]] == ["fibre reseated"]


def test_every_setting_of_peth_is_there_and_follows_the_rig(rig, view):
    rig.acquire("sim:ephys:channels=8")
    rig.start("peth", "--event", "ttl_1", "--settings-folder", rig.folder / "subjects")
    first, second = view(), view()
    mine, theirs = panel(first, "Analysis"), panel(second, "Analysis")
    fields = mine.form.editors
    assert set(fields) == set(PethSettings.model_fields) - set(FIXED)
    assert all(field.toolTip() for field in fields.values())
    until(lambda: mine.apply.text() == theirs.apply.text() == "Apply")

    enter(theirs.form.editors["alpha"], 0.05, key=None)
    enter(fields["bin"], "wide")
    until(lambda: "'bin'" in mine.problem.text() and mine.problem.isVisible())
    enter(fields["bin"], 0.002, key=None)
    enter(fields["window"], "-0.01 0.03", key=None)
    click(fields["merge"])
    choose(fields["view"], "channels")
    click(mine.apply)
    until(lambda: theirs.form.value("window") == "-0.01 0.03" and not mine.form.edits)
    settings = rig.client.command("peth", "get")
    assert [settings[name] for name in ("bin", "window", "merge", "alpha")] == [
        0.002,
        [-0.01, 0.03],
        False,
        0.01,
    ]
    assert theirs.form.edits == {"alpha": "0.05"}
    grid = panel(second, "Histograms: peth")
    until(lambda: grid.view.currentText() == "Channels" and len(grid.result["lags"]) == 20)

    pick(mine.menu, "Save a subject's")
    give_text(first, "m53")
    until((rig.folder / "subjects/m53.toml").exists)
    pick(mine.menu, "Enter the defaults")
    click(mine.apply)
    until(
        lambda: (
            theirs.form.value("bin") == mine.form.value("bin") == "0.001" and not mine.form.edits
        )
    )
    pick(mine.menu, "Load a settings file")
    give_path(first, rig.folder / "subjects/m53.toml")
    until(lambda: mine.form.value("bin") == "0.002")

    until(lambda: grid.result["trials"])
    pick(mine.menu, "Export")
    give_path(first, rig.folder / "now.json")
    until((rig.folder / "now.json").exists)
    assert json.loads((rig.folder / "now.json").read_text())["bin"] == 0.002
    enter(mine.label, "1250 um", key=None)
    click(mine.next)
    until(lambda: theirs.track.toPlainText().startswith("1250 um"))
    began = until(lambda: grid.result["span"][0])
    click(mine.clear)
    answer(first, "Clear")
    until(lambda: grid.result["span"][0] > began)
    assert [each["label"] for each in rig.client.command("peth", "track")["track"]] == ["1250 um"]


@posix_only
def test_it_starts_what_is_missing_and_closing_it_stops_nothing(rig, view):
    rig.acquire("sim:photometry", "--speed", 4)
    window = view()
    analysis, controls = panel(window, "Analysis"), window.recording
    until(lambda: "No peth is running" in analysis.why.text() and analysis.form.value("event"))
    enter(analysis.form.editors["channel"], "nowhere")
    until(lambda: "no channel 'nowhere'" in analysis.problem.text())
    enter(analysis.form.editors["channel"], "analog_1", key=None)
    enter(analysis.form.editors["window"], "-0.5 1", key=None)
    click(analysis.apply)
    first = launched(rig, "peth")
    until(lambda: analysis.apply.text() == "Apply" and not analysis.form.edits)
    os.kill(first, signal.SIGKILL)
    until(lambda: "with its last settings" in analysis.why.text())
    click(analysis.apply)
    launched(rig, "peth")
    assert rig.client.command("peth", "get")["window"] == [-0.5, 1]
    averages = panel(window, "Averages: peth")
    until(
        lambda: averages.result and averages.result["trials"] and analysis.apply.text() == "Apply"
    )
    assert [plot["name"] for plot in averages.result["plots"]] == ["analog_1"]

    (rig.folder / "data").mkdir()
    enter(controls.subject, "m1", key=None)
    assert controls.record.text() == "Start a recorder…"
    click(controls.record)
    give_path(window, rig.folder / "data")
    pid = launched(rig, "record")
    until(lambda: "Record" in controls.record.text())
    click(controls.record)
    until(lambda: "REC" in controls.state.text() and rig.health("record")["samples"])
    path = rig.health("record")["path"]
    os.kill(pid, signal.SIGKILL)
    until(lambda: controls.record.text() == "Restart the recorder")
    assert "The recorder 'record' is DEAD" in window.banner.text()
    click(controls.record)
    launched(rig, "record")
    until(lambda: "REC" in controls.state.text() and "DEAD" not in window.banner.text())
    window.close()
    rig.runs_for(2)
    assert rig.client.command("record", "stop")["path"] == path
    recording = rigstream.read(path)
    assert (recording.metadata["subject"], recording.gaps) == ("m1", [])
    assert rig.member("peth")["state"] == "live"


def test_one_board_or_all(rig, view):
    boards = "left=board:virtual:led_1=20,subject=m1", "right=board:virtual"
    rig.acquire(*boards, "--board-version", "2.0")
    window = view()
    panel(window, "Traces: left (m1)")
    board = panel(window, "Board")
    fields, value = board.form.editors, board.form.value

    def currents():
        latest = {stream["name"]: stream for stream in rig.status()["streams"]}
        return [stream["health"].get("led_current") for stream in latest.values()]

    choose(board.board, "right")
    until(lambda: value("led_1") == "10")
    enter(fields["led_2"], 33)
    until(lambda: currents() == [[20, 10], [10, 33]] and not board.form.edits)
    enter(fields["led_2"], 3000)
    until(lambda: "over this board's limit" in window.banner.text())
    click(window.banner.dismiss)
    choose(board.board, "All boards")
    until(lambda: [value(name) for name in ("led_1", "led_2", "rate")] == ["", "", "130"])

    rig.record()
    until(lambda: "REC" in window.recording.state.text())
    choose(fields["mode"], "2EX_2EM_continuous")
    enter(fields["rate"], 500)
    assert "another stream" in answer(window, "Change")
    until(lambda: [each.info.rate for each in window.context.data.traces.values()] == [500, 500])
    assert {info.metadata["mode"] for info in rig.client.describe().values()} == {
        "2EX_2EM_continuous"
    }
    assert currents() == [[20, 10], [10, 33]]
    rig.client.command("acquire", "current", stream="all", led_1=5)
    until(lambda: value("led_1") == "5" and not board.form.edits)


def test_arm_pulse_and_disarm_even_from_a_dialog(rig, view):
    rig.acquire("sim:photometry")
    rig.start("trigger", "--manual", "--max-age", 5), rig.record()
    window = view((700, 500))
    controls = window.stimulus
    until(controls.arm.isVisible)
    assert not controls.pulse.isEnabled()
    click(controls.arm)
    answer(window, "Arm")
    click(controls.pulse)
    until(lambda: rig.health("trigger")["fired"] == 1)
    assert controls.state.text() == "ARMED"
    assert controls.disarm.visibleRegion().boundingRect() == controls.disarm.rect()
    click(controls.disarm)
    until(lambda: controls.state.text() == "disarmed")
    assert not rig.health("trigger")["armed"]

    rig.client.command("trigger", "arm")
    until(lambda: controls.state.text() == "ARMED" and "Stop" in window.recording.record.text())
    click(window.recording.record)
    press(dialog(window, QMessageBox), Qt.Key.Key_F12, Qt.KeyboardModifier.NoModifier)
    until(lambda: not rig.health("trigger")["armed"])


@posix_only
def test_a_disarm_that_is_not_confirmed_is_an_alarm(rig, view):
    rig.acquire("sim:photometry")
    trigger, window = rig.start("trigger", "--manual", "--arm"), view()
    until(lambda: window.stimulus.state.text() == "ARMED")
    with trigger.frozen():
        click(window.stimulus.disarm)
        until(lambda: "Could not confirm that the rig is DISARMED" in window.banner.text())
    until(lambda: not rig.health("trigger")["armed"])


def test_a_viewing_key_disables_the_controls_and_says_why(rig, view):
    keys = rig.folder / "keys"
    assert run("keys", keys).returncode == 0
    rig.acquire("board:virtual", "--key", keys / "rig.key")
    for service in (
        ("trigger", "--manual"),
        ("peth", "--event", "digital_1"),
        ("record", "--out", "x"),
    ):
        rig.start(*service, "--key", keys / "control.key")
    window, keyless = view(key=keys / "view.key"), view()
    until(lambda: "REC" in window.recording.state.text() and window.stimulus.arm.isVisible())
    panel(window, "Averages: peth")
    for title in ("Board", "Analysis"):
        own = panel(window, title)
        until(lambda own=own: "viewing key" in own.why.text())
        assert not any(each.isEnabled() for each in (own.apply, *own.form.editors.values()))
    for part in (window.recording, window.stimulus):
        for control in part.findChildren((QAbstractButton, QLineEdit)):
            assert not control.isEnabled() and "viewing key" in control.toolTip()
    assert "viewing key" in window.message.text()
    assert panel(window, "Traces: photometry").picture is not None
    until(lambda: "Not receiving" in keyless.banner.text() and "key" in keyless.banner.text())
