"""`rigstream.analyze` and `rigstream.analyze_batch`. SciPy and numba load on their first call."""

import logging
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rigstream_protocols.formats.model.recording import Recording

if TYPE_CHECKING:
    from rigstream_services.analysis.results import Analysis, Outcome

log = logging.getLogger(__name__)

Place = str | os.PathLike[str]


def analyze(
    recording: Recording | Place, *later_parts: Recording | Place, **settings: Any
) -> "Analysis":
    """Analyse one photometry recording in memory. Settings are the flags of `rigstream analyze`."""
    from rigstream_services.analysis import pipeline
    from rigstream_services.analysis.presets import resolve

    parts = [
        p if isinstance(p, Recording) else Path(p).expanduser() for p in (recording, *later_parts)
    ]
    first = parts[0].path if isinstance(parts[0], Recording) else parts[0]
    analysis = pipeline.run(
        first.absolute().name if first.is_dir() else first.stem, parts, resolve(settings)
    )
    for warning in analysis.warnings:
        log.warning("%s: %s", analysis.name, warning)
    return analysis


def analyze_batch(
    paths: Place | Iterable[Place] = (),
    *,
    out: Place,
    on_outcome: "Callable[[Outcome], object] | None" = None,
    **settings: Any,
) -> "list[Outcome]":
    """Do what `rigstream analyze` does, but with one worker unless told otherwise.

    A recording that fails raises nothing: its outcome has the error.
    """
    from rigstream_services.analysis.batch import run_batch
    from rigstream_services.analysis.planning import plan

    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    planned = plan({"workers": 1} | settings | {"paths": listed, "out": out})
    return run_batch(planned, on_outcome or (lambda _: None))
