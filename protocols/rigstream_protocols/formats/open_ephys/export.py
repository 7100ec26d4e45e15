"""Any recording as an Open Ephys binary folder, whose samples must be int16."""

import logging
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.exporting import ExportProgress
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Segment, Stream
from rigstream_protocols.formats.open_ephys.writer import node_folder, write_node

log = logging.getLogger(__name__)

TOP = 32767
_OFF_GRID = 0.05  # of a count, for numbers that were counts before they were scaled


def export_open_ephys(
    _: Recording, streams: list[Stream], folder: Path, progress: ExportProgress
) -> None:
    """Write each stream that has samples as a record node in `folder`."""
    if not (streams := [stream for stream in streams if stream.segments]):
        raise FormatError("Open Ephys's format needs samples, and there are none; try --to csv")
    for index, stream in enumerate(streams):
        fits = np.can_cast(stream.info.sample_type, np.int16)
        steps = None if fits else _steps(stream, progress)
        scales = stream.info.scales * (1 if steps is None else steps)
        write = partial(_write, stream, steps, progress)
        write_node(node_folder(folder, index), stream, scales, write, seconds=True)
        if len(stream.segments) > 1:
            log.warning(
                "'%s' has gaps, so each of its %d unbroken stretches is a recording of its own",
                stream.name,
                len(stream.segments),
            )


def _steps(stream: Stream, progress: ExportProgress) -> NDArray[np.float64]:
    """Choose each channel's value of one count: the source's own step, if there was one."""
    progress.expect(len(stream) * len(stream.channels))
    peaks, steps, not_finite = np.zeros(len(stream.channels)), None, 0
    for block in progress.blocks(stream, stream.info.start, stream.stop):
        values = np.nan_to_num(block.data.astype(np.float64), posinf=0, neginf=0)
        not_finite += block.data.size - int(np.isfinite(block.data).sum())
        peaks = np.maximum(peaks, np.abs(values).max(axis=0))
        steps = np.array([_guess_step(column) for column in values.T]) if steps is None else steps
        counts = values / np.where(steps, steps, 1)
        steps[np.abs(counts - np.rint(counts)).max(axis=0) > _OFF_GRID] = 0
    assert steps is not None
    exact = (peaks == 0) | (peaks < (TOP + 0.5) * steps)
    steps = np.where(peaks == 0, 1.0, np.where(exact, steps, peaks / TOP))
    if not exact.all():
        worst = int(np.argmax(np.where(exact, 0, steps * stream.info.scales)))
        log.warning(
            "'%s' is rounded to 16 bits, by at most %.3g %s (in %s)",
            stream.name,
            steps[worst] * stream.info.scales[worst] / 2,
            stream.units[worst] or "units",
            stream.channels[worst],
        )
    if not_finite:
        log.warning(
            "%d values of '%s' are not numbers, and are stored as 0", not_finite, stream.name
        )
    return steps


def _guess_step(column: NDArray[np.float64]) -> float:
    levels = np.unique(np.abs(np.append(column, 0.0)))
    if len(levels) < 2:
        return 1.0
    apart = np.diff(levels)
    step = max(apart[apart < 1.5 * apart.min()].mean(), levels[-1] / TOP)
    for level in levels[[1, len(levels) // 8 + 1, -1]]:  # each larger one makes it more exact
        step = level / max(round(level / step), 1)
    return float(step)


def _write(
    stream: Stream,
    steps: NDArray[np.float64] | None,
    progress: ExportProgress,
    part: Segment,
    path: Path,
) -> None:
    with path.open("xb") as file:
        for block in progress.blocks(stream, part.start, part.stop):
            data = block.data
            if steps is not None:
                data = np.rint(np.nan_to_num(data, posinf=0, neginf=0) / steps)
            file.write(np.ascontiguousarray(data, "<i2").data)
