"""A step of your own: rigstream peth --event digital_1 --step steps.py:Smooth:seconds=0.5"""

import numpy as np
from scipy.signal import lfilter

import rigstream


class Smooth(rigstream.Step):
    """A running average of one channel, in which older samples count for less."""

    class Settings(rigstream.Step.Settings):
        channel: str = "1"
        seconds: float = 0.2

    def __init__(self, source, settings):
        super().__init__(source, settings)
        self.inputs = [settings.channel]
        self.channels = [rigstream.Channel("smooth", "V")]
        self.kept = np.exp(-1 / (settings.seconds * source.rate))

    def reset(self):
        self.state = None

    def process(self, block):
        values = block.data[:, 0]
        if self.state is None:
            self.state = self.kept * values[:1]
        smooth, self.state = lfilter([1 - self.kept], [1, -self.kept], values, zi=self.state)
        yield rigstream.Block(self.info, block.start, smooth)
