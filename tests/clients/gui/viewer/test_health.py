"""What must be impossible to miss."""

import threading

from PyQt5.QtCore import Qt
from PyQt5.QtTest import QTest

from rigstream.gui.viewer.data import receiver
from rigstream.gui.viewer.data.live_traces import LiveTraces
from support.rig import posix_only, wait_until
from support.screen import LEFT, answer, click, dock, panel, press, shown_events, until

STALLING = """
import pathlib, time
from rigstream import StreamInfo

def source():
    yield StreamInfo("camera", 100.0, ["x"])
    while True:
        time.sleep(0.01)
        yield None if pathlib.Path("stall").exists() else [1]
"""


def alarm(window, text):
    try:
        until(lambda: text in window.banner.text(), text)
    finally:
        print(window.banner.text())
    assert window.windowTitle().startswith("⚠")


@posix_only
def test_dead_services_a_dead_daemon_and_the_next_one(rig, view):
    daemon, recorder = rig.acquire("sim:photometry"), rig.record()
    peth, window = rig.start("peth", "--event", "digital_1"), view()
    averages = panel(window, "Averages: peth")
    until(lambda: any(b.text().startswith("✔ record: lag") for b in window.badges.badges))
    until(
        lambda: "REC" in window.recording.state.text() and window.banner.text().startswith("Live")
    )
    assert not window.windowTitle().startswith("⚠")
    rig.client.publish("odd", {"kind": "histogram", "plots": 3})
    rig.client.publish("settings", {"settings": 3})
    until(lambda: "cannot be drawn" in panel(window, "Histograms: test odd").notice.text())

    recorder.kill(), peth.kill()
    alarm(window, "The recorder 'record' is DEAD")
    assert "REC" not in window.recording.state.text()
    panel(window, "Averages: peth")
    until(lambda: "'peth' is not running" in averages.notice.text())
    click(window.banner.dismiss)
    assert window.banner.text().startswith("Live")
    assert window.badges.badges[0].text().endswith("SILENT")

    daemon.kill()
    alarm(window, "is SILENT. What you see is old")
    until(lambda: "No data for" in panel(window, "Traces: photometry").notice.text())
    assert not window.banner.dismiss.isVisible()
    until(lambda: "may be old" in averages.notice.text())
    rig.acquire("sim:ephys:channels=6")
    until(
        lambda: panel(window, "Traces: ephys").picture and window.banner.text().startswith("Live")
    )
    assert [each.windowTitle() for each in window.docks.all.values() if each.isVisible()] in (
        ["Analysis", "Traces: ephys"],
        ["Traces: ephys", "Analysis"],
    )


def test_a_rig_that_waits_says_for_whom(rig, view):
    rig.acquire("sim:photometry", "--wait-for", "record")
    window = view()
    until(lambda: "Nothing is acquired until record attaches" in window.banner.text())
    rig.record()
    until(lambda: "Nothing is acquired" not in window.banner.text())


def test_a_silent_source_and_a_recorder_that_exits(rig, view):
    (rig.folder / "camera.py").write_text(STALLING)
    rig.acquire("python:camera.py")
    recorder, window = rig.record(), view()
    traces = panel(window, "Traces: camera")
    until(lambda: "REC" in window.recording.state.text())
    (rig.folder / "stall").touch()
    alarm(window, "The source of camera is SILENT")
    until(lambda: "SILENT" in traces.notice.text())
    (rig.folder / "stall").unlink()
    until(lambda: "SILENT" not in window.banner.text() and traces.notice.isHidden())

    press(window, Qt.Key.Key_I)
    health = dock(window, "Health").panel
    (cell,) = until(lambda: health.members.findItems("record", Qt.MatchFlag.MatchExactly))
    QTest.mouseClick(
        health.members.viewport(), LEFT, pos=health.members.visualItemRect(cell).center()
    )
    click(health.quit)
    answer(window, "Stop it")
    alarm(window, "The recorder 'record' has EXITED")
    recorder.finishes()


def test_a_peth_whose_stream_has_gone_says_so_and_a_silent_rig_keeps_its_last_word(rig, view):
    daemon, window = rig.acquire("sim:photometry"), view()
    rig.start("peth", "--event", "digital_1", "--stream", "photometry"), rig.record()
    until(lambda: window.context.data.results and "REC" in window.recording.state.text())
    daemon.kill()
    until(lambda: window.recording.state.text().startswith("Last heard: ● REC"))
    rig.acquire(*(f"{name}=sim:photometry" for name in "dcba"))
    until(lambda: "peth: this rig has no stream 'photometry'" in window.banner.text())
    docks = [dock(window, f"Traces: {name}") for name in "abcd"]
    until(
        lambda: all(
            each.is_in_sight and each.width() > 400 and each.height() > 200 for each in docks
        )
    )
    assert docks[0].x() < docks[1].x() and docks[0].y() < docks[2].y()


def test_data_that_comes_too_late_is_stale_and_not_called_a_gap(rig, view, monkeypatch):
    rig.acquire("sim:photometry")
    window = view()
    traces = panel(window, "Traces: photometry")
    until(lambda: traces.picture and traces.picture.marks)
    with monkeypatch.context() as slow_network:
        slow_network.setattr(
            window.context.receiver.link, "age", lambda _: 2 * receiver.OLDEST_SECONDS
        )
        alarm(window, "photometry is STALE")
    until(lambda: shown_events(traces, "skipped by this viewer"))
    until(lambda: window.banner.text().startswith("Live"))
    assert not shown_events(traces, "gap")


def test_it_receives_while_the_window_is_stuck_and_then_shows_the_present(rig, view, monkeypatch):
    threads, add = set(), LiveTraces.add
    monkeypatch.setattr(
        LiveTraces, "add", lambda *a: (threads.add(threading.current_thread()), add(*a))
    )
    rig.acquire("sim:photometry", "--speed", 4)
    window = view()
    traces = panel(window, "Traces: photometry")
    until(lambda: traces.picture)
    frames, later = window.frames, traces.picture.span[1] + 4
    wait_until(lambda: window.context.data.traces["photometry"].extent[1] > later * 130)
    until(lambda: window.frames > frames)
    assert traces.picture.span[1] > later
    assert threads and threading.main_thread() not in threads
