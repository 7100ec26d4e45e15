"""`rigstream trigger PATH`: the same rules and limits, on a recording and with no output."""

import json
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.disk import replace_file, safe_name
from rigstream_protocols.formats.tables.writing import write_table
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.offline.files import (
    check_destination,
    described,
    items_of,
    open_recording,
    write_each,
)
from rigstream_services.processing.events import check_recorded
from rigstream_services.processing.quality.quality_log import summary_of
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.decider import Cause, Decider, Decision
from rigstream_services.trigger.decision_log import DecisionCounts
from rigstream_services.trigger.figure import Overview, draw
from rigstream_services.trigger.plan import followed, plan
from rigstream_services.trigger.settings import TriggerSettings

log = logging.getLogger(__name__)

COLUMNS = "rule", "outcome", "why", "time", "sample", "cause"


class DryRunEnvironment:
    """Collects the decisions of a dry run, which is always armed and never late."""

    def __init__(self) -> None:
        self.decisions: list[Decision] = []
        self.counts = DecisionCounts()

    def refusal_reason(self, cause: Cause, is_due: bool) -> None:
        return None

    def output_refusal(self, cause: Cause) -> None:
        return None

    def fire(self, cause: Cause) -> None: ...

    def decided(self, decision: Decision) -> None:
        self.counts.add(decision)
        # Without its block, which would keep the whole recording in memory.
        self.decisions.append(decision._replace(cause=decision.cause._replace(item=None)))


def dry_run(settings: TriggerSettings, progress: Callable[[float], None]) -> str:
    """Run the rules on a recording, write the files, and return a summary."""
    assert settings.path is not None
    rules, recording = plan(settings), open_recording(settings.path)
    picture = settings.figure or (None if settings.out else _new_picture(recording.path))
    for path in filter(None, (settings.out, picture)):
        check_destination(path, settings.path)
    if (info := followed(described(recording), settings.stream, rules)) is None:
        raise BadSetting("the recording has no such derived channel; use --measure dff or zscore")
    stream = recording.streams[info.name]
    source = next(
        (s for s in recording.streams.values() if s.info.run == info.parent != ""), stream
    )
    known = {**source.events, **stream.events}
    environment, own = DryRunEnvironment(), settings.name or "trigger"
    decider, step = (
        Decider(stream.info, info.start, rules, environment, known),
        source.rate / info.rate,
    )
    check_recorded(decider.selectors, known, (), info.name)
    overviews = [Overview(stream, each, decider.detector(each.name)) for each in rules]
    rows, given = max(1, min(limits.MIB // info.row_bytes, round(info.rate))), -float("inf")
    for item in items_of(stream, rows=rows):
        # Its source's events come first.
        if source is not stream and isinstance(item, Block | Event):
            upto = max(given, (item.stop if isinstance(item, Block) else item.sample + 1) * step)
            for event in source.records_between(given, upto):
                if event.origin != own:
                    decider.event(event)
            given = upto
        if isinstance(item, Block):
            decider.block(item)
            for overview in overviews:
                overview.add(item)
            progress((item.stop - info.start) / len(stream))
        elif isinstance(item, Event):
            if item.origin != own:
                decider.event(item)
        elif item.kind == "events":
            decider.lost_events()
    decider.end()
    for each in rules:
        if (held := decider.detector(each.name).held_seconds) > settings.max_age:
            log.warning(
                "the step gives its output up to %.2g s late, so a live trigger would refuse it "
                "as stale; raise --max-age",
                held,
            )
    for phrase in summary_of(decider.quality):
        log.warning("%s; rules do not look at such signal", phrase)

    summary = environment.counts.conclusion("Would have fired")
    writers: dict[Path | None, Callable[[Path], None]] = {
        settings.out: lambda path: _write(path, environment.decisions, decider, step),
        picture: partial(
            draw, overviews, environment.decisions, f"{recording.path.name}: {summary}"
        ),
    }
    if problem := write_each({path: write for path, write in writers.items() if path}).problem:
        raise RigstreamError(f"{problem}. {summary}")
    return summary + (f"\nThe figure is {picture}" if picture and not settings.figure else "")


def _new_picture(recording: Path) -> Path:
    stem = f"{safe_name(recording.stem)}_trigger"
    names = (Path(f"{stem}{f'_{n}' * (n > 1)}.png") for n in range(1, 10**6))
    return next(path for path in names if not path.exists())


def _write(path: Path, decisions: list[Decision], decider: Decider, step: float) -> None:
    rows = [
        (
            cause.planned.name or decider.detector("").description,
            outcome,
            why,
            cause.due / decider.info.rate,
            round(cause.due * step),
            round(cause.sample * step),
        )
        for cause, outcome, why in decisions
    ]
    if path.suffix.lower() == ".csv":
        write_table(path, COLUMNS, rows)
    else:
        listed = [dict(zip(COLUMNS, row, strict=True)) for row in rows]
        replace_file(path, json.dumps({"decisions": listed}, ensure_ascii=False).encode() + b"\n")
