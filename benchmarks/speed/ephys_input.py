"""CPU for a 384-channel ZMQ Interface in real time: the daemon, beside a plain receiving loop."""

import json
import time
from functools import partial

import numpy as np
import psutil
import zmq

from gui import Plugin
from ports import free_address
from speed.processes import SPAWN, CpuWatch, Rig
from speed.table import Ratio, Row, interleaved

CHANNELS, RATE, ROWS, SECONDS, REPEATS = 384, 30_000, 696, 8, 3
BLOCKS = SECONDS * RATE // ROWS


def plain_loop(port):
    socket = zmq.Context().socket(zmq.SUB)
    socket.rcvhwm = 0
    socket.subscribe(b"")
    socket.connect(f"tcp://127.0.0.1:{port}")
    while True:
        _, header, payload = socket.recv_multipart()
        json.loads(header), np.frombuffer(payload, np.float32)


def share_of_a_core(gui, blocks, process):
    """The GUI's queue is ZeroMQ's usual 1,000 messages, under three blocks."""
    gui.recv()
    began = time.perf_counter()
    for number, block in enumerate(blocks):
        if number == BLOCKS // 5:
            watch = CpuWatch([process])
        time.sleep(max(0, began + number * ROWS / RATE - time.perf_counter()))
        for envelope, header, payload in block:
            gui.send(envelope, zmq.SNDMORE), gui.send(header, zmq.SNDMORE), gui.send(payload)
    return watch.shares()[0]


def measure(ours, blocks):
    with zmq.Context() as context, context.socket(zmq.XPUB) as gui, Rig() as rig:
        gui.linger, port = 0, free_address().port
        gui.bind(f"tcp://127.0.0.1:{port}")
        if not ours:
            (peer := SPAWN.Process(target=plain_loop, args=(port,))).start()
            rig.callback(peer.kill)
            return share_of_a_core(gui, blocks, psutil.Process(peer.pid))
        share = share_of_a_core(gui, blocks, rig.start("acquire", f"openephys::{port}"))
        time.sleep(0.5)
        (stream,) = rig.connect().status()["streams"]
        assert (stream["samples"], stream["gaps"]) == (BLOCKS * ROWS, 0), "samples were lost"
        return share


def rows():
    plugin, data = Plugin(), np.random.default_rng(0).normal(0, 20, (ROWS, CHANNELS))
    blocks = [plugin.block(number * ROWS, data) for number in range(BLOCKS)]
    ways = {ours: partial(measure, ours, blocks) for ours in (True, False)}
    own, plain = interleaved(ways, REPEATS).values()
    told = f"{np.median(own):.0%} of a core", f"a plain loop: {np.median(plain):.0%}"
    yield Row(f"{CHANNELS} channels", *told, *Ratio(own, plain).below_one())
