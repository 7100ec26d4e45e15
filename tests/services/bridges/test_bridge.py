"""`rigstream bridge`, against Open Ephys's own Python tools, OPETH's client and plain sockets."""

import collections
import json
import threading

import numpy as np
import pytest
import zmq
from numpy.testing import assert_allclose
from open_ephys.control.network_control import NetworkControl
from open_ephys.streaming import EventListener

import rigstream
from ports import free_address
from rigstream_protocols.devices import zmq_interface
from rigstream_protocols.devices.open_ephys_runs import BlockAssembler, StreamHints
from rigstream_services.bridges.as_open_ephys import EvenBlocks
from rigstream_services.bridges.settings import BridgeSettings
from rigstream_services.bridges.text import parse_event
from rigstream_services.runtime.settings import BadSetting
from support.devices import NetworkEvents
from support.files import OpenEphysFolder
from support.rig import run, wait_until


def test_python_tools_listen_and_control_through_the_bridge(rig, sockets, capsys):
    port, heard = free_address(4).port, []
    flags = "--network-events", port, "--event-broadcaster", port + 1, "--zmq-interface", port + 2
    bridge, recorder = rig.start("bridge", *flags), rig.record("--standby")
    rig.acquire("sim:ephys:channels=4", "--wait-for", "bridge,record")
    listener, gui = EventListener(port=port + 1), NetworkControl(port=port)
    gui.socket.rcvtimeo = 60_000  # its one second is too short for a busy test machine
    thread = threading.Thread(target=listener.start, args=(heard.append, heard.append))
    thread.start()
    rig.callback(lambda: [each.context.destroy(0) for each in (listener, gui)])
    rig.callback(lambda: (listener.stop(), thread.join()))
    interface, assembler, readings = sockets(zmq.SUB, port + 2), BlockAssembler(StreamHints()), []
    wait_until(lambda: heard)
    assert (gui.is_acquiring, gui.is_recording) == (True, False)
    _ = gui.record
    assert gui.is_recording
    gui.send_ttl(line=5, state=1), gui.send_ttl(line=5, state=0), gui.send_ttl(line=300)
    (asker := sockets(zmq.REQ, port)).send(b"TrialStart 7")
    assert asker.recv() == b"NotHandled"
    spike = {"electrode": "TT1", "unit": 2, "waveform": [0, -80], "amplitudes": [-80, -20]}
    rig.client.mark("spike", spike, wait=True)
    (found,) = wait_until(lambda: [each for each in heard if each["event_type"] == "spike"])
    assert (found["amp1"], found["amp2"], found["sorted_id"]) == (80, 20, 2)
    _ = gui.stop
    assert (gui.is_acquiring, gui.is_recording) == (False, False)
    rig.end()
    events = recorder.recording().events
    bridge.finishes()
    replies = [line[10:] for line in capsys.readouterr().out.splitlines() if "Response" in line]
    assert replies == [
        "StartedRecording",
        "TTLHandled: Line=5 State=1",
        "TTLHandled: Line=5 State=0",
        "InvalidChannel",
        "StoppedAcquisition",
    ]
    assert events["message"].values == ["TrialStart 7"]
    assert [(e["sample_number"], e["state"]) for e in heard if e.get("line") == 4] == [
        (e.sample, e.is_onset) for e in events["network_ttl_5"].records
    ]
    truth = rigstream.simulator("sim:ephys:channels=4")
    laser = [e["sample_number"] for e in heard if e.get("line") == 0 and e["state"]]
    assert laser == truth.pulses(laser[0], laser[-1] + 1)
    while interface.poll(0):
        readings += assembler.feed(zmq_interface.decode(*interface.recv_multipart()[1:]), 0)
    blocks = [each for each in readings if isinstance(each, rigstream.Block)]
    expected = truth.samples(blocks[0].start, blocks[-1].stop) * truth.info.scales
    assert_allclose(np.concatenate([block.data for block in blocks]), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_opeth_puts_a_spike_at_5_ms_at_5_ms(rig, monkeypatch):
    monkeypatch.setattr(collections, "Sequence", collections.abc.Sequence, raising=False)
    from opeth.colldata import DataProc
    from opeth.comm import CommProcess

    data, folder = np.zeros((9000, 4)), OpenEphysFolder(rig.folder)
    data[4150, 2] = -1000
    folder.add_stream("probe", data)
    folder.add_ttl("probe", [(4000, 2), (4060, -2)])
    rig.start("bridge", "--opeth", port := free_address().port)
    rig.acquire(folder.path, "--loop")
    client = CommProcess(port, port + 1)
    rig.callback(lambda: client.context.destroy(0))

    def trial():
        client.timer_callback()
        if client.collector.has_data() and client.collector.ttls:
            trigger = client.collector.ttls[0].timestamp
            window, stamps = client.collector.process_ttl(ttl_ch=1, trigger_holdoff=1e9)
            return window is not None and (trigger, window, stamps)
        return None

    trigger, window, stamps = wait_until(trial)
    _, times = DataProc(client.collector).spikedetect(window, stamps, threshold=-100)
    assert [[(each - trigger) / 30 for each in own] for own in times] == [[], [], [5.0], []]
    wait_until(lambda: client.timer_callback() and not client.socket_waits_reply, "a heartbeat")


def test_text_events_go_both_ways_and_a_mark_on_two_streams_comes_once(rig, sockets):
    port = free_address(4).port
    bridge = rig.start("bridge", "--text", port)
    rig.acquire("sim:photometry", "sim:lfp", "--wait-for", "bridge")
    out, asker, sender = (
        sockets(zmq.SUB, port),
        sockets(zmq.REQ, port + 2),
        sockets(zmq.XPUB, port + 1),
    )
    sender.recv(), out.recv_multipart()
    asker.send("récompense 5".encode())
    word, seconds = asker.recv().split()
    asker.send(b"")
    assert word == b"ok" and asker.recv().startswith(b"error an event's name")
    sender.send_multipart([b"zone", b"left arm"])
    received = []
    while not received or received[-1][0] != b"json/zone/":
        received.append(out.recv_multipart())
    assert [text for topic, text in received if topic == rb"event/r\xe9compense/"] == [
        seconds + b",1,5"
    ]
    fields = json.loads(received[-1][1])
    assert (fields["value"], fields["origin"]) == ("left arm", "bridge")
    assert fields["number"] == sum(topic.startswith(b"json/") for topic, _ in received)
    rig.end()
    bridge.finishes()


@pytest.mark.parametrize(
    ("frames", "name", "value"),
    [
        ([b"reward\r\n"], "reward", None),
        ([b"reward 0.5"], "reward", 0.5),
        ([b"event/tone on/", b"007"], "tone on", "007"),
        ([b"event", b"\xef\xbb\xbfcue red light"], "cue", "red light"),
        ([b"place", b"[1, 2]"], "place", [1, 2]),
        ([b'{"name": "cue", "value": {"hz": 4}}'], "cue", {"hz": 4}),
    ],
)
def test_the_shapes_of_a_text_event(frames, name, value):
    assert parse_event(frames) == {"kind": "event", "name": name, "value": value, "edge": None}


@pytest.mark.parametrize("keys", [("line", "state"), ("channel", "on")])
def test_events_notes_and_recordings_are_forwarded_in_both_dialects(rig, keys):
    gui = rig.enter_context(NetworkEvents(keys, lines=8))
    flags = "--forward", "reward=3", "--forward", "StopRecord", "--forward", "far=9"
    bridge = rig.start(
        "bridge", "--to-openephys", f"localhost:{gui.port}", *flags, "--record-along"
    )
    rig.record("--standby")
    rig.acquire("sim:photometry", "sim:lfp", "--wait-for", "bridge,record")
    rig.health("record"), rig.health("bridge")
    rig.client.command("record", "start")
    wait_until(lambda: gui.recording)
    (place, _) = rig.client.mark("StopRecord", 5, wait=True)
    rig.client.command("record", "note", text="lights off")
    rig.client.mark("reward"), rig.client.mark("far")
    wait_until(lambda: gui.pulses(3) and len(gui.messages) == 2)
    assert gui.messages[0] == f"rigstream: StopRecord 5 [photometry sample {place['sample']}]"
    assert gui.messages[1].startswith("note lights off [") and gui.recording
    wait_until(lambda: "did not set line 9" in (rig.health("bridge")["warning"] or ""))
    rig.end()
    assert "1 events did not reach" in bridge.finishes().err
    assert not gui.recording and len(gui.pulses(3)) == 1


def test_what_cannot_be_forwarded_is_said(rig):
    gui = rig.enter_context(NetworkEvents(("line", "state"), lines=8))
    gui.acquiring = False
    to_gui = "bridge", "--to-openephys", f"localhost:{gui.port}", "--forward"
    rig.start(*to_gui, "cue", "--record-along", "--recorder", "typo")
    rig.acquire("sim:photometry", "sim:photometry", "--wait-for", "bridge")
    rig.client.mark("cue"), rig.client.mark("cue")
    lost = "2 events did not reach Open Ephys; no recorder is called 'typo'"
    wait_until(lambda: lost in (rig.health("bridge")["warning"] or ""))
    gui.acquiring = True
    wait_until(lambda: rig.health("bridge")["warning"] == lost)
    doubled = run(*to_gui, "digital_1=3", "--rig", rig.address)
    assert doubled.returncode == 2 and "--stream" in doubled.stderr


def test_a_gui_that_does_not_answer_holds_nothing_up_and_gets_no_stale_ttl(rig, sockets):
    port = free_address(4).port
    busy = sockets(zmq.ROUTER, port + 3, True)
    flags = "--to-openephys", f":{port + 3}", "--forward", "reward=3", "--forward", "cue"
    bridge, out = rig.start("bridge", *flags, "--text", port), sockets(zmq.SUB, port)
    rig.acquire("sim:photometry", "--wait-for", "bridge")
    out.recv_multipart()
    rig.client.mark("reward"), rig.client.mark("cue")
    while out.recv_multipart()[0] != b"event/cue/":
        pass
    rig.runs_for(0.6)
    bridge.says("does not answer")
    while not (request := busy.recv_multipart())[-1].startswith(b"cue"):
        assert request[-1] == b"IsAcquiring"
        busy.send_multipart([*request[:-1], b"1"])
    busy.send_multipart([*request[:-1], b"NotHandled"])
    wait_until(lambda: "1 events did not reach" in (rig.health("bridge")["warning"] or ""))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "say what to bridge"),
        ({"opeth": 5556, "host": "0.0.0.0"}, "--insecure"),
        ({"lsl": True}, "--insecure"),
        ({"opeth": 5556, "event_broadcaster": 5557}, "both need port 5557"),
        ({"text": 0}, "not from 1"),
        ({"text": 5000, "forward": "x"}, "need --to-openephys"),
        ({"to_openephys": "gui", "forward": "x=0"}, "from 1 to 256"),
        ({"opeth": 5556, "line": ["a=1", "b=1"]}, "of its own"),
    ],
)
def test_settings_that_cannot_work_are_refused(given, message):
    with pytest.raises(BadSetting, match=message):
        BridgeSettings.parse(given)


def test_blocks_are_even_in_microvolts_and_filtered_as_in_one_piece():
    from scipy import signal

    channels = rigstream.Channel("CH1", "mV", 0.5), rigstream.Channel("ADC1", "V", 2.0, True)
    info, sent = rigstream.StreamInfo("s", 30_000, channels, kind="extracellular"), []
    data = np.random.default_rng(0).integers(-50, 50, (1000, 2)).astype(np.int16)
    data[0] = 0
    blocks = EvenBlocks(info, 0.01, (300, 6000), lambda at, v: sent.append((at, v.copy())))
    for start in range(0, 1000, 125):
        blocks.add(rigstream.Block(info, start, data[start : start + 125]))
    blocks.add(rigstream.Block(info, 2000, np.full((300, 2), 40, np.int16)))
    assert [at for at, _ in sent] == [0, 300, 600, 900, 2000]
    values = np.concatenate([own for _, own in sent])
    sections = signal.butter(2, (300, 6000), "bandpass", fs=30_000, output="sos")
    assert_allclose(values[:1000, 0], signal.sosfilt(sections, data[:, 0] * 500.0), atol=0.01)
    assert_allclose(values[1000:, 0], 0, atol=0.01)
    assert_allclose(values[:1000, 1], data[:, 1] * 2)
