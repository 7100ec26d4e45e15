"""From a source handing over a block to a byte arriving on a pseudo-terminal. POSIX only.

`rigstream trigger` filters, references and searches 64 channels for the spike that some blocks
end with. The bare relay does none of that: it gets the same bytes over plain pyzmq, and looks at
one value. Neither figure includes USB or a device.
"""

import contextlib
import os
import select
import time
import tty
from functools import partial

import numpy as np
import zmq

import rigstream
from ports import free_address
from speed.processes import SPAWN, Rig, beside, serve
from speed.table import Ratio, Row, duration, interleaved

CHANNELS, ROWS, WARM_UP, SPACING, SPIKES, SPIKE = 64, 30, 3000, 13, 500, -3000
REPEATS = 7


class SpikingSource:
    """With `bare`, each block goes there first, and the daemon only feeds the load."""

    speed = 1.0

    def __init__(self, handed_over, bare):
        names = tuple(rigstream.Channel(f"CH{n + 1}", "uV", 0.195) for n in range(CHANNELS))
        self.info = rigstream.StreamInfo("probe", ROWS * 1000.0, names, kind="extracellular")
        self._handed_over, self._bare = handed_over, bare

    def run(self, outlet, stopped=None, wait_for_room=None):
        noise = np.random.default_rng(0).normal(0, 50, (997, ROWS, CHANNELS)).astype(np.int16)
        with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
            if self._bare:
                socket.bind(self._bare)
                socket.recv()  # the subscription
            began = time.perf_counter()
            for number in range(WARM_UP + SPIKES * SPACING):
                block, (spike, rest) = noise[number % 997].copy(), divmod(number - WARM_UP, SPACING)
                if spiking := spike >= 0 and rest == 0:
                    block[-4:, 0] = SPIKE
                if outlet and number % 50 == 7:
                    outlet.event(rigstream.Event(outlet.info, "ttl_1", number * ROWS, "rising"))
                time.sleep(max(0.0, began + number / 1000 - time.perf_counter()))
                if spiking:
                    self._handed_over[spike] = time.perf_counter()
                if self._bare:
                    socket.send(block)
                if outlet:
                    outlet.samples(number * ROWS, block)
            socket.send(b"")


def source(address, handed_over, bare, services):
    if services:
        serve([SpikingSource(handed_over, bare)], address, wait_for=services)
    else:
        SpikingSource(handed_over, bare).run(None)


def relay(endpoint, port):
    line, flag = os.open(port, os.O_WRONLY | os.O_NOCTTY), np.int16(SPIKE).tobytes()
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo = 60_000
        socket.subscribe(b"")
        socket.connect(endpoint)
        while payload := socket.recv():
            if payload[-2 * CHANNELS :][:2] == flag:
                os.write(line, b"\1")


def measure(ours, loaded):
    """The median and the 99th percentile of the seconds from a hand-over to its byte."""
    handed_over, arrivals = SPAWN.RawArray("d", SPIKES), []
    bare, (far, near) = None if ours else free_address().data, os.openpty()
    tty.setraw(near)
    with Rig() as rig, contextlib.ExitStack() as jobs:
        if ours:
            rule = "--spikes", "1", "--channel", f"1-{CHANNELS}", "--threshold", "100"
            output = "--port", os.ttyname(near), "--refractory", "0.005", "--max-age", "5"
            rig.start("trigger", *rule, *output, "--arm")
        else:
            jobs.enter_context(beside(relay, bare, os.ttyname(near)))
        if loaded:
            rig.start("record", "--out", "data")
            rig.start("peth", "--event", "ttl_1")
        jobs.enter_context(beside(source, rig.address, handed_over, bare, ",".join(rig.processes)))
        while len(arrivals) < SPIKES and select.select([far], [], [], 5 if arrivals else 90)[0]:
            arrivals += [time.perf_counter()] * len(os.read(far, 256))
    os.close(far), os.close(near)
    assert len(arrivals) == SPIKES, f"{len(arrivals)} bytes came for {SPIKES} spikes"
    return np.percentile(np.subtract(arrivals, handed_over), [50, 99])


def rows():
    for case, loaded in (("alone", False), ("with recorder and `peth`", True)):
        ways = {ours: partial(measure, ours, loaded) for ours in (True, False)}
        own, bare = (runs.T for runs in interleaved(ways, REPEATS).values())
        for index, (what, aim) in enumerate((("median", 1.5), ("99th percentile", 2))):
            told = duration(own[index]), f"bare relay: {duration(bare[index])}"
            yield Row(f"{case}, {what}", *told, *Ratio(own[index], bare[index]).at_most(aim))
