"""What a recording knows to be missing from it, besides its gaps, in words."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.native.parts import OtherPart
from rigstream_protocols.names import counted
from rigstream_protocols.wire.fields import Fields, maps, optional, required
from rigstream_protocols.wire.values import POSTS_LOST_EVENT, PostCount, silent_event


@dataclass(frozen=True)
class LostRuns:
    """Runs of a stream that the daemon had forgotten before the recorder could ask for them."""

    stream: str
    lost_runs: int | None  # None if the daemon does not number its runs
    cut_run: str | None  # the run before them, if its end may be missing too
    next_run: str

    @classmethod
    def from_fields(cls, fields: Fields) -> "LostRuns":
        return cls(
            required(fields, "stream", str),
            optional(fields, "lost_runs", int),
            optional(fields, "cut_run", str),
            required(fields, "next_run", str),
        )

    def in_words(self, names: dict[str, str]) -> str:
        """`names` has the stream that each run is stored as."""
        missing = []
        if self.lost_runs != 0:
            runs = counted(self.lost_runs, "run") if self.lost_runs else "an unknown number of runs"
            place = f" before '{names[self.next_run]}'" if self.next_run in names else ""
            missing.append(f"{runs} of '{self.stream}'{place}")
        if self.cut_run is not None:
            missing.append(f"perhaps the end of '{names.get(self.cut_run, self.stream)}'")
        return f"missing, as older than the daemon's history: {', and '.join(missing)}"


def of_description(description: Fields, goes_on: OtherPart | None) -> Iterator[str]:
    if (fields := optional(description, "continues", dict)) is not None:
        earlier = OtherPart.from_fields(fields)
        yield f"it continues {earlier.path}, which it may overlap, because {earlier.why}"
    if goes_on is not None:
        yield f"it goes on in {goes_on.path}, because {goes_on.why}"
    elif description.get("ended") is None:
        yield "it has not been closed: it is still growing, or its recorder died"
    if description.get("cut_off"):
        yield (
            "the daemon could not be heard when it was closed, so an unknown amount may be "
            "missing from its end"
        )
    names = {
        required(entry, "run", str): required(entry, "name", str)
        for entry in maps(description, "streams")
    }
    for change in maps(description, "changes"):
        if "failed" in change:
            yield f"'{change.get('stream')}' broke off: {change['failed']}"
        elif "lost_runs" in change:
            yield LostRuns.from_fields(change).in_words(names)


def of_clients(streams: list[Stream]) -> Iterator[str]:
    """The marks, results and decisions of clients that never reached the daemon."""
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
