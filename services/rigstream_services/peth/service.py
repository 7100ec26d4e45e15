"""`rigstream peth` on a live rig."""

import logging
from bisect import insort
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import Refused
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.health import PethHealth, Role, role_of
from rigstream_protocols.wire.heartbeat import Stage
from rigstream_protocols.wire.posts import PostOutcome
from rigstream_protocols.wire.results import (
    PETH_RESULT,
    POSITION_RESULT,
    SETTINGS_RESULT,
    ChangeAnswer,
    ClearAnswer,
    ExportAnswer,
    PethResult,
    PositionAnswer,
    SaveAnswer,
    SettingsChange,
    SettingsResult,
    TrackPosition,
)
from rigstream_protocols.wire.values import Block, End, Event, Gap, Item, Start
from rigstream_services.figures import report
from rigstream_services.offline.files import Written
from rigstream_services.peth import saved, track
from rigstream_services.peth.analysis import PethAnalysis
from rigstream_services.peth.exports import Files
from rigstream_services.peth.publishing import Publisher
from rigstream_services.peth.settings import FILES, PethSettings
from rigstream_services.processing.events import EventSelector
from rigstream_services.processing.quality.quality_log import warning_of
from rigstream_services.processing.step_plugins import StepChoice
from rigstream_services.processing.streams import is_awaited, unknown_event_hint
from rigstream_services.runtime.service import Commands, Service
from rigstream_services.runtime.settings import UserPath

log = logging.getLogger(__name__)

PUBLISH_SECONDS = 0.25
PUBLISH_SHARE = 0.25  # of its time, at most, so that results never make it fall behind
KEEP_SECONDS = 60.0  # how often a result is marked for the recorder to keep
MOST_CHANGES, MOST_TRACK_ROWS = 100, 2000  # in a published result


class PethService(Service):
    """Analyses one stream of a rig, publishes the result, and obeys commands."""

    command_name = "peth"
    role = Role.PETH
    stage = Stage.ANALYSIS
    joins_blocks = True

    def __init__(self, settings: PethSettings) -> None:
        for text in settings.step:  # so that a broken one is refused before there is a rig
            StepChoice.parse(text)
        self._settings = settings
        self._failed: set[str] = set()  # the runs of steps' streams
        self._analysis: PethAnalysis | None = None
        self._shown: object = None
        self._verdicts: list[str] = []
        self._track: list[TrackPosition] = []
        self._moves: deque[Event] = deque()
        self._changes: deque[SettingsChange] = deque(maxlen=MOST_CHANGES)
        self._own_files = set(Files.of(settings).paths)  # a command may replace no others
        self._posted = Future[PostOutcome]()
        self._posted.set_result({})
        self._publish_at, self._kept = 0.0, now()

    def subscribe(self) -> Subscriber:
        settings = self._settings
        streams = [settings.stream] if settings.stream else None
        return Subscriber(self.link, streams, ("samples", "events"), past=settings.past)

    def attached(self) -> None:
        self._publisher = Publisher(self.link)
        self._name = (self.link.name or self.command_name)[: limits.NAME_CHARACTERS - 10]
        self._stream = self._chosen()
        for folder in Files.of(self._settings).set_aside():
            log.info("the earlier results of that name are now in %s", folder)

    def handle(self, item: Item) -> None:
        analysis = self._analysis
        if isinstance(item, Start):
            if item.stream == self._stream or self._is_replacement(item):
                self._begin(item)
        elif analysis is None:
            return
        elif isinstance(item, Block | Event):
            if item.info.run == analysis.info.run:
                self._take(analysis, item)
        elif isinstance(item, Gap) and item.run == analysis.info.run:
            self._take(analysis, item)
        elif isinstance(item, End) and item.run == analysis.info.run:
            analysis.end()
            self._end_derived(analysis)

    def tick(self) -> PethHealth | None:
        if (analysis := self._analysis) is None:
            return None
        self.is_prompt = bool(analysis.engine.derived) and self._has_live_subscribers()
        # A newer result replaces an older, so none need queue up while the daemon is away.
        free = (began := now()) >= self._publish_at and self._posted.done()
        if free and analysis.progress != self._shown:
            self._publish(analysis.result(), interim=now() - self._kept < KEEP_SECONDS)
            self._shown = analysis.progress
            self._publish_at = began + max(PUBLISH_SECONDS, (now() - began) / PUBLISH_SHARE)
        failures = analysis.engine.failures
        for info in analysis.engine.derived:
            if info.run in failures.keys() - self._failed:
                self._failed.add(info.run)
                self._publisher.end(info)
        counts, gone = analysis.counts(), self._stream not in self.subscription.streams
        missing = f"this rig has no stream '{self._stream}' any more" if gone else None
        parts = [report.count_of(event, own) for event, own in counts["events"].items()]
        parts += [*self._verdicts, analysis.engine.health() or ""]
        return {
            "summary": "; ".join(filter(None, parts))[:500],
            "warning": next(iter(failures.values()), None)
            or self._publisher.problem
            or missing
            or warning_of(analysis.engine.quality),
            "trials": counts["trials"],
            "rejected": counts["rejected"],
        }

    def commands(self) -> Commands:
        return {
            "set": self._set,
            "get": lambda: self._settings.model_dump(mode="json", exclude={"key"}),
            "next": self._next,
            "track": lambda: {"track": track.latest(self._track, MOST_TRACK_ROWS)},
            "clear": self._clear,
            "save": self._save,
            "load": self._load,
            "export": self._export,
        }

    def finish(self) -> None:
        if self._analysis is not None:
            result = self._conclude(self._analysis)
            written = Files.of(self._settings).write(result)
            print(report.conclusion(result), flush=True)
            written.check()

    def _has_live_subscribers(self) -> bool:
        """Whether anyone but a recorder may be waiting for the streams that it derives."""
        return any(
            (member["subscribed"] or member["kind"] == "service")
            and member["name"] != self.link.name
            and role_of(member) != Role.RECORDER
            for member in self.subscription.status["members"]
        )

    def _set(self, **values: Any) -> ChangeAnswer:
        if not values:
            raise Refused("name what is to change, as in: set bin=0.002")
        return self._apply(saved.changed(self._settings, values))

    def _next(self, label: str | None = None) -> PositionAnswer:
        analysis, name = self._running(), track.label_of(label, self._track)
        ended = analysis.next_position()
        self._publisher(
            Event(analysis.info, track.next_event(self._name), analysis.position, None, name)
        )
        return self._archive(name, ended)

    def _clear(self) -> ClearAnswer:
        ended = self._running().next_position()
        self._publisher.result(POSITION_RESULT, {"label": None, "result": ended})
        log.info("cleared: %s", report.summary(ended))
        return {"cleared": ended["trials"]}

    def _save(self, subject: str | None = None, file: UserPath | None = None) -> SaveAnswer:
        saved.save(
            self._settings, path := file or saved.file_of(self._subject(subject), self._settings)
        )
        log.info("saved the settings in %s", path)
        return {"file": str(path.absolute())}

    def _load(self, subject: str | None = None, file: UserPath | None = None) -> ChangeAnswer:
        settings = self._settings
        if file is None:
            settings = settings.model_copy(update={"subject": (subject := self._subject(subject))})
            if not (file := saved.file_of(subject, settings)).exists():
                raise Refused(f"'{subject}' has no saved settings in {file.parent}")
        settings = saved.loaded(settings, file)
        settings.check_complete()
        return self._apply(settings)

    def _export(
        self, out: str | None = None, csv: str | None = None, figure: str | None = None
    ) -> ExportAnswer:
        analysis, files = self._running(), Files.of(self._settings)
        if out or csv or figure:
            named = {"out": out, "csv": csv, "figure": figure}
            files = Files.of(saved.changed(self._settings, named))
        if not files.paths:
            raise Refused(
                "name a file, as in: export out=result.json csv=table.csv figure=plot.png"
            )
        self._claim(files)
        (written := files.write(self._complete(analysis.result()))).check()
        return {"files": [str(path.absolute()) for path in written.paths]}

    def _running(self) -> PethAnalysis:
        if self._analysis is None:
            raise Refused("its stream has not begun yet")
        return self._analysis

    def _subject(self, given: str | None) -> str:
        if not (subject := (given or self._settings.subject or "").strip()):
            raise Refused("say whose settings with subject=NAME, or which with file=PATH")
        return subject

    def _claim(self, files: Files) -> None:
        if taken := [path for path in set(files.paths) - self._own_files if path.exists()]:
            raise Refused(f"{taken[0]} exists already; choose another name")
        try:
            files.check()
        except OSError as error:
            raise Refused(f"cannot write in {error.filename}: {error.strerror}") from error
        self._own_files.update(files.paths)

    def _apply(self, settings: PethSettings) -> ChangeAnswer:
        analysis, before = self._running(), self._settings.model_dump(mode="json")
        changed = {k: v for k, v in settings.model_dump(mode="json").items() if v != before[k]}
        if not changed:
            return {"changed": {}, "archived": None}
        self._claim(Files.of(settings))
        derived, hinted = analysis.engine.derived, analysis.engine.selectors
        ended = analysis.change(settings)
        self._settings, self._shown = settings, None
        for info in derived:
            if info not in analysis.engine.derived:
                self._publisher.end(info)
        self._announce(analysis, derived, hinted)
        time = analysis.position / analysis.info.rate
        self._changes.append({"time": time, "changed": changed, "run": analysis.info.run})
        self._publish_settings(analysis, changed)
        told = ", ".join(
            f"{name} from {_said(before[name])} to {_said(now)}" for name, now in changed.items()
        )
        log.info("at %.3f s, changed %s", time, told)
        archived = None
        if ended is not None and any(each["trials"] for each in ended["events"].values()):
            archived = f"before a change of {', '.join(changed)}"[: limits.NAME_CHARACTERS]
            self._archive(archived, ended)
        return {"changed": changed, "archived": archived}

    def _take(self, analysis: PethAnalysis, item: Block | Event | Gap) -> None:
        """Analyse an item, and follow positions that another program, or an earlier run, marked."""
        # A joined block may reach far beyond the mark, at which a file is split too.
        while self._moves and isinstance(item, Block):
            if not 0 < (rows := self._moves[0].sample - item.start) < len(item.data):
                break
            self._take(analysis, replace(item, data=item.data[:rows]))
            item = replace(item, start=item.start + rows, data=item.data[rows:])
        analysis.take(item)
        if isinstance(item, Event) and item.name == track.next_event(self._name):
            insort(self._moves, item, key=lambda move: move.sample)  # one may lie far ahead
        while self._moves and self._moves[0].sample <= analysis.position:
            move = self._moves.popleft()
            if move.sample > analysis.engine.start:
                self._archive(track.label_of(move.value, self._track), analysis.next_position())

    def _archive(self, name: str, result: PethResult) -> PositionAnswer:
        self._track.append(position := track.position(name, result))
        self._shown = None
        self._publisher.result(POSITION_RESULT, {"label": name, "result": result})
        result["label"] = name
        written = self._write_tagged(name, result)
        print(*report.track_lines([position]), sep="\n", flush=True)
        files = [str(path.absolute()) for path in written.paths]
        answer = PositionAnswer(label=name, summary=report.summary(result), files=files)
        if written.problem:
            answer["warning"] = written.problem
        return answer

    def _write_tagged(self, tag: str, result: PethResult) -> Written:
        """Write a position's files. A failure only warns, as the trials that follow matter more."""
        written = Files.of(self._settings).tagged(tag).write(result)
        if written.problem:
            log.warning("the files of '%s' are incomplete: %s", tag, written.problem)
        return written

    def _chosen(self) -> str:
        streams, named = self.subscription.streams, self._settings.stream
        if named and is_awaited(named, streams, self.subscription.status):
            return named
        return self._settings.choose_stream(streams).name

    def _is_replacement(self, start: Start) -> bool:
        """Whether this stream takes the place of ours, after a restart of the daemon."""
        if self._stream not in self.subscription.streams:
            self._stream = self._chosen()
        return start.stream == self._stream

    def _begin(self, start: Start) -> None:
        last = self._analysis
        if last is not None and last.position == last.engine.start:  # it was over before we came
            self._end_derived(last)
        elif last is not None:  # two runs are never pooled
            result = self._conclude(last)
            self._track.append(track.position(tag := f"run-{last.info.run}", result))
            written = self._write_tagged(tag, result)
            print(report.summary(result), flush=True)
            if written.paths:
                log.info(
                    "a new run has begun; the files of the last have '.%s' in their names", tag
                )
        self._analysis, self._shown = None, None
        self._moves.clear()
        self._publisher.begin(start.info.run, self.subscription.status["daemon"])
        parts = start.info, start.sample, self._settings, self._name, self._publisher
        self._analysis = PethAnalysis(*parts)
        self._announce(self._analysis, [], [])
        self._publish_settings(self._analysis, {})

    def _announce(
        self, analysis: PethAnalysis, opened: Sequence[StreamInfo], hinted: list[EventSelector]
    ) -> None:
        derived = analysis.engine.derived
        for info in derived:
            if info not in opened:
                self._publisher.open(info)
        hinted_events = {each.event for each in hinted}
        for event in dict.fromkeys(each.event for each in analysis.engine.selectors):
            hints = [unknown_event_hint(info, event) for info in (analysis.info, *derived)]
            if all(hints) and event not in hinted_events:
                log.warning("%s", hints[0])

    def _end_derived(self, analysis: PethAnalysis) -> None:
        for info in analysis.engine.derived:
            self._publisher.end(info)

    def _conclude(self, analysis: PethAnalysis) -> PethResult:
        listed = analysis.info.run in {run["run"] for run in self.subscription.status["streams"]}
        if listed:  # it may flow on, and then a spike still under way must not be cut short
            analysis.abandon()
        else:
            analysis.finish()
        self._end_derived(analysis)
        result = analysis.result()
        if listed:
            self._publish(result, interim=False)
        return self._complete(result)

    def _complete(self, result: PethResult) -> PethResult:
        result["track"], result["changes"] = list(self._track), list(self._changes)
        return result

    def _publish_settings(self, analysis: PethAnalysis, changed: Fields) -> None:
        result = SettingsResult(
            stream=analysis.info.name,
            run=analysis.info.run,
            time=analysis.position / analysis.info.rate,
            files=self._settings.model_dump(mode="json", include={*FILES}),
            changed=changed,
            settings=analysis.applied_settings(),
        )
        self._publisher.result(SETTINGS_RESULT, result)

    def _publish(self, result: PethResult, interim: bool) -> None:
        self._verdicts = report.verdicts_in(
            [p for p in result["plots"] if p["event"] == result["event"]]
        )
        shortened = {**self._complete(result), "track": track.latest(self._track, MOST_TRACK_ROWS)}
        self._posted = self._publisher.result(PETH_RESULT, shortened, interim)
        if not interim:
            self._kept = now()


def _said(value: object) -> str:
    return "the default" if value in (None, "", []) else str(value)
