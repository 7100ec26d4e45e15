"""Signals as CSV: GuPPy's layout, Doric's exports, and any table with one time column or more."""

import re
import unicodedata
from bisect import bisect_left
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.recording import ReadOptions
from rigstream_protocols.formats.model.sampled import FileContents, TimedColumns, TimedEvent
from rigstream_protocols.formats.model.timestamps import SteadyTimes
from rigstream_protocols.formats.tables import event_table
from rigstream_protocols.formats.tables.cells import number_in
from rigstream_protocols.formats.tables.number_table import (
    SECONDS_IN,
    NotANumber,
    NumberTable,
    TableLayout,
    is_text,
    is_time,
    layout_of,
    read_table,
    time_unit,
)
from rigstream_protocols.names import printable
from rigstream_protocols.wire.description import Channel

GUPPY, DORIC, PLAIN = "GuPPy CSV", "Doric CSV", "CSV"
# Of a signal whose titles would suit a list of events too.
FEWEST_ROWS, MANY_ROWS, SLOWEST_RATE = 20, 500, 2.0
_GUPPY_TITLES = {"timestamps", "data", "sampling_rate"}
_DORIC_TITLE = re.compile(r"AIn-\d|Analog ?In|DI/O-\d|AOut-\d", re.IGNORECASE)
_LINE_TITLE = re.compile(r"(di/o|di--o|dio|ttl|digital|din)(?![a-z])", re.IGNORECASE)
_EVENT_TITLE = re.compile(r"(event|label|marker|behaviou?r|note|comment)s?", re.IGNORECASE)
_SOURCE_TITLE = re.compile(r"channel|led|wavelength|excitation|site|region", re.IGNORECASE)
_COUNTER_TITLE = re.compile(r"|index|unnamed: \d+|frames?|frame ?counter|samples?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.+?) ?[(\[](V|mV|uV|µV|%|z|a\.?u\.?|n\.a\.|nW|pW|mA|SD)[)\]]")


def is_guppy(layout: TableLayout) -> bool:
    """Say whether a table has GuPPy's titles."""
    return {_plain(title) for title in layout.titles} >= _GUPPY_TITLES


def _plain(title: str) -> str:
    return re.sub(r"[ -]", "_", title.lower())


def is_doric(layout: TableLayout) -> bool:
    """Say whether a table has the titles of Doric's exports."""
    return any(map(_DORIC_TITLE.match, layout.titles))


def is_general(path: Path) -> bool:
    """Say whether a table has neither GuPPy's titles nor Doric's."""
    return (layout := layout_of(path)) is None or not (is_guppy(layout) or is_doric(layout))


def _layout(path: Path) -> TableLayout | None:
    """Return a table's layout. Without titles, its first column must be a signal's times."""
    layout = layout_of(path)
    if layout is None or layout.titles:
        return layout
    if not (_is_sampled(layout, 0, "s") and all(map(layout.is_numeric, range(layout.width)))):
        return None
    others = [f"column_{at + 1}" if any(layout.head(at)) else "" for at in range(1, layout.width)]
    return replace(layout, titles=["time", *others])


def recognises(path: Path) -> bool:
    if (layout := _layout(path)) is None:
        return False
    clocks, values = _columns(layout)
    if is_guppy(layout) or not values:
        return is_guppy(layout)
    is_events = event_table.recognises(path)
    if not clocks:  # so that `load` can say what is wanted
        is_usable = [layout.is_numeric(at) or is_time(t) for at, t in enumerate(layout.titles)]
        return len(layout.sample) >= FEWEST_ROWS and all(is_usable) and not is_events
    if not is_events:
        return True
    written = {cell.lower() for at in values for cell in layout.head(at)}
    if event_table.has_ends(path) or (written <= {"true", "false", ""} and any(written)):
        return False
    is_rich = len(layout.sample) > MANY_ROWS and sum("." in c or "," in c for c in written) > 250
    return is_rich or _is_sampled(layout, clocks[0], time_unit(layout.titles[clocks[0]]) or "s")


def _is_sampled(layout: TableLayout, clock: int, unit: str) -> bool:
    """Say whether a table's rows are evenly spaced, and too close or too many for trials."""
    steps = np.diff([at for at in map(number_in, layout.head(clock)) if at is not None])
    if len(steps) < FEWEST_ROWS or (usual := float(np.median(steps))) <= 0:
        return False
    is_fast = usual * SECONDS_IN[unit] <= 1 / SLOWEST_RATE or len(steps) > MANY_ROWS
    return bool(is_fast and np.mean(np.abs(steps - usual) <= usual / 2) > 0.8)


def is_one_channel(path: Path) -> bool:
    """Say whether a table has just one column of values beside its times."""
    layout = _layout(path)
    return layout is not None and (is_guppy(layout) or list(map(len, _columns(layout))) == [1, 1])


def _columns(layout: TableLayout) -> tuple[list[int], list[int]]:
    """List the columns of times, and the columns of values."""
    named = [at for at, title in enumerate(layout.titles) if not _COUNTER_TITLE.fullmatch(title)]
    numeric = [at for at in named if layout.is_numeric(at)]
    clocks = [at for at in numeric if is_time(layout.titles[at])]
    others = [at for at in numeric if not is_time(layout.titles[at])]
    values = [
        at for at in others if not _EVENT_TITLE.fullmatch(layout.titles[at]) or all(layout.head(at))
    ]
    return clocks, values


def load(path: Path, options: ReadOptions) -> FileContents:
    layout = _layout(path)
    assert layout is not None
    if is_guppy(layout):
        return _guppy(layout)
    titles, (clocks, values) = layout.titles, _columns(layout)
    if options.rate is not None and not 0 < options.rate < np.inf:
        raise FormatError(f"the rate must be above 0 Hz; got {options.rate:g}")
    if not clocks and options.rate is None:
        if unread := next((at for at, title in enumerate(titles) if is_time(title)), -1) + 1:
            raise FormatError(
                f"{path}: '{titles[unread - 1]}' holds {layout.head(unread - 1)[0][:40]!r}; write "
                "the times as seconds, or give the rate (--rate, or rate= in Python)"
            )
        raise FormatError(
            f"{path} has no column of times among {', '.join(filter(None, titles))}; "
            "call one 'time', or give the rate (--rate, or rate= in Python)"
        )
    marks = sorted({at for at, t in enumerate(titles) if _EVENT_TITLE.fullmatch(t)} - {*values})
    _refuse_interleaved(layout)
    table = _read(layout, clocks, values, marks)
    values = [at for at in values if at in table.numbers]
    contents = FileContents(DORIC if is_doric(layout) else PLAIN, warnings=table.warnings)
    if left := [
        t for at, t in enumerate(titles) if t and not (at in table.texts or layout.is_numeric(at))
    ]:
        contents.warnings.append(f"columns of text were left out: {', '.join(left)}")
    owners = _values_by_clock(titles, clocks, values)
    used = [at for at in clocks if at in owners]
    # A short column of times that no value has is a list of events, set beside the signal.
    lists = [at for at in clocks if at not in owners and np.isnan(table.numbers[at]).mean() > 0.5]
    mark_owners = _values_by_clock(titles, sorted([*used, *lists]), marks)
    for clock, own in owners.items():
        if clock is None:
            times = SteadyTimes(0.0, options.rate or 1.0, len(table.numbers[values[0]]))[:]
        else:
            unit = _unit(titles[clock], table.numbers[clock], options, contents)
            times = table.numbers[clock] * SECONDS_IN[unit]
        for at in mark_owners.get(clock, []):
            _add_labels(table.texts[at], times, contents)
        times, *columns = _timed(times, [table.numbers[at] for at in own], contents)
        sampled = TimedColumns("photometry", times, [], [], stated_rate=options.rate)
        for title, column in zip((titles[at] for at in own), columns, strict=True):
            is_anonymous = len(values) == 1 and title.lower() in ("value", "values", "data")
            if _is_line(name := path.stem if is_anonymous else title, column):
                contents.add_line(name, times, column)
            else:
                with_unit = _WITH_UNIT.fullmatch(name)
                sampled.channels.append(
                    Channel(with_unit[1], with_unit[2]) if with_unit else Channel(name)
                )
                sampled.columns.append(column)
        if sampled.channels and len(owners) > 1:
            sampled.name = sampled.channels[0].name
        contents.signals += [sampled] if sampled.channels else []
    for clock in lists:
        unit = time_unit(titles[clock]) or contents.metadata.get("time_unit", "s")
        times = table.numbers[clock] * SECONDS_IN[unit]
        if not (labelled := mark_owners.get(clock, [])):
            contents.warnings.append(f"the times under '{titles[clock]}' were left out")
        for at in labelled:
            _add_labels(table.texts[at], times, contents, joined=False)
    labels = [each for each in contents.events if each.edge is None]
    contents.warnings += event_table.similar_name_warnings(labels)
    return contents


def _refuse_interleaved(layout: TableLayout) -> None:
    for at, title in enumerate(layout.titles):
        cells = layout.head(at) if _SOURCE_TITLE.fullmatch(title) else []
        if 1 < len(set(cells)) <= 8 and sum(a != b for a, b in pairwise(cells)) > len(cells) * 0.9:
            raise FormatError(
                f"{layout.path}: its rows take turns, as '{title}' shows, and would be mixed; "
                "give each channel a column or a file of its own"
            )


def _read(
    layout: TableLayout, clocks: list[int], values: list[int], marks: list[int]
) -> NumberTable:
    """Read the table, leaving out columns that begin blank and turn out to hold remarks."""
    try:
        return read_table(layout, [*clocks, *values], marks)
    except NotANumber as error:
        at = error.column
        if at not in values or len(values) == 1 or any(layout.head(at)):
            raise
        # All such columns are looked at in one pass, not in one each.
        filled = [each for each in values if any(layout.head(each))]
        blank = sorted({*values} - {*filled}) if clocks or filled else [at]
        numeric = clocks or filled or [each for each in values if each != at]
        remarks = {
            place: layout.titles[place]
            for place, texts in read_table(layout, numeric, blank).texts.items()
            if (place == at or any(is_text(text) for _, text in texts))
            and all(number_in(text) is None for _, text in texts)
        }
        if at not in remarks or len(remarks) == len(values):
            raise
    table = _read(layout, clocks, [each for each in values if each not in remarks], marks)
    table.warnings.append(f"columns of text were left out: {', '.join(remarks.values())}")
    return table


def _guppy(layout: TableLayout) -> FileContents:
    places = {_plain(title): at for at, title in reversed(list(enumerate(layout.titles)))}
    table = read_table(layout, [places["timestamps"], places["data"]])
    contents = FileContents(GUPPY, warnings=table.warnings)
    times, values = _timed(
        table.numbers[places["timestamps"]], [table.numbers[places["data"]]], contents
    )
    name = layout.path.name.partition(".")[0] or layout.path.stem
    written = next(filter(None, layout.head(places["sampling_rate"])), "")
    stated = number_in(re.sub(r"(?i)\s*hz$", "", written)) or None
    if stated is None:
        contents.warnings.append(f"'{name}': {written!r} is no rate, so its times alone are used")
    elif len(times) > 1 and abs(np.median(np.diff(times[:10_000])) * stated / 1000 - 1) < 0.1:
        contents.warnings.append(f"'{name}': at {stated:g} Hz, its times must be in ms")
        contents.metadata["time_unit"], times = "ms", times / 1000
    contents.signals.append(
        TimedColumns(name, times, [Channel(name)], [values], stated_rate=stated)
    )
    return contents


def _values_by_clock(
    titles: list[str], clocks: list[int], values: list[int]
) -> dict[int | None, list[int]]:
    """Give each value the clock that shares a word of its title, or the nearest to its left."""

    def words(at: int) -> set[str]:
        return set(re.findall(r"\d{3}|[a-z]{3,}", titles[at].lower()))

    def numbers(at: int) -> tuple[str, ...]:
        return tuple(re.findall(r"\d+", titles[at]))

    by_word = defaultdict[str, list[int]](list)
    # Clocks may stand in a row: time1, time2, ch1, ch2, or one moment on several clocks.
    row_starts: dict[int, int] = {}
    by_number: dict[tuple[int, tuple[str, ...]], int] = {}
    for clock in clocks:
        row_starts[clock] = row_starts.get(clock - 1, clock)
        if numbers(clock):
            by_number.setdefault((row_starts[clock], numbers(clock)), clock)
        for word in words(clock):
            by_word[word].append(clock)

    def owner(value: int) -> int | None:
        if len(named := {clock for word in words(value) for clock in by_word[word][:2]}) == 1:
            return named.pop()
        if not (to_the_left := bisect_left(clocks, value)):
            return clocks[0] if clocks else None
        start = row_starts[clocks[to_the_left - 1]]
        return by_number.get((start, numbers(value)), start)

    owned: dict[int | None, list[int]] = {}
    for value in values:
        owned.setdefault(owner(value), []).append(value)
    return owned


def _unit(
    title: str, times: NDArray[np.float64], options: ReadOptions, contents: FileContents
) -> str:
    if (unit := time_unit(title)) is None:
        steps = np.diff(times[np.isfinite(times)][:10_000])
        step = float(np.median(steps)) if len(steps) else 0.0
        if (expected := step * (options.rate or 0)) > 0:
            unit = min(SECONDS_IN, key=lambda u: abs(np.log(expected * SECONDS_IN[u])))
        else:
            is_long = step >= 0.75 and len(times) * step > 6 * 3600
            unit, other = ("ms", "s") if is_long or (times[:1] > 1e11).any() else ("s", "ms")
            if unit == "ms" or step >= 0.25:  # slow for photometry
                contents.warnings.append(
                    f"'{title}' steps by {step:g}, and is taken to be in {unit}; "
                    f"if that is wrong, call it '{title} ({other})'"
                )
    contents.metadata["time_unit"] = unit
    return unit


def _timed(
    times: NDArray[np.float64], columns: list[NDArray[np.float64]], contents: FileContents
) -> list[NDArray[np.float64]]:
    """Drop the rows that have no time, as below the end of a shorter column."""
    known = ~np.isnan(times)
    if known.all():
        return [times, *columns]
    if lost := int((~np.isnan([column[~known] for column in columns])).any(axis=0).sum()):
        contents.warnings.append(f"{lost} rows have values but no time, and were left out")
    return [each[known] for each in (times, *columns)]


def _is_line(name: str, values: NDArray[np.float64]) -> bool:
    """Say whether a column has two levels, the lower 0. A steady one needs a line's name."""
    top = np.fmax.reduce(values, initial=0.0)
    is_two_level = bool(((values == 0) | (values == top) | np.isnan(values)).all())
    return is_two_level and bool((top > 0 and (values == 0).any()) or _LINE_TITLE.match(name))


def _add_labels(
    texts: list[tuple[int, str]],
    times: NDArray[np.float64],
    contents: FileContents,
    joined: bool = True,
) -> None:
    """Add labels as events. If `joined`, text that goes on for several rows is one event."""
    labels = [
        TimedEvent(float(times[row]), printable(unicodedata.normalize("NFC", text)))
        for (row, text), before in zip(texts, [None, *texts], strict=False)
        if text and not (joined and before == (row - 1, text))
    ]
    timed = [label for label in labels if not np.isnan(label.seconds)]
    if lost := len(labels) - len(timed):
        contents.warnings.append(f"{lost} labels have no time, and were left out")
    contents.events += timed
