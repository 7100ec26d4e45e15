"""Averages over animals. However many trials and sessions an animal has, it counts once."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rigstream_services.analysis.outputs.traces import CurveKey
from rigstream_services.analysis.peak_area import measure, periods_of
from rigstream_services.analysis.results import Doubles, MeanAndError, Significance, WindowMeasures
from rigstream_services.analysis.settings import Method
from rigstream_services.analysis.significance import significance
from rigstream_services.analysis.trials import average
from rigstream_services.processing.statistics.bootstrap import mean_and_error

EVERY_DAY = "all days"


class GroupMember(NamedTuple):
    """One recording. A scalar's key is its site, and what it is."""

    name: str
    animal: str
    condition: str
    day: str
    curves: dict[CurveKey, tuple[Doubles, Doubles]]  # lags, mean
    scalars: dict[tuple[str, str], float]


class ConditionDay(NamedTuple):
    condition: str
    day: str


class Animals(NamedTuple):
    names: list[str]
    rows: Doubles  # one for each
    average: MeanAndError


@dataclass
class PooledResponse:
    lags: Doubles
    cells: dict[ConditionDay, Animals]
    # The mean's values, and then each animal's.
    windows: dict[ConditionDay, list[WindowMeasures]] = field(default_factory=dict)
    tests: dict[str, Significance] = field(default_factory=dict)

    @property
    def conditions(self) -> dict[str, Animals]:
        return {cell.condition: each for cell, each in self.cells.items() if cell.day == EVERY_DAY}


@dataclass
class PooledResults:
    members: list[GroupMember]
    responses: dict[CurveKey, PooledResponse]
    scalars: dict[tuple[str, str], dict[ConditionDay, Animals]]
    warnings: list[str]


def naturally(text: str) -> list[tuple[float, str]]:
    """So that day 10 sorts after day 9."""
    parts = re.findall(r"(^-\d+|\d+)|(\D+)", text.casefold())
    return [(float(number), "") if number else (np.inf, word) for number, word in parts]


def pool(members: list[GroupMember], method: Method) -> PooledResults:
    group = PooledResults(members, {}, {}, [])
    for key in dict.fromkeys(key for member in members for key in member.curves):
        having = [member for member in members if key in member.curves]
        if (lags := _common_lags([member.curves[key][0] for member in having])) is None:
            group.warnings.append(
                f"{key.site}: the recordings' windows around '{key.event}' do not overlap"
            )
            continue
        rows = [_resampled(lags, *member.curves[key]) for member in having]
        response = group.responses[key] = PooledResponse(lags, _cells(having, rows, method))
        periods = periods_of(lags, method)
        for cell, animals in response.cells.items():
            both = [animals.average.mean, *animals.rows]
            response.windows[cell] = [measure(lags, both, *period, method) for period in periods]
        if key.trials == "all" and (
            lacking := [
                each.name
                for each in members
                if key not in each.curves and any(s == key.site for s, _ in each.scalars)
            ]
        ):
            group.warnings.append(
                f"{key.site}: no trials of '{key.event}' come from {', '.join(lacking[:10])}"
            )
    for name in dict.fromkeys(name for member in members for name in member.scalars):
        having = [member for member in members if name in member.scalars]
        group.scalars[name] = _cells(
            having, [np.array([each.scalars[name]]) for each in having], method
        )
    sites = [{site for site, _ in member.scalars} for member in members]
    if not set.intersection(*sites):
        listed = ", ".join(sorted(set.union(*sites))[:10])
        group.warnings.append(
            f"only sites of one name are averaged, and these differ: {listed}; "
            "name them with a column 'site'"
        )
    _test(group, method)
    group.warnings = list(dict.fromkeys(group.warnings))
    return group


def _common_lags(every: list[Doubles]) -> Doubles | None:
    """Rates may differ, so curves are matched by time and never by position."""
    if all(np.array_equal(every[0], each) for each in every):
        return every[0]
    first, last = max(each[0] for each in every), min(each[-1] for each in every)
    step = min(each[1] - each[0] for each in every)
    inner = step * np.arange(np.ceil(first / step + 0.01), last / step - 0.01)
    return np.concatenate([[first], inner, [last]]) if len(inner) else None


def _resampled(lags: Doubles, own_lags: Doubles, values: Doubles) -> Doubles:
    return values if np.array_equal(lags, own_lags) else np.interp(lags, own_lags, values)


def _cells(
    members: list[GroupMember], rows: list[Doubles], method: Method
) -> dict[ConditionDay, Animals]:
    """Recordings are averaged within an animal's day, and those days within the animal."""
    sessions: dict[ConditionDay, dict[str, list[Doubles]]] = defaultdict(lambda: defaultdict(list))
    for member, row in zip(members, rows, strict=True):
        sessions[ConditionDay(member.condition, member.day)][member.animal].append(row)
    cells: dict[ConditionDay, Animals] = {}
    for condition in dict.fromkeys(member.condition for member in members):
        days = sorted((cell.day for cell in sessions if cell.condition == condition), key=naturally)
        by_day = {day: _animals(sessions[ConditionDay(condition, day)], method) for day in days}
        overall: dict[str, list[Doubles]] = defaultdict(list)
        for animals in by_day.values():
            for name, row in zip(animals.names, animals.rows, strict=True):
                overall[name].append(row)
        cells[ConditionDay(condition, EVERY_DAY)] = _animals(overall, method)
        cells |= {ConditionDay(condition, day): each for day, each in by_day.items() if day}
    return cells


def _animals(own_rows: dict[str, list[Doubles]], method: Method) -> Animals:
    names = sorted(own_rows, key=naturally)
    rows = np.array([mean_and_error(np.array(own_rows[name]))[0] for name in names])
    # GuPPy's error of a curve differs from ours, but not that of a single number.
    return Animals(
        names,
        rows,
        average(rows, method) if rows.shape[1] > 1 else MeanAndError(*mean_and_error(rows)),
    )


def _test(group: PooledResults, method: Method) -> None:
    for key, response in group.responses.items():
        conditions = response.conditions
        for name, sides in _comparisons(group, key, method) if key.trials == "all" else ():
            for found in significance(name, response.lags, sides, method, group.warnings):
                response.tests[name] = found
        for name in conditions if method.significance and key.trials == "all" else ():
            for found in significance(
                name, response.lags, [conditions[name].rows], method, group.warnings
            ):
                response.tests[name] = found


def _comparisons(
    group: PooledResults, key: CurveKey, method: Method
) -> Iterable[tuple[str, list[Doubles]]]:
    response = group.responses[key]
    conditions = response.conditions
    for a, b in method.comparisons:
        if a in conditions and b in conditions:
            yield _sides(f"{a} - {b}", conditions[a], conditions[b], method, group.warnings)
        elif key.event == a and (other := group.responses.get(key._replace(event=b))):
            for name in (each for each in conditions if each in other.conditions):
                theirs = other.conditions[name]
                rows = np.array([_resampled(response.lags, other.lags, row) for row in theirs.rows])
                yield _sides(
                    f"{name}: {a} - {b}",
                    conditions[name],
                    theirs._replace(rows=rows),
                    method,
                    group.warnings,
                )


def _sides(
    name: str, one: Animals, other: Animals, method: Method, warnings: list[str]
) -> tuple[str, list[Doubles]]:
    """Animals that are on both sides are compared with themselves."""
    shared = [animal for animal in one.names if animal in other.names]
    if not shared or method.as_guppy:
        return name, [one.rows, other.rows]
    if alone := sorted({*one.names, *other.names} - {*shared}):
        warnings.append(f"'{name}' is tested within animals, which leaves out {', '.join(alone)}")
    ours, theirs = (side.rows[[side.names.index(each) for each in shared]] for side in (one, other))
    return f"{name} (paired)", [ours - theirs]
