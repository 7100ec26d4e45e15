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
from rigstream_protocols.names import choices, spelled_as
from rigstream_protocols.wire.values import DISARM_EVENT, LOSS_EVENT, NOTE_EVENT
from rigstream_services.analysis.results import Doubles
from rigstream_services.analysis.settings import NONE, Method
from rigstream_services.processing.events import (
    MESSAGE_EVENT,
    EventSelector,
    parse_event,
    select_times,
    value_text,
)
from rigstream_services.runtime.settings import BadSetting

MOST_UNASKED, MOST_TRIALS_UNASKED, MOST_VALUES = 12, 1000, 8
CLOCK_LIKE = 2.0  # seconds; steady pulses that are closer than this time something
_HOUSEKEEPING = (CURRENT_EVENT, DISARM_EVENT, LOSS_EVENT, NOTE_EVENT)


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
            codes = sorted({value_text(value) for value in events.values})
            is_coded = 1 < len(codes) <= min(MOST_VALUES, len(events) / 2)
            found += (
                [f"{name}={code}" for code in codes if code not in ("0", "None")]
                if is_coded
                else [name]
            )
    return found


def _in_any_stream(recording: Recording, names: Sequence[str]) -> set[str]:
    return {*names, *(f"{stream}/{name}" for stream in recording.streams for name in names)}


def chosen_events(
    recording: Recording, method: Method, limits: tuple[float, float], must_exist: bool = True
) -> ChosenEvents:
    """Find the events that the method asks for. The signal lasts from one limit to the other."""
    every = events_of(recording)
    if [name.lower() for name in method.event] == [NONE] and method.event[0] not in every:
        return ChosenEvents({}, [], [])
    wanted, notes = (method.event, []) if method.event else _unasked(recording, method)
    warnings = [
        f"there is no event '{text}' to call '{label}'; {choices(text, every)}"
        for text, label in method.labels.items()
        if must_exist and parse_event(text, every).event not in every
    ]
    # Events that were given twice, however they were spelled, count once.
    selectors = {each[:-1]: each for each in (selector_of(text, every, method) for text in wanted)}
    found, missing = dict[str, Doubles](), []
    for selector in selectors.values():
        if selector.event not in every:
            text = selector.text
            missing.append(f"there is no event '{text}'; {choices(text, every, most=30)}")
            continue
        by_label, doubts = _times_of(selector, recording, method, limits)
        warnings += doubts
        for label, times in by_label.items():
            found[label] = np.sort(np.append(found.get(label, []), times))
    if missing and must_exist and not found:  # one of several may just not have happened
        hint = "" if every else ". If they are in a file of their own, give the folder, or --events"
        raise BadSetting(missing[0] + hint)
    return ChosenEvents(found, notes, warnings + missing)


def selector_of(text: str, every: dict[str, Events], method: Method) -> EventSelector:
    """Read one `--event`, which may be a name that `--label` gives, and label it as that says."""
    labelled = [parse_event(own, every)._replace(label=name) for own, name in method.labels.items()]
    asked = parse_event(text, every)
    if asked.event not in every:
        return next((each for each in reversed(labelled) if each.label == text), asked)
    same = (each.label for each in reversed(labelled) if each[1:-1] == asked[1:-1])
    return asked._replace(label=method.labels.get(text) or next(same, asked.label))


def _unasked(recording: Recording, method: Method) -> tuple[list[str], list[str]]:
    """Choose the events when the user names none, and note the choice."""
    every, usual = events_of(recording), suggested(recording)
    wanted = usual[:MOST_UNASKED]
    wanted += [own for n in method.labels if (own := spelled_as(n, every)) and own not in wanted]
    used = {*wanted, *(name.partition("=")[0] for name in wanted)}
    used |= _in_any_stream(recording, _HOUSEKEEPING)
    left = [name for name, events in every.items() if len(events) and name not in used]
    left += [name for name in usual if name not in wanted and name.partition("=")[0] in used]
    unused = f"; not used unless asked for with --event: {', '.join(left[:20])}" if left else ""
    return wanted, [f"events: {', '.join(wanted) or 'none'}{unused}"]


def _times_of(
    selector: EventSelector, recording: Recording, method: Method, limits: tuple[float, float]
) -> tuple[dict[str, Doubles], list[str]]:
    """Find one selector's times on the signal's clock, by label, and warn if they seem wrong."""
    events, name, warnings = recording.events, selector.event, []
    as_written = {*recording.metadata.get(added_tables.TABLE_EVENTS, ())}
    as_written -= {*recording.metadata.get(added_tables.MOVED_EVENTS, ())}
    scale, start = SECONDS_IN[method.event_unit], limits[0] if method.event_clock == "start" else 0
    # Events and messages are put in order by their samples, so they must count the same ones.
    copies = sorted(_in_any_stream(recording, [MESSAGE_EVENT]) & events.keys())
    messages = next((each for each in copies if events[each].timeline is events[name].timeline), "")
    if selector.message is not None:
        is_mixed = (scale, start) != (1, 0) and (name in as_written) != (
            MESSAGE_EVENT in as_written
        )
        if copies and (is_mixed or not messages):
            raise BadSetting(
                f"'{name}' and '{MESSAGE_EVENT}' are not on one clock, so '{selector.text}' cannot "
                "be chosen; give both in one table of events"
            )
        warnings += [f"'{selector.text}': there is no event '{MESSAGE_EVENT}'"] * (not copies)
    found = select_times(selector, events, messages)
    if name in as_written:
        found = {label: times * scale + start for label, times in found.items()}
        if problem := timing_problem(name, np.sort(np.concatenate([*found.values()])), *limits):
            if problem.is_certain and method.event:
                raise BadSetting(problem.explanation)
            warnings.append(problem.explanation)
    return found, warnings
