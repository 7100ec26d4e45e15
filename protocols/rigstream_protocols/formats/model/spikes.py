"""The spikes that a recording holds, as one service or one electrode's detector found them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.model.events import count_and_span
from rigstream_protocols.formats.model.timeline import Timeline
from rigstream_protocols.wire.spikes import SPIKE_EVENT, SourceSpike
from rigstream_protocols.wire.values import Event

LARGEST_MICROVOLTS = 1e9  # its square must fit a float32


def is_spike(event: Event) -> bool:
    """Say whether an event is a source's or a sorter's report of a spike."""
    return (
        event.name == SPIKE_EVENT and isinstance(event.value, dict) and "electrode" in event.value
    )


def reported_spike(event: Event) -> SourceSpike:
    """Return the spike in an event's value, or raise Malformed if it cannot be one."""
    spike = SourceSpike.of(event.value)
    if max(map(abs, (*spike.waveform, *spike.amplitudes)), default=0) > LARGEST_MICROVOLTS:
        raise Malformed(f"a spike is at most {LARGEST_MICROVOLTS:g} µV")
    return spike


@dataclass(frozen=True, eq=False, repr=False)
class Spikes:
    """The spikes that one service or one electrode's detector found, in order of time.

    Attributes
    ----------
    name : str
        The name of the service or electrode.
    times, samples : ndarray
        The seconds and the sample number of each spike's peak.
    channels : ndarray
        The channel on which each is largest, counted from 1.
    amplitudes : ndarray
        The signed size of each, in µV.
    units : ndarray
        The unit of each, or 0 if it is unsorted.
    waveforms : callable
        Reads the waveforms from disk, and returns spikes x samples in µV.
    peak : int
        The column of each waveform's peak.
    spans : ndarray
        Rows of the seconds from which and to which spikes were searched for.
    """

    name: str
    samples: NDArray[np.int64]
    channels: NDArray[np.int64]
    amplitudes: NDArray[np.float32]
    units: NDArray[np.int64]
    peak: int
    waveforms: Callable[[], NDArray[np.float32]]
    searched: NDArray[np.int64]  # rows of (first sample, last + 1)
    timeline: Timeline = field(kw_only=True)

    def __len__(self) -> int:
        return len(self.samples)

    def __repr__(self) -> str:
        return f"<Spikes {self.name!r}: {count_and_span(self.times, 'spike')}>"

    @property
    def times(self) -> NDArray[np.float64]:
        """The seconds of each spike's peak."""
        return self.timeline.seconds(self.samples)

    @property
    def spans(self) -> NDArray[np.float64]:
        """The rows of (from, to), in seconds, outside which no spikes were searched for."""
        return self.timeline.seconds(self.searched.ravel()).reshape(-1, 2)


class SpikeFile(Protocol):
    """A file that may hold spikes of one stream."""

    def load(self, timeline: Timeline) -> Spikes | None:
        """Read the stream's spikes, or return None if the file has none."""

    def events(self, first: float, last: float) -> list[Event]:
        """Return the source's own spikes between two samples, as `spike` events."""
