"""One hop between two processes, beside a bare pyzmq send of the same bytes.

Ours runs from a source handing a block to the real daemon, history and heartbeats included, to
`rig.subscribe()` yielding it as an array. Each block carries the time of its hand-over.
"""

import argparse
import multiprocessing
import statistics
import time
from functools import partial

import numpy as np
import zmq

import rigstream
from ports import free_address
from rigstream_protocols.bus.server import Server
from rigstream_services.acquisition.daemon import Daemon
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.stopping import Stop

ROWS, BLOCKS, WARM_UP = 30, 1000, 200


def stamped_blocks(channels):
    block = np.zeros((ROWS, channels), np.int16)
    stamp, began = block.reshape(-1).view(np.int64), time.perf_counter()
    for number in range(BLOCKS):
        time.sleep(max(0.0, began + number / 1000 - time.perf_counter()))
        stamp[0] = time.perf_counter_ns()
        yield block


class StampedSource:
    speed = 1.0

    def __init__(self, channels):
        names = tuple(rigstream.Channel(f"CH{number}") for number in range(channels))
        self.info = rigstream.StreamInfo("probe", ROWS * 1000.0, names)

    def run(self, outlet, stopped, wait_for_room):
        for number, block in enumerate(stamped_blocks(len(self.info.channels))):
            outlet.samples(number * ROWS, block)


def send_ours(address, channels, history):
    server = Server(address, None)
    settings = AcquireSettings(sources=["stamped"], wait_for="client", history=history)
    Daemon(settings, [StampedSource(channels)], server, Stop()).run()
    server.close()


def receive_ours(address):
    with rigstream.connect(str(address)) as rig:
        for item in rig.subscribe(timeout=30):
            if type(item) is rigstream.Block:
                yield time.perf_counter_ns() - int(item.data[0, :4].view(np.int64)[0])


def send_bare(address, channels):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.bind(address.data)
        socket.recv()  # the subscription
        for block in stamped_blocks(channels):
            socket.send(block)


def receive_bare(address):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo = 30_000
        socket.subscribe(b"")
        socket.connect(address.data)
        for _ in range(BLOCKS):
            payload = socket.recv()
            yield time.perf_counter_ns() - int.from_bytes(payload[:8], "little")


def measure(send, receive, channels):
    address = free_address()
    sender = multiprocessing.get_context("spawn").Process(
        target=send, args=(address, channels), daemon=True
    )
    sender.start()
    delays = list(receive(address))
    sender.join()
    assert len(delays) == BLOCKS, "blocks were lost"
    return np.percentile(delays[WARM_UP:], [50, 99]) / 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=384)
    parser.add_argument("--repeats", type=int, default=15)
    options = parser.parse_args()
    # A full history reuses its memory. Until then, each block also costs page faults.
    ways = {
        "bare pyzmq": (send_bare, receive_bare),
        "rigstream, history full": (partial(send_ours, history=0.05), receive_ours),
        "rigstream, history filling": (partial(send_ours, history=60), receive_ours),
    }
    runs = {name: [] for name in ways}
    for _ in range(options.repeats):
        for name, (send, receive) in ways.items():
            runs[name].append(measure(send, receive, options.channels))

    print(f"One hop: {options.channels} channels at 30 kHz in 1 ms blocks (aim: 1.25x or less)")
    for name, results in runs.items():
        median, tail = np.median(results, axis=0)
        ratios = [ours[0] / bare[0] for ours, bare in zip(results, runs["bare pyzmq"], strict=True)]
        print(
            f"  {name:<27} median {median:5.0f} µs, 99th percentile {tail:5.0f} µs  "
            f"{statistics.median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"
        )


if __name__ == "__main__":
    main()
