"""The envelope of a muscle's signal: its mean absolute value over the last moments."""

import numpy as np

import rigstream


class Envelope(rigstream.Step):
    class Settings(rigstream.Step.Settings):
        channel: str = "emg"
        seconds: float = 0.05

    def __init__(self, source, settings):
        super().__init__(source, settings)
        self.inputs, self.channels = [settings.channel], [rigstream.Channel("envelope", "mV")]
        self.width = max(1, round(settings.seconds * source.rate))

    def reset(self):
        self.earlier = np.empty(0)

    def process(self, block):
        sizes = np.concatenate([self.earlier, np.abs(block.data[:, 0])])
        count = max(0, len(sizes) - self.width + 1)  # of samples that have a full window
        self.earlier = sizes[count:]
        if count:
            means = np.convolve(sizes, np.full(self.width, 1 / self.width), "valid")
            yield rigstream.Block(self.info, block.stop - count, means[:, None])
