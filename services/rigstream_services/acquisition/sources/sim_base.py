"""What the simulators share: every sample depends on the seed and its number, and nothing else."""

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event

MICROVOLTS_PER_COUNT = 0.195


class Simulator:
    info: StreamInfo
    stop: int | None = None
    chunk_rows: int

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._cached: tuple[int, NDArray[np.int16]] | None = None

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *purpose])

    def chunk(self, index: int) -> NDArray[np.int16]:
        raise NotImplementedError

    def events(self, start: int, stop: int) -> list[Event]:
        """The TTL edges between two sample numbers."""
        raise NotImplementedError

    def samples(self, start: int, stop: int) -> NDArray[np.int16]:
        """Exactly what the daemon publishes for these sample numbers."""
        rows, parts = self.chunk_rows, []
        for index in range(start // rows, (max(stop, start + 1) - 1) // rows + 1):
            if self._cached is None or self._cached[0] != index:
                self._cached = index, self.chunk(index)
                self._cached[1].flags.writeable = False
            parts.append(self._cached[1][max(start - index * rows, 0) : stop - index * rows])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def items(self, start: int, stop: int) -> list[Event | Block]:
        return [*self.events(start, stop), Block(self.info, start, self.samples(start, stop))]

    def pulse_edges(
        self, line: str, onsets: list[int], width: int, start: int, stop: int
    ) -> list[Event]:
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
    counts: NDArray[np.int16] = np.clip(np.rint(values), low, high).astype(np.int16)
    return counts
