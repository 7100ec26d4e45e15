"""Averages over animals. However many trials and sessions an animal has, it counts once."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rigstream_services.analysis.comparisons import resampled, significance
from rigstream_services.analysis.conventions import Conventions
from rigstream_services.analysis.peak_area import measure, periods_of
from rigstream_services.analysis.results import (
    CurveKey,
    Doubles,
    MeanAndError,
    Significance,
    TimeSeries,
    WindowMeasures,
)
from rigstream_services.processing.statistics.bootstrap import mean_and_error

EVERY_DAY = "all days"
_Comparison = tuple[str, list[Doubles], list[str]]  # its name, its one or two sides, and warnings


class GroupMember(NamedTuple):
    """One recording's labels, its mean curves, and its single numbers by site and meaning."""

    name: str
    animal: str
    condition: str
    day: str
    curves: dict[CurveKey, TimeSeries]
    scalars: dict[tuple[str, str], float]


class ConditionDay(NamedTuple):
    """The labels of the recordings that are averaged together. The day may be EVERY_DAY."""

    condition: str
    day: str


class AnimalMeans(NamedTuple):
    """A row for each animal, and their mean."""

    names: list[str]
    rows: Doubles
    average: MeanAndError


@dataclass(frozen=True)
class PooledResponse:
    """The animals' responses to one event."""

    lags: Doubles
    cells: dict[ConditionDay, AnimalMeans]
    windows: dict[ConditionDay, list[WindowMeasures]]  # of the mean, and then of each animal
    tests: dict[str, Significance] = field(default_factory=dict)

    @property
    def conditions(self) -> dict[str, AnimalMeans]:
        """Each condition's animals, over all days."""
        return {cell.condition: each for cell, each in self.cells.items() if cell.day == EVERY_DAY}


class PooledResults(NamedTuple):
    """The results of a group of recordings."""

    members: list[GroupMember]
    responses: dict[CurveKey, PooledResponse]
    scalars: dict[tuple[str, str], dict[ConditionDay, AnimalMeans]]
    warnings: list[str]


def natural_order(text: str) -> list[tuple[float, str]]:
    """Make a key by which day 10 sorts after day 9."""
    parts = re.findall(r"(^-\d+|\d+)|(\D+)", text.casefold())
    return [(float(number), "") if number else (np.inf, word) for number, word in parts]


def pool(members: list[GroupMember], conventions: Conventions) -> PooledResults:
    """Average the recordings' curves and numbers over animals, and run the tests."""
    responses, scalars, warnings = {}, {}, []
    for key in dict.fromkeys(key for member in members for key in member.curves):
        having = [member for member in members if key in member.curves]
        if (lags := _common_lags([member.curves[key][0] for member in having])) is None:
            warnings.append(
                f"{key.site}: the recordings' windows around '{key.event}' do not overlap"
            )
            continue
        rows = [resampled(lags, *member.curves[key]) for member in having]
        responses[key] = _response(lags, _cells(having, rows, conventions), conventions)
        at_site = (each for each in members if any(site == key.site for site, _ in each.scalars))
        if key.trials == "all" and (lacking := [e.name for e in at_site if key not in e.curves]):
            listed = ", ".join(lacking[:10])
            warnings.append(f"{key.site}: no trials of '{key.event}' come from {listed}")
    for name in dict.fromkeys(name for member in members for name in member.scalars):
        having = [member for member in members if name in member.scalars]
        rows = [np.array([member.scalars[name]]) for member in having]
        scalars[name] = _cells(having, rows, conventions)
    sites = [{site for site, _ in member.scalars} for member in members]
    if not set.intersection(*sites):
        listed = ", ".join(sorted(set.union(*sites))[:10])
        warnings.append(
            f"only sites of one name are averaged, and these differ: {listed}; "
            "name them with a column 'site'"
        )
    for key in [key for key in responses if key.trials == "all"]:
        tests: dict[str, Significance] = {}
        for title, sides, left_out in _comparisons(responses, key, conventions):
            found, untested = significance(title, responses[key].lags, sides, conventions)
            tests |= {each.name: each for each in found}
            warnings += left_out + untested
        responses[key] = replace(responses[key], tests=tests)
    return PooledResults(members, responses, scalars, list(dict.fromkeys(warnings)))


def _response(
    lags: Doubles, cells: dict[ConditionDay, AnimalMeans], conventions: Conventions
) -> PooledResponse:
    periods = periods_of(lags, conventions.method)
    windows = {
        cell: [measure(lags, [own.average.mean, *own.rows], *each, conventions) for each in periods]
        for cell, own in cells.items()
    }
    return PooledResponse(lags, cells, windows)


def _common_lags(every: list[Doubles]) -> Doubles | None:
    """Find lags that all curves cover. Rates may differ, so they are matched by time."""
    if all(np.array_equal(every[0], each) for each in every):
        return every[0]
    first, last = max(each[0] for each in every), min(each[-1] for each in every)
    step = min(each[1] - each[0] for each in every)
    inner = step * np.arange(np.ceil(first / step + 0.01), last / step - 0.01)
    return np.concatenate([[first], inner, [last]]) if len(inner) else None


def _cells(
    members: list[GroupMember], rows: list[Doubles], conventions: Conventions
) -> dict[ConditionDay, AnimalMeans]:
    """Recordings are averaged within an animal's day, and those days within the animal."""
    sessions: dict[ConditionDay, dict[str, list[Doubles]]] = defaultdict(lambda: defaultdict(list))
    for member, row in zip(members, rows, strict=True):
        sessions[ConditionDay(member.condition, member.day)][member.animal].append(row)
    cells: dict[ConditionDay, AnimalMeans] = {}
    for condition in dict.fromkeys(member.condition for member in members):
        days = sorted(
            (cell.day for cell in sessions if cell.condition == condition), key=natural_order
        )
        by_day = {
            day: _animals(sessions[ConditionDay(condition, day)], conventions) for day in days
        }
        overall: dict[str, list[Doubles]] = defaultdict(list)
        for animals in by_day.values():
            for name, row in zip(animals.names, animals.rows, strict=True):
                overall[name].append(row)
        cells[ConditionDay(condition, EVERY_DAY)] = _animals(overall, conventions)
        cells |= {ConditionDay(condition, day): each for day, each in by_day.items() if day}
    return cells


def _animals(own_rows: dict[str, list[Doubles]], conventions: Conventions) -> AnimalMeans:
    names = sorted(own_rows, key=natural_order)
    rows = np.array([mean_and_error(np.array(own_rows[name]))[0] for name in names])
    # A single number's error is the plain one, whatever the preset does with a curve's.
    average = conventions.average(rows) if rows.shape[1] > 1 else mean_and_error(rows)
    return AnimalMeans(names, rows, MeanAndError(*average))


def _comparisons(
    responses: dict[CurveKey, PooledResponse], key: CurveKey, conventions: Conventions
) -> Iterator[_Comparison]:
    lags, conditions = responses[key].lags, responses[key].conditions
    for a, b in conventions.method.comparisons:
        if a in conditions and b in conditions:
            yield _between(f"{a} - {b}", conditions[a], conditions[b], conventions)
        elif key.event == a and (other := responses.get(key._replace(event=b))):
            for name in (each for each in conditions if each in other.conditions):
                theirs = other.conditions[name]
                rows = np.array([resampled(lags, other.lags, row) for row in theirs.rows])
                theirs = theirs._replace(rows=rows)
                yield _between(f"{name}: {a} - {b}", conditions[name], theirs, conventions)
    if conventions.method.significance:
        yield from ((name, [animals.rows], []) for name, animals in conditions.items())


def _between(
    name: str, one: AnimalMeans, other: AnimalMeans, conventions: Conventions
) -> _Comparison:
    """Animals that are on both sides are compared with themselves."""
    shared = [animal for animal in one.names if animal in other.names]
    if not (shared and conventions.pairs_animals):
        return name, [one.rows, other.rows], []
    alone = ", ".join(sorted({*one.names, *other.names} - {*shared}))
    warnings = [f"'{name}' is tested within animals, which leaves out {alone}"] if alone else []
    ours, theirs = (side.rows[[side.names.index(each) for each in shared]] for side in (one, other))
    return f"{name} (paired)", [ours - theirs], warnings
