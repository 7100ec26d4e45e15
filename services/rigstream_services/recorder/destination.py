"""A folder that recordings are made in, and whether its disk is still there."""

import contextlib
import errno
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from rigstream_protocols.errors import RigstreamError
from rigstream_services.recorder.disk_writer import DiskWriter

T = TypeVar("T")

WAKING_SECONDS = 10.0  # a disk that has spun down may need this long
_MOUNTS = Path("/proc/self/mountinfo")


class DiskFailure(RigstreamError):
    """The disk cannot be written to."""


class NotMounted(FileNotFoundError):
    """A folder's disk is no longer mounted."""

    def __init__(self, mount: Path) -> None:
        super().__init__(errno.ENOENT, f"the disk at {mount} is no longer mounted")


def reason(error: BaseException) -> str:
    """An error's text without its number or file name."""
    return getattr(error, "strerror", None) or str(error)


def mount_point(path: Path) -> Path:
    """Where the disk is mounted that holds `path`, or would if it were made."""
    path, listed = Path(os.path.realpath(path)), set()
    with contextlib.suppress(OSError):  # Linux's list also has the bind mounts, which look plain
        for line in _MOUNTS.read_bytes().splitlines():
            name = re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), line.split(b" ")[4])
            listed.add(Path(os.fsdecode(name)))
    folders = path, *path.parents
    return next((each for each in folders if each in listed or os.path.ismount(each)), folders[-1])


class Destination:
    """A folder for recordings. A thread checks it each second, as any call to a disk may hang."""

    def __init__(self, folder: Path, mount: Path | None = None) -> None:
        """`mount` is where its disk must be mounted, if that is known from before."""
        self.folder, self.mount = folder.absolute(), mount
        self.free_bytes: int | None = None
        self.last_used_by: DiskWriter | None = None
        self._error: OSError | None = None
        self._disk_writer = DiskWriter(self._refresh)

    @property
    def problem(self) -> str | None:
        """Why no recording can begin here now."""
        error, user = self._error, self.last_used_by
        if self._disk_writer.is_stalled or (user is not None and user.is_stalled):
            return "the disk does not respond"
        return reason(error) if error else None

    def prepare(self) -> None:
        """Make the folder, but never beneath an empty mount point. For the disk's threads."""
        self._check_mount()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.mount = self.mount or mount_point(self.folder)

    def probe(self, timeout: float = WAKING_SECONDS) -> None:
        """Make the folder and write to it, or raise OSError."""

        def write() -> None:
            self.prepare()
            tempfile.TemporaryFile(dir=self.folder).close()
            self._refresh()

        try:
            self.call(write, timeout)
        except OSError as error:
            self._error = error
            raise

    def call(self, job: Callable[[], T], timeout: float = WAKING_SECONDS) -> T:
        """Run `job` on the disk's thread. Raises what it raises, or TimeoutError."""
        returned: list[T] = []
        raised: list[Exception] = []

        def attempt() -> None:
            try:
                returned.append(job())
            except Exception as error:
                raised.append(error)

        if not self._disk_writer.wait(self._disk_writer.submit(attempt), timeout):
            raise TimeoutError(errno.ETIMEDOUT, "the disk does not respond")
        if raised:
            raise raised[0]
        return returned[0]

    def submit(self, job: Callable[[], object]) -> None:
        """Run `job` on the disk's thread, later, if the disk allows."""

        def attempt() -> None:
            with contextlib.suppress(OSError):
                self._check_mount()
                job()

        self._disk_writer.submit(attempt)

    def close(self) -> None:
        self._disk_writer.wait(self._disk_writer.submit(lambda: None))
        self._disk_writer.end()

    def _check_mount(self) -> None:
        mount = self.mount
        if mount is not None and mount != mount.parent and mount_point(mount) != mount:
            raise NotMounted(mount)

    def _refresh(self) -> None:
        try:
            self._check_mount()
            # A folder that has been deleted is made anew when it is needed.
            there = next(filter(Path.exists, (self.folder, *self.folder.parents)), self.folder)
            self.free_bytes, self._error = shutil.disk_usage(there).free, None
        except OSError as error:
            self._error = error
