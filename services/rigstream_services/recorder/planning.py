"""Turning "start there, with this pre-roll and duration" into sample numbers and positions."""

from collections.abc import Mapping

from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import RigstreamError, Unreachable
from rigstream_protocols.formats.native.schema import RecordingPlan
from rigstream_protocols.wire import limits, topics
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.heartbeat import Position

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
    """The same plan, beginning `pre_roll` seconds before its starts, to the sample."""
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
