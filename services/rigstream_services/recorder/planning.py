"""A recording's plan: the samples that it starts and stops at, and the runs that it should get."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping

from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import RigstreamError, Unreachable
from rigstream_protocols.formats.native.schema import (
    ChangeEntry,
    CountedRun,
    Description,
    RecordingPlan,
)
from rigstream_protocols.formats.native.writer import timestamp
from rigstream_protocols.wire import limits, topics
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.heartbeat import Position
from rigstream_protocols.wire.status import RigStatus
from rigstream_protocols.wire.values import Start

EVENT_LEAD_SECONDS = 2.0  # an event is published before its sample, by a block at most
FETCHING_SECONDS = 2.0  # the history's oldest messages may be gone before we have asked for them


def seek(
    link: Link, daemon: str, clock: int | None = None, samples: Mapping[str, int] | None = None
) -> dict[str, Position]:
    """Each topic's position, as `Link.seek` gives it. Raises if another daemon answers."""
    answering, positions = link.seek(limits.SILENCE_SECONDS, clock, samples)
    if answering != daemon:
        raise Unreachable("the daemon has been restarted")
    return positions


def history_reaches(link: Link, daemon: str, clock: int | None) -> bool:
    """Whether the daemon could now send again all that it has published since `clock`."""
    try:
        status = link.status(limits.SILENCE_SECONDS)
    except RigstreamError:
        return False
    history = status["history"]
    is_full = history["bytes"] > history["max_bytes"] / 2
    age = 0.0 if clock is None else link.age(clock)
    reach = history["seconds"] if is_full else history["max_seconds"]
    return status["daemon"] == daemon and age + FETCHING_SECONDS < reach


def plan_at(
    streams: list[StreamInfo], positions: Mapping[str, Position], duration: float | None
) -> RecordingPlan:
    """Start at `positions`. A topic that they do not name starts at its beginning."""
    starts = {
        info.run: positions.get(topics.samples(info), Position(0, info.start)).sample
        for info in streams
    }
    stops = {
        info.run: starts[info.run] + round(duration * info.rate)
        for info in streams
        if duration and not info.parent  # a service may die, and must not hold up the end
    }
    listed = {topic: list(position) for topic, position in positions.items()}
    return {"topics": listed, "starts": starts, "stops": stops, "firsts": {}}


def reach_back(
    link: Link, daemon: str, streams: list[StreamInfo], plan: RecordingPlan, pre_roll: float
) -> RecordingPlan:
    """Return a copy of a plan that begins `pre_roll` seconds before its starts, to the sample."""
    firsts, wanted = {}, {}
    for info in streams:
        first = max(plan["starts"][info.run] - round(pre_roll * info.rate), info.start)
        wanted[topics.samples(info)] = first
        # From the very beginning, events that precede the first sample are wanted too.
        wanted[topics.events(info)] = first - round(EVENT_LEAD_SECONDS * info.rate) - 1
        if first > info.start:
            firsts[info.run] = first
    found = seek(link, daemon, samples=wanted)
    moved = {topic: list(found[topic]) for topic in wanted}
    return plan | {"topics": plan["topics"] | moved, "firsts": firsts}


def first_runs(status: RigStatus, topics: Container[str]) -> dict[str, CountedRun]:
    """Each stream's run at the moment when a recording begins in these topics."""
    return {
        each["name"]: CountedRun(run=each["run"], ordinal=each.get("ordinal"), stored=0)
        for each in status["streams"]
        if f"samples/{each['name']}/{each['run']}/" in topics
    }


class RunCounter:
    """Compares the runs that a recording has got with the numbers that the daemon gives them."""

    def __init__(self, plan: RecordingPlan, stored: Iterable[Start]) -> None:
        self._counted: dict[str, CountedRun] = plan.get("ordinals", {}) | plan.get("counted", {})
        # An older recorder's plan does not say which runs came before it.
        self._none_yet = CountedRun(run=None, ordinal=0 if "ordinals" in plan else None, stored=0)
        self._stored: defaultdict[str, list[str]] = defaultdict(list)  # by stream
        self._begun: set[str] = set()
        for start in stored:
            self.store(start)

    def begin(self, start: Start) -> None:
        self._begun.add(start.info.run)

    def store(self, start: Start) -> None:
        self._stored[start.stream].append(start.info.run)

    def count(self, status: RigStatus) -> Iterator[Description]:
        """The changes to the description that this heartbeat calls for."""
        streams: defaultdict[str, dict[str, int | None]] = defaultdict(dict)
        for each in status["streams"]:
            streams[each["name"]][each["run"]] = each.get("ordinal")
        for name, listed in streams.items():
            last, runs = self._counted.get(name, self._none_yet), list(listed)
            for run in runs[runs.index(last["run"]) + 1 :] if last["run"] in listed else runs:
                if run not in self._begun:
                    break
                if (ordinal := listed[run]) is None or ordinal > (last["ordinal"] or 0):
                    yield self._advance(name, run, listed)

    def _advance(self, name: str, run: str, listed: dict[str, int | None]) -> Description:
        last, stored = self._counted.get(name, self._none_yet), self._stored[name]
        at, between = last["stored"], list[str]()  # which were stored, but never seen listed
        while at < len(stored) and (stored[at] == last["run"] or stored[at] not in listed):
            between = [] if stored[at] == last["run"] else [*between, stored[at]]
            at += 1
        previous, ordinal = between[-1] if between else last["run"], listed[run]
        cut = None if previous in listed else previous
        lost = None if cut else 0
        if ordinal is not None and last["ordinal"] is not None:
            lost = max(ordinal - last["ordinal"] - 1 - len(between), 0)
        self._counted[name] = CountedRun(run=run, ordinal=ordinal, stored=at)
        change: Description = {"plan": {"counted": {name: self._counted[name]}}}
        if lost or cut:
            change["changes"] = [
                ChangeEntry(
                    time=timestamp(), stream=name, lost_runs=lost, cut_run=cut, next_run=run
                )
            ]
        return change
