"""One hop through each peer, in the quickest of its ordinary ways, on this machine only."""

import asyncio
import contextlib
import logging
import os
import secrets
import time
from time import perf_counter_ns

import numpy as np
import zmq

from rigstream_protocols.bus.keys import Key
from speed.stamped import ROWS, delay


def send_bare(address, schedule, key=None):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        if key:
            socket.curve_server, socket.curve_secretkey = True, Key.load(key).secret
        socket.bind(address.data)
        socket.recv()  # the subscription
        for block in schedule.blocks():
            socket.send(block)


def receive_bare(address, schedule, key=None):
    """One frame with no header, and the clock is read before it is made an array."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        if key := Key.find(key):
            socket.curve_secretkey, socket.curve_publickey = key.secret, key.public
            socket.curve_serverkey = key.rig
        socket.rcvtimeo = 120_000
        socket.subscribe(b"")
        socket.connect(address.data)
        delays = []
        for _ in range(schedule.count):
            payload = socket.recv()
            delays.append((perf_counter_ns() - int.from_bytes(payload[:8], "little")) / 1e9)
        return delays


def confine_lsl(folder):
    (path := folder / "lsl_api.cfg").write_text(
        "[ports]\nIPv6 = disable\n"
        "[multicast]\nResolveScope = machine\nMachineAddresses = {127.0.0.1}\n"
        "ListenAddress = 127.0.0.1\n"
        f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {secrets.token_hex(8)}\n"
        "[log]\nlevel = -3\n"
    )
    os.environ["LSLAPICFG"] = str(path)


def send_lsl(address, schedule):
    import pylsl

    info = pylsl.StreamInfo(
        f"hop{address.port}", "EEG", schedule.channels, ROWS * 1000, "int16", "hop"
    )
    outlet = pylsl.StreamOutlet(info, chunk_size=ROWS, max_buffered=1)
    assert outlet.wait_for_consumers(120)
    for block in schedule.blocks():
        outlet.push_chunk(block)
    while outlet.have_consumers():  # closing would drop what is still queued
        time.sleep(0.01)


def receive_lsl(address, schedule):
    import pylsl

    (info,) = pylsl.resolve_byprop("name", f"hop{address.port}", timeout=120)
    inlet, delays = pylsl.StreamInlet(info, max_buflen=1), []
    block = np.zeros((ROWS, schedule.channels), np.int16)
    inlet.open_stream(120)
    for _ in range(schedule.count):
        _, times = inlet.pull_chunk(120, ROWS, block)
        delays.append(delay(perf_counter_ns(), block))
        assert len(times) == ROWS
    inlet.close_stream()
    return delays


def _graph(address, owns):
    from ezmsg.core.graphcontext import GraphContext

    logging.getLogger("ezmsg").setLevel(logging.ERROR)
    return GraphContext((address.host, address.port), auto_start=owns)


def send_ezmsg(address, schedule):
    """Through shared memory, which it chooses on one machine."""

    async def publish():
        async with _graph(address, False) as graph:
            publisher = await graph.publisher("out", buf_size=4 * ROWS * schedule.channels)
            await graph.connect("out", "in")
            await asyncio.sleep(0.5)  # it has no way to ask whether a subscriber is there
            for block in schedule.blocks():
                await publisher.broadcast(block)
            await publisher.sync()

    for _ in range(1200):  # until the receiver's graph server is up
        with contextlib.suppress(ConnectionRefusedError):
            return asyncio.run(publish())
        time.sleep(0.1)
    raise TimeoutError("ezmsg's graph server did not start")


def receive_ezmsg(address, schedule):
    async def subscribe():
        async with _graph(address, True) as graph:
            subscriber, delays = await graph.subscriber("in"), []
            for _ in range(schedule.count):
                async with subscriber.recv_zero_copy() as block:
                    delays.append(delay(perf_counter_ns(), block))
                    del block
            await asyncio.sleep(0.3)  # for the publisher to leave first
            return delays

    return asyncio.run(asyncio.wait_for(subscribe(), 240))
