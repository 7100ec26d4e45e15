"""`rigstream.peth`, and the viewer's way to the same analysis of a recording."""

import os
from collections.abc import Callable
from typing import Any, cast

from rigstream.api.signatures import showing
from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.wire.results import PethResult
from rigstream_services.figures import report
from rigstream_services.offline.files import items_of
from rigstream_services.peth import offline, saved
from rigstream_services.peth.analysis import PethAnalysis, Publish
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.step_plugins import place_of
from rigstream_services.runtime.settings import as_list

_KEYWORDS = {
    name: PethSettings.field_named(name).annotation
    for name in (*PethSettings.model_fields, *PethSettings.second_names())
    if name not in ("path", "rig", "key", "past")
}


class _BriefResult(dict[str, Any]):
    def __repr__(self) -> str:
        return f"<{self['kind']} result: {report.summary(cast(PethResult, self))}>"[:500]


@showing(PethSettings, _KEYWORDS)
def peth(recording: Recording | str | os.PathLike[str], **settings: Any) -> PethResult:
    """Build a recording's peri-event histograms or averages, as ``rigstream peth PATH`` does.

    Parameters
    ----------
    recording : Recording or path
        What to analyse.
    **settings
        The command's flags, such as ``event="ttl_1"`` and ``window=(-0.02, 0.05)``. Files are
        written only if `out`, `csv` or `figure` is given. A `step` may also be a class.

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
    if not isinstance(recording, Recording | str | os.PathLike):
        raise Malformed("give a path or a Recording; Recording.from_arrays makes one of arrays")
    if "step" in settings:
        steps = as_list(settings["step"])
        settings["step"] = [place_of(each) if isinstance(each, type) else each for each in steps]
    opened = recording if isinstance(recording, Recording) else None
    given = PethSettings.parse(settings | {"path": opened.path if opened else recording})
    result, written = offline.analyse_and_write(saved.with_saved(given), recording=opened)
    written.check()
    return cast(PethResult, _BriefResult(result))


def analyse_file(
    settings: PethSettings, progress: Callable[[float], None], publish: Publish
) -> PethResult:
    """Analyse the recording that the settings name, and publish the streams that it derives."""
    return offline.analyse_file(settings, progress, publish)


def replay(stream: Stream, settings: PethSettings, start: int, stop: int, publish: Publish) -> None:
    """Publish what a `peth` would have, had it followed only these samples of a stream."""
    analysis = PethAnalysis(stream.info, start, settings, "peth", publish, stream.events)
    for item in items_of(stream, start, stop):
        analysis.take(item)
    analysis.abandon()
