"""Scripts as people write them: leaking, hurried, threaded, and with odd values."""

import logging
import sys
import threading

import msgpack
import numpy as np
import pytest
import zmq

import rigstream
from rigstream import Channel, Event, Result, StreamInfo
from rigstream_protocols.bus import outbox
from rigstream_protocols.bus.feed import open_feed
from rigstream_protocols.bus.keys import create_keys
from rigstream_protocols.bus.link import Link
from rigstream_protocols.wire import codec, limits
from rigstream_services.runtime.service import Service, run_service
from rigstream_services.runtime.settings import ServiceSettings
from rigstream_services.runtime.stopping import Stop
from support.rig import posix_only, wait_until

SOURCE = "sim:photometry:rate=1000"


def script(rig, text):
    start = f"import os, sys, threading, time, rigstream\nADDRESS = '{rig.address}'\n"
    return rig.spawn(sys.executable, "-c", start + text)


def marks(subscription):
    return (item for item in subscription if isinstance(item, Event) and item.origin)


def nested(depth):
    value = []
    for _ in range(depth - 1):
        value = [value]
    return value


def test_disarm_and_status_work_among_any_number_of_clients(rig):
    few_files = """
if os.name == "posix":
    import resource
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
from rigstream.cli import main
sys.argv = ["rigstream", "acquire", "sim:photometry", "--listen", ADDRESS]
main()
"""
    script(rig, few_files).says("serving")
    rig.start("trigger", "--manual", "--arm")
    rig.health("trigger")
    for _ in range(limits.MEMBERS + 6):
        rig.connect(name="task").status()
    assert rig.start("disarm", "--timeout", 30).finishes().out == "Disarmed trigger\n"
    assert "disarmed" in rig.start("status", "--timeout", 30).finishes().out
    late = rig.connect(name="late")
    with late.subscribe(kinds="events") as subscription:
        late.mark("here")
        assert next(marks(subscription)).origin == "late"
        assert rig.member("late")["subscribed"]
    status = rig.status()
    assert (len(status["members"]), status["attached"]) == (limits.MEMBERS + 1, limits.MEMBERS + 9)


def test_a_dropped_rig_delivers_its_marks_and_leaves(rig):
    rig.acquire(SOURCE)
    subscription, threads = rig.client.subscribe(kinds="events"), threading.active_count()
    for trial in range(100):
        connection = rigstream.connect(str(rig.address))
        connection.mark("trial", trial)
        if trial % 10 == 0:
            connection.poll()
    del connection
    wait_until(lambda: threading.active_count() <= threads, timeout=20)
    assert [member["name"] for member in rig.status()["members"]] == ["test"]
    received = marks(subscription)
    assert sorted(next(received).value for _ in range(100)) == list(range(100))


def test_a_subscription_keeps_its_rig(rig):
    rig.acquire(SOURCE)
    events = marks(iter(rigstream.connect(str(rig.address), name="kept").subscribe()))
    rig.runs_for(0.3)
    rig.client.mark("hello")
    assert next(events).name == "hello" and rig.member("kept")["subscribed"]


@posix_only
def test_a_forked_worker_delivers_its_marks(rig):
    rig.acquire(SOURCE)
    subscription = rig.client.subscribe(kinds="events")
    text = """
import multiprocessing
def work():
    rigstream.connect(ADDRESS).mark("from a worker")
multiprocessing.get_context("fork").Process(target=work).start()
"""
    script(rig, text).finishes()
    rig.end()
    assert [mark.name for mark in marks(subscription)] == ["from a worker"]


BURST = """
rig = rigstream.connect(ADDRESS)
for number in range({count}):
    rig.mark("burst", [number, time.perf_counter_ns(), "x" * 1000])
"""


@pytest.mark.parametrize(
    ("count", "ending"),
    [(20_000, ""), (3000, "rig.command('record', 'quit')")],
    ids=["exit", "quit"],
)
def test_a_burst_of_marks_is_recorded_whole_in_order_and_in_its_own_time(rig, count, ending):
    recorder = rig.record()
    rig.acquire("sim:ephys:channels=1", "--wait-for", "record")
    rig.runs_for(0.5)
    assert script(rig, BURST.format(count=count) + ending).finishes().err == ""
    rig.end()
    events = recorder.recording().events
    numbers, clocks, _ = zip(*events["burst"].values, strict=True)
    assert list(numbers) == list(range(count)) and "posts_lost" not in events
    assert np.all(np.diff(events["burst"].samples) >= 0)
    # The script's own clock and the samples must agree on when each was made.
    errors = events["burst"].onsets - np.array(clocks) / 1e9
    assert np.percentile(abs(errors - np.median(errors)), 99) < 0.02


def test_marks_that_are_dropped_or_refused_are_counted_on_the_rig(rig, monkeypatch, caplog):
    monkeypatch.setattr(outbox, "MARK_CAPACITY_BYTES", 100 * outbox.POST_OVERHEAD)
    task = rig.connect(name="task")
    for _ in range(150):  # 100 wait for the daemon, which refuses them as older than itself
        task.mark("early")
    recorder = rig.record()
    rig.acquire(SOURCE, "--wait-for", "record")
    task.status()
    task.publish("numbered keys", {1: 2})
    with caplog.at_level(logging.WARNING):
        task.close()
    rig.runs_for(0.2)
    rig.end()
    lost = recorder.recording().events["posts_lost"]
    assert [sum(value[key] for value in lost.values) for key in ("marks", "results")] == [150, 1]
    assert {event.origin for event in lost.records} == {"task"}
    assert "'early' was not published" in caplog.text
    assert "150 marks and 1 result were lost" in caplog.text and len(caplog.records) < 50


def test_the_daemon_names_the_marks_of_a_script_that_died_in_a_burst(rig):
    rig.acquire(SOURCE)
    subscription = rig.client.subscribe(kinds="events")
    text = """
from rigstream_protocols.bus.outbox import Outbox
made = threading.Event()
Outbox.settle = lambda *_: os._exit(0)
batch, Outbox.batch = Outbox.batch, lambda *given: made.wait() and batch(*given)
rig = rigstream.connect(ADDRESS, name="task")
rig.status()
for number in range(1000):
    rig.mark("burst")
made.set()
time.sleep(60)
"""
    script(rig, text).finishes()
    rig.end()
    *arrived, lost = marks(subscription)
    assert (lost.name, lost.origin) == ("posts_lost", "task")
    assert lost.value == {"marks": 1000 - len(arrived), "results": 0}


def test_values_that_are_too_deep_or_unsendable_cost_only_themselves(rig):
    daemon = rig.acquire(SOURCE)
    subscription = rig.client.subscribe(kinds=["events", "results"])
    for depth in (limits.NESTING + 1, 980, 5000):
        for call in (
            rig.client.mark,
            lambda name, value: rig.client.publish(name, {"a": value}),
            lambda name, value: rig.client.command("acquire", name, a=value),
        ):
            with pytest.raises(rigstream.Malformed):
                call("deep", nested(depth))
    # A client of its own, or an older one, checks nothing.
    rig.callback((link := Link(rig.address, "own")).close)
    event, result = {"kind": "event", "name": "bad"}, {"kind": "result", "name": "bad"}
    bad = [
        event | {"value": nested(500)},
        event | {"value": nested(980)},
        event | {"value": object()},
        result | {"data": b"\x81\xa1a" + b"\x91" * 980 + b"\x90"},
        result | {"data": msgpack.packb({"a": nested(limits.NESTING)})},
        result | {"data": msgpack.packb({"a": [[]] * limits.RESULT_PARTS})},
    ]
    outcomes = [link.post(post, 0) for post in bad]
    link.wait(link.post(event | {"name": "good", "value": nested(limits.NESTING)}, 0), 20)
    assert all(isinstance(each.exception(), rigstream.RigstreamError) for each in outcomes)
    link.close()
    rig.end()
    names = {
        item.name
        for item in subscription
        if isinstance(item, Result) or getattr(item, "origin", None)
    }
    assert names == {"good", "posts_lost"}
    daemon.finishes()


def test_a_subscriber_keeps_an_older_daemons_message_without_the_part_that_is_too_deep():
    info = StreamInfo("s", 1.0, (Channel("a"),), run="r")
    for depth, expected in ((limits.NESTING, nested(limits.NESTING)), (101, codec.TOO_DEEP)):
        header = codec.event_header("d", Event(info, "e", 0, value=nested(depth), seq=1))
        assert codec.decode(header, b"", {"r": info})[2].value == expected
        header = codec.result_header("d", 1, 0, "s", "n", False)
        data = codec.decode(header, codec.pack({"a": nested(depth), "b": 1}), {})[2].data
        assert data == {"a": expected, "b": 1}


def test_one_clients_results_push_out_nobody_elses(rig):
    rig.acquire(SOURCE)
    rig.client.publish("mine", {}, wait=True)
    post = {"kind": "result", "data": b"\x80"}
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.connect(rig.address.control)

        def publish(origin, names):
            posts = [post | {"name": name} for name in names]
            socket.send(
                msgpack.packb({"v": 1, "id": 1, "op": "post", "name": origin, "posts": posts})
            )
            return msgpack.unpackb(socket.recv())["outcomes"]

        publish("greedy", map(str, range(256)))
        assert ("test", "mine") in [(each.service, each.name) for each in rig.client.results()]
        outcomes = [publish(f"trial{number}", "r") for number in range(limits.PUBLISHERS)]
    assert "names already" in outcomes[-1][0]["error"]
    rig.callback((service := Link(rig.address, "peth", kind="service")).close)
    service.wait(service.post(post | {"name": "average"}, 0), 30)


class Careless(Service):
    command_name, health = "careless", None

    def handle(self, item):
        pass

    def tick(self):
        return {"summary": "at work", "odd": self.health}

    def commands(self):
        def show(what: str):
            self.health = {"nan": float("nan"), "object": object(), "long": ["x" * 5000]}[what]
            return {}

        return {"show": show, "object": lambda: {"a": object()}, "deep": lambda: {"a": nested(300)}}


def test_a_service_outlives_odd_arguments_answers_and_health(rig):
    rig.acquire(SOURCE)
    settings, stop = ServiceSettings(rig=str(rig.address)), Stop()
    thread = threading.Thread(target=run_service, args=(Careless(), settings, stop), daemon=True)
    thread.start()
    rig.callback(thread.join, 30)
    rig.callback(stop.request)
    rig.health("careless")
    for command, arguments, said in (
        ("show", {"what": "else"}, "KeyError"),
        ("object", {}, "could not be sent"),
        ("deep", {}, "flatten"),
    ):
        with pytest.raises(rigstream.Refused, match=said):
            rig.client.command("careless", command, **arguments)
    for what, said in (("nan", "JSON"), ("object", "holds a object"), ("long", "bytes")):
        rig.client.command("careless", "show", what=what)
        health = rig.health("careless")
        assert health["summary"] == "at work" and said in health["warning"]


READER = """
def read():
    for item in subscription:
        flowing.set()
for _ in range({rounds}):
    rig, flowing = rigstream.connect(ADDRESS, key=KEY), threading.Event()
    subscription = rig.subscribe()
    thread = threading.Thread(target=read, daemon=True)
    thread.start()
    flowing.wait()
    time.sleep(0.02)
    {ending}
"""


@pytest.mark.parametrize("has_keys", [False, True])
def test_a_rig_that_a_thread_is_reading_may_be_closed_or_left_open(rig, has_keys):
    own, rig.key, _ = create_keys(rig.folder / "keys") if has_keys else (None, None, None)
    rig.acquire("sim:ephys:channels=4", "--block", 0.001, *(["--key", own] if has_keys else []))
    key = f"KEY = {rig.key and str(rig.key)!r}"
    texts = [READER.format(rounds=15, ending="rig.close(); thread.join()")]
    texts += [READER.format(rounds=1, ending="pass")] * 3
    for process in [script(rig, key + text) for text in texts]:
        assert process.finishes().err == ""


def test_the_receiver_is_the_one_that_was_asked_for(rig, receiver, request):
    feed = open_feed(rig.address, None, ())
    feed.close()
    wanted = {"local": "LocalFeed", "libzmq": "ZmqFeed"}[request.node.callspec.id]
    assert type(feed).__name__ == wanted
