"""Malformed and oversized messages are counted and refused, at both ends, and harm nothing."""

import random
import threading

import msgpack
import numpy as np
import pytest
import zmq

from rigstream import Block, Channel, End, Gap, Resumed, Silence, StreamInfo
from rigstream_protocols.bus import subscription as subscription_module
from rigstream_protocols.bus.server import Server
from rigstream_protocols.wire import codec, limits, topics
from rigstream_services.acquisition.daemon import Daemon
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.runtime.stopping import Stop
from support.rig import wait_until
from support.truth import assert_is_whole

SOURCE = "sim:photometry:rate=1000"
pytestmark = pytest.mark.usefixtures("receiver")


@pytest.fixture
def raw(rig):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo, socket.hwm = 0, 30_000, 0
        socket.connect(rig.address.control)
        yield socket


def ask(socket, op, **fields):
    socket.send(msgpack.packb({"v": 1, "id": 1, "op": op} | fields))
    return msgpack.unpackb(socket.recv())


def test_bad_requests_are_counted_and_the_recording_goes_on(rig, raw):
    recorder, daemon = rig.record(), rig.acquire(SOURCE, "--wait-for", "record")
    bad = [
        [b""],
        [b"\xc1"],
        [b"\x91" * 5000],
        [b"a", b"b", b"c"],
        [msgpack.packb([1])],
        [b"\x80\x04pickle"],
    ]
    bad += [
        [msgpack.packb(fields)]
        for fields in ({"v": 2, "op": "status"}, {"v": 1}, {"v": 1, "op": "eval"})
    ]
    for frames in [*bad, [bytes(limits.MESSAGE_BYTES + 1)]]:
        raw.send_multipart(frames)
        reply = msgpack.unpackb(raw.recv())
        assert reply["ok"] is False and reply["error"]
    assert rig.status()["refused"] == {"malformed": len(bad), "oversized": 1}

    with raw.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        raw.send(bytes(limits.FRAME_BYTES + 1))
        assert monitor.poll(30_000), "a frame too large to read costs its sender the connection"
        raw.disable_monitor()
    wait_until(lambda: rig.health("record").get("samples"))
    rig.end()
    daemon.finishes()
    assert_is_whole(recorder.recording(), SOURCE)


def test_no_value_in_any_field_of_any_request_upsets_the_daemon_or_its_clients(rig, raw):
    recorder, daemon = rig.record(), rig.acquire(SOURCE, "--wait-for", "record")
    status = rig.status()
    topic, run = next(iter(status["topics"])), status["streams"][0]["run"]
    report = {
        "daemon": status["daemon"],
        "lossless": False,
        "positions": {topic: [1, 1]},
        "gaps": 0,
    }
    event = {
        "kind": "event",
        "name": "e",
        "value": 1,
        "clock": 1,
        "timing": {"uncertainty": 0.1},
        "run": run,
        "sample": None,
        "number": None,
    }
    good = {
        "heartbeat": {
            "client": "c",
            "name": "n",
            "kind": "viewer",
            "stage": 3,
            "host": "h",
            "pid": 1,
            "health": {"summary": "s"},
            "clock": {"drift": 0.0},
            "subscriptions": [report],
        },
        "seek": {"clock": 1, "samples": {topic: 5}},
        "history": {"prefixes": ["samples/"], "after": {topic: [1, 1]}, "max_bytes": 100},
        "latest": {"service": "a", "name": "b"},
        "post": {
            "client": "c",
            "name": "n",
            "posts": [event | {"clock": None}, {"kind": "result", "name": "r", "data": b"\x80"}],
        },
        "command": {"service": "nobody", "command": "x", "args": {}, "timeout": 1.0},
        "answer": {"client": "c", "ticket": 1},
        "leave": {"client": "c", "error": "e"},
    }
    odd = [
        None,
        True,
        -1,
        2**62,
        -(2**63),
        2**64 - 1,
        1e308,
        float("nan"),
        "",
        "a/\0",
        "x" * 9000,
        b"\xff",
        [],
        [[]],
        {},
        {b"k": b"v"},
        msgpack.ExtType(9, b""),
        msgpack.Timestamp(1),
    ]
    chance = random.Random(0)

    def spoiled(value):
        if not (isinstance(value, dict | list) and value) or chance.random() < 0.25:
            return chance.choice(odd)
        copy, key = (
            value.copy(),
            chance.choice(list(value) if isinstance(value, dict) else range(len(value))),
        )
        copy[key] = spoiled(copy[key])
        return copy

    for _ in range(350):
        for op, fields in good.items():
            key = chance.choice(list(fields))
            assert "ok" in ask(raw, op, **fields | {key: spoiled(fields[key])})
    assert "failed" not in rig.status()["refused"], daemon.err
    rig.start("status").finishes(), rig.start("status", "--json").finishes()
    rig.end()
    daemon.finishes()
    assert_is_whole(recorder.recording(), SOURCE)


def test_a_flood_is_limited_while_others_are_served(rig, raw):
    rig.acquire(SOURCE)
    request = msgpack.packb({"v": 1, "op": "greet"})

    def flooded():
        for _ in range(2000):
            raw.send(request)
        return rig.status()["refused"].get("rate")

    assert wait_until(flooded) > 0


def test_large_replies_stop_when_they_are_not_read(rig):
    rig.acquire("sim:ephys:channels=64")
    rig.runs_for(1)
    greedy = {"v": 1, "id": 1, "op": "history", "prefixes": [""], "max_bytes": 2**40}
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvhwm, socket.rcvbuf = 0, 1, 4096
        socket.connect(rig.address.control)
        for _ in range(30):
            socket.send(msgpack.packb(greedy))
        wait_until(lambda: rig.status()["refused"].get("rate", 0) >= 15)


def test_a_post_that_is_sent_twice_is_published_once(rig, raw):
    rig.acquire(SOURCE, "--wait-for", "nobody")
    posts = [{"kind": "event", "name": "e", "number": number} for number in (1, 2)]
    replies = [
        ask(raw, "post", client="c", posts=batch)["outcomes"] for batch in (posts[:1], posts, posts)
    ]
    assert replies[1] == replies[2] and replies[0] == replies[1][:1]
    assert rig.status()["streams"][0]["events"] == 2


class Scripted:
    info, speed = StreamInfo("s", 1000.0, (Channel("a"),)), 1.0

    def __init__(self, script):
        self.run = lambda outlet, stopped, wait_for_room: script(outlet)


def rows(start, stop):
    return np.arange(start, stop, dtype="<i2")[:, None]


def serve(rig, script, stop=None):
    """A daemon in this process, whose source may reach past its outlet."""
    server = Server(rig.address, None)
    daemon = Daemon(
        AcquireSettings(sources=["-"], wait_for="test"), [Scripted(script)], server, stop or Stop()
    )
    thread = threading.Thread(target=daemon.run, daemon=True)
    thread.start()
    rig.callback(server.close)
    rig.callback(thread.join, 40)
    return thread


def test_a_subscriber_counts_rubbish_on_the_data_socket_and_delivers_only_the_truth(rig):
    def script(outlet):
        hub, topic = outlet._hub, topics.samples(outlet.info).encode()
        header = codec.SamplesHeader(hub.id, outlet.info.run).pack(2, 0, 5, 5)
        outlet.samples(0, rows(0, 5))
        with hub.lock:
            for frames in (
                [topic],
                [topic, header],
                [topic, header, bytes(10), b"extra"],
                [topic, header, bytes(9)],
                [topic, b"\xc1", b""],
                [topic, bytes(limits.MESSAGE_BYTES + 1), b""],
                [b"status/", msgpack.packb({"v": 1, "kind": "heartbeat", "daemon": "x"}), b""],
            ):
                hub.socket.send_multipart(frames)
        outlet.samples(5, rows(5, 10))

    serve(rig, script)
    subscription = rig.client.subscribe()
    items = list(subscription)
    assert np.array_equal(
        np.concatenate([item.data for item in items if isinstance(item, Block)]), rows(0, 10)
    )
    assert subscription.refused == 7


def test_a_sources_loss_silence_and_new_run_reach_the_subscriber_as_values(rig):
    heard_silence, heard_resumed = threading.Event(), threading.Event()

    def script(outlet):
        outlet.samples(0, rows(0, 5))
        heard_silence.wait(30)
        outlet.samples(8, rows(8, 9))
        heard_resumed.wait(30)
        outlet.end(12)
        outlet._hub.open(Scripted.info).samples(0, np.zeros((200_000, 1), "<i2"))

    serve(rig, script)
    story = []
    for item in rig.client.subscribe():
        story.append(
            (
                type(item).__name__,
                *((item.start, item.stop) if isinstance(item, Block | Gap) else ()),
            )
        )
        if isinstance(item, Silence | Resumed):
            (heard_silence if isinstance(item, Silence) else heard_resumed).set()
    assert item == End()
    assert story == [
        ("Start",), ("Block", 0, 5), ("Silence",), ("Gap", 5, 8), ("Block", 8, 9), ("Resumed",),
        ("Gap", 9, 12), ("End",),
        ("Start",), ("Block", 0, 131_072), ("Block", 131_072, 200_000), ("End",), ("End",),
    ]  # fmt: skip


def test_a_daemon_that_exits_before_a_repair_leaves_a_gap_and_an_end(rig, monkeypatch):
    monkeypatch.setattr(subscription_module, "_EXIT_SECONDS", 0)
    stop, subscribed = Stop(), threading.Event()

    def script(outlet):
        subscribed.wait(30)
        outlet.samples(0, rows(0, 5))
        outlet.samples_topic._send = lambda *_: None  # lost on the way
        outlet.samples(5, rows(5, 9))
        stop.signals = 2

    daemon = serve(rig, script, stop)
    subscription = rig.client.subscribe()
    subscribed.set()
    daemon.join()
    items = list(subscription)
    assert [(item.start, item.stop) for item in items if isinstance(item, Gap)] == [(5, 9)]
    assert [item.sample for item in items if isinstance(item, End)] == [9, None]
