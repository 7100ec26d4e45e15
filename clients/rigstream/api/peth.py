"""`rigstream.peth`, and the viewer's way to the same analysis of a recording."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.results import PethResult

# The engine is imported on first use, so that `import rigstream` stays quick.
if TYPE_CHECKING:
    from rigstream_services.peth.analysis import Publish
    from rigstream_services.peth.settings import PethSettings


def peth(recording: Recording | str | os.PathLike[str], **settings: Any) -> PethResult:
    """Build a recording's peri-event histograms or averages, as ``rigstream peth PATH`` does.

    Parameters
    ----------
    recording : Recording or path
        What to analyse.
    **settings
        The command's flags, such as ``event="ttl_1"`` and ``window=(-0.02, 0.05)``. Files are
        written only if `out`, `csv` or `figure` is given.

    Returns
    -------
    HistogramResult or AverageResult
        The dict that a live `peth` publishes, with NumPy arrays. If the recording marks several
        positions of a probe, it is that of the last, and its ``track`` has the others' verdicts.

    Raises
    ------
    RigstreamError
        If a setting is wrong, or the recording has no such stream, channel or event.
    """
    from rigstream_services.peth import offline, saved
    from rigstream_services.peth.settings import PethSettings

    opened = recording if isinstance(recording, Recording) else None
    given = PethSettings.parse(settings | {"path": opened.path if opened else recording})
    result, written = offline.analyse_and_write(saved.with_saved(given), recording=opened)
    written.check()
    return result


def analyse_file(
    settings: "PethSettings", progress: Callable[[float], None], publish: "Publish"
) -> PethResult:
    """Analyse the recording that the settings name, and publish the streams that it derives."""
    from rigstream_services.peth import offline

    return offline.analyse_file(settings, progress, publish)


def replay(
    stream: Stream, settings: "PethSettings", start: int, stop: int, publish: "Publish"
) -> None:
    """Publish what a `peth` would have, had it followed only these samples of a stream."""
    from rigstream_services.offline.files import items_of
    from rigstream_services.peth.analysis import PethAnalysis

    analysis = PethAnalysis(stream.info, start, settings, "peth", publish, stream.events)
    for item in items_of(stream, start, stop):
        analysis.take(item)
    analysis.abandon()
