"""`rigstream record`: when recordings start and stop, and how the recorder is doing."""

import contextlib
import logging
import math
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Annotated

from pydantic import Field

from rigstream_protocols.bus.subscription import Subscription
from rigstream_protocols.errors import Refused, RigstreamError, Unreachable
from rigstream_protocols.formats.native.open_ephys_view import add_view
from rigstream_protocols.formats.native.writer import RecordingWriter
from rigstream_protocols.wire import limits, topics
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.heartbeat import Heartbeat, Position, read_positions
from rigstream_protocols.wire.values import NOTE_EVENT, Item, Restart, Silence
from rigstream_services.recorder import planning
from rigstream_services.recorder.scribe import Scribe
from rigstream_services.recorder.settings import RecordSettings
from rigstream_services.recorder.take import Take, find_unclosed
from rigstream_services.recorder.ttl import TtlWatch
from rigstream_services.service import Commands, Service, drain

log = logging.getLogger(__name__)

GIB = 2**30
LOW_DISK_SECONDS = 30 * 60
STORED_SETTINGS = {"subject", "ttl", "ttl_mode", "debounce", "board_file", "ppd_layout"}

Seconds = Annotated[float, Field(ge=0, le=1e9)]
Subject = Annotated[str, Field(max_length=200)]


class RecorderService(Service):
    command_name = "record"
    is_prompt = False

    def __init__(self, settings: RecordSettings) -> None:
        self._settings, self._out = settings, settings.out.absolute()
        try:
            self._out.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._out).close()
        except OSError as error:
            raise RigstreamError(
                f"cannot record into {self._out} ({error.strerror}); choose another --out"
            ) from error
        self._name = settings.name or self.command_name
        self._stands_by = settings.standby or settings.ttl is not None
        self._subject, self._duration = settings.subject, settings.duration
        self._scribe = Scribe(self._out)
        self._take: Take | None = None
        line = settings.ttl
        self._watch = TtlWatch(line, settings, self._scribe, self._name) if line else None
        self._low_disk = False
        self._afterwards = ThreadPoolExecutor(1, "Open Ephys layout")

    def subscribe(self) -> Subscription:
        return Subscription(self.link, resume=self._resume)

    def attached(self) -> None:
        if self._watch is not None:
            self._watch.stream(self.subscription)
        if self._take is None and not self._stands_by:
            self._start_at(self.subscription.beginning, "launch", self._settings.pre_roll)
        elif self._take is None:
            log.info("standing by")

    def commands(self) -> Commands:
        return {"start": self.start, "stop": self.stop, "subject": self.subject, "note": self.note}

    def start(
        self,
        subject: Subject | None = None,
        pre_roll: Seconds | None = None,
        duration: Annotated[Seconds, Field(gt=0)] | None = None,
    ) -> Fields:
        if self._take is not None:
            raise Refused(f"already recording to {self._take.folder}; stop that first")
        self._subject = subject or self._subject
        self._stands_by = True
        pre_roll = self._settings.pre_roll if pre_roll is None else pre_roll
        take = self._start_at(self._seek(), "command", pre_roll, duration, rewind=True)
        return {"path": str(take.folder)}

    def stop(self) -> Fields:
        take = self._recording()
        drain(self)
        if self._take is take:
            self._close("command", cut_off=self.is_cut_off)
        return {"path": str(take.folder), **take.counts}

    def subject(self, subject: Subject) -> Fields:
        self._subject = subject
        if self._take is not None:
            self._take.set_subject(subject)
        return {"subject": subject}

    def note(self, text: str) -> Fields:
        take, positions = self._recording(), self._seek()
        seconds = {
            name: positions[topics.samples(info)].sample / info.rate
            for name, info in self.subscription.streams.items()
        }
        take.add_note(text, seconds)
        self.link.post({"kind": "event", "name": NOTE_EVENT, "value": text}, limits.VALUE_BYTES)
        return {"path": str(take.folder), "seconds": seconds}

    def handle(self, item: Item) -> None:
        if isinstance(item, Restart):
            if self._take is not None:  # two runs never share a folder
                self._close("the daemon was restarted", cut_off=True)
                if self._watch is None:
                    self._start_at({}, "the daemon's restart", 0.0, self._duration)
            return
        watch = self._watch
        if watch and watch.observe(item, self.subscription) and self._obey_ttl(watch, item):
            return
        if self._take is not None:
            self._take.accept(item)
            if self._take.is_complete:
                self._close("duration")
                self.done = self.done or not self._stands_by
                if watch is not None:
                    self._obey_ttl(watch, None)
            elif item == Silence():
                self._take.change(daemon="silent")

    def tick(self) -> Fields:
        self._scribe.check()
        take, free = self._take, self._scribe.free_bytes
        if take is None and self._watch is not None:
            self._watch.save_bookmark(self.subscription.status["daemon"])
        pace = sum(info.row_bytes * info.rate for info in self.subscription.streams.values())
        left = free / pace if pace else None
        low = (
            free < self._settings.low_disk_gib * GIB
            or (left or LOW_DISK_SECONDS) < LOW_DISK_SECONDS
        )
        disk = f"{free / GIB:.1f} GiB free"
        warning = f"low disk space: {disk}, about {(left or 0) / 60:.0f} minutes" if low else None
        if low and not self._low_disk:
            log.warning("%s", warning)
        self._low_disk = low
        return {
            "summary": f"recording, {take.counts['samples']} samples, {disk}"
            if take
            else f"standby, {disk}",
            "warning": warning,
            "recording": take is not None,
            "path": take and str(take.folder),
            "subject": self._subject,
            "seconds": take and take.seconds,
            "duration": self._duration,
            **(take.counts if take else {}),
            "queued_bytes": self._scribe.queued_bytes,
            "free_bytes": free,
            "seconds_left": left,
        }

    def finish(self) -> None:
        try:
            if self._take is not None and not self._scribe.failed:
                why = "the rig ended" if self.rig_ended else "the recorder was stopped"
                self._close(why, cut_off=self.is_cut_off)
            if self._watch is not None and not self._scribe.failed:
                self._watch.remove_bookmark()
            self._scribe.check()
        finally:
            self._scribe.close()
            self._afterwards.shutdown()
            if self._take is not None:
                with contextlib.suppress(OSError):  # the first failure is the one to report
                    self._take.abandon()
                print(self._take.folder, flush=True)

    def _recording(self) -> Take:
        if self._take is None:
            raise Refused("not recording; send `start` first")
        return self._take

    def _seek(self, **where: object) -> dict[str, Position]:
        return planning.seek(self.link, self.subscription.status["daemon"], **where)

    def _resume(self, beat: Heartbeat) -> dict[str, Position] | None:
        if self.subscription.status:
            return None  # a later daemon, of which no earlier recorder can have known
        self._take = self._take or self._reopen(beat.daemon)
        if self._take is None:
            bookmark = self._watch.recall_bookmark(beat.daemon) if self._watch else {}
            return beat.topics | bookmark if bookmark else None
        positions = self._take.resume_positions()
        samples = {t: at.sample for t, at in positions.items() if t.startswith("samples/")}
        found = planning.seek(self.link, beat.daemon, samples=samples)
        return positions | {topic: found[topic] for topic in samples if topic in found}

    def _reopen(self, daemon: str) -> Take | None:
        find = partial(find_unclosed, self._out, daemon, self._name, self._settings.subject)
        if (writer := self._scribe.call(find)) is None:
            return None
        self._subject = writer.description["subject"]
        self._duration = writer.description["settings"]["duration"]
        if self._watch is not None:
            self._watch.recall_recording(writer.folder)
        take = Take(self._scribe, writer)
        take.change(resumed=True)
        log.info("resuming %s", writer.folder)
        return take

    def _start_at(
        self,
        positions: dict[str, Position],
        why: str,
        pre_roll: float,
        duration: float | None = None,
        rewind: bool = False,
    ) -> Take:
        subscription, self._duration = self.subscription, duration or self._settings.duration
        daemon, streams = subscription.status["daemon"], list(subscription.streams.values())
        plan = planning.plan_at(streams, positions, self._duration)
        if rewind or pre_roll:
            plan = planning.reach_back(self.link, daemon, streams, plan, pre_roll)
        # Asked after the positions, so that it knows of every change before them.
        status = self.link.call("status", limits.SILENCE_SECONDS)["status"] if rewind else None
        runs = (status or subscription.status)["streams"]
        plan["changes"] = {run["run"]: run["changes"] for run in runs if run["changes"]}
        details = {
            "subject": self._subject,
            "daemon": daemon,
            "recorder": self._name,
            "boards": sum("board" in info.metadata for info in streams),
            "started_by": why,
            "settings": {"pre_roll": pre_roll, "duration": self._duration}
            | self._settings.model_dump(include=STORED_SETTINGS),
            "plan": plan,
        }
        writer = self._scribe.call(partial(RecordingWriter.create, self._out, details))
        self._take = Take(self._scribe, writer)
        if rewind or pre_roll:
            subscription.rewind(read_positions(plan, "topics"))
        log.info("recording to %s", writer.folder)
        return self._take

    def _close(self, why: str, cut_off: bool = False) -> None:
        take = self._recording()
        take.close(why, cut_off)
        self._take, counts = None, take.counts
        if self._settings.openephys and take.suits_open_ephys:
            # An hour's sample numbers take seconds to write, and the next recording must not wait.
            self._afterwards.submit(add_view, take.folder)
        print(
            "Recorded", ", ".join(f"{counts[key]} {key}" for key in ("samples", "events", "gaps"))
        )
        print(take.folder, flush=True)

    def _obey_ttl(self, watch: TtlWatch, item: Item | None) -> bool:
        """Act on the line's changes. True if one started a recording, which rewinds past `item`."""
        info, gate, mode = watch.info, watch.gate, self._settings.ttl_mode
        while info and gate and (change := gate.due(watch.reached)) is not None:
            take = self._take
            if take is None and change.high:
                try:
                    positions = self._seek(clock=change.clock)
                    positions[topics.samples(info)] = Position(0, change.sample)
                    self._start_at(positions, "ttl", self._settings.pre_roll, rewind=True)
                except Unreachable as error:
                    log.warning("the TTL's start waits for the daemon: %s", error)
                    return False
                gate.acted()
                return True
            if take is not None:
                if change.certain_at >= take.plan["stops"].get(info.run, math.inf):
                    return False  # it belongs to the time after this recording
                stops = mode == "edge" or (mode == "level" and not change.high)
                if stops and change.sample > take.plan["starts"].get(info.run, -math.inf):
                    take.stop_at(info.run, change.certain_at)
                    if item is not None:
                        take.accept(item)
                    self._close("ttl")
            gate.acted()
        return False
