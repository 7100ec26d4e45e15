"""What a recording knows to be missing from it, besides its gaps, in words."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator

from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.native.schema import ChangeEntry, Description, OtherPart
from rigstream_protocols.names import counted
from rigstream_protocols.wire.fields import optional, required
from rigstream_protocols.wire.values import POSTS_LOST_EVENT, PostCount, silent_event


def lost_runs_warning(change: ChangeEntry, names: dict[str, str]) -> str:
    """Describe runs that the daemon had forgotten before the recorder could ask for them.

    `names` has the stream that each run is stored as.
    """
    stream, next_run = required(change, "stream", str), required(change, "next_run", str)
    missing = []
    if (count := optional(change, "lost_runs", int)) != 0:
        runs = counted(count, "run") if count else "an unknown number of runs"
        place = f" before '{names[next_run]}'" if next_run in names else ""
        missing.append(f"{runs} of '{stream}'{place}")
    if (cut := optional(change, "cut_run", str)) is not None:
        missing.append(f"perhaps the end of '{names.get(cut, stream)}'")
    return f"missing, as older than the daemon's history: {', and '.join(missing)}"


def description_warnings(description: Description, following: OtherPart | None) -> Iterator[str]:
    """Yield what a description says about other parts, an unclosed end and failed sources."""
    if (earlier := description.get("continues")) is not None:
        yield f"it continues {earlier['path']}, which it may overlap, because {earlier['why']}"
    if following is not None:
        yield f"it goes on in {following['path']}, because {following['why']}"
    elif description.get("ended") is None:
        yield "it has not been closed: it is still growing, or its recorder died"
    if description.get("cut_off"):
        yield (
            "the daemon could not be heard when it was closed, so an unknown amount may be "
            "missing from its end"
        )
    names = {entry["run"]: entry["name"] for entry in description["streams"]}
    for change in description.get("changes") or []:
        if "failed" in change:
            yield f"'{change.get('stream')}' broke off: {change['failed']}"
        elif "lost_runs" in change:
            yield lost_runs_warning(change, names)


def client_warnings(streams: list[Stream]) -> Iterator[str]:
    """Yield which marks, results and decisions of clients never reached the daemon."""
    silent: dict[str, float] = {}  # by trigger, when the daemon first lost it
    reports: dict[tuple[str, int, PostCount], None] = {}  # one report is marked on every stream
    for stream in streams:
        for event in stream.records:
            if event.name == POSTS_LOST_EVENT and event.origin and isinstance(event.value, dict):
                with contextlib.suppress(Malformed):  # any program may mark this name
                    reports[event.origin, event.clock, PostCount.from_fields(event.value)] = None
            elif event.origin and event.name == silent_event(event.origin):
                silent.setdefault(event.origin, event.time)
    for name, time in silent.items():
        yield (
            f"the trigger '{name}' fell silent at {time:.1f} s while it was armed, "
            "so a stimulus that it sent then may not be listed"
        )
    totals: defaultdict[str, PostCount] = defaultdict(PostCount)
    for origin, _, count in reports:
        totals[origin] += count
    for origin, total in totals.items():
        counts = (total.marks, "mark"), (total.results, "result")
        if lost := " and ".join(counted(*each) for each in counts if each[0] > 0):
            yield f"'{origin}' could not deliver {lost}; the events '{POSTS_LOST_EVENT}' say when"
