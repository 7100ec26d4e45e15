"""Which events are wanted, and when each happened on the signal's clock."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.formats.model.events import Events
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.tables import added_tables
from rigstream_protocols.formats.tables.added_tables import timing_problem
from rigstream_protocols.formats.tables.number_table import SECONDS_IN
from rigstream_protocols.names import choices, loosely, spelled_as
from rigstream_protocols.wire.values import DISARM_EVENT, LOSS_EVENT, NOTE_EVENT
from rigstream_services.analysis.results import Doubles
from rigstream_services.analysis.settings import NONE, Method
from rigstream_services.runtime.settings import BadSetting

MOST_UNASKED, MOST_TRIALS_UNASKED, MOST_VALUES = 12, 1000, 8
CLOCK_LIKE = 2.0  # seconds; steady pulses that are closer than this time something
_HOUSEKEEPING = (CURRENT_EVENT, DISARM_EVENT, LOSS_EVENT, NOTE_EVENT)


class _Selection(NamedTuple):
    """What is meant, however it was spelled."""

    name: str
    code: str | None
    is_offset: bool


class ChosenEvents(NamedTuple):
    """Each event's times, by its name in the results, and what the user should know of them."""

    times: dict[str, Doubles]
    notes: list[str]
    warnings: list[str]


def events_of(recording: Recording) -> dict[str, Events]:
    """List a recording's events, with each mark once although every stream has it."""
    every = recording.events
    copies = {f"{stream}/{name}" for stream in recording.streams for name in every}
    return {name: events for name, events in every.items() if name not in copies}


def suggested(recording: Recording) -> list[str]:
    """List what a person would average around. A port with a few codes gives one for each."""
    derived = [name for s in recording.streams.values() if s.info.parent for name in s.info.lines]
    our_own, found = _in_any_stream(recording, [*_HOUSEKEEPING, *derived]), []
    for name, events in events_of(recording).items():
        steps = np.diff(events.onsets)
        is_clock = (
            len(steps) > 20 and np.median(steps) < CLOCK_LIKE and steps.std() < steps.mean() / 2
        )
        is_usual = not (is_clock or name in our_own or "sync" in name.lower())
        if is_usual and 0 < len(events) <= MOST_TRIALS_UNASKED:
            codes = sorted({_text(value) for value in events.values})
            is_coded = 1 < len(codes) <= min(MOST_VALUES, len(events) / 2)
            found += (
                [f"{name}={code}" for code in codes if code not in ("0", "None")]
                if is_coded
                else [name]
            )
    return found


def _in_any_stream(recording: Recording, names: Sequence[str]) -> set[str]:
    return {*names, *(f"{stream}/{name}" for stream in recording.streams for name in names)}


def _text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def chosen_events(
    recording: Recording,
    method: Method,
    limits: tuple[float, float],
    must_exist: bool = True,
) -> ChosenEvents:
    """Find the events that the method asks for. The signal lasts from one limit to the other."""
    notes, warnings = [], []
    every, wanted, labels = events_of(recording), method.event, method.labels
    if [name.lower() for name in wanted] == [NONE] and wanted[0] not in every:
        return ChosenEvents({}, [], [])
    if not wanted:
        usual = suggested(recording)
        wanted = usual[:MOST_UNASKED]
        wanted += [own for name in labels if (own := spelled_as(name, every)) and own not in wanted]
        used = {*wanted, *(name.partition("=")[0] for name in wanted)}
        used |= _in_any_stream(recording, _HOUSEKEEPING)
        left = [name for name, events in every.items() if len(events) and name not in used]
        left += [name for name in usual if name not in wanted and name.partition("=")[0] in used]
        notes.append(
            f"events: {', '.join(wanted) or 'none'}"
            + (f"; not used unless asked for with --event: {', '.join(left[:20])}" if left else "")
        )
    found, missing = dict[str, Doubles](), list[str]()
    as_written = {*recording.metadata.get(added_tables.TABLE_EVENTS, ())}
    as_written -= {*recording.metadata.get(added_tables.MOVED_EVENTS, ())}
    sources = {label: source for source, label in labels.items()}
    called: dict[_Selection, str] = {}
    for source, label in labels.items():
        if (selected := _select(source, every)) is not None:
            called[selected] = label
        elif must_exist:
            warnings.append(
                f"there is no event '{source}' to call '{label}'; {choices(source, every)}"
            )
    taken: set[tuple[str, _Selection]] = set()
    for asked in wanted:
        asked = asked if spelled_as(asked, every) else sources.get(asked, asked)
        if (selected := _select(asked, every)) is None:
            missing.append(f"there is no event '{asked}'; {choices(asked, every, most=30)}")
            continue
        name, label = selected.name, labels.get(asked) or called.get(selected, asked)
        if (label, selected) in taken:
            continue
        taken.add((label, selected))
        times = _times_of(selected, every[name])
        if name in as_written:
            times = times * SECONDS_IN[method.event_unit]
            times += limits[0] if method.event_clock == "start" else 0
            if problem := timing_problem(name, times, *limits):
                if problem.is_certain and method.event:
                    raise BadSetting(problem.explanation)
                warnings.append(problem.explanation)
        found[label] = np.sort(np.append(found.get(label, []), times))
    if missing and must_exist and not found:  # one of several may just not have happened
        hint = "" if every else ". If they are in a file of their own, give the folder, or --events"
        raise BadSetting(missing[0] + hint)
    return ChosenEvents(found, notes, warnings + missing)


def _select(asked: str, every: dict[str, Events]) -> _Selection | None:
    is_offset = asked.lower().endswith(":offset") and asked not in every
    text = asked[: -len(":offset")] if is_offset else asked
    name, code = spelled_as(text, every), None
    if name is None and "=" in text:
        line, code = text.rsplit("=", 1)
        name = spelled_as(line, every)
    elif name is None:  # GuPPy calls the value 16 of PAB/ PAB16
        coded = (
            (n, _text(v)) for n, events in every.items() for v in events.values if v is not None
        )
        name, code = next(
            ((n, v) for n, v in coded if loosely(n + v) == loosely(text)), (None, None)
        )
    return None if name is None else _Selection(name, code and code.strip(), is_offset)


def _times_of(selected: _Selection, events: Events) -> Doubles:
    times = events.offsets if selected.is_offset else events.onsets
    if selected.code is not None:
        times = times[[_text(value) == selected.code for value in events.values]]
    return times[~np.isnan(times)]
