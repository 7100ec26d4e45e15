"""From files to each site's signal and control, the events, and any covariates, on one clock."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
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
from rigstream_protocols.formats.tables import added_tables, event_table
from rigstream_protocols.names import choices, spelled_as
from rigstream_services.analysis.channels import Pairing, StreamChannel, channels_of, pairings
from rigstream_services.analysis.conventions import Conventions
from rigstream_services.analysis.events import chosen_events
from rigstream_services.analysis.quality import bad_stretches
from rigstream_services.analysis.results import (
    SAME_MOMENT,
    DropReason,
    Occurrences,
    RecordedSite,
    TimeSeries,
)
from rigstream_services.analysis.settings import NONE, Method, Period
from rigstream_services.analysis.summary import RecordingFacts
from rigstream_services.offline.added_events import check_clock
from rigstream_services.offline.aligning import align, moved_events
from rigstream_services.processing.trials import BEFORE_START, UNFINISHED
from rigstream_services.runtime.settings import BadSetting

FEWEST_SAMPLES, MOST_SAMPLES, ROWS_AT_ONCE = 20, 3 * 10**8, 2**17


@dataclass(frozen=True)
class LoadedRecording:
    """All that the later stages need of a recording's files."""

    sites: list[RecordedSite]
    events: dict[str, Occurrences]
    covariates: dict[str, TimeSeries]
    facts: RecordingFacts
    notes: list[str]
    warnings: list[str]


def open_with_events(given: Path | Recording, method: Method) -> Recording:
    """Open a recording, and add the method's tables of events to it."""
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


def load(parts: Sequence[Path | Recording], conventions: Conventions) -> LoadedRecording:
    """Read the sites, events and covariates that the method asks for, and join the parts."""
    method = conventions.method
    loaded = [_load_part(part, conventions, is_alone=len(parts) == 1) for part in parts]
    if len(loaded) == 1:
        return loaded[0]
    spans = sorted(tuple(part.sites[0].times[[0, -1]]) for part in loaded)
    if method.events and any(a[1] > b[0] for a, b in pairwise(spans)):
        raise BadSetting(
            f"the parts' times overlap, so the events in {method.events[0].name} could be "
            "of either; give each part a folder, with its own table of events"
        )
    whole, *later = (_confined(part, number) for number, part in enumerate(loaded, 1))
    if (start := conventions.joined_start) is not None:
        whole = _shifted(whole, start - whole.sites[0].times[0])
        whole = replace(whole, sites=[replace(site, origin=start) for site in whole.sites])
    whole = reduce(_joined, later, whole)
    if not whole.events and (missing := [name for name in method.event if name.lower() != NONE]):
        raise BadSetting(f"none of the parts has the event '{missing[0]}'")
    return whole


def _load_part(
    given: Path | Recording, conventions: Conventions, is_alone: bool
) -> LoadedRecording:
    method = conventions.method
    recording = open_with_events(given, method)
    pairs, is_inferred = pairings(recording, method)
    recording, warnings = _on_one_clock(recording, channels_of(recording)[pairs[0].signal].stream)
    channels = channels_of(recording)
    stream = channels[pairs[0].signal].stream
    warnings += recording.warnings + _stream_warnings(stream, method)
    notes = [f"{pair}{' (inferred)' * is_inferred}" for pair in pairs]
    facts = RecordingFacts(
        subject=recording.metadata.get("subject"),
        started=recording.metadata.get("started"),
        time_unit=recording.metadata.get("time_unit"),
        paths=[str(recording.path)],
        format=recording.format,
    )
    if method.align is not None:
        recording, note, about_alignment = _with_aligned(recording, stream, method.align)
        notes, warnings = [*notes, note], warnings + about_alignment
    sites = [_site(pair, channels, recording, conventions) for pair in pairs]
    limits = float(stream.times(0, 1)[0]), float(stream.times(-1)[0])
    chosen = chosen_events(recording, method, limits, must_exist=is_alone)
    events = {name: Occurrences(times, []) for name, times in chosen.times.items()}
    covariates = dict(each for name in method.covariate for each in _covariates(name, channels))
    warnings += chosen.warnings
    for each in recording.streams.values():  # damage shows only once the samples are read
        warnings += each.checksums.warnings if each.checksums else []
    loaded = LoadedRecording(sites, events, covariates, facts, notes + chosen.notes, warnings)
    return _shifted(loaded, method.trim - sites[0].origin) if method.zero_start else loaded


def _on_one_clock(recording: Recording, stream: Stream) -> tuple[Recording, list[str]]:
    if sum(not each.info.parent for each in recording.streams.values()) > 1:
        try:
            return recording.aligned(stream.name), []
        except RigstreamError as error:
            return recording, [f"its streams are taken to share a clock, since {error}"]
    return recording, []


def _stream_warnings(stream: Stream, method: Method) -> list[str]:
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


def _with_aligned(
    recording: Recording, stream: Stream, path: Path
) -> tuple[Recording, str, list[str]]:
    """Add another file's events by its sync pulses. Return the recording, a note and warnings."""
    found = align(formats.read(path), replace(recording, streams=named([stream])))
    note = (
        f"aligned {path.name} by {found.matched} pulses of '{found.line_a}' on '{found.line_b}', "
        f"to within {found.residual_max * 1e3:.1f} ms"
    )
    moved, warnings = moved_events(found), [*found.warnings]
    if left := sum(e.is_onset for e in found.stream_a.records) - sum(e.is_onset for e, _ in moved):
        warnings.append(f"{left} events of {path.name} cannot be placed, and are left out")
    moments = [
        TimedEvent(at, f"added_{e.name}" if e.name in recording.events else e.name, e.edge, e.value)
        for e, at in moved
    ]
    streams = (
        with_timed_events(s, moments) if s is stream else s for s in recording.streams.values()
    )
    return replace(recording, streams=named(streams)), note, warnings


def column(channel: StreamChannel) -> TimeSeries:
    """Read one channel, from its first value to its last."""
    return _columns([channel])[0]


def _columns(channels: list[StreamChannel]) -> list[TimeSeries]:
    stream = channels[0].stream
    if any(channel.stream is not stream for channel in channels):
        return [*map(column, channels)]
    if (count := len(stream)) > MOST_SAMPLES:
        raise BadSetting(f"'{channels[0].name}' has {count} samples; the limit is {MOST_SAMPLES}")
    times, columns = np.empty(count), [np.empty(count) for _ in channels]
    step = max(1024, ROWS_AT_ONCE // len(stream.channels))
    for at in range(0, count, step):
        times[at : at + step], rows = stream.times(at, at + step), stream.values(at, at + step)
        for channel, values in zip(channels, columns, strict=True):
            values[at : at + step] = rows[:, channel.column]
    found = []
    for channel, values in zip(channels, columns, strict=True):
        if not (known := np.isfinite(values)).any():
            raise BadSetting(f"'{channel.name}' has no values")
        values[~known] = np.nan
        kept = slice(int(known.argmax()), count - int(known[::-1].argmax()))
        found.append((times[kept], values[kept]))
    return found


def _site(
    pair: Pairing,
    channels: dict[str, StreamChannel],
    recording: Recording,
    conventions: Conventions,
) -> RecordedSite:
    method, used = conventions.method, [channels[name] for name in pair[1:] if name]
    (own, *other), stream = _columns(used), used[0].stream
    times, signal, control, rate = conventions.paired(
        recording, stream, own, next(iter(other), None)
    )
    origin = float(times[0]) + method.trim
    first = int(np.searchsorted(times, origin - SAME_MOMENT))
    if len(times) - first < FEWEST_SAMPLES:
        raise BadSetting(
            f"'{pair.signal}' lasts {times[-1] - times[0]:g} s, which leaves fewer than "
            f"{FEWEST_SAMPLES} samples after a trim of {method.trim:g} s"
        )
    times, signal = times[first:], signal[first:]
    control, unit = None if control is None else control[first:], stream.units[used[0].column]
    bad = [each for channel in used for each in bad_stretches(channel)]
    return RecordedSite(*pair, unit, rate, times, signal, control, origin, [0], bad)


def _covariates(name: str, channels: dict[str, StreamChannel]) -> list[tuple[str, TimeSeries]]:
    if (channel := spelled_as(name, channels)) is not None:
        return [(channel, column(channels[channel]))]
    if not (path := Path(name).expanduser()).is_file():
        raise BadSetting(
            f"the covariate '{name}' is no file and no channel; {choices(name, channels)}"
        )
    table = formats.read(path)
    if table.format == event_table.FORMAT:  # scores given now and then
        scores = {key: (each.onsets, each.values) for key, each in table.events.items()}
        if not all(type(v) in (int, float) for _, values in scores.values() for v in values):
            raise BadSetting(f"{path} needs a column of numbers beside its times")
        return [(key, (times, np.array(values, float))) for key, (times, values) in scores.items()]
    return [(key, column(channel)) for key, channel in channels_of(table).items()]


def _shifted(loaded: LoadedRecording, seconds: float) -> LoadedRecording:
    def moved(site: RecordedSite) -> RecordedSite:
        bad = [each.shifted(seconds) for each in site.bad_signal]
        return replace(
            site, times=site.times + seconds, origin=site.origin + seconds, bad_signal=bad
        )

    events = {
        name: Occurrences(
            times + seconds, [DropReason(e.kind, e.reason).at(e.time + seconds) for e in dropped]
        )
        for name, (times, dropped) in loaded.events.items()
    }
    covariates = {n: (times + seconds, values) for n, (times, values) in loaded.covariates.items()}
    return replace(loaded, sites=[*map(moved, loaded.sites)], events=events, covariates=covariates)


def _confined(part: LoadedRecording, number: int) -> LoadedRecording:
    """Drop what lies outside a part's signal, which would land in another part once they join."""
    first, last = part.sites[0].times[[0, -1]]
    events, covariates, reason = {}, {}, f"outside part {number} of the recording"
    for name, (times, _) in part.events.items():
        inside = (times >= first) & (times <= last)
        dropped = [DropReason(BEFORE_START, reason).at(at) for at in times[times < first]]
        dropped += [DropReason(UNFINISHED, reason).at(at) for at in times[times > last]]
        events[name] = Occurrences(times[inside], dropped)
    for name, (times, values) in part.covariates.items():
        inside = (times >= first) & (times <= last)
        covariates[name] = times[inside], values[inside]
    return replace(part, events=events, covariates=covariates)


def _joined(whole: LoadedRecording, part: LoadedRecording) -> LoadedRecording:
    """Put a part on the end of the whole."""
    _check_alike(whole, part)
    pairs = zip(whole.sites, part.sites, strict=True)
    part = _shifted(part, max(a.times[-1] + 1 / a.rate - b.times[0] for a, b in pairs))
    events, covariates, empty = dict(whole.events), dict(whole.covariates), np.empty(0)
    for name, (times, dropped) in part.events.items():
        earlier = events.get(name, Occurrences(empty, []))
        events[name] = Occurrences(np.append(earlier.times, times), earlier.dropped + dropped)
    for name, (times, values) in part.covariates.items():
        known = covariates.get(name, (empty, empty))
        covariates[name] = np.append(known[0], times), np.append(known[1], values)
    name = Path(part.facts["paths"][0]).name
    return LoadedRecording(
        [*map(_joined_site, whole.sites, part.sites)],
        events,
        covariates,
        whole.facts | {"paths": whole.facts["paths"] + part.facts["paths"]},
        [*whole.notes, f"{name} is joined on at {part.sites[0].times[0]:.3f} s"],
        [*whole.warnings, *(f"{name}: {each}" for each in part.warnings)],
    )


def _joined_site(site: RecordedSite, more: RecordedSite) -> RecordedSite:
    start, a, b = more.times[0], site.control, more.control
    # No bad stretch may reach back from its trimmed start into the part before.
    bad = [
        each._replace(start=max(each.start, start)) for each in more.bad_signal if each.end > start
    ]
    return replace(
        site,
        times=np.append(site.times, more.times),
        signal=np.append(site.signal, more.signal),
        control=None if a is None or b is None else np.append(a, b),
        parts=[*site.parts, len(site.times)],
        bad_signal=site.bad_signal + bad,
    )


def _check_alike(whole: LoadedRecording, part: LoadedRecording) -> None:
    def described(loaded: LoadedRecording) -> list[tuple[str, bool]]:
        return [(site.name, site.control is None) for site in loaded.sites]

    rates = whole.sites[0].rate, part.sites[0].rate
    if described(whole) != described(part) or abs(rates[0] / rates[1] - 1) > 0.01:
        names = [", ".join(site.name for site in each.sites) for each in (whole, part)]
        raise BadSetting(
            f"{part.facts['paths'][0]} cannot be joined on: it has {names[1]} at {rates[1]:g} Hz, "
            f"and the first part {names[0]} at {rates[0]:g} Hz"
        )
