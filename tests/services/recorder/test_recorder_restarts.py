"""A recorder that is killed while it follows a TTL, a subject or a pre-roll."""

import numpy as np
import pytest

import rigstream
from support.files import write_ppd
from support.rig import posix_only, wait_until

pytestmark = posix_only


def pulses(rig, *spans, length=800):
    line = np.zeros(length, int)
    for rise, fall in spans:
        line[rise:fall] = 1
    return write_ppd(rig.folder / "a.ppd", np.full((length, 2), 5000), {0: line}, sampling_rate=100)


def spans(rig):
    streams = (
        rigstream.read(path).streams["photometry"] for path in (rig.folder / "data").iterdir()
    )
    return sorted((stream.info.start, stream.stop) for stream in streams)


def test_edges_missed_while_dead_in_standby_are_obeyed_from_history(rig):
    options = "--ttl", "digital_1", "--ttl-mode", "edge"
    recorder = rig.record(*options)
    rises = [(at, at + 10) for at in (20, 60, 300, 340, 380, 700)]
    daemon = rig.acquire(pulses(rig, *rises), "--wait-for", "record")
    wait_until(lambda: rig.seconds() > 1.5 and "Recorded" in recorder.out)
    recorder.kill()
    wait_until(lambda: rig.seconds() > 4)
    rig.record(*options).finishes(), daemon.finishes()
    assert spans(rig) == [(20, 60), (300, 340), (380, 700)]


def test_a_fall_that_was_stored_but_not_yet_obeyed_still_stops_the_recording(rig):
    options = "--ttl", "digital_1", "--ttl-mode", "level", "--debounce", 1.5
    recorder = rig.record(*options)
    daemon = rig.acquire(pulses(rig, (10, 200), (450, 620)), "--wait-for", "record")
    wait_until(lambda: rig.health("record").get("events", 0) >= 2 and rig.seconds() > 2.2)
    recorder.kill()
    rig.record(*options).finishes(), daemon.finishes()
    assert spans(rig) == [(10, 350), (450, 770)]


@pytest.mark.parametrize(("subject", "folders"), [("m53", 1), ("m54", 2)])
def test_another_subject_is_never_appended_to_a_recording(rig, subject, folders):
    rig.acquire("sim:photometry")
    first = rig.record("--subject", "m53").says("recording to")
    rig.client.command("record", "subject", subject="m53b")
    first.kill()
    second = rig.record("--subject", subject).says("attached")
    rig.end()
    assert second.recording().metadata["subject"] == {"m53": "m53b", "m54": "m54"}[subject]
    assert len(list((rig.folder / "data").iterdir())) == folders
    assert ("another subject" in second.err) == (folders == 2)


def test_an_event_from_before_the_start_is_not_taken_for_lost(rig):
    rig.acquire(pulses(rig, length=9000), "--history", 5)
    recorder = rig.record("--standby").says("standing by")
    rig.client.mark("before", wait=True)
    rig.runs_for(0.2)
    rig.client.command("record", "start")
    rig.runs_for(5.5)
    recorder.kill()
    recorder = rig.record("--standby").says("attached")
    rig.end()
    assert recorder.recording().gaps == []


def test_one_that_comes_back_after_the_source_has_ended_still_gets_the_rest(rig):
    recorder = rig.record()
    daemon = rig.acquire("sim:photometry", "--wait-for", "record")
    wait_until(lambda: rig.health("record").get("samples"))
    recorder.kill()
    rig.runs_for(0.3)
    rig.end()
    wait_until(lambda: rig.status()["finished"])
    length = rig.status()["streams"][0]["samples"]
    assert len(rig.record().recording().streams["photometry"]) == length
    daemon.finishes()
