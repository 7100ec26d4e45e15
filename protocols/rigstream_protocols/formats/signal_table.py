"""Signals as CSV: GuPPy's layout, Doric's exports, and any table with one time column or more."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats import event_table
from rigstream_protocols.formats.cells import number_in
from rigstream_protocols.formats.number_table import (
    SECONDS_IN,
    Layout,
    is_time,
    layout_of,
    read_table,
    time_unit,
)
from rigstream_protocols.formats.recording import ReadOptions
from rigstream_protocols.formats.sampled import Contents, Moment, Sampled
from rigstream_protocols.formats.stamps import Steady
from rigstream_protocols.names import printable
from rigstream_protocols.wire.description import Channel

GUPPY, DORIC, PLAIN = "GuPPy CSV", "Doric CSV", "CSV"
FEWEST_ROWS, SLOWEST_RATE = 20, 2.0  # of a signal whose titles would suit a list of events too
_GUPPY_TITLES = {"timestamps", "data", "sampling_rate"}
_DORIC_TITLE = re.compile(r"AIn-\d|Analog ?In|DI/O-\d|AOut-\d", re.IGNORECASE)
_LINE_TITLE = re.compile(r"(di/o|di--o|dio|ttl|digital|din)(?![a-z])", re.IGNORECASE)
_EVENT_TITLE = re.compile(r"events?|labels?|markers?|behaviou?rs?", re.IGNORECASE)
_COUNTER_TITLE = re.compile(r"|index|unnamed: \d+|frames?|frame ?counter|samples?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.+?) ?[(\[](V|mV|uV|µV|%|z|a\.?u\.?|n\.a\.|nW|pW|mA|SD)[)\]]")


def is_guppy(layout: Layout) -> bool:
    return {_plain(title) for title in layout.titles} >= _GUPPY_TITLES


def _plain(title: str) -> str:
    return re.sub(r"[ -]", "_", title.lower())


def recognises(path: Path) -> bool:
    layout = layout_of(path)
    if layout is None or not layout.titles:
        return False
    clocks, values = _columns(layout)
    if is_guppy(layout) or not values:
        return is_guppy(layout)
    if not clocks:
        return len(layout.sample) >= FEWEST_ROWS and all(
            map(layout.is_numeric, range(layout.width))
        )
    if not event_table.recognises(path):
        return True
    steps = np.diff([at for at in map(number_in, layout.head(clocks[0])) if at is not None])
    if len(steps) < FEWEST_ROWS or not any(number_in(c) for n in values for c in layout.head(n)):
        return False
    usual, unit = float(np.median(steps)), time_unit(layout.titles[clocks[0]])
    is_steady = np.mean(np.abs(steps - usual) <= usual / 2) > 0.8
    is_fast = usual * SECONDS_IN[unit or "s"] <= 1 / SLOWEST_RATE or len(steps) > 500
    return bool(is_steady and is_fast and not event_table.has_ends(path))


def is_one_channel(path: Path) -> bool:
    layout = layout_of(path)
    return layout is not None and (is_guppy(layout) or list(map(len, _columns(layout))) == [1, 1])


def _columns(layout: Layout) -> tuple[list[int], list[int]]:
    """Those of times, and those of values."""
    named = [at for at, title in enumerate(layout.titles) if not _COUNTER_TITLE.fullmatch(title)]
    numeric = [at for at in named if layout.is_numeric(at)]
    clocks = [at for at in numeric if is_time(layout.titles[at])]
    is_text = [_EVENT_TITLE.fullmatch(title) for title in layout.titles]
    values = [
        at
        for at in numeric
        if at not in clocks and not (is_text[at] and not any(map(number_in, layout.head(at))))
    ]
    return clocks, values


def load(path: Path, options: ReadOptions) -> Contents:
    layout = layout_of(path)
    assert layout is not None
    if is_guppy(layout):
        return _guppy(layout)
    titles, (clocks, values) = layout.titles, _columns(layout)
    if not clocks and options.rate is None:
        raise FormatError(
            f"{path} has no column of times among {', '.join(filter(None, titles))}; "
            "call one 'time', or give the rate (--rate, or rate= in Python)"
        )
    marks = [at for at, t in enumerate(titles) if _EVENT_TITLE.fullmatch(t) and at not in values]
    table = read_table(layout, [*clocks, *values], marks)
    is_doric = any(map(_DORIC_TITLE.match, titles))
    contents = Contents(DORIC if is_doric else PLAIN, warnings=table.warnings)
    if left := [
        t for at, t in enumerate(titles) if t and not (at in marks or layout.is_numeric(at))
    ]:
        contents.warnings.append(f"columns of text were left out: {', '.join(left)}")
    owners = _owners(titles, clocks, values)
    for clock in dict.fromkeys(owners.values()):
        own = [at for at in values if owners[at] == clock]
        if clock is None:
            times = Steady(0.0, options.rate or 1.0, len(table.numbers[values[0]]))[:]
        else:
            unit = _unit(titles[clock], table.numbers[clock], options, contents)
            times = table.numbers[clock] * SECONDS_IN[unit]
        if not contents.sampled:
            for texts in table.texts.values():
                contents.moments += _marked(texts, times)
        times, *columns = _timed(times, [table.numbers[at] for at in own], contents)
        sampled = Sampled("photometry", times, [], [], stated_rate=options.rate)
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
        if sampled.channels and len(set(owners.values())) > 1:
            sampled.name = sampled.channels[0].name
        contents.sampled += [sampled] if sampled.channels else []
    return contents


def _guppy(layout: Layout) -> Contents:
    places = {_plain(title): at for at, title in reversed(list(enumerate(layout.titles)))}
    table = read_table(layout, [places["timestamps"], places["data"]])
    contents = Contents(GUPPY, warnings=table.warnings)
    times, values = _timed(
        table.numbers[places["timestamps"]], [table.numbers[places["data"]]], contents
    )
    name = layout.path.name.partition(".")[0] or layout.path.stem
    written = next(filter(None, layout.head(places["sampling_rate"])), "")
    stated = number_in(re.sub(r"(?i)\s*hz$", "", written)) or None
    if stated is None:
        contents.warnings.append(f"'{name}': {written!r} is no rate, so its times alone are used")
    contents.sampled.append(Sampled(name, times, [Channel(name)], [values], stated_rate=stated))
    return contents


def _owners(titles: list[str], clocks: list[int], values: list[int]) -> dict[int, int | None]:
    """A value's clock has its wavelength or name in its title, or else is nearest to its left."""
    if not clocks:
        return dict.fromkeys(values)

    def words(at: int) -> set[str]:
        return set(re.findall(r"\d{3}|[a-z]{3,}", titles[at].lower()))

    def owner(value: int) -> int:
        if len(named := [clock for clock in clocks if words(clock) & words(value)]) == 1:
            return named[0]
        left = max((clock for clock in clocks if clock < value), default=clocks[0])
        while left - 1 in clocks:  # the same moment on several clocks
            left -= 1
        return left

    return {value: owner(value) for value in values}


def _unit(title: str, times: NDArray[np.float64], options: ReadOptions, contents: Contents) -> str:
    if (unit := time_unit(title)) is None:
        steps = np.diff(times[np.isfinite(times)][:10_000])
        step = float(np.median(steps)) if len(steps) else 0.0
        if (expected := step * (options.rate or 0)) > 0:
            unit = min(SECONDS_IN, key=lambda u: abs(np.log(expected * SECONDS_IN[u])))
        else:
            unit = "ms" if step >= 0.75 and len(times) * step > 24 * 3600 / 4 else "s"
            if unit == "ms":
                contents.warnings.append(
                    f"'{title}' steps by {step:g}, and is taken to be in ms; "
                    f"if that is wrong, call it '{title} (s)'"
                )
    contents.metadata["time_unit"] = unit
    return unit


def _timed(
    times: NDArray[np.float64], columns: list[NDArray[np.float64]], contents: Contents
) -> list[NDArray[np.float64]]:
    """Without the rows that have no time, as below the end of a shorter column."""
    known = ~np.isnan(times)
    if known.all():
        return [times, *columns]
    if lost := int((~np.isnan([column[~known] for column in columns])).any(axis=0).sum()):
        contents.warnings.append(f"{lost} rows have values but no time, and were left out")
    return [each[known] for each in (times, *columns)]


def _is_line(name: str, values: NDArray[np.float64]) -> bool:
    """Two levels, of which the lower is zero. One that never moves needs a line's name."""
    top = np.fmax.reduce(values, initial=0.0)
    is_two_level = bool(((values == 0) | (values == top) | np.isnan(values)).all())
    return is_two_level and bool((top > 0 and (values == 0).any()) or _LINE_TITLE.match(name))


def _marked(texts: list[tuple[int, str]], times: NDArray[np.float64]) -> list[Moment]:
    """Text that goes on for several rows is one event."""
    return [
        Moment(float(times[row]), printable(text))
        for (row, text), before in zip(texts, [None, *texts], strict=False)
        if text and before != (row - 1, text) and not np.isnan(times[row])
    ]
