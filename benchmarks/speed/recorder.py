"""How fast blocks reach the disk, beside plain sequential writes that sync as often."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import rigstream
from rigstream_protocols.formats.native.verify import verify
from rigstream_services.recorder import planning
from rigstream_services.recorder.active_recording import ActiveRecording
from rigstream_services.recorder.destination import Destination
from rigstream_services.recorder.disk_writer import SYNC_SECONDS
from rigstream_services.recorder.part import Part
from rigstream_services.recorder.signal_watch import SignalWatch
from speed.table import Ratio, Row, interleaved

BYTES, REPEATS = 3 * 2**30, 7


def plain(folder, info, blocks):
    with (folder / "samples").open("wb", buffering=0) as file:
        synced = time.perf_counter()
        for block in blocks:
            file.write(block.data)
            if time.perf_counter() - synced >= SYNC_SECONDS:
                os.fsync(file.fileno())
                synced = time.perf_counter()
        os.fsync(file.fileno())


def ours(folder, info, blocks):
    """All that the recorder does with a block once it has received it."""
    destination, plan = Destination(folder), planning.plan_at([], {}, None)
    details = {"subject": None, "settings": {}, "plan": plan}
    active = ActiveRecording(part := Part(destination, details))
    active.accept(rigstream.Start(info, 0))
    watch = SignalWatch()
    for block in blocks:
        while not part.has_room:
            time.sleep(0.002)
        active.accept(block)
        active.list_bad_signal(watch.observe(block))
    part.close()
    while not part.is_closed:
        time.sleep(0.002)
    part.abandon()
    destination.close()


def measure(write, info, blocks):
    """MB a second."""
    with tempfile.TemporaryDirectory() as folder:
        os.sync()
        began = time.perf_counter()
        write(Path(folder), info, blocks)
        took = time.perf_counter() - began
        if write is ours:
            recording = rigstream.read(folder)
            assert len(recording.streams["probe"]) == blocks[-1].stop
            assert not verify(recording).damage
    return sum(block.data.nbytes for block in blocks) / took / 1e6


def rows():
    for channels, rows in ((384, 150), (1536, 85)):  # the daemon's default blocks
        names = tuple(rigstream.Channel(f"CH{number}") for number in range(channels))
        info = rigstream.StreamInfo(
            "probe", 30_000.0, names, "int16", "extracellular", run="0" * 12
        )
        pool = np.random.default_rng(0).integers(-500, 500, (64, rows, channels), np.int16)
        count = BYTES // pool[0].nbytes
        blocks = [rigstream.Block(info, n * rows, pool[n % 64], n + 1) for n in range(count)]
        ways = {write: partial(measure, write, info, blocks) for write in (ours, plain)}
        own, peer = interleaved(ways, REPEATS).values()
        told = f"{np.median(own):,.0f} MB/s", f"plain writes: {np.median(peer):,.0f} MB/s"
        yield Row(f"{channels:,} channels", *told, *Ratio(own, peer).at_least(0.8))
