"""A thread that touches the disk, so that a slow or hung one never holds up receiving."""

import threading
from collections import deque
from collections.abc import Callable

from rigstream_protocols.bus.sockets import now

SYNC_SECONDS = 1.0
STALL_SECONDS = 2.5  # a disk that takes longer than this over one job counts as hung

Job = Callable[[], object]


class DiskWriter:
    """Runs jobs in order, and `sync` about once a second. After a failure it runs no more."""

    def __init__(self, sync: Job) -> None:
        self.done = self.synced = 0  # the jobs that have been run, and those that a sync followed
        self.failure: BaseException | None = None
        self._sync, self._submitted = sync, 0
        self._jobs: deque[Job] = deque()
        self._changed = threading.Condition()
        self._began: float | None = None
        self._next_sync = now() + SYNC_SECONDS
        self._last_job: Job | None = None
        self._thread = threading.Thread(target=self._run, name="disk writer", daemon=True)
        self._thread.start()

    @property
    def busy_seconds(self) -> float:
        """How long the present job has taken so far."""
        began = self._began
        return 0.0 if began is None else now() - began

    @property
    def is_stalled(self) -> bool:
        return self.busy_seconds > STALL_SECONDS

    def submit(self, job: Job) -> int:
        """Queue `job` without waiting, and return its number, which counts from 1."""
        with self._changed:
            self._submitted += 1
            if self.failure is None:
                self._jobs.append(job)
                if len(self._jobs) == 1:
                    self._changed.notify_all()
            return self._submitted

    def sync_now(self) -> int:
        """Queue a sync, and return its number."""
        return self.submit(self._run_sync)

    def wait(self, number: int, timeout: float = STALL_SECONDS) -> bool:
        """Wait for a job. False if the disk fails first, or takes over `timeout` for any one."""
        with self._changed:
            while self.done < number and self.failure is None and self.busy_seconds <= timeout:
                self._changed.wait(0.05)
        return self.done >= number

    def end(self, last_job: Job = lambda: None) -> None:
        """Drop the jobs that are waiting, and run `last_job`, even after a failure."""
        with self._changed:
            self._jobs.clear()
            self._last_job = self._last_job or last_job
            self._changed.notify_all()
        while self._thread.is_alive() and not self.is_stalled:
            self._thread.join(0.05)

    def _run(self) -> None:
        while self._last_job is None:
            job = None
            with self._changed:
                if not self._jobs and self._last_job is None:
                    self._changed.notify_all()  # not after every job, which would cost more
                    self._changed.wait(None if self.failure else max(0.0, self._next_sync - now()))
                if self._jobs:
                    job = self._jobs.popleft()
            if job is not None and self._attempt(job):
                self.done += 1
            if now() >= self._next_sync and self.failure is None and self._last_job is None:
                self._attempt(self._run_sync)
        self._attempt(self._last_job)

    def _attempt(self, job: Job) -> bool:
        self._began = now()
        try:
            job()
        except BaseException as error:
            with self._changed:
                self.failure = self.failure or error
                self._jobs.clear()
            return False
        finally:
            self._began = None
        return True

    def _run_sync(self) -> None:
        self._sync()
        self.synced, self._next_sync = self.done, now() + SYNC_SECONDS
