"""From files to each site's signal and control, the events, and any covariates, on one clock."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from rigstream_protocols import formats
from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats import folders
from rigstream_protocols.formats.model.recording import Recording, named
from rigstream_protocols.formats.model.sampled import TimedEvent, with_timed_events
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.tables import added_tables, event_table, number_table
from rigstream_protocols.names import choices, spelled_as
from rigstream_protocols.wire.fields import Fields
from rigstream_services.analysis import guppy
from rigstream_services.analysis.channels import (
    NONE,
    Pairing,
    StreamChannel,
    pairings,
    sources_of,
)
from rigstream_services.analysis.events import chosen_events
from rigstream_services.analysis.quality import bad_stretches
from rigstream_services.analysis.results import (
    SAME_MOMENT,
    Doubles,
    DroppedTrial,
    Occurrences,
    Site,
)
from rigstream_services.analysis.settings import Method, Period
from rigstream_services.offline.added_events import check_clock
from rigstream_services.offline.aligning import align, moved_events
from rigstream_services.processing import decimals
from rigstream_services.runtime.settings import BadSetting

FEWEST_SAMPLES, MOST_SAMPLES, ROWS_AT_ONCE = 20, 3 * 10**8, 2**17


@dataclass
class Loaded:
    sites: list[Site] = field(default_factory=list)
    events: dict[str, Occurrences] = field(default_factory=dict)
    covariates: dict[str, tuple[Doubles, Doubles]] = field(default_factory=dict)  # times, values
    about: Fields = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def open_with_events(given: Path | Recording, method: Method) -> Recording:
    with number_table.parsing_with(decimals.parse_rows):
        recording = (
            given
            if isinstance(given, Recording)
            else formats.read(given, rate=method.rate, leds=method.leds)
        )
    # These are judged again, once unit and clock are applied.
    explained = set(added_tables.timing_problems(recording))
    recording = replace(recording, warnings=[w for w in recording.warnings if w not in explained])
    # A session's folder brings its tables along, but the folder of one recording does not.
    has_tables = method.events and added_tables.TABLE_EVENTS in recording.metadata
    brought = folders.files_in(recording.path).events if has_tables else []
    for path in method.events:
        if path.resolve() not in map(Path.resolve, brought):
            check_clock(
                recording, list(recording.streams.values()), path, event_table.events_in(path)[1]
            )
            recording = added_tables.with_table(recording, path)
    return recording


def load(parts: Sequence[Path | Recording], method: Method) -> Loaded:
    whole, *later = (_load_one(part, method, len(parts) == 1) for part in parts)
    if later:
        spans = sorted(tuple(part.sites[0].times[[0, -1]]) for part in (whole, *later))
        if method.events and any(a[1] > b[0] for a, b in pairwise(spans)):
            raise BadSetting(
                f"the parts' times overlap, so the events in {method.events[0].name} could be "
                "of either; give each part a folder, with its own table of events"
            )
        _join(whole, later, method)
        if missing := next(
            (n for n in method.event if not whole.events and n.lower() != NONE), None
        ):
            raise BadSetting(f"none of the parts has the event '{missing}'")
    return whole


def _load_one(given: Path | Recording, method: Method, is_alone: bool) -> Loaded:
    recording, loaded = open_with_events(given, method), Loaded()
    pairs, is_inferred = pairings(recording, method)
    recording = _on_one_clock(recording, sources_of(recording)[pairs[0].signal].stream, loaded)
    sources = sources_of(recording)
    first_stream = sources[pairs[0].signal].stream
    loaded.warnings += recording.warnings + _troubles(first_stream, method)
    loaded.notes += [f"{pair}{' (inferred)' * is_inferred}" for pair in pairs]
    loaded.about = {key: recording.metadata.get(key) for key in ("subject", "started", "time_unit")}
    loaded.about |= {"paths": [str(recording.path)], "format": recording.format}
    if method.align is not None:
        recording = _with_aligned(recording, first_stream, method.align, loaded)
    loaded.sites = [_site(pair, sources, recording, method) for pair in pairs]
    limits = float(first_stream.times(0, 1)[0]), float(first_stream.times(-1)[0])
    found = chosen_events(recording, method, limits, loaded.notes, loaded.warnings, is_alone)
    loaded.events = {name: Occurrences(times, []) for name, times in found.items()}
    for name in method.covariate:
        loaded.covariates |= _covariates(name, sources)
    for stream in recording.streams.values():  # damage shows only once the samples are read
        loaded.warnings += stream.checksums.warnings if stream.checksums else []
    if method.zero_start:
        _shift(loaded, method.trim - loaded.sites[0].origin)
    return loaded


def _on_one_clock(recording: Recording, stream: Stream, loaded: Loaded) -> Recording:
    if sum(not each.info.parent for each in recording.streams.values()) > 1:
        try:
            return recording.aligned(stream.name)
        except RigstreamError as error:
            loaded.warnings.append(f"its streams are taken to share a clock, since {error}")
    return recording


def _troubles(stream: Stream, method: Method) -> list[str]:
    found = []
    if missing := sum(gap.count for gap in stream.gaps if gap.kind == "samples"):
        found.append(f"{missing} samples of '{stream.name}' are missing, and stay empty")
    found += [str(gap) for gap in stream.gaps if gap.kind == "events"]
    set_at = stream.events[CURRENT_EVENT].onsets if CURRENT_EVENT in stream.events else np.empty(0)
    breaks = [Period.parse(each) for each in method.artifact] if method.fit_pieces else []
    if changed := [at for at in set_at if not any(b.start <= at <= b.end for b in breaks)]:
        times = ", ".join(f"{each:.1f}" for each in changed[:5])
        found.append(
            f"an LED's current was set at {times} s; if it changed, "
            "mark an artifact there and use --fit-pieces"
        )
    return found


def _with_aligned(recording: Recording, stream: Stream, path: Path, loaded: Loaded) -> Recording:
    found = align(formats.read(path), replace(recording, streams=named([stream])))
    loaded.notes.append(
        f"aligned {path.name} by {found.matched} pulses of '{found.line_a}' on '{found.line_b}', "
        f"to within {found.residual_max * 1e3:.1f} ms"
    )
    loaded.warnings += found.warnings
    moved = moved_events(found)
    if left := sum(e.is_onset for e in found.stream_a.records) - sum(e.is_onset for e, _ in moved):
        loaded.warnings.append(f"{left} events of {path.name} cannot be placed, and are left out")
    moments = [
        TimedEvent(at, f"added_{e.name}" if e.name in recording.events else e.name, e.edge, e.value)
        for e, at in moved
    ]
    streams = (
        with_timed_events(s, moments) if s is stream else s for s in recording.streams.values()
    )
    return replace(recording, streams=named(streams))


def column(source: StreamChannel) -> tuple[Doubles, Doubles]:
    return _columns([source])[0]


def _columns(sources: list[StreamChannel]) -> list[tuple[Doubles, Doubles]]:
    """The times and values of each, from its first value to its last."""
    stream = sources[0].stream
    if any(source.stream is not stream for source in sources):
        return [*map(column, sources)]
    if (count := len(stream)) > MOST_SAMPLES:
        raise BadSetting(f"'{sources[0].name}' has {count} samples; the limit is {MOST_SAMPLES}")
    times, columns = np.empty(count), [np.empty(count) for _ in sources]
    step = max(1024, ROWS_AT_ONCE // len(stream.channels))
    for at in range(0, count, step):
        times[at : at + step], rows = stream.times(at, at + step), stream.values(at, at + step)
        for source, values in zip(sources, columns, strict=True):
            values[at : at + step] = rows[:, source.column]
    found = []
    for source, values in zip(sources, columns, strict=True):
        if not (known := np.isfinite(values)).any():
            raise BadSetting(f"'{source.name}' has no values")
        values[~known] = np.nan
        kept = slice(int(known.argmax()), count - int(known[::-1].argmax()))
        found.append((times[kept], values[kept]))
    return found


def _site(
    pair: Pairing, sources: dict[str, StreamChannel], recording: Recording, method: Method
) -> Site:
    own = sources[pair.signal]
    (times, signal), *others = _columns([sources[name] for name in pair[1:] if name])
    other, control, rate = next(iter(others), None), None, own.stream.rate
    if method.as_guppy:
        times, signal, control, rate = guppy.paired(recording, own.stream, times, signal, other)
    elif other is not None:
        control = _at_times(times, *other)
    origin = float(times[0]) + method.trim
    first = int(np.searchsorted(times, origin - SAME_MOMENT))
    if len(times) - first < FEWEST_SAMPLES:
        raise BadSetting(
            f"'{pair.signal}' lasts {times[-1] - times[0]:g} s, which leaves fewer than "
            f"{FEWEST_SAMPLES} samples after a trim of {method.trim:g} s"
        )
    control, unit = None if control is None else control[first:], own.stream.units[own.column]
    site = Site(pair.site, *pair[1:], unit, rate, times[first:], signal[first:], control, origin)
    site.bad_signal = [each for name in pair[1:] if name for each in bad_stretches(sources[name])]
    return site


def _at_times(times: Doubles, own_times: Doubles, values: Doubles) -> Doubles:
    """A control that was sampled at other moments, as when LEDs take turns."""
    if np.array_equal(times, own_times):
        return values
    reach = 1.01 * (own_times[-1] - own_times[0]) / max(len(own_times) - 1, 1)
    known = np.flatnonzero(~np.isnan(values))
    found = np.interp(times, own_times[known], values[known])
    # One lost frame of the control need not cost the signal's.
    edges = np.concatenate([[-np.inf], own_times[known], [np.inf]])
    after = np.searchsorted(edges, times)
    found[np.minimum(times - edges[after - 1], edges[after] - times) > reach] = np.nan
    return found


def _covariates(name: str, sources: dict[str, StreamChannel]) -> dict[str, tuple[Doubles, Doubles]]:
    if (channel := spelled_as(name, sources)) is not None:
        return {channel: column(sources[channel])}
    if not (path := Path(name).expanduser()).is_file():
        raise BadSetting(
            f"the covariate '{name}' is no file and no channel; {choices(name, sources)}"
        )
    table = formats.read(path)
    if table.format == event_table.FORMAT:  # scores given now and then
        scores = {key: (each.onsets, each.values) for key, each in table.events.items()}
        if not all(type(v) in (int, float) for _, values in scores.values() for v in values):
            raise BadSetting(f"{path} needs a column of numbers beside its times")
        return {key: (times, np.array(values, float)) for key, (times, values) in scores.items()}
    return {key: column(source) for key, source in sources_of(table).items()}


def _shift(loaded: Loaded, seconds: float) -> None:
    for site in loaded.sites:
        site.times, site.origin = site.times + seconds, site.origin + seconds
        site.bad_signal = [each.shifted(seconds) for each in site.bad_signal]
    loaded.events = {
        name: Occurrences(times + seconds, [DroppedTrial(at + seconds, why) for at, why in dropped])
        for name, (times, dropped) in loaded.events.items()
    }
    loaded.covariates = {n: (t + seconds, values) for n, (t, values) in loaded.covariates.items()}


def _join(whole: Loaded, later: list[Loaded], method: Method) -> None:
    """End to end. What lies outside its own part would land in another, so it is dropped."""
    for number, part in enumerate([whole, *later], 1):
        first, last = part.sites[0].times[[0, -1]]
        for name, (times, _) in part.events.items():
            inside = (times >= first) & (times <= last)
            dropped = [
                DroppedTrial(at, f"outside part {number} of the recording") for at in times[~inside]
            ]
            part.events[name] = Occurrences(times[inside], dropped)
        for name, (times, values) in part.covariates.items():
            inside = (times >= first) & (times <= last)
            part.covariates[name] = times[inside], values[inside]
    if method.as_guppy:
        _shift(whole, method.trim - whole.sites[0].times[0])
        for site in whole.sites:
            site.origin = method.trim
    for part in later:
        _check_alike(whole, part)
        pairs = list(zip(whole.sites, part.sites, strict=True))
        _shift(part, max(a.times[-1] + 1 / a.rate - b.times[0] for a, b in pairs))
        for site, more in pairs:
            site.parts.append(len(site.times))
            site.bad_signal += [
                each._replace(start=max(each.start, more.times[0]))  # not from its trimmed start
                for each in more.bad_signal
                if each.end > more.times[0]
            ]
            site.times, site.signal = (
                np.append(site.times, more.times),
                np.append(site.signal, more.signal),
            )
            if site.control is not None and more.control is not None:
                site.control = np.append(site.control, more.control)
        for name, (times, dropped) in part.events.items():
            earlier = whole.events.get(name, Occurrences(np.empty(0), []))
            whole.events[name] = Occurrences(
                np.append(earlier.times, times), earlier.dropped + dropped
            )
        for name, (times, values) in part.covariates.items():
            known = whole.covariates.get(name, (np.empty(0), np.empty(0)))
            whole.covariates[name] = np.append(known[0], times), np.append(known[1], values)
        whole.about["paths"] += part.about["paths"]
        whole.warnings += [f"{Path(part.about['paths'][0]).name}: {each}" for each in part.warnings]
        whole.notes.append(
            f"{Path(part.about['paths'][0]).name} is joined on at {part.sites[0].times[0]:.3f} s"
        )


def _check_alike(whole: Loaded, part: Loaded) -> None:
    def described(loaded: Loaded) -> list[tuple[str, bool]]:
        return [(site.name, site.control is None) for site in loaded.sites]

    rates = whole.sites[0].rate, part.sites[0].rate
    if described(whole) != described(part) or abs(rates[0] / rates[1] - 1) > 0.01:
        names = [", ".join(site.name for site in each.sites) for each in (whole, part)]
        raise BadSetting(
            f"{part.about['paths'][0]} cannot be joined on: it has {names[1]} at {rates[1]:g} Hz, "
            f"and the first part {names[0]} at {rates[0]:g} Hz"
        )
