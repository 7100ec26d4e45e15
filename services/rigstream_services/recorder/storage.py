"""Getting each recording onto a disk: moving it when its own fails, and closing it."""

import contextlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path

from rigstream_protocols.formats.native.open_ephys_view import add_view
from rigstream_protocols.formats.native.parts import name_next_part
from rigstream_protocols.formats.native.schema import Description, OtherPart
from rigstream_services.recorder.active_recording import ActiveRecording
from rigstream_services.recorder.destination import DiskFailure
from rigstream_services.recorder.disk_writer import STALL_SECONDS
from rigstream_services.recorder.disks import Disks, failure
from rigstream_services.recorder.part import Part, from_the_start

log = logging.getLogger(__name__)

FALLBACK_SECONDS = 10.0  # how long a hung disk is waited for, if there is another
LAST_RESORT_SECONDS = 30.0  # and if there is none, once the recording has ended


class Storage:
    """The recording under way, and those that have ended but are not all on a disk yet."""

    def __init__(
        self,
        disks: Disks,
        history_reaches: Callable[[Part], bool],
        rewind: Callable[[ActiveRecording], None],
        adds_open_ephys_view: bool,
    ) -> None:
        """`history_reaches` says whether all that a part has not saved could be fetched again."""
        self.active: ActiveRecording | None = None
        self.first_folder: Path | None = None  # of the active recording
        self.closing: list[Part] = []
        self.moved: str | None = None  # that the latest recording had to change its place, and why
        self.rescued: list[Part] = []
        self._disks, self._history_reaches, self._rewind = disks, history_reaches, rewind
        self._adds_view = adds_open_ephys_view
        self._last_closed: Part | None = None
        self._view_threads: list[threading.Thread] = []

    @property
    def has_room(self) -> bool:
        return self.active is None or self.active.part.has_room

    @property
    def is_adding_views(self) -> bool:
        self._view_threads = [each for each in self._view_threads if each.is_alive()]
        return bool(self._view_threads)

    @property
    def last_ended(self) -> Part:
        part = self.closing[-1] if self.closing else self._last_closed
        assert part is not None
        return part

    def begin(self, details: Description, earlier: OtherPart | None = None) -> ActiveRecording:
        """Begin a recording, which may continue an `earlier` one that no recorder has open."""
        if earlier is not None:
            details = details | {"continues": earlier}
        self.active, self.moved = ActiveRecording(part := self._disks.begin(details)), None
        if part.wait_for_folder():
            log.info("recording to %s", part.folder)
            _name_in_earlier_part(part)
        self.first_folder = part.folder
        if earlier is not None:
            self.moved = f"{earlier['path']} goes on in a new folder, because {earlier['why']}"
            log.warning("%s", self.moved)
        return self.active

    def resume(self, part: Part) -> ActiveRecording:
        self.active, self.first_folder = ActiveRecording(part), part.folder
        log.info("resuming %s", part.folder)
        return self.active

    def close(self, why: str, cut_off: bool) -> None:
        """End the recording. It stays among `closing` for as long as its disk is in trouble."""
        assert self.active is not None
        part, self.active = self.active.part, None
        part.describe(stopped_by=why, cut_off=cut_off)
        part.close()
        self.closing.append(part)
        self.check_disks()

    def check_disks(self, is_urgent: bool = False) -> None:
        """Move what is in trouble, and report what has been closed. Raises if no disk is left."""
        timeout = STALL_SECONDS if is_urgent else FALLBACK_SECONDS
        for part in list(self.closing):
            if not part.is_closed and _needs_moving(part, timeout):
                part = self._move_ended(part, is_urgent)
            if part.is_closed:
                self.closing.remove(part)
                self._report(part)
        if self.active is not None and _needs_moving(self.active.part, timeout):
            self._move(self.active)

    def abandon(self) -> None:
        """Leave whatever is still open as it is."""
        for part in (*self.closing, *([self.active.part] if self.active else [])):
            part.abandon()
            if part.exists:
                print(part.folder, flush=True)

    def _move(self, active: ActiveRecording) -> None:
        part = active.part
        if not self._disks.has_alternative(part):
            # A restart resumes from the history, which after a long wait has less than memory.
            is_fresh = part.unsaved_seconds < FALLBACK_SECONDS and not part.has_vanished
            if isinstance(part.failure, OSError) and is_fresh and self._disks.have_all_failed:
                raise failure(part.destination.folder, part.failure) from part.failure
            return
        part.count_synced()
        # The history has more than memory does, unless it is short or out of reach.
        refetch = self._history_reaches(part)
        details = from_the_start(part.details) if refetch else part.details
        if (following := self._disks.successor(part, details, False)) is None:
            return
        if refetch:
            self.active = ActiveRecording(following)
            self._rewind(self.active)
        else:
            following.take_over(part)
            active.part = following
        self._join_parts(part, following)

    def _move_ended(self, part: Part, is_urgent: bool) -> Part:
        is_last_chance = (
            is_urgent or part.failure is not None or part.busy_seconds > LAST_RESORT_SECONDS
        )
        following = None
        if self._disks.has_alternative(part) or is_last_chance:
            following = self._disks.successor(part, part.details, is_last_chance)
        if following is None:
            if is_last_chance:
                raise DiskFailure(
                    f"THE END OF {part.folder} IS LOST: {part.problem}, and no other folder "
                    "could be written to"
                )
            return part
        following.take_over(part)
        self._join_parts(part, following)
        following.close()
        self.closing[self.closing.index(part)] = following
        return following

    def _join_parts(self, part: Part, following: Part) -> None:
        why = part.problem or "its disk did not respond for a while"
        if part.exists:
            following.describe(continues=OtherPart(path=str(part.folder), why=why))
            following.flush()
            part.abandon(OtherPart(path=str(following.folder), why=why))
        else:
            part.discard()
            _name_in_earlier_part(following)
        left = part.folder if part.exists else part.destination.folder
        self.moved = (
            f"the recording goes on in {following.folder}, as it had to leave {left}: {why}"
        )
        log.warning("%s", self.moved)

    def _report(self, part: Part) -> None:
        part.abandon()
        self._last_closed = part
        self.rescued += [part] * self._disks.is_last_resort(part.destination)
        if self._adds_view and part.suits_open_ephys:
            # An hour's sample numbers take seconds to write, and the next recording must not wait.
            thread = threading.Thread(target=add_view, args=[part.folder], daemon=True)
            self._view_threads.append(thread)
            thread.start()
        print("Recorded", ", ".join(f"{count} {key}" for key, count in part.saved.counts.items()))
        print(part.folder, flush=True)


def _name_in_earlier_part(part: Part) -> None:
    """Name `part` in the folder that it continues, if that can be reached."""

    def tell(earlier: OtherPart) -> None:
        with contextlib.suppress(OSError):
            name_next_part(
                Path(earlier["path"]), OtherPart(path=str(part.folder), why=earlier["why"])
            )

    if fields := part.details.get("continues"):
        threading.Thread(target=tell, args=[fields], daemon=True).start()


def _needs_moving(part: Part, timeout: float) -> bool:
    if part.failure is not None and not isinstance(part.failure, OSError):
        raise part.failure  # a fault of our own, which another disk would not mend
    waited = part.busy_seconds
    return bool(part.failure) or waited > timeout or (waited > STALL_SECONDS and not part.has_room)
