"""What the simulators share: every sample depends on the seed and its number, and nothing else."""

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.names import counted
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event

MICROVOLTS_PER_COUNT = 0.195


class Simulator:
    """A simulated stream that never ends, of which any stretch can be read in any order."""

    info: StreamInfo
    stop: int | None = None
    chunk_rows: int

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._cached: tuple[int, NDArray[np.int16]] | None = None

    def __repr__(self) -> str:
        size = f"{counted(len(self.info.channels), 'channel')} at {self.info.rate:g} Hz"
        return f"<{type(self).__name__}: {size}, seed {self._seed}>"

    def random(self, *purpose: int) -> np.random.Generator:
        """Return the random generator that the seed gives for one purpose."""
        return np.random.default_rng([self._seed, *purpose])

    def chunk(self, index: int) -> NDArray[np.int16]:
        """Compute the `chunk_rows` samples that begin at `index` times that many."""
        raise NotImplementedError

    def events(self, start: int, stop: int) -> list[Event]:
        """Return the TTL edges between two sample numbers.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        list of Event
            The rising and the falling edges, in order.
        """
        raise NotImplementedError

    def samples(self, start: int, stop: int) -> NDArray[np.int16]:
        """Return exactly what the daemon publishes for these sample numbers.

        Parameters
        ----------
        start, stop : int
            The first sample number, and the one after the last.

        Returns
        -------
        numpy.ndarray
            Samples x channels of int16 counts. Each channel of `info` has its `scale`.
        """
        rows, parts = self.chunk_rows, []
        for index in range(start // rows, (max(stop, start + 1) - 1) // rows + 1):
            if self._cached is None or self._cached[0] != index:
                self._cached = index, self.chunk(index)
                self._cached[1].flags.writeable = False
            parts.append(self._cached[1][max(start - index * rows, 0) : stop - index * rows])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def items(self, start: int, stop: int) -> list[Event | Block]:
        """Return the events, and then the block, between two sample numbers."""
        return [*self.events(start, stop), Block(self.info, start, self.samples(start, stop))]

    def pulse_edges(
        self, line: str, onsets: list[int], width: int, start: int, stop: int
    ) -> list[Event]:
        """Return those edges of a line's pulses that fall between two sample numbers."""
        edges = []
        for onset in onsets:
            if start <= onset < stop:
                edges.append(Event(self.info, line, onset, "rising"))
            if start <= onset + width < stop:
                edges.append(Event(self.info, line, onset + width, "falling"))
        return edges


def to_counts(
    values: NDArray[np.floating], low: int = -32768, high: int = 32767
) -> NDArray[np.int16]:
    """Round values, and clip them to a converter's range."""
    counts: NDArray[np.int16] = np.clip(np.rint(values), low, high).astype(np.int16)
    return counts
