"""What a recorder leaves for the one that is started in its place, away from its data's disk."""

import contextlib
import hashlib
import logging
import os
import time
from collections.abc import Callable
from copy import deepcopy
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import platformdirs
from pydantic import BaseModel, ValidationError

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.formats.disk import replace_file, safe_name, try_lock
from rigstream_protocols.formats.native import journal
from rigstream_protocols.formats.native.schema import Description
from rigstream_protocols.wire import limits
from rigstream_services.recorder.destination import reason
from rigstream_services.recorder.disk_writer import DiskWriter
from rigstream_services.recorder.part import Part, from_the_start, is_of_subject
from rigstream_services.recorder.settings import RecordSettings
from rigstream_services.runtime.stopping import PARENT_VARIABLE

log = logging.getLogger(__name__)

RESTART_SECONDS = 600.0  # a recorder that begins later than this after a crash begins afresh
REFRESH_SECONDS = 30.0
SHORTEST_SECONDS = 0.001  # a duration of 0 would mean none


class UnfinishedRecording(BaseModel):
    """A recording that the next recorder should resume, or continue in a new folder."""

    folder: Path
    if TYPE_CHECKING:
        details: Description
    else:  # as a Description, pydantic would drop the keys that it does not list
        details: dict[str, Any]
    started: dict[str, str]  # when its latest runs began
    failure: str | None = None  # of the source, if that is why it was closed
    seconds_left: float | None = None  # of its duration, by then

    @classmethod
    def of(cls, part: Part, failure: str | None = None) -> "UnfinishedRecording":
        details = journal.without(from_the_start(part.details), journal.LISTS)
        started = dict(islice(reversed(part.started.items()), limits.PAST_RUNS))
        own = cls(folder=part.folder, details=deepcopy(details), started=started, failure=failure)
        if duration := details["settings"]["duration"]:
            recorded = part.saved.seconds - details["settings"]["pre_roll"] if failure else 0.0
            own.seconds_left = max(duration - max(recorded, 0.0), SHORTEST_SECONDS)
        return own

    @property
    def daemon(self) -> str:
        return self.details["daemon"]


class Handover(BaseModel):
    """The state that a recorder had beyond its settings."""

    mounts: dict[Path, Path] = {}  # where each destination's disk was mounted
    is_running: bool = False  # so still true after a crash or a failure
    supervisor: str | None = None
    stands_by: bool = False
    subject: str | None = None
    fallback: Path | None = None
    recording: UnfinishedRecording | None = None


def supervisor_id() -> str | None:
    """The id of the `up` that started this process, if any. Ask before `Stop` removes it."""
    return os.environ.get(PARENT_VARIABLE)


class HandoverFile:
    """A `Handover` in the user's state folder. The recorder also works without it."""

    def __init__(self, settings: RecordSettings, name: str, supervisor: str | None) -> None:
        self._settings, self._supervisor = settings, supervisor
        self.earlier = Handover()  # only its mounts, unless that recorder has just died
        own = os.fsencode(settings.out.absolute()), name, Address.parse(settings.rig).port
        key = hashlib.sha256(repr((*own, settings.ttl)).encode()).hexdigest()[:12]
        # It differs between any two recorders that run at once on this machine.
        self.identity = f"{safe_name(name)}-{key}"
        self._path: Path | None = None
        self._lock: BinaryIO | None = None
        self._saved: Handover | None = None
        self._refreshed = now()
        self._disk_writer = DiskWriter(lambda: None)
        self._disk_writer.wait(self._submit(self._open))

    @property
    def fallback(self) -> Path | None:
        """The setting, or what a command had made of it before a restart."""
        if self.is_restart_by_supervisor:
            return self.earlier.fallback
        return self._settings.fallback or self.earlier.fallback

    @property
    def is_restart_by_supervisor(self) -> bool:
        """Whether `up` restarted it. A launch by hand may be for another animal."""
        return self._supervisor is not None and self._supervisor == self.earlier.supervisor

    def unfinished(self, daemon: str) -> UnfinishedRecording | None:
        """The recording that this recorder should go on with."""
        left = self.earlier.recording
        if left is None or not is_of_subject(left.details, self._settings.subject):
            return None
        return left if left.daemon == daemon or self.is_restart_by_supervisor else None

    def save(self, state: Handover) -> None:
        state.supervisor = self._supervisor if state.is_running else None
        if (path := self._path) is None:
            return
        if state != self._saved:
            self._saved, content = state, state.model_dump_json().encode()
            self._submit(lambda: replace_file(path, content))
        elif now() - self._refreshed > REFRESH_SECONDS:
            self._refreshed = now()
            self._submit(path.touch)

    def close(self) -> None:
        def release() -> None:
            if self._lock is None or self._path is None:
                return
            self._lock.close()
            if self._saved and not (self._saved.is_running or self._saved.mounts):
                self._path.unlink()
                self._path.with_suffix(".lock").unlink()

        self._disk_writer.wait(self._submit(release))
        self._disk_writer.end()

    def _submit(self, job: Callable[[], object]) -> int:
        def attempt() -> None:
            try:
                job()
            except OSError as error:
                log.warning(
                    "a restarted recorder will know less than it might: %s: %s",
                    error.filename,
                    reason(error),
                )

        return self._disk_writer.submit(attempt)

    def _open(self) -> None:
        folder = platformdirs.user_state_path("rigstream", False) / "recorders"
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(1, limits.MEMBERS + 1):
            path = folder / f"{self.identity}-{number}.json"
            if (lock := try_lock(path.with_suffix(".lock"))) is not None:
                self.identity, self._path, self._lock = path.stem, path, lock
                with contextlib.suppress(FileNotFoundError, ValidationError):
                    found = Handover.model_validate_json(path.read_bytes())
                    is_recent = time.time() - path.stat().st_mtime < RESTART_SECONDS
                    self.earlier = found if is_recent else Handover(mounts=found.mounts)
                return
