"""`rigstream peth PATH`: the live analysis, fed from a file."""

import math
from collections.abc import Callable
from itertools import pairwise

from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.results import PethResult, TrackPosition
from rigstream_services.offline.added_events import with_aligned, with_table
from rigstream_services.offline.files import Written, described, items_of, open_recording
from rigstream_services.peth import track
from rigstream_services.peth.analysis import PethAnalysis, Publish
from rigstream_services.peth.exports import Files
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.events import check_recorded


def analyse_file(
    settings: PethSettings,
    progress: Callable[[float], None],
    publish: Publish | None = None,
    on_position: Callable[[str, PethResult], object] = lambda label, result: None,
    recording: Recording | None = None,
) -> PethResult:
    """Return the last position's result. Each before it goes to `on_position`, with its label."""
    stream = _chosen(settings, recording)
    analysis = PethAnalysis(
        stream.info, stream.info.start, settings, "peth", publish, stream.events
    )
    derived = [line for info in analysis.engine.derived for line in info.lines]
    check_recorded(analysis.engine.selectors, stream.events, derived, stream.name)
    moved = track.next_event(settings.name or "peth")
    inside = stream.records_between(stream.info.start, stream.stop + 1)
    moves = [event for event in inside if event.name == moved]
    edges, positions = (
        [-math.inf, *(event.sample for event in moves), math.inf],
        list[TrackPosition](),
    )
    for (first, last), move in zip(pairwise(edges), [*moves, None], strict=True):
        for item in items_of(stream, first, last, settings.spikes == "source"):
            analysis.take(item)
            progress((analysis.position - stream.info.start) / max(len(stream), 1))
        if move is not None:
            label, ended = track.label_of(move.value, positions), analysis.next_position()
            positions.append(track.position(label, ended))
            ended["label"] = label
            on_position(label, ended)
    analysis.finish()
    result = analysis.result()
    result["track"], result["changes"] = positions, []
    return result


def analyse_and_write(
    settings: PethSettings,
    progress: Callable[[float], None] = lambda done: None,
    recording: Recording | None = None,
) -> tuple[PethResult, Written]:
    """Analyse a recording, and write the files that the settings name, for each position."""
    files, failures = Files.of(settings), list[str]()
    files.check(settings.path, settings.events, settings.align)

    def write_position(label: str, ended: PethResult) -> None:
        failures.extend(files.tagged(label).write(ended).failures)

    result = analyse_file(settings, progress, None, write_position, recording)
    written = files.write(result)
    return result, Written(written.paths, failures + written.failures)


def _chosen(settings: PethSettings, recording: Recording | None) -> Stream:
    assert settings.path is not None
    recording = recording or open_recording(settings.path, settings.rate)
    stream = recording.streams[settings.choose_stream(described(recording)).name]
    if settings.align is not None:
        stream = with_aligned(recording, stream, settings.align)
    return stream if settings.events is None else with_table(recording, stream, settings.events)
