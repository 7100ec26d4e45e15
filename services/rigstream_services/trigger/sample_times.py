"""When each sample of a live stream was taken, as far as its blocks' hand-overs show."""

import math

from rigstream_protocols.wire.values import Block

MEMORY_SECONDS = 2.5  # to twice that, which lets the two clocks drift


class SampleTimes:
    """Times samples by the promptest recent block, so that a backlog is known to be old.

    Times are the daemon's clock, in ns.
    """

    def __init__(self, samples_a_second: float) -> None:
        self._step = 1e9 / samples_a_second
        self._origins = [math.inf, math.inf]  # the time of sample 0: lately, and before that
        self._since = 0, -math.inf

    @property
    def is_known(self) -> bool:
        return self._origins[0] < math.inf

    def take(self, block: Block) -> None:
        last, origins = block.start + len(block.data) - 1, self._origins
        origin, (clock, sample) = block.clock - last * self._step, self._since
        # Both must have gone on: a catch-up passes many samples in no time, and a stall none.
        if min(block.clock - clock, (last - sample) * self._step) > MEMORY_SECONDS * 1e9:
            self._origins, self._since = [origin, origins[0]], (block.clock, last)
        elif origin < origins[0]:
            origins[0] = origin

    def clock_at(self, sample: int) -> float:
        return min(self._origins) + sample * self._step

    def sample_at(self, clock: float) -> int:
        return math.floor((clock - min(self._origins)) / self._step)
