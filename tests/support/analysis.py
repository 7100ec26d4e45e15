"""Feeding an analysis by hand, and keeping what it publishes."""

import numpy as np

from rigstream import Block, Event, Gap
from rigstream_services.peth.analysis import PethAnalysis
from rigstream_services.peth.settings import PethSettings


class Fed:
    """Each event is given before the block that holds its sample, as a daemon does."""

    def __init__(self, info, data, size=10**7, events=(), gaps=(), **settings):
        self.items, waiting, position = [], sorted(events, key=lambda each: each[1]), 0
        analysis = PethAnalysis(info, 0, PethSettings(**settings), publish=self.items.append)
        for first, last in [*gaps, (len(data), len(data))]:
            for start in range(position, first, size):
                stop = min(start + size, first)
                while waiting and waiting[0][1] < stop:
                    analysis.take(Event(info, *waiting.pop(0)))
                analysis.take(Block(info, start, data[start:start]))
                analysis.take(Block(info, start, data[start:stop]))
            if last > first:
                analysis.take(Gap(info.name, first, last, last - first))
            position = last
        analysis.finish()
        self.result = analysis.result()

    def __getitem__(self, channel):
        """A derived channel from sample 0, with NaN in its gaps."""
        blocks = [each for each in self.items if isinstance(each, Block)]
        blocks = [block for block in blocks if channel in block.info.channel_names]
        values = np.full(blocks[-1].stop, np.nan)
        for block in blocks:
            values[block.start : block.stop] = block.data[
                :, block.info.channel_names.index(channel)
            ]
        return values

    @property
    def events(self):
        return [(e.name, e.sample, e.value) for e in self.items if isinstance(e, Event)]
