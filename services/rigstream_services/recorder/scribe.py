"""The thread that touches the disk, so that a slow sync never holds up receiving."""

import errno
import shutil
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire import limits

T = TypeVar("T")

SYNC_SECONDS = 1.0
QUEUE_BYTES = 256 * limits.MIB  # beyond this the receiver waits, and later repairs from history
JOB_OVERHEAD = 512


class DiskFailure(RigstreamError):
    """Recording cannot go on. What was written before is intact."""


class Scribe:
    """Runs jobs in order. After the first failure it runs no more, and every call raises."""

    def __init__(self, folder: Path) -> None:
        self.free_bytes = shutil.disk_usage(folder).free
        self.queued_bytes = 0
        self.sync: Callable[[], None] | None = None  # called about once a second
        self._folder = folder
        self._jobs: deque[tuple[Callable[[], object], int]] = deque()
        self._changed = threading.Condition()
        self._failure: BaseException | None = None
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="scribe", daemon=True)
        self._thread.start()

    @property
    def failed(self) -> bool:
        return self._failure is not None

    def submit(self, job: Callable[[], object], size: int = 0) -> None:
        with self._changed:
            while self.queued_bytes > QUEUE_BYTES and not self.failed:
                self._changed.wait(0.02)
            self.check()
            self._jobs.append((job, size + JOB_OVERHEAD))
            self.queued_bytes += size + JOB_OVERHEAD
            if len(self._jobs) == 1:
                self._changed.notify_all()

    def call(self, job: Callable[[], T]) -> T:
        """Run `job` after all that came before, and wait for what it returns."""
        returned: list[T] = []
        self.submit(lambda: returned.append(job()))
        with self._changed:
            while not returned:
                self.check()
                self._changed.wait(0.1)
        return returned[0]

    def check(self) -> None:
        failure = self._failure
        if isinstance(failure, OSError):
            full = failure.errno in (errno.ENOSPC, errno.EDQUOT)
            raise DiskFailure(
                f"RECORDING STOPPED: cannot write to {self._folder} "
                f"({failure.strerror or failure}). What was written so far is intact. "
                f"{'Free some space' if full else 'Check the disk'}, then start the recorder "
                "again: it resumes from the daemon's history"
            ) from failure
        if failure is not None:
            raise failure

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()

    def _run(self) -> None:
        synced = now()
        try:
            while self._jobs or not self._closing:
                with self._changed:
                    if not (self._jobs or self._closing):
                        self._changed.wait(max(0.0, synced + SYNC_SECONDS - now()))
                if self._jobs:
                    job, size = self._jobs.popleft()
                    job()
                    with self._changed:
                        self.queued_bytes -= size
                        # Not for every job: waking the other thread costs more than most do.
                        if not self._jobs:
                            self._changed.notify_all()
                if now() - synced >= SYNC_SECONDS:
                    if self.sync is not None:
                        self.sync()
                    self.free_bytes, synced = shutil.disk_usage(self._folder).free, now()
        except BaseException as error:
            with self._changed:
                self._failure = error
                self._changed.notify_all()
