"""`rigstream.analyze` and `rigstream.analyze_batch`. SciPy and numba load on their first call."""

import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Unpack

from rigstream.api.analysis_keywords import AnalyzeKeywords, BatchKeywords, Place
from rigstream.api.signatures import showing
from rigstream_protocols.formats.model.recording import Recording
from rigstream_services.analysis.presets import resolve
from rigstream_services.analysis.results import (
    Analysis,
    DroppedTrial,
    EventAverage,
    Outcome,
    Site,
    Transients,
)
from rigstream_services.analysis.settings import AnalyzeSettings

__all__ = [
    "Analysis",
    "DroppedTrial",
    "EventAverage",
    "Outcome",
    "Site",
    "Transients",
    "analyze",
    "analyze_batch",
]

log = logging.getLogger(__name__)


@showing(AnalyzeSettings, AnalyzeKeywords.__annotations__)
def analyze(
    recording: Recording | Place,
    *later_parts: Recording | Place,
    **settings: Unpack[AnalyzeKeywords],
) -> Analysis:
    """Analyse one photometry recording in memory: dF/F, transients and averages around events.

    Nothing is written. Warnings also go to the `rigstream` logger.

    Parameters
    ----------
    recording : Recording, str or path
        A recording, or its file or folder.
    *later_parts : Recording, str or path
        The other parts of a split recording, in order.
    **settings
        The flags of `rigstream analyze`, with underscores: `--low-pass 5` is `low_pass=5`.
        The defaults that are shown are the default preset's.

    Returns
    -------
    Analysis
        Each site's traces, transients and trials, with notes and warnings.

    Raises
    ------
    RigstreamError
        If the recording cannot be read, or a setting is unknown or does not fit it.
    """
    from rigstream_services.analysis import pipeline

    parts = [
        p if isinstance(p, Recording) else Path(p).expanduser() for p in (recording, *later_parts)
    ]
    first = parts[0].path if isinstance(parts[0], Recording) else parts[0]
    name = first.absolute().name if first.is_dir() else first.stem
    analysis = pipeline.run(name, parts, resolve(settings))
    for warning in analysis.warnings:
        log.warning("%s: %s", analysis.name, warning)
    return analysis


@showing(AnalyzeSettings, BatchKeywords.__annotations__, workers=1)
def analyze_batch(
    paths: Place | Iterable[Place] = (),
    *,
    out: Place,
    on_outcome: Callable[[Outcome], object] | None = None,
    **settings: Unpack[BatchKeywords],
) -> list[Outcome]:
    """Analyse recordings and their groups, and save the results, as `rigstream analyze` does.

    It uses one process unless given `workers`. A script must then call it under
    `if __name__ == "__main__":`.

    Parameters
    ----------
    paths : str, path or several of them
        Recordings, or folders to look for them in. A `group_table` may list them instead.
    out : str or path
        Each recording's results go in a folder of its name in here.
    on_outcome : callable, optional
        It is called with each `Outcome` as soon as that is known.
    **settings
        The flags of `rigstream analyze`, with underscores: `--low-pass 5` is `low_pass=5`.
        The defaults that are shown are the default preset's.

    Returns
    -------
    list of Outcome
        One for each recording, and then one for each group. A recording that fails raises
        nothing: its outcome has the error.

    Raises
    ------
    RigstreamError
        If a setting or the group table is wrong. Nothing has been analysed then.
    """
    from rigstream_services.analysis.batch import run_batch
    from rigstream_services.analysis.planning import plan

    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    planned = plan({"workers": 1, **settings, "paths": listed, "out": out})
    return run_batch(planned, on_outcome or (lambda _: None))
