"""The soak's two streams: noise with a known cause in each second, and stretches of bad signal."""

import os
import random
import time

import numpy as np

import rigstream

CYCLE_SECONDS = 12  # each has one bad stretch, of up to 5 s
BLOCK_SECONDS = 0.005


class Signal:
    def __init__(self, seconds, seed):
        chance, rate, self.bad = random.Random(f"{seed} {self.info.name}"), self.info.rate, []
        for cycle in range(1, int(seconds // CYCLE_SECONDS)):
            start = round((cycle * CYCLE_SECONDS + chance.uniform(0, 5)) * rate)
            stop = start + round(chance.choice([0.03, 0.4, 5]) * rate)
            self.bad.append((start, stop, chance.choice(self.FAULTS), chance.choice(self.PLACES)))

    def samples(self, start, stop):
        data = self._sound(start, stop)
        for first, last, fault, columns in self.bad:
            if first < stop and start < last:
                value = self._sound(first - 1, first)[0, columns] if fault == "held" else fault
                data[max(first - start, 0) : last - start, columns] = value
        return data

    def events(self, start, stop):
        return []

    def is_bad(self, sample):
        return any(first <= sample < last for first, last, *_ in self.bad)

    def is_cause(self, sample):
        """Whether it lies in the 20 ms from the middle of a second."""
        return 0.5 <= sample / self.info.rate % 1 < 0.52

    def play(self):
        yield self.info
        began, rows = time.perf_counter(), round(BLOCK_SECONDS * self.info.rate)
        for start in range(0, 2**62, rows):
            data = self.samples(start, start + rows)
            time.sleep(max(0, began + (start + rows) / self.info.rate - time.perf_counter()))
            yield from self.events(start, start + rows)
            yield data


class Probe(Signal):
    """The simulated probe, whose first tetrode has only noise and a burst of three spikes."""

    FAULTS, PLACES = (0, "held", 32767, -32768), (slice(None), slice(0, 4))

    def __init__(self, channels, seconds, seed):
        self._simulator = rigstream.simulator(f"sim:ephys:channels={channels}")
        self.info = self._simulator.info
        self._second = np.random.default_rng(seed).normal(400, 50, (30_000, 4)).astype(np.int16)
        for at in (15_000, 15_100, 15_200):
            self._second[at : at + 4, 0] -= np.array([700, 1500, 1500, 700], np.int16)
        super().__init__(seconds, seed)

    def events(self, start, stop):
        return self._simulator.events(start, stop)

    def _sound(self, start, stop):
        data = np.array(self._simulator.samples(start, stop))
        data[:, :4] = self._second[np.arange(start, stop) % 30_000]
        return data


class Fibre(Signal):
    """One volt with a little noise, which rises by half a volt for 10 ms in each second."""

    FAULTS, PLACES = (0, "held", 10, np.nan, np.inf), (slice(None),)
    info = rigstream.StreamInfo("fibre", 1000.0, (rigstream.Channel("light", "V"),), "float32")

    def __init__(self, seconds, seed):
        self._second = np.random.default_rng(seed).normal(1, 0.01, (1000, 1)).astype(np.float32)
        self._second[500:510] += 0.5
        super().__init__(seconds, seed)

    def _sound(self, start, stop):
        return self._second[np.arange(start, stop) % 1000]


def probe():
    return Probe(*map(int, os.environ["SOAK_SIGNALS"].split())).play()


def fibre():
    return Fibre(*map(int, os.environ["SOAK_SIGNALS"].split()[1:])).play()
