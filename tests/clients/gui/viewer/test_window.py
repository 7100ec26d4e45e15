"""Layouts, themes, menus and pictures, and the window on a real display."""

import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from PyQt5.QtCore import Qt
from PyQt5.QtGui import QColor, QContextMenuEvent, QImage, QPainter
from PyQt5.QtSvg import QSvgRenderer
from PyQt5.QtWidgets import QAbstractButton, QApplication, QComboBox, QDialog, QLineEdit, QMenu

from ports import free_address
from rigstream.api import display as system
from rigstream.gui.common import theme
from rigstream_services.figures import palette
from support.rig import refusal, wait_until
from support.screen import dialog, dock, enter, give_path, panel, pick, point, press, until


def pixels(image):
    image = image.convertToFormat(QImage.Format.Format_RGB32)
    return np.frombuffer(image.bits().asstring(image.sizeInBytes()), np.uint32).reshape(
        image.height(), -1
    )


def test_the_layout_the_theme_and_the_rig_are_remembered(rig, view):
    rig.acquire("sim:ephys:channels=8")
    rig.start("peth", "--event", "ttl_1")
    window = view()
    grid = panel(window, "Histograms: peth")
    until(lambda: grid.cells and window.context.data.spikes)
    assert all(each.toolTip() for each in window.findChildren(QComboBox))
    for each in (grid, panel(window, "Traces: ephys"), window.recording, window.stimulus):
        assert not [
            own
            for own in each.findChildren((QAbstractButton, QLineEdit))
            if not own.toolTip() and own.window() is window
        ]
    dock(window, "Traces: ephys").setFloating(True)
    dock(window, "Analysis").close()
    window.docks.open_spikes("peth", 7)
    press(window, Qt.Key.Key_T)
    until(lambda: grid.canvas.grab().toImage().pixelColor(1, 1) == QColor("white"))
    window.close()

    theme.use("dark")
    window = view()
    assert panel(window, "Spikes: peth").channel.value() == 7
    assert dock(window, "Traces: ephys").isFloating() and dock(window, "Analysis").isHidden()
    assert theme.current().name == "light"
    file, views = (each.menu() for each in window.menuBar().actions()[:2])
    pick(views, "Reset the layout")
    assert not dock(window, "Traces: ephys").isFloating() and dock(window, "Analysis").isVisible()

    pick(file, "Connect")
    enter(dialog(window, QDialog).findChild(QLineEdit), "not an address")
    until(lambda: "is not a rig's address" in window.banner.text())
    window.close()
    elsewhere = view(rig=str(free_address()))
    recent = elsewhere.menuBar().actions()[0].menu().actions()[1].menu()
    pick(recent, str(rig.address))
    assert len(recent.actions()) == 1
    panel(elsewhere.opener.windows[1], "Histograms: peth")


@pytest.mark.parametrize(
    "content",
    [b"\xff\x00[", b'[General]\nlayouts=3\ntheme="\\"pink\\""\nrecent_rigs={}\ngeometry=a,b'],
)
def test_damaged_preferences_are_as_none(rig, view, content):
    (rig.folder / "viewer.ini").write_bytes(content)
    rig.acquire("sim:photometry")
    window = view()
    until(lambda: panel(window, "Traces: photometry").picture)
    assert list(window.context.preferences.recent_rigs) == [str(rig.address)]


def test_a_panel_or_one_plot_saves_as_png_or_svg(rig, view):
    window = view()
    rig.start("peth", "--event", "digital_1", "--window", -0.5, 1)
    rig.acquire("sim:photometry", "--seconds", 12, "--speed", 10, "--wait-for", "view,peth")
    averages, traces = panel(window, "Averages: peth"), panel(window, "Traces: photometry")
    until(lambda: "has ended" in window.banner.text())
    window.refresh()

    def saved(name):
        give_path(window, rig.folder / name)
        until(lambda: name in window.message.text())
        return rig.folder / name

    pick(traces.menu, "Save")
    png = QImage(str(saved("traces.png")))
    pick(traces.menu, "Save")
    svg = saved("traces.svg")
    texts = {each.text for each in ElementTree.parse(svg).iter("{http://www.w3.org/2000/svg}text")}
    assert {"analog_1", "digital_1", "10"} <= texts
    paths = ElementTree.parse(svg).iterfind(".//{*}path[@vector-effect='non-scaling-stroke']")
    assert {each.get("transform") for each in paths} == {None}
    rendered = QImage(png.size(), QImage.Format.Format_RGB32)
    with QPainter(rendered) as painter:
        QSvgRenderer(str(svg)).render(painter)
    # The first trace is all that is blue.
    (y, x), (y_svg, x_svg) = (
        np.nonzero((pixels(each) & 255).astype(int) - (pixels(each) >> 16 & 255) > 40)
        for each in (png, rendered)
    )
    assert np.ptp(x) > png.width() / 2
    assert [x.min(), x.max(), y.min(), y.max()] == pytest.approx(
        [x_svg.min(), x_svg.max(), y_svg.min(), y_svg.max()], abs=12
    )

    at = point(
        averages.canvas, averages.cells[0].plot, 0.5, np.mean(averages.cells[0].plot.viewRange()[1])
    )
    QApplication.sendEvent(
        averages.canvas.view.viewport(), QContextMenuEvent(QContextMenuEvent.Reason.Mouse, at)
    )
    pick(dialog(averages.canvas, QMenu), "Save this plot")
    give_path(window, rig.folder / "1.5mW")
    until(lambda: "1.5mW.png" in window.message.text())
    one = QImage(str(rig.folder / "1.5mW.png"))
    assert (pixels(one) == QColor(palette.SKY).rgb()).any()
    assert one.height() < 0.7 * 2 * averages.canvas.height()
    press(window, Qt.Key.Key_S)
    give_path(window, rig.folder / "plot.jpg")
    until(lambda: "must end in .png or .svg" in window.banner.text())


@pytest.mark.skipif(
    not (shutil.which("Xvfb") and shutil.which("xdotool")), reason="needs Xvfb and xdotool"
)
def test_a_real_window_draws_and_its_key_disarms(rig):
    server = rig.spawn("Xvfb", "-displayfd", 1, "-screen", 0, "1366x768x24", "-nolisten", "tcp")
    rig.callback(lambda: (server.popen.terminate(), server.popen.wait()))
    screen = os.environ | {
        "DISPLAY": f":{wait_until(lambda: server.out.strip())}",
        "QT_QPA_PLATFORM": "xcb",
    }
    rig.acquire("sim:photometry")
    rig.start("trigger", "--manual", "--arm")
    viewer = rig.start("view", "--screenshot", "view.png", env=screen)
    wait_until(lambda: rig.health("view")["summary"] == "showing photometry")
    assert rig.health("trigger")["armed"]
    keys = "search", "--sync", "--onlyvisible", "--name", "rigstream: ", "windowfocus", "--sync"
    subprocess.run(["xdotool", *keys], env=screen, check=True, timeout=60)

    def pressed():  # again and again, since Qt learns of the focus in its own time
        subprocess.run(["xdotool", "key", "F12"], env=screen, check=True, timeout=60)
        return not rig.health("trigger")["armed"]

    wait_until(pressed)
    rig.runs_for(1)
    viewer.interrupt().finishes()
    picture = QImage(str(rig.folder / "view.png"))
    assert picture.width() == 1366 and picture.height() <= 768
    assert (pixels(picture) == QColor(palette.SKY).rgb()).sum() > 100


@pytest.mark.skipif(sys.platform != "linux", reason="about X11")
def test_no_display_and_missing_libraries_get_a_plain_message(monkeypatch):
    environment = {name: value for name, value in os.environ.items() if name != "QT_QPA_PLATFORM"}
    assert "no display" in refusal("view", env=environment)
    if not system.missing_packages():
        assert "display 'none'" in refusal("view", env=environment | {"DISPLAY": "none"})
    monkeypatch.setitem(system.QT_LIBRARIES, "libabsent.so.9", "libabsent9")
    assert "apt-get install libabsent9" in system.window_problem()
