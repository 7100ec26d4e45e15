"""A disk that really fills: a small tmpfs, which needs root to mount."""

import subprocess

import pytest

import rigstream
from support.truth import assert_is_whole, assert_stored_samples_are_true

pytestmark = pytest.mark.hosts
SOURCE = "sim:ephys:channels=8"


def test_a_full_disk_is_loud_leaves_a_sound_prefix_and_is_resumed_once_there_is_room(rig):
    disk = rig.folder / "data"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk], check=True)
    rig.callback(subprocess.run, ["umount", disk], check=True)
    recorder = rig.record()
    rig.acquire(SOURCE, "--wait-for", "record")
    errors = recorder.finishes(1).err
    assert "low disk space" in errors and "No space left" in errors.splitlines()[-1]
    stream = rigstream.read(disk).streams["ephys"]
    assert len(stream) > 60_000
    assert_stored_samples_are_true(stream, SOURCE)

    rig.record().finishes(1)  # still full, and no worse for the attempt
    subprocess.run(["mount", "-o", "remount,size=200m", disk], check=True)
    recorder = rig.record().says("attached")
    rig.end()
    assert_is_whole(recorder.recording(), SOURCE)
