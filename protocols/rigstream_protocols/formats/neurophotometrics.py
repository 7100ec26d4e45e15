"""Neurophotometrics CSV files. A row is a camera frame, and the LEDs take turns."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.model.recording import ReadOptions
from rigstream_protocols.formats.model.sampled import FileContents, TimedColumns
from rigstream_protocols.formats.model.timestamps import Doubles, grid_of
from rigstream_protocols.formats.tables.added_tables import COMPUTER_CLOCK, DAY_MS
from rigstream_protocols.formats.tables.cells import SPACES, number_in
from rigstream_protocols.formats.tables.number_table import (
    TableLayout,
    is_time,
    layout_of,
    read_table,
)
from rigstream_protocols.wire.description import Channel

FORMAT = "Neurophotometrics"
LEDS = {1: 415, 2: 470, 4: 560}
LINES = {
    "Input0": 512,
    "Input1": 256,
    "Output0": 16,
    "Output1": 8,
    "Stimulation": 32,
    "Line2": 64,
    "Line3": 128,
}
UNKNOWN_LED = -1
FRAMES_COMPARED, LONGEST_CYCLE = 5000, 4
CLEAR_RATIO = 5.0  # how much more alike frames of one LED must be than others, to overrule anyone
_REGION = re.compile(r"region\d+([gr])|([gr])\d+", re.IGNORECASE)
_CLOCKS = ("systemtimestamp", "timestamp", "time", "mstimestamp", "computertimestamp")


def recognises(path: Path) -> bool:
    layout = layout_of(path)
    if layout is None:
        return False
    if not layout.titles:
        return _is_headerless(layout)
    keys = _keys(layout)
    has_regions = any(_REGION.fullmatch(key) for key in keys)
    is_theirs = "ledstate" in keys or (
        has_regions and not {"flags", "framecounter"}.isdisjoint(keys)
    )
    return (is_theirs or (has_regions and bool(_led_in_name(path)))) and _clock(keys) is not None


def has_no_titles(path: Path) -> bool:
    """Say whether only the shape of its numbers marks a file as Neurophotometrics'."""
    return (layout := layout_of(path)) is None or not layout.titles


def is_one_led(path: Path) -> bool:
    """Say whether a file holds the frames of a single LED."""
    layout = layout_of(path)
    assert layout is not None
    if (state := _state(_keys(layout))) is None:
        return _led_in_name(path) is not None
    return len({int(number_in(cell) or 0) & 7 for cell in layout.head(state)} & set(LEDS)) == 1


def _keys(layout: TableLayout) -> list[str]:
    return [re.sub(r" ?\(m?s\)$|[ _-]", "", title).lower() for title in layout.titles]


def _clock(keys: list[str]) -> int | None:
    return next((keys.index(name) for name in _CLOCKS if name in keys), None)


def _state(keys: list[str]) -> int | None:
    return next((keys.index(name) for name in ("ledstate", "flags") if name in keys), None)


def _is_headerless(layout: TableLayout) -> bool:
    """Say whether a table looks like Bonsai's: the time of day in ms, then more numbers."""
    times = [number_in(cell) for cell in layout.head(0)]
    if layout.width < 2 or len(times) < 20 or None in times:
        return False
    filled = [at for at in range(layout.width) if any(layout.head(at))]
    steps = np.diff(np.array(times, float))
    is_numeric = all(number_in(cell) is not None for cell in layout.sample[0] if cell)
    is_wide = layout.separator == SPACES or len(filled) > 2
    is_timed = 2 < np.median(steps) < 500 and (times[0] or 0) < DAY_MS
    return is_numeric and is_wide and is_timed and any(_varies(layout, at) for at in filled[1:])


def _varies(layout: TableLayout, column: int) -> bool:
    """Say whether a column varies as light does, unlike an event's code or the time of its end."""
    times, values = (np.array([*map(number_in, layout.head(at))], float) for at in (0, column))
    is_end = ((times <= values)[:-1] & (values[:-1] <= times[1:])).all()
    return not is_end and (len(set(values)) > len(values) / 2 or bool((values % 1 > 0).any()))


def load(path: Path, options: ReadOptions) -> FileContents:
    layout = layout_of(path)
    assert layout is not None
    return _load_titled(layout, options) if layout.titles else _load_headerless(layout, options)


def _load_titled(layout: TableLayout, options: ReadOptions) -> FileContents:
    keys = _keys(layout)
    clock, state = _clock(keys), _state(keys)
    assert clock is not None
    wanted = [at for at, key in enumerate(keys) if key and at != clock and layout.is_numeric(at)]
    for at in (clock, state):
        if at is not None and not layout.is_numeric(at):
            found = layout.head(at)[-1][:40]
            raise FormatError(f"{layout.path}: '{layout.titles[at]}' holds {found!r}, no number")
    table = read_table(layout, [clock, *wanted])
    contents = FileContents(FORMAT, warnings=table.warnings)
    whole = ~np.isnan(table.numbers[clock] + (0 if state is None else table.numbers[state]))
    if not whole.all():
        contents.warnings.append(f"{(~whole).sum()} rows have no time or LED, and were left out")
    columns = {at: values[whole] for at, values in table.numbers.items()}
    by_key = {keys[at]: values for at, values in columns.items()}
    times = _seconds(columns[clock], contents)
    if (computer := by_key.get("computertimestamp", by_key.get("mstimestamp"))) is not None:
        contents.metadata[COMPUTER_CLOCK] = _clock_pairs(computer, times)
    known = {"framecounter", "ledstate", "flags", *map(str.lower, LINES)}
    regions = {
        layout.titles[at]: columns[at]
        for at in wanted
        if keys[at] not in known and not is_time(keys[at]) and not keys[at].startswith("unnamed:")
    }
    frames = by_key.get("framecounter")
    if state is None:
        leds = _alternating_leds(layout.path, times, frames, [*regions.values()], options, contents)
    else:
        states = columns[state].astype(np.int64)
        leds = np.array([LEDS.get(bits, 0) for bits in range(8)])[states & 7]
        if dark := np.count_nonzero(leds[1:] == 0):
            contents.warnings.append(f"{dark} frames with no LED lit, or several, were left out")
        for name, bit in LINES.items():
            levels = by_key.get(name.lower(), states & bit)
            if np.ptp(levels[1:]) if len(levels) > 1 else False:  # the first frame is a dummy
                contents.add_line(name, times[1:], levels[1:])
    if frames is not None and len(set(leds[leds > 0])) > 1:
        steps = np.diff(frames)
        if dropped := int((steps[steps > 1] - 1).sum()):
            contents.warnings.append(f"{dropped} frames were dropped, says FrameCounter")
    return _split_by_led(layout.path, times, leds, regions, contents)


def _load_headerless(layout: TableLayout, options: ReadOptions) -> FileContents:
    table = read_table(layout, [at for at in range(layout.width) if any(layout.head(at))])
    contents = FileContents(FORMAT, warnings=table.warnings)
    clock, *columns = table.numbers.values()
    if not (timed := ~np.isnan(clock)).all():
        contents.warnings.append(f"{(~timed).sum()} rows have no time, and were left out")
        clock, *columns = (values[timed] for values in (clock, *columns))
    times, camera = _seconds(clock, contents, "ms"), None
    if _is_counter(columns[0]):
        camera = _camera_seconds(columns.pop(0), times)
    leds = _alternating_leds(
        layout.path, times if camera is None else camera, None, columns, options, contents
    )
    regions = {f"Region{number}": values for number, values in enumerate(columns)}
    return _split_by_led(layout.path, times, leds, regions, contents)


def _is_counter(values: Doubles) -> bool:
    return len(values) > 1 and bool((values % 1 == 0).all() and np.mean(np.diff(values) > 0) > 0.95)


def _camera_seconds(counter: Doubles, times: Doubles) -> Doubles | None:
    """Decode the camera's jitter-free stamp: seconds, 8,000ths, and 3,072ths of those."""
    packed = counter.astype(np.int64)
    seconds = (packed >> 25) + ((packed >> 12 & 0x1FFF) + (packed & 0xFFF) / 3072) / 8000
    steps = np.diff(seconds)
    steps += 128 * np.rint((np.diff(times) - steps) / 128)
    agrees = (steps > 0).all() and abs(steps.sum() / (times[-1] - times[0]) - 1) < 0.01
    return np.append(0, np.cumsum(steps)) if agrees else None


def _seconds(clock: Doubles, contents: FileContents, unit: str | None = None) -> Doubles:
    """Convert times to seconds. Steps of 1 or more are ms, since no camera is that slow."""
    is_ms = unit == "ms" or (len(clock) > 1 and np.median(np.diff(clock)) >= 1)
    contents.metadata["time_unit"] = "ms" if is_ms else "s"
    if not is_ms:
        return _past_midnight(clock, DAY_MS / 1000)
    times = _past_midnight(clock) / 1000
    contents.metadata[COMPUTER_CLOCK] = _clock_pairs(clock, times)  # for logs that are in ms too
    return times


def _past_midnight(clock: Doubles, day: float = DAY_MS) -> Doubles:
    return np.asarray(clock + day * np.cumsum(np.diff(clock, prepend=clock[:1]) < -0.99 * day))


def _clock_pairs(computer: Doubles, times: Doubles) -> list[list[float]]:
    """Pair the computer's clock with the device's by medians, since its stamps jitter."""
    known = ~np.isnan(computer)
    computer, times = _past_midnight(computer[known]), times[known]
    if len(times) < 4 or not np.median(np.diff(computer)) > 0:  # as when rounded to 3.6E+07
        return []
    pairs = []
    for part in np.array_split(np.arange(len(times)), int(np.clip(len(times) // 2000, 2, 16))):
        middle = float(computer[part].mean())
        pairs.append(
            [middle, middle / 1000 + float(np.median(times[part] - computer[part] / 1000))]
        )
    return pairs


def _split_by_led(
    path: Path,
    times: Doubles,
    leds: NDArray[np.int64],
    regions: dict[str, Doubles],
    contents: FileContents,
) -> FileContents:
    """Make a stream for each LED, since each has times of its own."""
    if not regions:
        raise FormatError(f"{path} has no column of a region, such as Region0G")
    for led in sorted(set(leds.tolist()) - {0}, key=lambda nm: abs(nm - 470)):
        own, channels = leds == led, []
        columns = [values[own] for values in regions.values()]
        for name, values in zip(regions, columns, strict=True):
            found = _REGION.fullmatch(name)
            is_red = (found[1] or found[2]).lower() == "r" if found else None
            is_idle = (is_red is not None and is_red != (led > 520)) or not np.ptp(values)
            channels.append(Channel(f"{name}_{led}" if led > 0 else name, auxiliary=bool(is_idle)))
        name = f"{led}nm" if led > 0 else "frames"
        contents.signals.append(TimedColumns(name, times[own], channels, [*columns]))
    return contents


def _led_in_name(path: Path) -> int | None:
    found = set(re.findall(r"(?<!\d)(405|410|415|465|470|560)(?!\d)", path.stem))
    return int(found.pop()) if len(found) == 1 else None


def _alternating_leds(
    path: Path,
    times: Doubles,
    frames: Doubles | None,
    regions: list[Doubles],
    options: ReadOptions,
    contents: FileContents,
) -> NDArray[np.int64]:
    """Give each frame its LED from the LEDs' order, counting dropped frames so that none slips."""
    order = options.leds
    if cycle := order and _other_cycle(regions, len(order)):
        raise FormatError(
            f"{path}: its brightness repeats every {cycle} frames, so name {cycle} LEDs, "
            f"not {len(order)} (0 is a dark frame)"
        )
    # The 470 in a name may be an animal's number.
    if not order and (led := _led_in_name(path)) and not _other_cycle(regions, 1):
        order = (led,)
    if not order:
        contents.metadata["leds_unknown"] = True
        contents.warnings.append(
            "it does not say which LED lit each frame, so they are all mixed; give their order "
            "from the first row on, as in --leds 470,415"
        )
        return np.full(len(times), UNKNOWN_LED)
    if len(times) < 2:
        return np.full(len(times), order[0])
    if frames is None or np.isnan(frames).any():
        grid = grid_of(times, None, str(path))
        skipped = np.repeat(
            grid.run_samples - grid.run_rows, np.diff(grid.run_rows, append=grid.rows)
        )
        frames = np.arange(grid.rows, dtype=np.float64) + skipped
    return np.asarray(np.take(order, (frames - frames[0]).astype(np.int64) % len(order)))


def _other_cycle(regions: list[Doubles], assumed: int) -> int | None:
    """Find after how many frames the brightness repeats, if it is clearly not `assumed`."""
    for values in regions:
        some = values[:FRAMES_COMPARED]
        some = some[~np.isnan(some)]
        if len(some) < 5 * max(assumed, LONGEST_CYCLE):
            continue
        unlike = {
            lag: float(np.median(np.abs(some[lag:] - some[:-lag])))
            for lag in (*range(1, LONGEST_CYCLE + 1), assumed)
        }
        for lag in range(2, LONGEST_CYCLE + 1):
            if 0 < CLEAR_RATIO * unlike[lag] < min(unlike[assumed], unlike[1]):
                return lag
    return None
