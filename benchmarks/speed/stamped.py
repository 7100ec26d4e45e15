"""Blocks of 1 ms in real time, each of which carries the time of its hand-over."""

import time
from dataclasses import replace
from time import perf_counter_ns
from typing import NamedTuple

import numpy as np

import rigstream
from speed.processes import serve

ROWS, TURN, PAUSE = 30, 100, 10  # the last two in blocks


class Schedule(NamedTuple):
    """Senders that share a barrier take turns, so that all meet the same moods of the machine."""

    channels: int
    count: int
    barrier: object = None
    place: int = 0

    def blocks(self):
        block = np.zeros((ROWS, self.channels), np.int16)
        stamp, began, away = block.reshape(-1).view(np.int64), time.perf_counter(), 0
        if self.barrier is not None:
            self.barrier.wait(120)
            cycle = self.barrier.parties * (TURN + PAUSE)
            began = (time.perf_counter() * 1000 // cycle + 1) * cycle / 1000
            began, away = began + self.place * (TURN + PAUSE) / 1000, cycle - TURN
        for number in range(self.count):
            due = began + (number + number // TURN * away) / 1000
            time.sleep(max(0.0, due - time.perf_counter()))
            stamp[0] = perf_counter_ns()
            yield block


def delay(arrived, block):
    return (arrived - int.from_bytes(block[0, :4].tobytes(), "little")) / 1e9


class StampedSource:
    speed = 1.0

    def __init__(self, schedule, history):
        names = tuple(rigstream.Channel(f"CH{number}") for number in range(schedule.channels))
        self.info = rigstream.StreamInfo("probe", ROWS * 1000.0, names)
        self._schedule, self._history = schedule, history

    def run(self, outlet, stopped, wait_for_room):
        if self._history == "full":
            self._fill_history(outlet._hub)
        start = 0
        for block in self._schedule.blocks():
            outlet.samples(start, block)
            start += ROWS

    def _fill_history(self, hub):
        """Fill the history as a rig's first minute does, so that blocks cost no page faults."""
        outlet = hub.open(replace(self.info, name="earlier"))
        block = np.zeros((ROWS, self._schedule.channels), np.int16)
        for number in range(hub.history.max_bytes // block.nbytes):
            outlet.samples(number * ROWS, block)
        outlet.end()


def send(address, schedule, names="client", key=None, history="full"):
    serve([StampedSource(schedule, history)], address, key, wait_for=names)


def receive(address, schedule, name="client", key=None):
    """Each block's delay."""
    with rigstream.connect(str(address), name=name, key=key) as rig:
        items = rig.subscribe("probe", timeout=120)
        return [delay(perf_counter_ns(), x.data) for x in items if type(x) is rigstream.Block]
