"""Disks that hang or fill, and folders that are moved or deleted, under a live recorder."""

import shutil
import time
from pathlib import Path

import pytest

import rigstream
from support.disks import alarm, assert_hold_everything, ended, faulty_recorder, on_disk
from support.rig import posix_only, refusal, run, wait_until
from support.truth import assert_is_whole, assert_stored_samples_are_true, edges

pytestmark = posix_only
SOURCE = "sim:photometry:rate=1000"


def test_a_hung_disk_raises_an_alarm_counts_only_what_it_has_and_loses_nothing(rig):
    recorder = faulty_recorder(rig, setup="part.QUEUE_BYTES = 100_000")
    daemon = rig.acquire(SOURCE, "--wait-for", "record")
    on_disk(rig)
    (rig.folder / "hang").touch()
    hung, published = time.monotonic(), rig.status()["streams"][0]["samples"]
    health = alarm(rig, "NOT RECORDING")
    assert time.monotonic() - hung < 5  # the promise itself
    assert health["state"] == "blocked" and "recording" not in health["summary"]
    assert health["samples"] <= published and "does not respond" in health["alarm"]

    alarm(rig, "memory, which is full")
    assert "NOT RECORDING" in rig.client.command("record", "note", text="stuck")["warning"]
    assert "NOT RECORDING" in run("status", "--rig", rig.address).stdout
    (rig.folder / "hang").unlink()
    wait_until(lambda: not rig.health("record")["alarm"])
    stop, recording = ended(rig, daemon), recorder.recording()
    assert_is_whole(recording, SOURCE, stop)
    assert recording.metadata["notes"][0]["text"] == "stuck"


def test_a_hung_disk_is_left_for_the_fallback_which_gets_the_whole_history(rig):
    setup = "storage.FALLBACK_SECONDS = 2.5"
    recorder = faulty_recorder(rig, "--fallback", "spare", "--subject", "m53", setup=setup)
    daemon = rig.acquire(SOURCE, "--wait-for", "record")
    first = on_disk(rig)
    rig.client.command("record", "note", text="early")
    rig.client.publish("score", {"n": 1}, wait=True)
    (rig.folder / "hang").touch()
    health = alarm(rig, "had to leave")
    assert health["state"] == "recording" and Path(health["path"]).parent == rig.folder / "spare"
    (rig.folder / "hang").unlink()
    wait_until(lambda: "next_part" in rigstream.read(first).metadata)

    recorder.kill()  # its successor must go on in the second part, not in the first
    recorder = rig.record("--fallback", "spare").says("resuming")
    stop = ended(rig, daemon)
    assert str(recorder.recording().path) == health["path"]
    _, second = assert_hold_everything(SOURCE, stop, first, health["path"])
    assert (second.gaps, len(second.streams["photometry"])) == ([], stop)
    assert (second.metadata["subject"], second.metadata["notes"][0]["text"]) == ("m53", "early")
    assert [result.data for result in second.results] == [{"n": 1}]


def test_a_fallback_that_is_named_after_the_history_has_moved_on_is_filled_from_memory(rig):
    recorder = faulty_recorder(rig, setup="storage.FALLBACK_SECONDS = 2.5")
    daemon = rig.acquire(SOURCE, "--wait-for", "record", "--history", 1, "--speed", 4)
    first = on_disk(rig, 6000)
    (rig.folder / "hang").touch()
    saved = alarm(rig, "fallback folder=PATH")
    (rig.folder / "full").touch()  # as when a network drive gives up at last
    alarm(rig, "No space left")
    for wrong in ("spare", rig.folder / "spare", rig.folder / "data"):
        with pytest.raises(rigstream.Refused, match=r"whole path|no such folder"):
            rig.client.command("record", "fallback", folder=str(wrong))
    (rig.folder / "spare").mkdir()
    assert "warning" not in rig.client.command("record", "fallback", folder=f"{rig.folder}/spare")
    (rig.folder / "hang").unlink()
    stop = ended(rig, daemon)
    _, second = assert_hold_everything(SOURCE, stop, first, recorder.recording().path)
    assert [(gap.kind, gap.start, gap.count) for gap in second.gaps] == [
        ("samples", 0, saved["samples"]),
        ("events", 0, saved["events"]),
    ]


def test_a_full_disk_is_left_for_the_fallback_and_the_duration_holds(rig):
    recorder = faulty_recorder(rig, "--fallback", "spare", "--duration", 16)
    rig.acquire(SOURCE, "--wait-for", "record", "--speed", 4)
    first = on_disk(rig)
    (rig.folder / "full").touch()
    second = recorder.recording()
    assert "No space left" in second.metadata["continues"]["why"] and second.gaps == []
    assert_hold_everything(SOURCE, 16_000, first, second.path)
    assert len(second.streams["photometry"]) == 16_000


@pytest.mark.parametrize("what", ["the folder", "--out", "the samples"])
def test_what_is_copied_and_then_deleted_goes_on_in_a_new_folder(rig, what):
    recorder = rig.record()
    daemon = rig.acquire(SOURCE, "--wait-for", "record")
    first = Path(on_disk(rig))
    if what == "the samples":
        next(first.glob("streams/*/*.dat")).unlink()
    else:
        shutil.copytree(first, rig.folder / "copy")
        shutil.rmtree(first if what == "the folder" else first.parent)
    assert "moved or deleted" in alarm(rig, "had to leave")["alarm"]
    stop, recording = ended(rig, daemon), recorder.recording()
    stream = recording.streams["photometry"]
    assert (len(stream), recording.gaps) == (stop, []) and recording.path != first
    assert_stored_samples_are_true(stream, SOURCE)
    assert edges(stream.records) == edges(rigstream.simulator(SOURCE).events(0, stop))
    assert f"it continues {first}" in recording.warnings[0]
    assert "intact" not in recorder.err


def test_a_folder_that_is_renamed_just_before_the_stop_is_noticed(rig):
    rig.acquire(SOURCE)
    rig.record("--standby").says("standing by")
    rig.client.command("record", "start", pre_roll=100)
    renamed = Path(on_disk(rig)).rename(rig.folder / "data/mine")
    answer = rig.client.command("record", "stop")
    second = rigstream.read(answer["path"])
    assert (second.gaps, len(second.streams["photometry"])) == ([], answer["samples"])
    assert rigstream.read(renamed).metadata["next_part"]["path"] == answer["path"]


def test_a_rig_that_ends_while_its_only_disk_hangs_leaves_the_rest_in_the_users_folder(
    rig, monkeypatch
):
    for variable in ("XDG_DATA_HOME", "HOME"):
        monkeypatch.setenv(variable, str(rig.folder / "home"))
    setup = "storage.FALLBACK_SECONDS = storage.LAST_RESORT_SECONDS = 3"
    recorder = faulty_recorder(rig, setup=setup)
    daemon = rig.acquire(SOURCE, "--wait-for", "record")
    first = rigstream.read(on_disk(rig))
    (rig.folder / "hang").touch()
    stop = ended(rig, daemon)
    rescued = rigstream.read(recorder.finishes(1).out.splitlines()[-1])
    assert rescued.path.is_relative_to(rig.folder / "home") and str(rescued.path) in recorder.err
    (segment,) = rescued.streams["photometry"].segments
    assert segment.stop == stop
    assert segment.start <= rigstream.read(first.path).streams["photometry"].stop
    assert_stored_samples_are_true(rescued.streams["photometry"], SOURCE)


def test_a_fallback_that_cannot_serve_is_refused_at_the_start(tmp_path):
    (tmp_path / "file").touch()
    for fallback, cause in (("data", "same as --out"), ("file/x", "another --fallback")):
        assert cause in refusal("record", "--out", "data", "--fallback", fallback, cwd=tmp_path)
