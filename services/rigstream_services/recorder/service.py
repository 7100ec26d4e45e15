"""`rigstream record`: when recordings start and stop."""

import logging
import math
import time
from typing import Annotated, Unpack, cast

from pydantic import Field

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import Refused, Unreachable
from rigstream_protocols.formats.native.schema import Description, OtherPart, RecorderSettings
from rigstream_protocols.wire import limits, topics
from rigstream_protocols.wire.health import RecorderHealth, Role
from rigstream_protocols.wire.heartbeat import Heartbeat, Position, read_positions
from rigstream_protocols.wire.requests import RecorderAnswer
from rigstream_protocols.wire.values import NOTE_EVENT, Item, Restart, Silence
from rigstream_services.recorder import planning
from rigstream_services.recorder.active_recording import ActiveRecording
from rigstream_services.recorder.destination import DiskFailure
from rigstream_services.recorder.disks import Disks
from rigstream_services.recorder.handover import Handover, HandoverFile, UnfinishedRecording
from rigstream_services.recorder.health import health_of
from rigstream_services.recorder.part import Part
from rigstream_services.recorder.planning import first_runs
from rigstream_services.recorder.settings import RecordSettings
from rigstream_services.recorder.signal_watch import SignalWatch
from rigstream_services.recorder.storage import Storage
from rigstream_services.recorder.ttl import TtlWatch
from rigstream_services.runtime.service import Commands, Service, drain
from rigstream_services.runtime.settings import UserPath
from rigstream_services.runtime.stopping import Stop

log = logging.getLogger(__name__)

PAUSE_SECONDS = 0.05
HANDOVER_SECONDS = 1.0
STORED_SETTINGS = {"subject", "ttl", "ttl_mode", "debounce", "board_file", "ppd_layout"}

Seconds = Annotated[float, Field(ge=0, le=1e9)]
Subject = Annotated[str, Field(max_length=200)]


class _PausingSubscriber(Subscriber):
    """A subscriber that receives nothing while the recording has no room, and does not block."""

    storage: Storage

    def get(self, timeout: float | None = None) -> Item | None:
        deadline = now() + PAUSE_SECONDS
        while not self.storage.has_room:
            if now() > deadline:
                return None
            time.sleep(0.002)
        return super().get(timeout)


class RecorderService(Service):
    """The service that starts and stops recordings: at launch, by command, or by a TTL line."""

    command_name = "record"
    role = Role.RECORDER
    is_prompt = False

    def __init__(
        self, settings: RecordSettings, stop: Stop | None = None, supervisor: str | None = None
    ) -> None:
        """`supervisor` identifies the `up` that runs it, if one does."""
        self._settings, self._stop = settings, stop or Stop()
        self._name = settings.name or self.command_name
        self._stands_by = settings.standby or settings.ttl is not None
        self._subject, self._duration = settings.subject, settings.duration
        self._handover = handover = HandoverFile(settings, self._name, supervisor)
        self._disks = Disks(settings.out, handover.fallback, handover.earlier)
        self._storage = Storage(
            self._disks, self._history_reaches, self._rewind, settings.openephys
        )
        line, out = settings.ttl, self._disks.out
        self._watch = TtlWatch(line, settings, out, handover.identity) if line else None
        self._interrupted: UnfinishedRecording | None = None  # by a source that failed
        self._signal = SignalWatch()
        self._problems: dict[str, str] = {}
        self._error: BaseException | None = None
        self._next_handover = 0.0

    def subscribe(self) -> Subscriber:
        subscription = _PausingSubscriber(self.link, resume=self._resume)
        subscription.storage = self._storage
        return subscription

    def attached(self) -> None:
        if self._watch is not None:
            self._watch.stream(self.subscription)
        if self._interrupted is not None:
            self._continue_recording(self._interrupted)
        elif self._storage.active is None and not self._stands_by:
            self._start_at(self.subscription.beginning, "launch", self._settings.pre_roll)
        elif self._storage.active is None:
            log.info("standing by")

    def commands(self) -> Commands:
        own = self.start, self.stop, self.subject, self.note, self.fallback
        return {each.__name__: each for each in own}

    def start(
        self,
        subject: Subject | None = None,
        pre_roll: Seconds | None = None,
        duration: Annotated[Seconds, Field(gt=0)] | None = None,
    ) -> RecorderAnswer:
        if (active := self._storage.active) is not None:
            raise Refused(f"already recording to {active.part.folder}; stop that first")
        self._subject = subject or self._subject
        self._stands_by = True
        pre_roll = self._settings.pre_roll if pre_roll is None else pre_roll
        self._start_at(self._seek(), "command", pre_roll, duration, rewind=True)
        try:
            self._storage.check_disks()
        except DiskFailure:  # nothing was recorded, so it can go on standing by
            part, self._storage.active = self._recording().part, None
            part.discard()
            raise Refused(f"cannot record into {part.destination.folder}: {part.problem}") from None
        return self._answer(path=str(self._recording().part.folder))

    def stop(self) -> RecorderAnswer:
        storage, active, first = self._storage, self._recording(), self._storage.first_folder
        drain(self)
        if storage.active is active and not active.part.flush():
            storage.check_disks()  # a folder that has just vanished can be filled from the history
            drain(self)
        if storage.active is not None and storage.first_folder == first:
            self._close("command", cut_off=self._may_lack_the_end)
        part = storage.last_ended
        samples, events, gaps = (part.saved.counts[key] for key in ("samples", "events", "gaps"))
        return self._answer(path=str(part.folder), samples=samples, events=events, gaps=gaps)

    def subject(self, subject: Subject) -> RecorderAnswer:
        self._subject = subject
        if (active := self._storage.active) is not None:
            active.set_subject(subject)
            active.part.flush()
        return self._answer(subject=subject)

    def note(self, text: str) -> RecorderAnswer:
        active, positions = self._recording(), self._seek()
        seconds = {
            name: positions[topics.samples(info)].sample / info.rate
            for name, info in self.subscription.streams.items()
        }
        active.add_note(text, seconds)
        self.link.post({"kind": "event", "name": NOTE_EVENT, "value": text}, limits.VALUE_BYTES)
        active.part.flush()
        return self._answer(path=str(active.part.folder), seconds=seconds)

    def fallback(self, folder: UserPath) -> RecorderAnswer:
        self._disks.set_fallback(folder)
        self._storage.check_disks(is_urgent=True)
        return self._answer(fallback=str(folder))

    def handle(self, item: Item) -> None:
        active = self._storage.active
        if isinstance(item, Restart):
            if active is not None:  # two runs never share a folder
                self._close("the daemon was restarted", cut_off=True)
                if self._watch is None:
                    self._start_at({}, "the daemon's restart", 0.0, self._duration)
            elif self._interrupted is not None:
                self._continue_recording(self._interrupted)
            self._signal = SignalWatch()
            return
        watch, bad = self._watch, self._signal.observe(item)
        if watch and watch.observe(item, self.subscription) and self._apply_ttl(watch, item):
            return
        if (active := self._storage.active) is not None:
            active.accept(item)
            active.list_bad_signal(bad)
            if active.is_complete:
                self._close("duration")
                self.done = self.done or not self._stands_by
                if watch is not None:
                    self._apply_ttl(watch, None)
            elif item == Silence():
                active.change(daemon="silent")

    def tick(self) -> RecorderHealth:
        self._storage.check_disks()
        if (active := self._storage.active) is not None:
            active.count_runs(self.subscription.status)
        elif self._watch is not None:
            self._watch.save_bookmark(self.subscription.status["daemon"])
        if now() >= self._next_handover:
            self._save_handover()
        return self._health()

    def failed(self, error: BaseException) -> None:
        self._error = error

    def finish(self) -> None:
        storage = self._storage
        try:
            if not isinstance(self._error, DiskFailure):
                self._close_everything()
            if self._error is None:
                self._handover.save(Handover(mounts=self._disks.mounts))
        finally:
            storage.abandon()
            self._disks.close()
            self._handover.close()
        while storage.is_adding_views and not self._stop.forced:
            time.sleep(0.02)
        if storage.rescued:
            folders = ", ".join(str(part.folder) for part in storage.rescued)
            raise DiskFailure(f"a disk failed, and what it did not get is in {folders}")

    def _close_everything(self) -> None:
        storage, was_recording = self._storage, self._storage.active is not None
        if was_recording:
            why = "the rig ended" if self.rig_ended else "the recorder was stopped"
            self._close(why, cut_off=self._may_lack_the_end)
        while storage.closing:
            storage.check_disks(is_urgent=self._stop.forced)
            self.link.health = self._health()
            time.sleep(PAUSE_SECONDS)
        if self._watch is not None:
            self._watch.remove_bookmark()
        if was_recording and self.source_failure is not None:  # `up` will restart the whole rig
            self._interrupted = UnfinishedRecording.of(storage.last_ended, self.source_failure)
            self._save_handover()

    @property
    def _may_lack_the_end(self) -> bool:
        # While nothing was received for lack of room, the daemon's silence has gone unnoticed.
        return self.is_cut_off or not (self.rig_ended or self.link.online.is_set())

    def _recording(self) -> ActiveRecording:
        if self._storage.active is None:
            raise Refused("not recording; send `start` first")
        return self._storage.active

    def _answer(self, **answer: Unpack[RecorderAnswer]) -> RecorderAnswer:
        """A command's answer, with a `warning` if what was asked for has not reached the disk."""
        self._save_handover()
        health = self._health()
        if health["state"] == "blocked" or self._storage.closing:
            answer["warning"] = health["alarm"]
        return answer

    def _health(self) -> RecorderHealth:
        pace = sum(info.row_bytes * info.rate for info in self.subscription.streams.values())
        name, low = self.link.name or self._name, self._settings.low_disk_gib
        health, problems = health_of(
            self._storage, self._disks, name, pace, low, self._signal.warning
        )
        health |= {"subject": self._subject, "duration": self._duration}
        for key in problems.keys() - self._problems.keys():
            log.warning("%s", problems[key])
        if "blocked" in self._problems and "blocked" not in problems and self._storage.active:
            log.info("recording again, to %s", health["path"])
        if problems.keys() != self._problems.keys():
            self.link.health = health
            self.link.beat_soon()
        self._problems = problems
        return health

    def _save_handover(self) -> None:
        active, disks = self._storage.active, self._disks
        state = Handover(
            mounts=disks.mounts,
            is_running=True,
            subject=self._subject,
            stands_by=self._stands_by,
            fallback=disks.fallback.folder if disks.fallback else None,
            recording=UnfinishedRecording.of(active.part) if active else self._interrupted,
        )
        self._handover.save(state)
        self._next_handover = now() + HANDOVER_SECONDS

    def _seek(self, clock: int | None = None) -> dict[str, Position]:
        return planning.seek(self.link, self.subscription.status["daemon"], clock)

    def _history_reaches(self, part: Part) -> bool:
        if self.done or self._stop.requested or not self.link.online.is_set():
            return False
        return planning.history_reaches(
            self.link, part.details["daemon"], part.oldest_unsaved_clock
        )

    def _rewind(self, active: ActiveRecording) -> None:
        self.subscription.rewind(read_positions(active.plan, "topics"))

    def _resume(self, beat: Heartbeat) -> dict[str, Position] | None:
        if self.subscription.status["daemon"]:
            return None  # a later daemon, of which no earlier recorder can have known
        if self._storage.active is None:
            self._take_over(beat.daemon)
        if (active := self._storage.active) is not None:
            positions = active.resume_positions()
            samples = {t: at.sample for t, at in positions.items() if t.startswith("samples/")}
            found = planning.seek(self.link, beat.daemon, samples=samples)
            return positions | {topic: found[topic] for topic in samples if topic in found}
        if self._interrupted is not None and self._interrupted.daemon != beat.daemon:
            return {}
        bookmark = self._watch.recall_bookmark(beat.daemon) if self._watch else {}
        return beat.topics | bookmark if bookmark else None

    def _take_over(self, daemon: str) -> None:
        """Go on with whatever the recorder before this one was doing."""
        handover, left = self._handover, self._handover.unfinished(daemon)
        if handover.is_restart_by_supervisor:
            self._subject, self._stands_by = handover.earlier.subject, handover.earlier.stands_by
        if (part := self._disks.reopen(daemon, self._name, self._settings.subject)) is not None:
            if self._watch is not None:
                self._watch.recall_recording(part.folder)
            active = self._storage.resume(part)
        elif left is None or (not left.failure and self._disks.is_closed(left.folder)):
            return
        elif left.daemon == daemon and not left.failure:
            why = "it could not be resumed when the recorder was restarted"
            active = self._storage.begin(left.details, OtherPart(path=str(left.folder), why=why))
            active.part.started |= left.started
        else:
            self._interrupted = None if left.details["started_by"] == "ttl" else left
            return
        details = active.part.details
        self._subject, self._duration = details["subject"], details["settings"]["duration"]
        active.change(resumed=True)

    def _continue_recording(self, left: UnfinishedRecording) -> None:
        """Continue a recording whose rig has ended in a new folder, once there is a new daemon."""
        if left.daemon != self.subscription.status["daemon"]:
            why = f"a source failed ({left.failure})" if left.failure else "the daemon died"
            earlier = OtherPart(path=str(left.folder), why=why)
            self._start_at({}, "the daemon's restart", 0.0, left.seconds_left, earlier=earlier)

    def _start_at(
        self,
        positions: dict[str, Position],
        why: str,
        pre_roll: float,
        duration: float | None = None,
        rewind: bool = False,
        earlier: OtherPart | None = None,
    ) -> None:
        subscription, self._duration = self.subscription, duration or self._settings.duration
        daemon, streams = subscription.status["daemon"], list(subscription.streams.values())
        plan = planning.plan_at(streams, positions, self._duration)
        if rewind or pre_roll:
            plan = planning.reach_back(self.link, daemon, streams, plan, pre_roll)
        # Asked after the positions, so that it knows of every change before them.
        status = self.link.status(limits.SILENCE_SECONDS) if rewind else subscription.status
        plan["changes"] = {
            run["run"]: run["changes"] for run in status["streams"] if run["changes"]
        }
        plan["ordinals"] = first_runs(status, positions)
        stored = cast(RecorderSettings, self._settings.model_dump(include=STORED_SETTINGS))
        details: Description = {
            "subject": self._subject,
            "daemon": daemon,
            "recorder": self._name,
            "boards": sum("board" in info.metadata for info in streams),
            "started_by": why,
            "settings": {"pre_roll": pre_roll, "duration": self._duration, **stored},
            "plan": plan,
        }
        self._interrupted = None
        active = self._storage.begin(details, earlier)
        if rewind or pre_roll:
            self._rewind(active)
        self._save_handover()

    def _close(self, why: str, cut_off: bool = False) -> None:
        self._recording().count_runs(self.subscription.status)
        self._recording().list_bad_signal(self._signal.unlisted())
        self._storage.close(why, cut_off)
        self._save_handover()

    def _apply_ttl(self, watch: TtlWatch, item: Item | None) -> bool:
        """Act on the line's changes. True if one started a recording, which rewinds past `item`."""
        info, debouncer, mode = watch.info, watch.debouncer, self._settings.ttl_mode
        while info and debouncer and (change := debouncer.due(watch.reached)) is not None:
            active = self._storage.active
            if active is None and change.high:
                try:
                    positions = self._seek(clock=change.clock)
                    positions[topics.samples(info)] = Position(0, change.sample)
                    self._start_at(positions, "ttl", self._settings.pre_roll, rewind=True)
                except Unreachable as error:
                    log.warning("the TTL's start waits for the daemon: %s", error)
                    return False
                debouncer.acted()
                return True
            if active is not None:
                if change.certain_at >= active.plan["stops"].get(info.run, math.inf):
                    return False  # it belongs to the time after this recording
                stops = mode == "edge" or (mode == "level" and not change.high)
                if stops and change.sample > active.plan["starts"].get(info.run, -math.inf):
                    active.stop_at(info.run, change.certain_at)
                    if item is not None:
                        active.accept(item)
                    self._close("ttl")
            debouncer.acted()
        return False
