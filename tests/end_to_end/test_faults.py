"""Kills, freezes, rubbish and restarts, with the recording compared to its source byte for byte."""

import itertools
import json
import random
import time

import msgpack
import psutil
import zmq

import rigstream
from rigstream_protocols.formats.native.verify import verify
from support.rig import posix_only, wait_until
from support.truth import assert_is_whole, assert_stored_samples_are_true

pytestmark = posix_only
SOURCE = "sim:ephys:channels=64"
MIB = 2**20


def test_a_recorder_killed_at_random_moments_resumes_the_same_recording(rig):
    chance, recorder = random.Random(1), rig.record()
    peth = rig.start("peth", "--event", "ttl_1")
    daemon = rig.acquire(SOURCE, "--wait-for", "record,peth")
    recorder.says("recording to")
    for number in range(8):
        rig.client.mark("kill", number)
        rig.client.publish("count", {"number": number})
        if number % 2:
            recorder.says("attached")
        rig.runs_for(chance.uniform(0, 1.2))
        recorder.kill()
        recorder = rig.record()
    recorder.says("attached")
    rig.end()
    daemon.finishes(), peth.finishes()
    recording = recorder.recording()
    assert len(list((rig.folder / "data").iterdir())) == 1
    assert_is_whole(recording, SOURCE)
    assert f"ended after {len(recording.streams['ephys'])} samples" in daemon.err
    assert recording.events["kill"].values == list(range(8))
    assert [
        result.data["number"] for result in recording.results if result.name == "count"
    ] == list(range(8))


def test_interim_results_from_before_the_history_are_not_taken_for_lost_on_resuming(rig):
    recorder, _ = rig.record(), rig.start("peth", "--event", "never")
    rig.acquire("sim:photometry", "--wait-for", "record,peth", "--history", 6)
    wait_until(rig.client.results)
    rig.runs_for(6.5)
    recorder.kill()
    recorder = rig.record().says("attached")
    rig.end()
    assert_is_whole(recorder.recording(), "sim:photometry")


def test_a_frozen_recorder_loses_nothing_beside_a_stalled_viewer_and_a_client_sending_rubbish(rig):
    recorder, viewer = rig.record(), rig.start("view")
    daemon = rig.acquire(SOURCE, "--wait-for", "record,view", "--history-mib", 120, "--speed", 2)
    watcher = rig.connect().subscribe(kinds="samples")
    context = rig.enter_context(zmq.Context())
    rubbish = rig.enter_context(context.socket(zmq.DEALER))  # it never reads a reply
    rubbish.linger, rubbish.rcvhwm = 0, 1
    rubbish.connect(rig.address.control)
    greedy = {"v": 1, "id": 1, "op": "history", "prefixes": [""], "max_bytes": 2**40}
    chance, memory = random.Random(2), []

    def pester(seconds):
        samples = 0
        while samples < seconds * 30_000:
            if isinstance(block := watcher.get(30), rigstream.Block):
                samples += len(block.data)
                rubbish.send(
                    msgpack.packb(greedy) if chance.random() < 0.05 else chance.randbytes(5000)
                )
        memory.append(psutil.Process(daemon.pid).memory_info().rss)

    pester(1)
    with viewer.frozen():
        with recorder.frozen():
            pester(10)
            assert rig.member("record")["state"] == "silent"
        pester(23)  # the history holds 32 s of signal
        pester(8)
    status = rig.status()
    assert status["refused"]["malformed"] > 1000
    assert status["history"]["bytes"] <= 120 * MIB
    assert memory[-1] - memory[-2] < 10 * MIB, "30 MB more of signal must not add to a full history"
    assert memory[-1] - memory[0] < 220 * MIB
    drift = wait_until(lambda: next(iter(rig.status()["clocks"].values()))["drift"])
    assert abs(drift) < 1e-4
    watcher.close()
    rig.end()
    daemon.finishes()
    assert_is_whole(recorder.recording(), SOURCE)


def test_an_outage_longer_than_the_history_is_an_exact_gap(rig):
    recorder, options = rig.record(), ("--event", "ttl_1", "--out", "live.json")
    peth = rig.start("peth", *options)
    daemon = rig.acquire(SOURCE, "--wait-for", "record,peth", "--history", 1, "--block", 0.001)
    wait_until(lambda: rig.health("record").get("samples"))
    with recorder.frozen(), peth.frozen():
        rig.runs_for(9)
    recorder.says("gap in ephys"), peth.says("gap in ephys")
    wait_until(lambda: rig.member("record")["gaps"] >= 1)
    rig.runs_for(2)
    rig.end()
    daemon.finishes(), peth.finishes()

    recording = recorder.recording()
    stream = recording.streams["ephys"]
    gaps = [gap for gap in recording.gaps if gap.kind == "samples"]
    edges = [0, *(edge for gap in gaps for edge in (gap.start, gap.stop)), stream.stop]
    assert [edge for segment in stream.segments for edge in segment[:2]] == edges
    assert edges == sorted(set(edges)), "one hole is one gap"
    assert {gap.reason for gap in gaps} == {"older than the daemon's history"}
    # The repair begins at the history's oldest block, so on a busy machine more can age out.
    assert max(gap.count for gap in gaps) > 30_000
    assert_stored_samples_are_true(stream, SOURCE)
    assert stream.times(-1)[0] == (stream.stop - 1) / 30_000
    truth = [
        (event.sample, event.edge) for event in rigstream.simulator(SOURCE).events(0, stream.stop)
    ]
    lost = sum(gap.count for gap in recording.gaps if gap.kind == "events")
    assert all(truth[event.seq - 1] == (event.sample, event.edge) for event in stream.records)
    assert len(stream.records) + lost == len(truth)
    assert verify(recording).damage == []
    result = json.loads((rig.folder / "live.json").read_text())
    assert result["trials"] + sum(result["rejected"].values()) == result["events_seen"]
    assert (
        result["events_seen"] + result["lost_events"] >= len(truth) // 2 and result["lost_events"]
    )


def test_every_client_reports_a_killed_daemon_and_follows_the_new_run(rig):
    first, second = "sim:photometry:seed=1", "sim:photometry:seed=2"
    services = [
        rig.record(),
        rig.start("peth", "--event", "digital_1", "--window", 0, 0.1, "--out", "live.json"),
        rig.start("trigger", "--event", "digital_1"),
    ]
    daemon = rig.acquire(first, "--wait-for", "record,peth,trigger")
    subscription = rig.connect().subscribe()
    wait_until(lambda: rig.health("peth").get("trials"))
    daemon.kill()
    killed = time.monotonic()
    assert any(item == rigstream.Silence() for item in subscription)
    for service in services:
        service.says("the daemon is silent")
    assert time.monotonic() - killed < 3  # the promise itself, with 0.7 s to spare

    daemon = rig.acquire(
        second, "--speed", 0, "--seconds", 20, "--wait-for", "record,peth,trigger,client"
    )
    # A hole from its late joining, which the dead daemon could not repair, is reported first.
    items = list(itertools.dropwhile(lambda item: type(item) is rigstream.Gap, subscription))
    # Results belong to no run, so peth's first may come before the Start.
    kinds = [type(item) for item in items if type(item) is not rigstream.Result]
    assert kinds[:2] == [rigstream.Restart, rigstream.Start]
    assert sum(len(item.data) for item in items if isinstance(item, rigstream.Block)) == 2600
    for process in (daemon, *services):
        process.finishes()
    old, new = (rigstream.read(line) for line in services[0].out.splitlines()[1::2])
    assert_stored_samples_are_true(old.streams["photometry"], first)
    assert old.metadata["stopped_by"] == "the daemon was restarted"
    assert_is_whole(new, second, 2600)
    assert json.loads((rig.folder / "live.json").read_text())["trials"] == len(
        new.events["digital_1"]
    )
    assert len(list(rig.folder.glob("live.run-*.json"))) == 1


def test_the_next_daemon_publishes_no_result_of_the_last_ones_run(rig):
    daemon = rig.acquire("first=sim:photometry")
    peth = rig.start("peth", "--event", "digital_1", "--stream", "first")
    wait_until(lambda: rig.client.results())
    daemon.kill()
    rig.acquire("second=sim:photometry")
    wait_until(lambda: "no stream 'first'" in (rig.health("peth")["warning"] or ""))
    rig.client.command("peth", "clear")  # which publishes the first daemon's trials
    peth.interrupt().finishes()
    assert rig.client.results() == []
    assert "not published" not in peth.err


def test_an_unpaced_source_waits_for_a_frozen_peth(rig):
    peth = rig.start("peth", "--event", "ttl_1")
    daemon = rig.acquire(
        SOURCE, "--speed", 0, "--seconds", 60, "--wait-for", "peth", "--history", 0
    )
    wait_until(rig.seconds)
    with peth.frozen():
        wait_until(lambda: rig.member("peth")["last_heard"] > 4)
    daemon.finishes()
    assert peth.finishes().out.startswith("480 trials of ttl_1; tagged: ")


def test_a_recorder_that_the_daemon_had_to_leave_behind_is_named_and_says_so_itself(rig):
    recorder = rig.record()
    daemon = rig.acquire(SOURCE, "--wait-for", "record", "--block", 0.001)
    wait_until(lambda: rig.health("record").get("samples"))
    with recorder.frozen():
        wait_until(lambda: rig.member("record")["last_heard"] > 6)
        daemon.interrupt()
        wait_until(lambda: rig.status()["finished"])
        assert "'record' had not finished" in daemon.interrupt().finishes().err
    recording = recorder.says("the daemon is silent").interrupt().recording()
    assert "may be missing" in recorder.err
    assert "missing from its end" in recording.warnings[0]
    assert_stored_samples_are_true(recording.streams["ephys"], SOURCE)
