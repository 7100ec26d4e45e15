"""Starting, stopping and describing recordings."""

import json

import numpy as np
import pytest

import rigstream
from support.files import write_ppd
from support.rig import posix_only, run, wait_until
from support.truth import assert_is_whole, assert_stored_samples_are_true, edges, stream_files

SOURCE = "sim:photometry:rate=1000"


def span(recording):
    stream = recording.streams["photometry"]
    return stream.info.start, stream.stop


def test_start_subject_note_and_stop_are_each_acknowledged(rig):
    rig.acquire(SOURCE)
    recorder = rig.record("--standby").says("standing by")
    with pytest.raises(rigstream.Refused, match="not recording"):
        rig.client.command("record", "stop")
    assert list((rig.folder / "data").iterdir()) == []

    started = run("command", "record", "start", "subject=007/../x", "--rig", rig.address)
    path = json.loads(started.stdout)["path"]
    assert path.startswith(str(rig.folder / "data")) and path.endswith("_007_.._x")
    with pytest.raises(rigstream.Refused, match="already recording"):
        rig.client.command("record", "start")
    rig.client.command("record", "subject", subject="007")
    noted = rig.client.command("record", "note", text="=fibre reseated µ")
    assert rigstream.read(path).metadata["notes"][0]["text"] == "=fibre reseated µ", (
        "on disk when acknowledged"
    )
    (mark,) = rig.client.mark("last", wait=True)
    published = rig.status()["streams"][0]["samples"]
    answer = rig.client.command("record", "stop")

    recording = rigstream.read(answer["path"])
    first, stop = span(recording)
    assert (recording.metadata["subject"], recording.warnings, recording.gaps) == ("007", [], [])
    assert first <= noted["seconds"]["photometry"] * 1000 + 0.5 and stop >= published
    assert answer["samples"] == stop - first
    assert recording.events["last"].samples.tolist() == [mark["sample"]]
    assert_stored_samples_are_true(recording.streams["photometry"], SOURCE)
    assert rig.client.command("record", "start")["path"] != path
    rig.end()
    assert recorder.recording().metadata["stopped_by"] == "the rig ended"


@pytest.mark.parametrize(
    ("command", "arguments", "cause"),
    [
        ("strat", {}, "did you mean 'start'"),
        ("start", {"preroll": 1}, "did you mean 'pre_roll'"),
        ("start", {"out": "/tmp"}, "not a setting"),
        ("start", {"duration": "long"}, "valid number"),
        ("start", {"duration": 0}, "greater than 0"),
        ("note", {}, "'text' is required"),
        ("__init__", {}, "no command"),
    ],
)
def test_a_wrong_command_is_explained_and_changes_nothing(rig, command, arguments, cause):
    rig.acquire(SOURCE)
    rig.record("--standby").says("standing by")
    with pytest.raises(rigstream.Refused, match=cause):
        rig.client.command("record", command, **arguments)
    assert rig.health("record")["recording"] is False


def test_a_pre_roll_comes_from_history_and_a_duration_is_exact(rig):
    rig.acquire(SOURCE, "--speed", 10)
    recorder = rig.record("--standby").says("standing by")
    rig.runs_for(12)
    before = rig.status()["streams"][0]["samples"]
    path = rig.client.command("record", "start", pre_roll=10, duration=2.5)["path"]
    after = rig.status()["streams"][0]["samples"]
    recorder.says("Recorded 12500 samples")
    recording = rigstream.read(path)
    first, stop = span(recording)
    assert before <= first + 10_000 <= after and stop - first == 12_500
    assert_stored_samples_are_true(recording.streams["photometry"], SOURCE)
    assert edges(recording.streams["photometry"].records) == edges(
        rigstream.simulator(SOURCE).events(first, stop)
    )
    assert recording.gaps == [] and recorder.running


def test_a_pre_roll_beyond_the_history_is_a_gap_and_beyond_the_start_is_not(rig):
    rig.acquire(SOURCE, "--history", 0.5)
    rig.runs_for(1.5)
    recording = rig.record("--pre-roll", 500, "--duration", 0.1).recording()
    (gap,) = (gap for gap in recording.gaps if gap.kind == "samples")
    assert (span(recording)[0], gap.start, gap.reason) == (0, 0, "older than the daemon's history")
    assert_stored_samples_are_true(recording.streams["photometry"], SOURCE)


BOUNCY = [(100, 103), (105, 300), (302, 400), (500, 504), (700, 900)]  # samples at 100 Hz


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--ttl-mode", "level"], [(105, 410), (700, 910)]),
        (["--ttl-mode", "edge", "--pre-roll", 0.3], [(70, 500), (670, 1200)]),
        (["--ttl-mode", "start", "--duration", 1.5], [(100, 250), (500, 650), (700, 850)]),
        (["--ttl-mode", "start", "--duration", 1.99], [(100, 299), (500, 699), (700, 899)]),
    ],
)
def test_a_bouncing_ttl_starts_and_stops_on_the_right_samples(rig, options, expected):
    line, counts = np.zeros(1200, int), np.arange(2000, 4400).reshape(-1, 2)
    for rise, fall in BOUNCY:
        line[rise:fall] = 1
    path = write_ppd(rig.folder / "a.ppd", counts, {0: line}, sampling_rate=100)
    recorder = rig.record("--ttl", "digital_1", "--debounce", 0.1, *options)
    rig.acquire(path, "--speed", 0, "--wait-for", "record").finishes()
    recordings = [rigstream.read(line) for line in recorder.finishes().out.splitlines()[1::2]]
    assert [span(recording) for recording in recordings] == expected
    for recording, (first, stop) in zip(recordings, expected, strict=True):
        assert np.allclose(
            recording.streams["photometry"].values(), counts[first:stop] * 0.00010122
        )
        stored = [rise for rise in recording.events["digital_1"].samples if rise < stop]
        assert stored == [rise for rise, _ in BOUNCY if first <= rise < stop]


def test_a_rise_in_the_block_that_ends_a_duration_starts_the_next_recording(rig):
    recorder = rig.record("--ttl", "digital_1", "--ttl-mode", "start", "--duration", 2.4)
    rig.acquire("sim:photometry", "--speed", 0, "--seconds", 29, "--wait-for", "record").finishes()
    starts = [span(rigstream.read(line))[0] for line in recorder.finishes().out.splitlines()[1::2]]
    assert starts == rigstream.simulator("sim:photometry").rewards(0, 29 * 130)


def test_a_source_that_ends_early_does_not_pass_for_the_duration(rig):
    recorder = rig.record("--duration", 600)
    rig.acquire(SOURCE, "--speed", 0, "--seconds", 2, "--wait-for", "record").finishes()
    assert recorder.recording().metadata["stopped_by"] == "the rig ended"


def test_a_mark_made_while_the_rig_waits_for_its_recorder_is_recorded(rig):
    rig.acquire(SOURCE, "--speed", 0, "--seconds", 1, "--wait-for", "record")
    rig.status()
    rig.client.mark("ready", wait=True)
    assert rig.record().recording().events["ready"].samples.tolist() == [0]


def test_two_recorders_make_identical_copies_even_under_one_name(rig):
    recorders = [rig.record(out=name) for name in ("one", "two")]
    peth = rig.start("peth", "--event", "digital_1")
    rig.acquire(
        SOURCE, "--speed", 20, "--seconds", 30, "--wait-for", "record,record-2,peth"
    ).finishes()
    peth.finishes()
    one, two = (recorder.recording() for recorder in recorders)
    assert_is_whole(one, SOURCE, 30_000)
    assert len(stream_files(one)) == 4
    assert stream_files(one) == stream_files(two)


@posix_only
def test_a_recording_opens_while_it_grows_and_ctrl_c_closes_it(rig):
    recorder = rig.record("--low-disk-gib", 1e9)
    rig.acquire(SOURCE, "--wait-for", "record")
    path = wait_until(lambda: rig.health("record").get("path"))
    for more_than in (100, 600):
        stream = wait_until(
            lambda n=more_than: next(
                (s for s in rigstream.read(path).streams.values() if len(s) > n), None
            )
        )
        assert_stored_samples_are_true(stream, SOURCE)
    assert "low disk space" in rig.health("record")["warning"] and "low disk space" in recorder.err
    published = rig.status()["streams"][0]["samples"]
    recording = recorder.interrupt().recording()
    assert_is_whole(recording, SOURCE)
    assert span(recording)[1] >= published


@posix_only
def test_a_disk_that_fails_is_loud_and_the_recording_is_resumed_whole(rig):
    import resource

    source = "sim:ephys:channels=4"
    failing = rig.record(
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_001, 200_001))
    )
    rig.acquire(source, "--wait-for", "record")
    assert "RECORDING STOPPED" in failing.finishes(1).err.splitlines()[-1]
    wait_until(lambda: rig.member("record")["state"] == "failed")
    stream = rigstream.read(failing.out.splitlines()[-1]).streams["ephys"]
    assert len(stream) == 25_000
    assert_stored_samples_are_true(stream, source)

    resumed = rig.record().says("attached")
    rig.end()
    assert_is_whole(resumed.recording(), source)
    assert resumed.out.splitlines()[-1] == failing.out.splitlines()[-1]
