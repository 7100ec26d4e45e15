"""Simulated optotagging experiments whose truth is known, varied far beyond `sim:ephys`."""

from dataclasses import dataclass

import numpy as np

from rigstream import Block, Channel, Event, StreamInfo

RATE, WIRES, SCALE = 30_000, 4, 0.195
MS = RATE / 1000
KINDS = {"tagged": 0.4, "nothing": 0.36, "excited": 0.12, "inhibited": 0.12}
ARTIFACTS = ("edges", "step", "slow", "ringing", "spike-like")


@dataclass
class Truth:
    kind: str
    artifact: str | None = None
    artifact_size: float = 0.0
    latency: float = np.nan  # ms after the TTL
    jitter: float = np.nan
    reliability: float = np.nan
    size: float = np.nan
    on_artifact: bool = False  # the tagged spike comes within 1 ms of an artifact


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


class Experiment:
    """One rig: its tetrodes share the light, a theta rhythm and some noise."""

    def __init__(self, seed, tetrodes=8, pulses=200, kinds=KINDS, artifact_share=0.4):
        self.random = random = np.random.default_rng(seed)
        frequency, per_train = random.choice([10, 20, 40]), random.choice([10, 20, 40])
        self.width = int(random.choice([1, 2, 5, 10]) * MS)
        # One rig in ten has a shutter, whose light comes well after its TTL.
        self.delay = (
            random.uniform(1, 2) if random.random() < 0.1 else random.uniform(0, 0.2)
        ) * MS
        train = np.arange(pulses) // per_train
        pauses = np.cumsum(random.uniform(1, 2.5, train[-1] + 1))
        self.onsets = np.rint((np.arange(pulses) / frequency + pauses[train]) * RATE).astype(int)
        self.length = self.onsets[-1] + RATE // 5
        self.light = self.onsets + self.delay + random.uniform(-1, 0, pulses)
        wander = np.cumsum(random.normal(0, 0.02, self.length // 30 + 1))  # in steps of 1 ms
        self.theta = 2 * np.pi * random.uniform(6, 10) * np.arange(len(wander)) / 1000 + wander

        common = random.standard_normal(self.length, np.float32) * np.float32(random.uniform(0, 30))
        self.data = np.empty((self.length, tetrodes * WIRES), np.int16)
        self.truths = []
        for number in range(tetrodes):
            truth = Truth(str(random.choice(list(kinds), p=list(kinds.values()))))
            signal = self._tetrode(truth, random.random() < artifact_share) + common[:, None]
            self.data[:, number * WIRES :][:, :WIRES] = np.clip(signal / SCALE, -32768, 32767)
            self.truths.append(truth)
        channels = tuple(Channel(f"CH{n + 1}", "uV", SCALE) for n in range(tetrodes * WIRES))
        self.info = StreamInfo("ephys", float(RATE), channels, kind="extracellular")

    def trials(self):
        """Give the events and samples from each pulse up to the next one."""
        stops = [*(self.onsets[1:] - 1), self.length]
        for onset, start, stop in zip(self.onsets, [0, *stops], stops, strict=False):
            yield [
                Event(self.info, "ttl_1", int(onset), "rising"),
                Event(self.info, "ttl_1", int(onset) + self.width, "falling"),
                Block(self.info, int(start), self.data[start:stop]),
            ]

    def _tetrode(self, truth, has_artifact):
        random = self.random
        noise = random.uniform(6, 18)
        signal = random.standard_normal((self.length, WIRES), np.float32) * np.float32(noise)
        for unit in range(random.integers(1, 5)):
            times = self._spontaneous(log_uniform(random, 0.5, 40))
            if truth.kind == "inhibited":
                times = times[
                    ~self._follows_light(times, 2, 24) | (random.random(len(times)) < 0.05)
                ]
            elif truth.kind == "excited" and unit == 0:  # through synapses: late, or loosely timed
                late = random.random() < 0.5
                latency = random.uniform(13, 20) if late else random.uniform(8, 13)
                jitter = random.uniform(1, 4) if late else random.uniform(3, 5)
                times = np.append(times, self._evoked(latency, jitter, random.uniform(0.4, 1)))
            self._add_unit(signal, times, noise * random.uniform(7 if unit == 0 else 3, 20))
        if truth.kind == "tagged":
            truth.latency = random.uniform(max(1.5, self.delay / MS + 1.5), 8)
            truth.jitter = 0.0 if random.random() < 0.03 else log_uniform(random, 0.1, 1.2)
            truth.reliability, truth.size = random.uniform(0.3, 1), noise * random.uniform(7, 25)
            own = self._spontaneous(0 if random.random() < 0.1 else log_uniform(random, 0.5, 30))
            evoked = self._evoked(truth.latency, truth.jitter, truth.reliability)
            if random.random() < 0.2:  # it answers with bursts
                evoked = np.append(evoked, evoked[random.random(len(evoked)) < 0.5] + 3.5 * MS)
            self._add_unit(signal, np.append(own, evoked), truth.size)
        if has_artifact:
            truth.artifact, truth.artifact_size = (
                random.choice(ARTIFACTS),
                log_uniform(random, 50, 2000),
            )
            self._add_artifact(signal, truth.artifact, truth.artifact_size)
            edges = np.array([self.delay, self.delay + self.width]) / MS
            truth.on_artifact = bool(np.abs(truth.latency - edges).min() < 1)
        return signal

    def _spontaneous(self, rate):
        random, steps = self.random, len(self.theta)
        knots = random.normal(0, random.uniform(0, 0.25), steps // 3000 + 2)
        drift = np.exp(np.interp(np.arange(steps) / 3000, np.arange(len(knots)), knots))
        rhythm = 1 + random.uniform(0, 0.9) * np.cos(self.theta + random.uniform(0, 2 * np.pi))
        carry_on = random.uniform(0.2, 0.6) if random.random() < 0.4 else 0.0
        chances = rate * (1 - carry_on) / 1000 * drift * rhythm
        times = np.flatnonzero(random.random(steps) < chances)
        bursts = [times := (times + random.random(len(times))) * MS]
        while len(times := times[random.random(len(times)) < carry_on]):
            bursts.append(times := times + random.uniform(3, 8, len(times)) * MS)
        return np.concatenate(bursts)

    def _evoked(self, latency, jitter, reliability):
        times = self.onsets + self.random.normal(latency, jitter, len(self.onsets)) * MS
        return times[self.random.random(len(times)) < reliability]

    def _follows_light(self, times, first, last):
        since = times - self.onsets[np.maximum(np.searchsorted(self.onsets, times) - 1, 0)]
        return (since > first * MS) & (since < last * MS)

    def _add_unit(self, signal, times, size):
        random, times = self.random, np.sort(times)
        times = times[np.diff(times, prepend=-np.inf) > 2 * MS]
        width, lead = random.uniform(0.08, 0.2), random.uniform(0, 0.2)
        rebound, after = random.uniform(0.1, 0.5), random.uniform(2.5, 4) * width
        recovery, power = width, 2
        if random.random() < 0.5:  # like the real ones in oe067_cortex: a fast fall, a slow return
            width, recovery, power = random.uniform(0.07, 0.12), random.uniform(0.12, 0.3), 1.2
            rebound, after = random.uniform(0, 0.25), random.uniform(0.6, 0.9)

        def shape(ms):
            late = rebound * np.exp(-(((ms - after) / (after / 1.8)) ** 2))
            early = lead * np.exp(-(((ms + 2 * width) / width) ** 2))
            trough = np.where(ms < 0, (ms / width) ** 2, np.abs(ms / recovery) ** power)
            return late + early - np.exp(-trough)

        gains = random.permutation([1, *random.uniform(0.15, 0.95, WIRES - 1)])
        sizes = size * random.normal(1, 0.06, len(times))
        _add(signal, times, shape, (-1, 2.5), sizes, gains)

    def _add_artifact(self, signal, kind, size):
        random, width = self.random, self.width / MS
        fast, slow, pitch = random.uniform(0.05, 0.4), random.uniform(0.4, 3), random.uniform(1, 3)

        def edge(ms):
            since = np.maximum(ms, 0)
            begun = 1 - np.exp(-since / 0.03)  # an amplifier's own bandwidth
            return {
                "edges": begun * np.exp(-since / fast),
                "step": begun,
                "slow": 1 - np.exp(-since / slow),
                "ringing": np.sin(2 * np.pi * pitch * since) * np.exp(-since / fast),
                "spike-like": np.exp(-(((ms - 0.3) / 0.13) ** 2))
                - 0.3 * np.exp(-(((ms - 0.75) / 0.25) ** 2)),
            }[kind]

        off = -1 if kind in ("step", "slow") else random.choice([-1, -0.5, 0, 1])
        sizes = size * random.choice([-1, 1]) * random.normal(1, 0.03, len(self.light))
        gains = random.uniform(0.6, 1.2, WIRES)
        _add(
            signal, self.light, lambda ms: edge(ms) + off * edge(ms - width), (-1, 24), sizes, gains
        )


def _add(signal, times, shape, span, sizes, gains):
    rows = np.floor(times).astype(int)[:, None] + np.arange(int(span[0] * MS), int(span[1] * MS))
    values = shape((rows - times[:, None]) / MS) * sizes[:, None]
    inside = (rows >= 0) & (rows < len(signal))
    np.add.at(signal, rows[inside], (values[inside][:, None] * gains).astype(np.float32))
