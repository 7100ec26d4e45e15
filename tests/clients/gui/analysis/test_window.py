"""A person at `rigstream analyze --gui`."""

import gc
import sys

import numpy as np
import psutil
import pytest
from PyQt5.QtCore import Qt
from PyQt5.QtTest import QTest

from rigstream.gui.analysis.main import AnalysisWindow
from rigstream_services.analysis.interactive import Project
from sessions import simulate
from support.offline import batch, site_of, summary_in, write_table
from support.rig import wait_until
from support.screen import answer, choose, click, enter, give_path, mouse, point, until


@pytest.fixture
def opened(qtbot):
    windows = []

    def open_(**given):
        windows.append(window := AnalysisWindow(Project(given)))
        window.show()
        return settled(window)

    gc.disable()  # Qt's objects must not be collected on another thread
    yield open_
    for window in windows:
        window.quit()
    gc.collect()
    gc.enable()


def settled(window):
    until(lambda: not window.is_busy)
    return window


def ask(window, button, path):
    click(window.buttons[f"{button}…"])
    give_path(window, path)
    settled(window)


def tick(window, table, row):
    table.setCurrentCell(row, 0)
    QTest.keyClick(table, Qt.Key.Key_Space)
    settled(window)


def type_in(window, table, row, column, text):
    table.editItem(table.cell(row, column))
    enter(table.focusWidget(), text)
    until(lambda: table.cell(row, column).text() == text)
    settled(window)


def place_of(window, seconds):
    plot = window.fit.plots[1]
    until(lambda: plot.viewRange()[1][0] > 0.5, "the signal to be drawn")
    return point(window.fit, plot, seconds, np.mean(plot.viewRange()[1]))


def drag(window, *seconds):
    mouse(window.fit, *(place_of(window, at) for at in seconds))
    settled(window)


def shown_dff(window):
    return window.fit.plots[2].listDataItems()[0].yData


def said(window):
    return window.messages.toPlainText()


def test_from_a_folder_to_results_and_settings_that_the_command_accepts(opened, tmp_path):
    for number in (1, 2):
        truth, folder = simulate(100, cues=4, seed=number), tmp_path / f"lab/m{number}"
        write_table(folder / "fiber.csv", time=truth.times, one=truth.control, two=truth.signal)
        write_table(folder / "port.csv", timestamps=truth.cues)
    window = opened(workers=1)
    ask(window, "Add folder", tmp_path / "lab")
    assert "tick the signal" in said(window)
    tick(window, window.labelling.channels, 1)
    choose(window.labelling.channels.cellWidget(1, 1), "one")
    type_in(settled(window), window.labelling.channels, 1, 2, "NAc")
    type_in(window, window.labelling.events, 0, 2, "cue")
    drag(window, 30, 32, 35)
    (period,) = window.project.entries[0].settings["artifact"]
    assert [float(each) for each in period.split(":")] == pytest.approx([30, 35], abs=0.3)
    expected = site_of(tmp_path / "lab/m1", signal="two", control="one", artifact=period)
    np.testing.assert_array_equal(shown_dff(window), expected.dff)

    window.project.entries[1].settings["figures"] = False  # they are slow
    click(window.buttons["Run"])
    give_path(window, (tmp_path / "out").mkdir() or tmp_path / "out")
    assert until(window.progress.isVisible)
    assert said(settled(window)) == "2 of 2 recordings are done."
    sites = [summary_in(tmp_path / "out" / name)["sites"]["NAc"] for name in ("m1", "m2")]
    assert [site["missing"] for site in sites] == [np.isnan(expected.dff).sum(), 0]
    assert [site["events"]["cue"]["trials"] for site in sites] == [4, 4]
    assert window.results.isVisible()
    window.results.tree.setCurrentItem(window.results.tree.topLevelItem(0).child(2))
    assert window.results.picture.pixmap.width() == 1050

    ask(window, "Save settings", tmp_path / "mine")
    again = batch(settings=tmp_path / "mine.toml", out=tmp_path / "out", figures=True)
    assert [each.status for each in again.values()] == ["skipped"] * 2


def test_an_artifact_can_be_resized_and_removed(opened, saved):
    window = opened(paths=[saved], artifact="100:150")
    drag(window, 150, 170, 200)
    assert len(window.project.entries[0].settings["artifact"]) == 1
    assert np.isnan(shown_dff(window)).sum() == pytest.approx(100 * 50, rel=0.02)
    place = place_of(window, 120)
    QTest.mouseClick(window.fit.view.viewport(), Qt.MouseButton.RightButton, pos=place)
    assert not np.isnan(shown_dff(settled(window))).any()


def test_an_event_can_be_typed_in_any_spelling(opened, saved):
    window = opened(paths=[saved])
    table = window.labelling.events
    type_in(window, table, 1, 0, "cue rising")
    assert window.project.method.event == ["cue", "cue rising"]
    rows = [[table.cell(row, column).text() for column in (0, 1)] for row in range(3)]
    assert rows == [["cue", "12"], ["cue rising", "12"], ["", ""]]


def test_a_preset_fills_in_the_form_and_keeps_what_was_changed(opened, saved):
    window = opened(paths=[saved])
    window.settings_tabs.setCurrentWidget(window.method)
    fields = window.method.form.editors
    enter(fields["trim"], "2,5")
    choose(fields["preset"], "guppy")
    assert (fields["trim"].text(), fields["window"].text()) == ("2.5", "-10 20")
    np.testing.assert_array_equal(
        shown_dff(settled(window)), site_of(saved, preset="guppy", trim=2.5).dff
    )
    enter(fields["window"], "3 -1")
    click(window.buttons["Run"])
    assert "must end after it starts" in said(window)
    assert not window.is_busy
    enter(fields["window"], "")
    assert (window.method.refusal_reason, fields["window"].text()) == (None, "-10 20")


def test_labelling_a_recording_with_other_channels_leaves_the_rest(
    opened, session, saved, tmp_path
):
    odd = write_table(tmp_path / "odd.csv", time=session.times, one=session.signal)
    window = opened(paths=[saved, odd], signal="NAc_470")
    window.recordings.setCurrentCell(1, 0)
    assert "there is no channel 'NAc_470'" in said(settled(window))
    tick(window, window.labelling.channels, 0)
    signals = [window.project.method_of(entry).signal for entry in window.project.entries]
    assert signals == [["NAc_470"], ["one"]]


def test_groups_are_typed_in_and_unsaved_work_is_asked_about(opened, saved, tmp_path):
    window = opened(paths=[saved])
    type_in(window, window.recordings, 0, 2, "drug")
    ask(window, "Results folder", tmp_path)
    click(window.buttons["Run"])
    assert "so it needs an animal" in said(window)
    type_in(window, window.recordings, 0, 1, "m7")
    click(window.buttons["Run"])
    click(window.buttons["Stop"])
    assert "it was stopped" in said(window)
    window.close()
    assert "not saved" in answer(window, "Cancel")
    ask(window, "Save settings", tmp_path / "a.toml")
    assert window.close()
    assert opened(settings=tmp_path / "a.toml").project.entries[0].labels == {
        "animal": "m7",
        "condition": "drug",
    }


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory map")
def test_the_command_opens_it_and_ctrl_c_closes_it(rig, saved):
    command = rig.command("analyze", saved, "--gui")
    maps = psutil.Process(command.pid).memory_maps
    wait_until(lambda: any("qoffscreen" in each.path for each in maps()))
    command.interrupt().finishes()
