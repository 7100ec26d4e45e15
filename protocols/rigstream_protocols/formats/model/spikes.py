"""The spikes that a recording holds, as one service or one electrode's detector found them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.formats.model.timeline import Timeline
from rigstream_protocols.wire.spikes import SPIKE_EVENT, SourceSpike
from rigstream_protocols.wire.values import Event

LARGEST_MICROVOLTS = 1e9  # its square must fit a float32


def is_spike(event: Event) -> bool:
    """Whether a source or a sorter reports a spike with it. Else it is an event like any other."""
    return (
        event.name == SPIKE_EVENT and isinstance(event.value, dict) and "electrode" in event.value
    )


def reported_spike(event: Event) -> SourceSpike:
    """The spike in an event's value, or a Malformed if it cannot be one."""
    spike = SourceSpike.of(event.value)
    if max(map(abs, (*spike.waveform, *spike.amplitudes)), default=0) > LARGEST_MICROVOLTS:
        raise Malformed(f"a spike is at most {LARGEST_MICROVOLTS:g} µV")
    return spike


@dataclass(frozen=True, eq=False, repr=False)
class Spikes:
    """In order of time."""

    name: str
    samples: NDArray[np.int64]  # of each peak
    channels: NDArray[np.int64]  # from 1: where each is largest
    amplitudes: NDArray[np.float32]  # µV, signed
    units: NDArray[np.int64]  # 0 if unsorted
    peak: int  # the column of each waveform's peak
    waveforms: Callable[[], NDArray[np.float32]]  # reads spikes x samples, in µV
    searched: NDArray[np.int64]  # rows of (first sample, last + 1)
    timeline: Timeline = field(kw_only=True)

    def __len__(self) -> int:
        return len(self.samples)

    def __repr__(self) -> str:
        return f"<Spikes {self.name!r}: {len(self)}>"

    @property
    def times(self) -> NDArray[np.float64]:
        return self.timeline.seconds(self.samples)

    @property
    def spans(self) -> NDArray[np.float64]:
        """Rows of (from, to) in seconds. Outside them nobody looked, so silence means nothing."""
        return self.timeline.seconds(self.searched.ravel()).reshape(-1, 2)


class SpikeFile(Protocol):
    def load(self, timeline: Timeline) -> Spikes | None:
        """None if it has none of this stream."""

    def events(self, first: float, last: float) -> list[Event]:
        """Between two samples, those that came from the source, as `spike` events."""
