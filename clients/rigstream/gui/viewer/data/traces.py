"""What a trace panel asks of a stream, whether it is live or stored."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigstream.gui.viewer.data.envelope import Envelope
from rigstream.gui.viewer.data.filters import MakeFilter
from rigstream.gui.viewer.data.lanes import LaneEvents, Lanes
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.values import Gap
from rigstream_services.processing.quality.monitor import QualityMonitor
from rigstream_services.processing.quality.quality_log import KINDS

# Bad stretches by column and kind, as rows of seconds from and to.
BadSpans = dict[tuple[int, str], NDArray[np.float64]]


class PictureRequest(NamedTuple):
    """The samples and the channels that a panel wants to draw."""

    start: int  # samples
    stop: int
    columns: list[int]
    width: int  # the most rows of its envelope, but for two at the ends


class TracePicture(NamedTuple):
    """Everything that one frame of a trace panel draws."""

    span: tuple[float, float]  # seconds
    columns: list[int]
    channels: list[Channel]
    times: NDArray[np.float64]  # at which each row begins
    row_seconds: float
    is_reduced: bool
    low: NDArray[Any]  # rows x channels, in physical units; NaN where nothing is known
    high: NDArray[Any]
    marks: list[LaneEvents]
    gaps: list[tuple[float, float, Gap]]
    bad: BadSpans


class Traces:
    """A stream that can be drawn. Only the window's thread calls it, and it never waits."""

    info: StreamInfo
    lanes: Lanes
    longest: float  # the seconds that one picture may span
    failure: str | None = None

    @property
    def extent(self) -> tuple[int, int]:
        """The samples that can be shown."""
        raise NotImplementedError

    def picture(self, request: PictureRequest) -> TracePicture | None:
        """Return the picture, or None if it is not ready and must be asked for again."""
        raise NotImplementedError

    def filtered(self, make: MakeFilter) -> "Traces":
        """Return the same stream, processed. Close it after use."""
        raise NotImplementedError

    def frozen(self) -> "Traces | None":
        """Return a copy that no longer changes, or None while nothing is ready."""
        return self

    def close(self) -> None:
        """Stop any work in the background."""


def picture_of(
    info: StreamInfo,
    request: PictureRequest,
    envelope: Envelope,
    lanes: Lanes,
    gaps: Sequence[Gap],
    bad: BadSpans,
) -> TracePicture:
    """Put a picture together from an envelope, with its events, gaps and bad signal."""
    rate, columns = info.rate, request.columns
    span = request.start / rate, request.stop / rate
    inside = (gap for gap in gaps if gap.stop > request.start and gap.start < request.stop)
    return TracePicture(
        span,
        columns,
        [info.channels[column] for column in columns],
        (envelope.first + np.arange(len(envelope.low))) * envelope.step / rate,
        envelope.step / rate,
        envelope.step > 1,
        *envelope.values(info.scales[columns]),
        lanes.between(*span),
        [(gap.start / rate, gap.stop / rate, gap) for gap in inside],
        bad,
    )


def bad_in(monitor: QualityMonitor | None, request: PictureRequest) -> BadSpans:
    """Return the bad stretches of the requested channels and samples."""
    if monitor is None or not monitor.log.changes:
        return {}
    rows, rate = monitor.log.between(request.start, request.stop), monitor.info.rate
    rows = rows[np.isin(rows[:, 0], request.columns)]
    rows = rows[np.lexsort((rows[:, 2], -rows[:, 1], rows[:, 0]))]
    bad: BadSpans = {}
    for own in np.split(rows, np.flatnonzero(np.diff(rows[:, :2], axis=0).any(axis=1)) + 1):
        if len(own):
            key, times = (int(own[0, 0]), KINDS[own[0, 1]]), own[:, 2:] / rate
            bad[key] = np.sort(np.concatenate([bad[key], times]), axis=0) if key in bad else times
    return bad
