"""Steps as a lab would write them, and as it might get them wrong."""

import numpy as np

import rigstream


class Rise(rigstream.Step):
    """Each sample less the one before, at a share of the rate, and an event where it is large."""

    class Settings(rigstream.Step.Settings):
        channel: str = "1"
        every: int = 1
        above: float = 1e9

    def __init__(self, source, settings):
        super().__init__(source, settings)
        self.inputs, self.decimation = [settings.channel], settings.every
        self.channels, self.lines = [rigstream.Channel("rise", "V")], ["jump"]

    def reset(self):
        self.last = np.nan

    def process(self, block):
        assert np.isfinite(block.data).all()
        rise, self.last = np.diff(block.data[:, 0], prepend=self.last), block.data[-1, 0]
        skipped = -block.start % self.decimation
        first, kept = (block.start + skipped) // self.decimation, rise[skipped :: self.decimation]
        for row in np.flatnonzero(kept > self.settings.above):
            yield rigstream.Event(self.info, "jump", first + row, value=kept[row])
        yield rigstream.Block(self.info, first, kept)


class Ticks(rigstream.Step):
    """Only events: one every 100 samples."""

    lines = ("tick",)

    def process(self, block):
        samples = range(block.start + -block.start % 100, block.stop, 100)
        return [rigstream.Event(self.info, "tick", sample) for sample in samples]


class Faulty(rigstream.Step):
    channels, lines = (rigstream.Channel("faulty", "V"),), ("known",)

    class Settings(rigstream.Step.Settings):
        how: str
        at: int = 0

    def process(self, block):
        good = rigstream.Block(self.info, block.start, block.data[:, 0])
        if block.stop <= self.settings.at:
            return good
        return {
            "raises": lambda: 1 / 0,
            "exits": lambda: exit(3),
            "shape": lambda: rigstream.Block(self.info, block.start, np.zeros((1, 3))),
            "twice": lambda: [good, good],
            "future": lambda: rigstream.Block(self.info, block.stop, block.data[:, 0]),
            "event": lambda: rigstream.Event(self.info, "unknown", block.start),
            "array": lambda: block.data,
            "thins": lambda: rigstream.Block(self.info, 0, block.data[::10, 0]),
            "data": lambda: rigstream.Result("", "own", {"values": object()}),
            "result": lambda: rigstream.Result("", "peth", {}),
        }[self.settings.how]()


def on_hundreds(block):
    return np.flatnonzero(np.arange(block.start, block.stop) % 100 == 0)


class Late(rigstream.Step):
    """Its input, a second later, and a result that says how far it has read."""

    channels = (rigstream.Channel("late", "V"),)

    def reset(self):
        self.held = np.empty(0)

    def process(self, block):
        self.held, start = np.append(self.held, block.data[:, 0]), block.start - len(self.held)
        ready, self.held = np.split(self.held, [max(len(self.held) - round(self.source.rate), 0)])
        yield rigstream.Block(self.info, start, ready)
        yield rigstream.Result("", "read", {"stop": block.stop})


class Misspelt(rigstream.Step):
    def proces(self, block): ...


class Echo(Ticks):
    def event(self, event):
        yield event
