"""The public API against a real daemon."""

import logging
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import rigstream
from rigstream import Block, End, Event, Gap, Result, Resumed, Silence, Start
from support.rig import PROJECT, posix_only, wait_until

SOURCE = "sim:photometry:rate=1000"
pytestmark = pytest.mark.usefixtures("receiver")


def first(subscription, kind):
    return next(item for item in subscription if isinstance(item, kind))


@pytest.mark.parametrize("lossless", [True, False])
def test_the_first_mark_after_subscribing_is_never_missed(rig, lossless):
    rig.acquire(SOURCE, "--history", 0)
    for number in range(15):
        with rig.client.subscribe(kinds="events", lossless=lossless) as subscription:
            rig.client.mark("first", number)
            assert (
                next(e for e in subscription if isinstance(e, Event) and e.origin).value == number
            )


def test_a_subscriber_that_was_there_first_gets_everything_from_start_to_end(rig):
    rig.command("acquire", SOURCE, "--seconds", 3, "--listen", rig.address)
    items = list(rig.client.subscribe())
    info, blocks = items[0].info, [item for item in items if isinstance(item, Block)]
    assert (items[0], items[-2:]) == (
        Start(info, 0),
        [End("photometry", 3000, None, info.run), End()],
    )
    assert np.array_equal(
        np.concatenate([b.data for b in blocks]), rigstream.simulator(SOURCE).samples(0, 3000)
    )
    assert not blocks[0].data.flags.writeable
    # Paced: no sample is handed over before its time.
    assert all(
        (b.clock - blocks[0].clock) / 1e9 > (b.stop - blocks[0].stop) / 1000 - 0.5 for b in blocks
    )


def test_a_subscriber_chooses_streams_and_kinds_and_may_start_in_the_past(rig):
    rig.acquire(SOURCE, "other=" + SOURCE, "--speed", 5)
    rig.runs_for(5)
    assert list(rig.client.describe()) == ["photometry", "other"]
    assert first(rig.client.subscribe("other"), Block).start >= 4000
    past = rig.client.subscribe("other", kinds="events", past=1e9)
    start, event = past.get(10), past.get(10)
    assert (start.stream, event.stream, event.sample, event.repaired) == (
        "other",
        "other",
        500,
        True,
    )


def test_a_slow_latest_subscriber_skips_ahead_and_says_exactly_what_it_skipped(rig):
    rig.acquire(SOURCE)
    subscription = rig.client.subscribe(kinds="samples", lossless=False, max_age=0.2)
    before = first(subscription, Block)
    rig.runs_for(1.5)
    gap, after = subscription.get(10), subscription.get(10)
    assert isinstance(gap, Gap) and (gap.start, gap.stop) == (before.stop, after.start)
    assert gap.count > 1000 and after.age <= 0.2


def test_an_unpaced_source_waits_for_a_slow_lossless_subscriber(rig):
    daemon = rig.acquire(
        SOURCE, "--speed", 0, "--seconds", 900, "--wait-for", "test", "--history", 0
    )
    subscription = rig.client.subscribe()
    wait_until(lambda: rig.seconds() > 10)
    uptime = rig.status()["uptime"]
    wait_until(lambda: rig.status()["uptime"] > uptime + 1)
    assert rig.seconds() < 200
    items = list(subscription)
    assert sum(len(item.data) for item in items if isinstance(item, Block)) == 900_000
    assert not any(isinstance(item, Gap) for item in items)
    daemon.finishes()


def test_a_mark_lands_on_the_sample_being_taken_in_every_stream(rig):
    rig.acquire(SOURCE, "sim:ephys:channels=1", "--block", 0.05)
    subscription = rig.client.subscribe(past=60)
    rig.runs_for(2)
    before = time.perf_counter_ns()
    rig.client.mark("reward", {"µl": 5})
    after = time.perf_counter_ns()
    marks, began = {}, {}
    for item in subscription:
        if isinstance(item, Block):  # the daemon is on this machine, so its clock is ours
            at = item.clock - (item.stop - 1) / item.info.rate * 1e9
            began[item.stream] = min(at, began.get(item.stream, at))
        elif isinstance(item, Event) and item.name == "reward":
            marks[item.stream] = item
            if len(marks) == 2:
                break
    for name, mark in marks.items():
        slack = mark.uncertainty + 0.5 / mark.info.rate + 0.0005
        assert (
            (before - began[name]) / 1e9 - slack <= mark.time <= (after - began[name]) / 1e9 + slack
        )
        assert (mark.value, mark.origin, len(mark.timing["exchange"])) == ({"µl": 5}, "test", 3)


@posix_only
def test_marks_made_during_an_outage_arrive_once_in_order_and_in_their_own_time(rig):
    daemon = rig.acquire(SOURCE)
    subscription = rig.client.subscribe(kinds="events")
    rig.runs_for(0.5)
    (known,) = rig.client.mark("before", wait=True)
    with daemon.frozen():
        for number in range(600):
            rig.client.mark("during", number)
        assert first(subscription, Silence) == Silence()
    assert first(subscription, Resumed) == Resumed()
    rig.client.mark("after")
    marks = []
    while (event := first(subscription, Event)).name != "after":
        marks += [event] if event.name == "during" else []
    assert [mark.value for mark in marks] == list(range(600))
    assert known["time"] - 0.01 <= marks[0].time <= marks[-1].time < event.time - 1.9


def test_a_mark_that_cannot_land_says_why(rig, caplog):
    early = rig.connect(timeout=0.3)
    early.mark("too early")
    with pytest.raises(rigstream.Unreachable, match=str(rig.address)):
        early.subscribe(timeout=0.2)
    with caplog.at_level(logging.WARNING):
        rig.acquire(SOURCE, "b=" + SOURCE)
        wait_until(lambda: "before this daemon started" in caplog.text)
    with pytest.raises(rigstream.Refused, match="no stream 'c'"):
        rig.client.mark("x", stream="c", wait=True)
    with pytest.raises(rigstream.Refused, match="must name its stream"):
        rig.client.mark("x", sample=5, wait=True)
    assert rig.client.mark("x", stream="b", sample=np.int64(5), wait=True)[0]["time"] == 0.005


def test_the_last_mark_of_a_script_that_never_closes_is_delivered(rig):
    rig.acquire(SOURCE)
    subscription = rig.client.subscribe(kinds="events")
    rig.spawn(
        sys.executable, "-c", f"import rigstream; rigstream.connect('{rig.address}').mark('bye')"
    ).finishes()
    assert next(e for e in subscription if isinstance(e, Event) and e.origin).name == "bye"


def test_marks_from_many_threads_all_arrive(rig):
    rig.acquire(SOURCE)
    subscription = rig.client.subscribe(kinds="events")
    threads = [
        threading.Thread(target=lambda n=n: [rig.client.mark("m", [n, i]) for i in range(200)])
        for n in range(4)
    ]
    for thread in threads:
        thread.start()
    marks = (e.value for e in subscription if isinstance(e, Event) and e.origin)
    assert sorted(next(marks) for _ in range(800)) == [[n, i] for n in range(4) for i in range(200)]


def test_results_reach_subscribers_and_the_latest_waits_for_latecomers(rig):
    rig.acquire(SOURCE)
    subscription = rig.client.subscribe(kinds="results")
    for number in range(2):
        rig.client.publish("mine", {"grid": np.eye(400) * number}, wait=True)
    assert [first(subscription, Result).data["grid"].sum() for _ in range(2)] == [0, 400]
    (latest,) = rig.connect().results()
    assert (latest.service, latest.name, latest.data["grid"].shape) == ("test", "mine", (400, 400))
    with pytest.raises(rigstream.Malformed, match="bytes"):
        rig.client.publish("huge", {"grid": np.eye(1000)})


def test_the_example_that_needs_no_rigstream_gets_every_sample_and_edge(rig):
    path = PROJECT / "examples/plain_subscriber.py"
    without_us = "import sys, runpy; sys.modules.update(rigstream=None, rigstream_protocols=None); "
    example = rig.spawn(
        sys.executable, "-c", without_us + f"runpy.run_path({str(path)!r})", rig.address
    )
    rig.acquire("sim:photometry", "--speed", 0, "--seconds", 30, "--wait-for", "plain").finishes()
    lines, source = example.finishes().out.splitlines(), rigstream.simulator("sim:photometry")
    expected = []
    for at in range(0, 3900, 130):
        expected += [
            f"event photometry {e.name} {e.sample} {e.edge}" for e in source.events(at, at + 130)
        ]
        expected.append(
            f"samples photometry {at} 130 {source.samples(at, at + 1)[0, 0] * 0.00010122}"
        )
    assert lines == [*expected, "end"]


def test_the_example_with_the_client(rig):
    example = rig.spawn(sys.executable, PROJECT / "examples/follow_rig.py", rig.address)
    rig.acquire(
        "sim:photometry", "--speed", 0, "--seconds", 1.1, "--wait-for", "follower"
    ).finishes()
    assert example.finishes().out.splitlines() == [
        "digital_2 at 0.500 s",
        "digital_1 at 1.000 s",
        "143 samples",
    ]


@posix_only
def test_a_goodbye_arrives_though_the_process_ends_at_once(rig):
    """Or a service that left in good order would be shown as dead."""
    script = f"""
import os
from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.link import Link
for number in range(30):
    if not os.fork():
        link = Link(Address.parse("{rig.address}"), f"brief{{number}}", kind="service")
        link.call("status", 60)
        link.close()
        os._exit(0)
for _ in range(30):
    os.wait()
"""
    rig.acquire("sim:photometry")
    rig.spawn(sys.executable, "-c", script).finishes()
    wait_until(lambda: [each["name"] for each in rig.status()["members"]] == ["test"], timeout=10)


def test_a_viewer_that_is_behind_when_the_daemon_exits_still_learns_of_the_end(rig):
    source = "sim:ephys:channels=1024", "--seconds", 1.5, "--speed", 0  # more than a client holds
    daemon = rig.acquire(*source, "--wait-for", "test")
    subscription = rig.client.subscribe(lossless=False, max_age=60)
    daemon.says("ended after")
    with pytest.raises(subprocess.TimeoutExpired):
        daemon.popen.wait(1)
    assert list(subscription)[-1] == rigstream.End()
    daemon.finishes()
