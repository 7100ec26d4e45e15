"""Which destination a recording goes to: at first, after a restart, and when its disk fails."""

import contextlib
import errno
import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import platformdirs

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import FormatError, Malformed, Refused, RigstreamError
from rigstream_protocols.formats.native import layout
from rigstream_protocols.formats.native.schema import Description
from rigstream_protocols.formats.native.writer import RecordingWriter
from rigstream_services.recorder.destination import (
    WAKING_SECONDS,
    Destination,
    DiskFailure,
    NotMounted,
    reason,
)
from rigstream_services.recorder.disk_writer import STALL_SECONDS
from rigstream_services.recorder.handover import Handover
from rigstream_services.recorder.part import Part, is_of_subject

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0
REOPENING_SECONDS = 120.0  # all of a long recording's events and results are read


class Disks:
    """A recorder's `out`, its `fallback`, and as a last resort the user's own data folder."""

    def __init__(self, out: Path, fallback: Path | None, earlier: Handover) -> None:
        self.warnings: list[str] = []
        self._failed: dict[Destination, str] = {}  # during this recording, and why
        self._retry_at = 0.0
        self._last_resort: Destination | None = None
        self.fallback: Destination | None = None
        if fallback is not None:
            self.fallback, error = self._opened(fallback, earlier)
            if error is not None and not earlier.is_running:
                raise RigstreamError(
                    f"cannot record into {self.fallback.folder} ({reason(error)}); "
                    "choose another --fallback"
                )
        self.out, error = self._opened(out, earlier)
        if error is not None and not isinstance(error, NotMounted) and self.fallback is None:
            raise RigstreamError(
                f"cannot record into {self.out.folder} ({reason(error)}); choose another --out"
            )
        if error is not None and not isinstance(error, NotMounted | TimeoutError):
            self.warnings.append(f"could not write to {self.out.folder} ({reason(error)})")

    @property
    def destinations(self) -> list[Destination]:
        return [self.out] if self.fallback is None else [self.out, self.fallback]

    @property
    def mounts(self) -> dict[Path, Path]:
        """The mount point of each folder whose disk could be unmounted."""
        known = ((each.folder, each.mount) for each in self.destinations)
        return {folder: mount for folder, mount in known if mount and mount != mount.parent}

    def problem(self, destination: Destination) -> str | None:
        return destination.problem or self._failed.get(destination)

    def set_fallback(self, folder: Path) -> None:
        """Take a fallback from a command, which may come from afar and so makes no folder."""
        if not folder.is_absolute() or folder == self.out.folder:
            raise Refused("give the whole path of a folder that is not the recorder's --out")
        destination = Destination(folder)
        try:
            if not destination.call(folder.is_dir, STALL_SECONDS):
                raise FileNotFoundError(errno.ENOENT, "the recorder's machine has no such folder")
            destination.probe(STALL_SECONDS)
        except OSError as error:
            destination.close()
            raise Refused(f"cannot record into {folder} ({reason(error)})") from None
        # The one before may still hold the present part, so its thread is left running.
        self.fallback, self._retry_at = destination, 0.0

    def begin(self, details: Description) -> Part:
        """The first part of a recording. Its folder is made in the background."""
        self._failed.clear()
        return Part(next((d for d in self.destinations if not d.problem), self.out), details)

    def reopen(self, daemon: str, recorder: str, subject: str | None) -> Part | None:
        """The recording that a dead recorder of this name was making of this daemon."""
        found: list[tuple[Destination, Path, Description]] = []
        for each in reversed(self.destinations):
            try:
                if not each.problem:
                    listed = each.call(partial(_described, each.folder, daemon), WAKING_SECONDS)
                    found += [(each, *pair) for pair in listed]
            except OSError as error:
                log.warning("cannot look into %s: %s", each.folder, reason(error))
        continued = {link["path"] for _, _, about in found if (link := about.get("continues"))}
        for destination, folder, about in found:
            if about.get("recorder") != recorder or about.get("ended") or str(folder) in continued:
                continue
            if not is_of_subject(about, subject):
                log.warning("not resuming %s, which is of another subject", folder)
                continue
            try:
                writer = destination.call(
                    partial(RecordingWriter.reopen, folder), REOPENING_SECONDS
                )
            except OSError as error:
                if self.fallback is None:
                    raise failure(folder, error) from error
                log.warning("cannot resume %s: %s", folder, reason(error))
                continue
            if writer is not None:
                return Part(destination, writer.description, writer)
        return None

    def is_closed(self, folder: Path) -> bool:
        """Whether the recording in `folder` can be found, and has been closed."""
        for each in self.destinations:
            if each.folder == folder.parent and not each.problem:
                with contextlib.suppress(OSError, RigstreamError):
                    return bool(each.call(partial(layout.read_description, folder))[0]["ended"])
        return False

    def has_alternative(self, part: Part) -> bool:
        """Whether it is worth trying now to find this part a successor."""
        if part.failure is not None and not part.has_vanished:
            self._failed[part.destination] = reason(part.failure)
        return now() >= self._retry_at and any(self._alternatives(part, False))

    def successor(self, part: Part, details: Description, is_last_chance: bool) -> Part | None:
        """A new folder, made by now, in which a recording that is in trouble can go on."""
        for destination in self._alternatives(part, is_last_chance):
            if (following := Part(destination, details)).wait_for_folder():
                following.started |= part.started
                return following
            if following.failure is not None and not following.has_vanished:
                self._failed[destination] = reason(following.failure)
            following.discard()
        self._retry_at = now() + RETRY_SECONDS
        return None

    def is_last_resort(self, destination: Destination) -> bool:
        return destination is self._last_resort

    @property
    def have_all_failed(self) -> bool:
        return all(each in self._failed for each in self.destinations)

    def close(self) -> None:
        for each in (self.out, self.fallback, self._last_resort):
            if each is not None:
                each.close()

    def _alternatives(self, part: Part, is_last_chance: bool) -> Iterator[Destination]:
        known = [each for each in self.destinations if each is not part.destination]
        known += [part.destination] * part.has_vanished
        if is_last_chance and not self.is_last_resort(part.destination):
            folder = platformdirs.user_data_path("rigstream", False) / "rescued"
            self._last_resort = self._last_resort or Destination(folder)
            known.append(self._last_resort)
        return (each for each in known if not self.problem(each))

    def _opened(self, folder: Path, earlier: Handover) -> tuple[Destination, OSError | None]:
        destination = Destination(folder, earlier.mounts.get(folder.absolute()))
        try:
            try:
                destination.probe()
            except NotMounted:
                if earlier.is_running:
                    raise
                # It may be meant: nothing is under way, and the disks may have been rearranged.
                self.warnings.append(
                    f"last time, {destination.folder} was on a disk mounted at "
                    f"{destination.mount}, and none is mounted there now"
                )
                destination.mount = None
                destination.probe()
        except OSError as error:
            return destination, error
        return destination, None


def failure(folder: Path, error: OSError) -> DiskFailure:
    """The error with which a recorder stops when it cannot write to `folder`."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "What was written so far is intact. Free some space" if is_full else "Check the disk"
    return DiskFailure(
        f"RECORDING STOPPED: cannot write to {folder} ({reason(error)}). {remedy}, or add a "
        "--fallback, then start the recorder again: it resumes from the daemon's history"
    )


def _described(parent: Path, daemon: str) -> list[tuple[Path, Description]]:
    """The recordings of this daemon, the latest first."""
    found = []
    for path in sorted(parent.glob(f"*/{layout.DESCRIPTION}"), reverse=True):
        try:
            description, _ = layout.read_description(path.parent)
        except (FormatError, Malformed):
            continue
        if description.get("daemon") == daemon:
            found.append((path.parent, description))
    return found
