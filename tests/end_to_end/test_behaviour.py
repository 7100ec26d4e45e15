"""Behaviour programs and users' own sources: the examples, polling, and Bpod's app port."""

import os
import runpy
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rigstream
from rigstream.api import inbox
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources import live, open_sources
from rigstream_services.acquisition.sources.own import open_own
from support.rig import PROJECT, posix_only, wait_until


class Api:
    def __init__(self):
        self.triggered = []
        self.trigger_event = self.triggered.append


class Bpod:
    def __init__(self):
        self.sent = []
        self.send_softcode = self.sent.append

    def set_softcode_handler(self, handler):
        self.handler = handler


def test_the_pycontrol_and_bpod_examples_work_both_ways_and_without_a_rig(rig, monkeypatch):
    monkeypatch.setenv("RIGSTREAM_RIG", str(rig.address))
    monkeypatch.setitem(sys.modules, "source.gui.api", SimpleNamespace(Api=Api))
    task = runpy.run_path(PROJECT / "examples/pycontrol_api.py")["Rigstream"]()
    codes = runpy.run_path(PROJECT / "examples/bpod_softcodes.py")["SoftCodes"](bpod := Bpod())
    rig.callback(codes.rig.close)
    poke = {"states": [], "events": [SimpleNamespace(name="poke", time=120)]}
    task.plot_update(), task.run_start(), task.process_data_user(poke), task.plot_update()
    task.run_stop(), task.plot_update(), task.run_start(), codes.pass_on()
    assert not task.triggered and not bpod.sent

    rig.acquire("sim:photometry", "sim:lfp")
    wait_until(lambda: all(rig.member(name).get("subscribed") for name in ("pycontrol", "bpod")))
    events = rig.client.subscribe("photometry", kinds="events")
    task.process_data_user(poke), bpod.handler(1)
    marks = set()
    while len(marks) < 2:
        if isinstance(event := events.get(60), rigstream.Event) and event.origin:
            marks.add((event.origin, event.name, str(event.value)))
    assert marks == {("pycontrol", "poke", "{'pycontrol_ms': 120}"), ("bpod", "reward", "1")}
    rig.client.mark("digital_1")
    wait_until(lambda: (task.plot_update(), codes.pass_on()) and task.triggered and bpod.sent)
    assert (task.triggered[0], bpod.sent[0]) == ("rig_pulse", 0)
    task.run_stop()


def test_polling_gives_each_mark_once_and_says_what_it_left_out(rig, monkeypatch, caplog):
    monkeypatch.setattr(inbox, "CAPACITY", 3)
    client = rig.connect(name="task")
    assert client.poll() == []
    rig.acquire("sim:lfp", "sim:lfp")
    wait_until(lambda: rig.member("task").get("subscribed"))
    for number in range(5):
        client.mark("cue", number, wait=True)
    wait_until(lambda: any(each.value == 4 for each in list(client._inbox._items)))
    assert [event.value for event in client.poll("cue")] == [2, 3, 4]
    assert "2 events missing" in caplog.text
    client.mark("cue")
    wait_until(lambda: not client.poll(max_age=0) and "older than 0 s" in caplog.text)


@posix_only
def test_an_own_source_with_bpod_s_soft_codes_on_it(rig):
    far, near = os.openpty()
    recorder = rig.record()
    sources = f"python:{PROJECT}/examples/own_source.py", f"bpod:{os.ttyname(near)}"
    daemon = rig.acquire(*sources, "--wait-for", "record")
    rig.runs_for(0.2)
    before = rig.seconds()
    os.write(far, bytes([3, 200]))
    wait_until(lambda: rig.health("record").get("events", 0) >= 3 and rig.seconds() > before + 0.2)
    os.close(far), os.close(near)
    daemon.says("has gone")
    rig.runs_for(0.1)
    rig.end()
    stream = recorder.recording().streams["daq"]
    assert_allclose(stream.values()[:, 0], np.sin(2 * np.pi * stream.times()), atol=1e-6)
    marks = [event for event in stream.records if event.origin == "bpod"]
    assert [event.name for event in marks] == ["softcode_3", "softcode_200", "bpod_gone"]
    assert marks[0].time >= before - 0.01 and stream.events["second"].onsets[0] == 0
    daemon.finishes()


@posix_only
def test_bpod_s_main_port_is_refused_and_soft_codes_need_a_stream():
    far, near = os.openpty()
    settings, done = AcquireSettings(sources=f"bpod:{os.ttyname(near)}"), threading.Event()
    with pytest.raises(rigstream.RigstreamError, match="gives only events"):
        open_sources(settings)
    far_2, near_2 = os.openpty()

    def beacon():
        while not done.wait(0.02):
            os.write(far_2, bytes([222]))

    (thread := threading.Thread(target=beacon)).start()
    try:
        with pytest.raises(rigstream.RigstreamError, match="main port"):
            open_sources(AcquireSettings(sources=f"bpod:{os.ttyname(near_2)}"))
    finally:
        done.set(), thread.join()
        for descriptor in (far, near, far_2, near_2):
            os.close(descriptor)


class Collecting:
    """In an outlet's place."""

    def __init__(self, info):
        self.info, self.blocks, self.stop, self.clock = info, [], None, None

    def samples(self, start, data, acquired):
        self.blocks.append((start, data.tolist(), acquired))

    def end(self, stop):
        self.stop = stop


def run_own(tmp_path, body, **settings):
    path = tmp_path / "mine.py"
    path.write_text(f"from rigstream import *\ndef source():\n    {body}\n")
    (source,) = open_own(str(path), AcquireSettings(sources="x", **settings))
    source.described(lambda: False)
    source.run(outlet := Collecting(source.info), lambda: False, None)
    return outlet


CAMERA = "yield (info := StreamInfo('camera', 30, ['x', 'y']))"


def test_an_own_source_may_give_rows_and_skip_frames(tmp_path):
    body = f"{CAMERA}; yield 1, 2; yield Block(info, 5, [[3, 4]]); yield [[5, 6], [7, 8]]"
    outlet = run_own(tmp_path, body, seconds=7 / 30)
    assert [each[:2] for each in outlet.blocks] == [(0, [[1, 2]]), (5, [[3, 4]]), (6, [[5, 6]])]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 5", "is a generator"),
        ("yield [1]", "first thing"),
        (f"{CAMERA}; yield 0.5, 1", "do not fit int16"),
        (f"{CAMERA}; yield 1, 70000", "do not fit int16"),
        (f"{CAMERA}; yield [[1, 2, 3]]", "x 2 channels"),
        (f"{CAMERA}; yield Event(info, 'x', 0.5)", "integer"),
        (f"{CAMERA}; 1 / 0", "mine.py, line 3: ZeroDivisionError"),
        ("yield StreamInfo('c', 30, 'xy')", "list of names"),
    ],
)
def test_an_own_source_s_slips_are_named(tmp_path, body, message):
    with pytest.raises(rigstream.RigstreamError, match=message):
        run_own(tmp_path, body)


def test_a_stuck_source_is_left_behind_when_stopped(monkeypatch, caplog):
    monkeypatch.setattr(live, "STOP_SECONDS", 0.01)
    info, stuck, free = (
        rigstream.StreamInfo("s", 10, (rigstream.Channel("x"),)),
        threading.Event(),
        threading.Event(),
    )

    def readings():
        yield info
        stuck.set(), free.wait()

    source = live.LiveSource("it", readings(), None).described(lambda: False)
    assert stuck.wait(60)
    source.run(outlet := Collecting(info), lambda: True, None)
    free.set()
    assert outlet.stop == 0 and "'s' is stuck" in caplog.text


def test_what_comes_before_the_daemon_begins_keeps_its_age_and_is_bounded(monkeypatch):
    monkeypatch.setattr(live, "EARLY_BYTES", 10_000)
    info, sent = rigstream.StreamInfo("s", 10, (rigstream.Channel("x"),)), threading.Event()

    def readings():
        yield info
        yield from (rigstream.Block(info, at, np.ones((1, 1), np.int16)) for at in range(100))
        sent.set()

    source = live.LiveSource("it", readings(), None)
    assert sent.wait(60) and source.described(lambda: False) is source
    began = live.now_ns()
    source.run(outlet := Collecting(info), lambda: False, None)
    starts = [start for start, _, acquired in outlet.blocks if 0 < acquired < began]
    assert starts == list(range(starts[0], 100)) and len(starts) < 10 and outlet.stop == 100
