"""Disks that really freeze, fill or are unmounted, which needs root."""

import contextlib
import subprocess
import time

import pytest

import rigstream
from support.disks import alarm, assert_hold_everything, ended, on_disk
from support.rig import wait_until

pytestmark = pytest.mark.hosts
SOURCE = "sim:photometry:rate=1000"


def system(*command, check=True):
    subprocess.run(command, check=check, capture_output=True)


class Disk:
    """A small ext4 file system in a file, mounted at `path`."""

    def __init__(self, rig):
        self.path, self._image = rig.folder / "my disk", rig.folder / "disk.img"
        self.path.mkdir()
        with self._image.open("wb") as image:
            image.truncate(2**24)
        system("mkfs.ext4", "-q", self._image)
        self.mount()
        rig.callback(self.unmount, check=False)

    def mount(self):
        system("mount", "-o", "loop", self._image, self.path)

    def unmount(self, check=True):
        system("umount", "--lazy", self.path, check=check)

    @contextlib.contextmanager
    def frozen(self):
        system("fsfreeze", "--freeze", self.path)
        try:
            yield
        finally:
            system("fsfreeze", "--unfreeze", self.path)


def test_a_frozen_disk_is_left_for_the_fallback(rig):
    disk = Disk(rig)
    recorder = rig.record("--fallback", "spare", out=disk.path)
    daemon = rig.acquire(SOURCE, "--wait-for", "record")
    first = on_disk(rig)
    with disk.frozen():
        frozen = time.monotonic()
        alarm(rig, "NOT RECORDING")
        assert time.monotonic() - frozen < 5  # the promise itself
        alarm(rig, "had to leave")
    stop = ended(rig, daemon)
    assert assert_hold_everything(SOURCE, stop, first, recorder.recording().path)[1].gaps == []


@pytest.mark.parametrize("is_restarted", [False, True])
def test_nothing_is_written_beneath_a_mount_point_and_the_disks_return_is_used(rig, is_restarted):
    disk = Disk(rig)
    recorder = rig.record("--subject", "m53", out=disk.path / "data")
    daemon = rig.acquire(SOURCE, "--wait-for", "record")
    first = on_disk(rig)
    disk.unmount()
    if is_restarted:
        recorder.kill()
        recorder = rig.record("--subject", "m53", out=disk.path / "data").says("attached")
    assert alarm(rig, "no longer mounted")["state"] == "blocked"
    rig.runs_for(1.5)
    assert list(disk.path.iterdir()) == []
    disk.mount()
    wait_until(lambda: rig.health("record")["state"] == "recording")
    stop = ended(rig, daemon)
    assert assert_hold_everything(SOURCE, stop, first, recorder.recording().path)[1].gaps == []


def test_a_disk_unmounted_in_standby_is_an_alarm_and_the_next_launch_is_warned(rig):
    disk = Disk(rig)
    rig.acquire(SOURCE)
    recorder = rig.record("--standby", "--fallback", "spare", out=disk.path).says("standing by")
    disk.unmount()
    alarm(rig, "CANNOT RECORD")
    path = rig.client.command("record", "start")["path"]
    recorder.interrupt().finishes()
    assert rigstream.read(rig.folder / "spare").path.samefile(path)
    assert list(disk.path.iterdir()) == []
    rig.record("--standby", out=disk.path).says("none is mounted there now")


def test_a_full_disk_still_names_the_part_that_follows(rig):
    source, disk = "sim:ephys:channels=8", rig.folder / "data"
    disk.mkdir()
    system("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk)
    rig.callback(system, "umount", disk)
    recorder = rig.record("--fallback", "spare")
    daemon = rig.acquire(source, "--wait-for", "record")
    alarm(rig, "No space left")
    stop = ended(rig, daemon)
    assert assert_hold_everything(source, stop, disk, recorder.recording().path)[1].gaps == []
