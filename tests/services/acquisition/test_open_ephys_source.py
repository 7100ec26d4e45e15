"""A daemon on sockets that behave as a GUI's do."""

import json

import numpy as np
import pytest
import zmq
from numpy.testing import assert_array_equal

import rigstream
from gui import Plugin, printed
from ports import free_address
from support.rig import posix_only, refusal, wait_until


def edges_of(stream):
    return [(e.sample, int(e.name[4:]), e.is_onset) for e in stream.records if e.edge]


def test_a_real_recording_arrives_intact_in_each_generation_though_joined_mid_block(
    rig, sockets, reference
):
    (real,) = rigstream.read(reference / "ephys/data/oe067_cortex/Record Node 105").streams.values()
    port, first = free_address(4).port, real.info.start
    data, edges = real.values().astype(np.float32), edges_of(real)
    guis = {"old": sockets(zmq.XPUB, port, True), "new": sockets(zmq.XPUB, port + 2, True)}
    heartbeats = sockets(zmq.REP, port + 3, True)
    recorder = rig.record()
    sources = [f"old=openephys:localhost:{port}", f"new=openephys::{port + 2}"]
    options = "--seconds", 3, "--wait-for", "record", "--listen", rig.address
    daemon = rig.command("acquire", *sources, *options)
    for name, gui in guis.items():
        plugin = Plugin(name == "old", real.rate)
        plugin.number = 5000
        gui.recv()
        messages = plugin.block(first - 853, np.ones((853, 16)))[-7:]
        for at in range(0, len(data), 853):
            own = [edge for edge in edges if at <= edge[0] - first < at + 853]
            messages += plugin.block(first + at, data[at : at + 853], own)
        for message in messages:
            gui.send_multipart(message)
    recording = recorder.recording()
    daemon.finishes()
    assert json.loads(heartbeats.recv())["type"] == "heartbeat"
    assert set(recording.streams) == set(guis) and not recording.gaps and len(edges) == 128
    for stream in recording.streams.values():
        assert (stream.info.start, stream.rate, stream.info.kind) == (
            first,
            40_000,
            "extracellular",
        )
        assert_array_equal(stream.values(), data)
        assert edges_of(stream) == edges


def test_loss_and_a_restart_reach_the_recording_as_gaps_and_a_new_run(rig, sockets):
    gui, plugin = sockets(zmq.XPUB, port := free_address().port, True), Plugin()
    recorder = rig.record()
    source = f"openephys::{port}"
    daemon = rig.command("acquire", source, "--wait-for", "record", "--listen", rig.address)
    gui.recv()
    data = np.arange(200.0).reshape(100, 2)
    messages = [m for at in range(0, 50, 10) for m in plugin.block(at, data[at : at + 10])]
    messages[5][1] = b"not JSON"
    plugin.restart()
    messages += [m for at in (0, 10) for m in plugin.block(at, -data[at : at + 10])]
    for message in messages:
        gui.send_multipart(message)
    wait_until(lambda: rig.health("record").get("samples") == 60)
    rig.end()
    first, second = recorder.recording().streams.values()
    assert [(g.kind, g.start, g.stop) for g in first.gaps] == [
        ("samples", 20, 30),
        ("events", 20, 40),
    ]
    assert_array_equal(first.values(30), data[30:50])
    assert_array_equal(second.values(), -data[:20])
    assert "not JSON" in daemon.finishes().err and "a new run" in daemon.err


def test_a_broadcaster_s_spikes_make_a_histogram(rig, sockets):
    gui = sockets(zmq.XPUB, port := free_address().port, True)
    peth = rig.start("peth", "--event", "ttl_3", "--spikes", "source", "--out", "result.json")
    options = "--wait-for", "peth", "--seconds", 2.05, "--listen", rig.address
    rig.command("acquire", f"broadcaster::{port}", *options)
    gui.recv()
    shared = {"stream": "probe", "source_node": 105, "sample_rate": 30_000.0}
    for sample in range(3000, 69_000, 3000):
        ttl = {"event_type": "ttl", "sample_number": sample, "line": 2, "state": True}
        spike = {"event_type": "spike", "sample_number": sample + 165, "electrode": "E1"}
        gui.send_multipart([b"\0\0", printed(shared | ttl)])
        gui.send_multipart([b"\1\0", printed(shared | spike | {"num_channels": 1, "amp1": 80.0})])
    peth.finishes()
    result = json.loads((rig.folder / "result.json").read_text())
    (plot,) = result["plots"]
    assert result["trials"] >= 19 and np.count_nonzero(plot["mean"]) == 1
    assert result["lags"][np.argmax(plot["mean"])] == pytest.approx(0.0055)


@posix_only
def test_without_a_gui_it_says_what_it_waits_for_and_can_be_stopped(rig):
    source = f"openephys:127.0.0.1:{free_address().port}"
    rig.command("acquire", source, "--listen", rig.address).says(
        "ZMQ Interface"
    ).interrupt().finishes()
    assert "'adcs'" in refusal("acquire", f"{source}:adcs=3", "--listen", rig.address)
