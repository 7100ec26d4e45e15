"""From handing a block over in one process to having it as an array in another."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from ports import free_address
from rigstream_protocols.bus.keys import create_keys
from speed import stamped, transports
from speed.processes import SPAWN, beside
from speed.table import Ratio, Row, duration

TURNS, SETTLING, REPEATS = 15, 10, 7  # a turn's first blocks are left out


def measure(pairs, channels):
    """Return each way's median and 99th percentile."""
    barrier, receiving = SPAWN.Barrier(len(pairs)), {}
    with ExitStack() as stack:
        pool = stack.enter_context(ProcessPoolExecutor(len(pairs), SPAWN))
        for place, (name, (send, receive)) in enumerate(pairs.items()):
            address, schedule = free_address(), stamped.Schedule(channels, TURNS * stamped.TURN)
            stack.enter_context(
                beside(send, address, schedule._replace(barrier=barrier, place=place))
            )
            receiving[name] = pool.submit(receive, address, schedule)
        delays = {name: np.reshape(each.result(), (TURNS, -1)) for name, each in receiving.items()}
    assert {each.shape[1] for each in delays.values()} == {stamped.TURN}, "blocks were lost"
    return {name: np.percentile(each[2:, SETTLING:], [50, 99]) for name, each in delays.items()}


def compare(pairs, channels):
    runs = [measure(pairs, channels) for _ in range(REPEATS)]
    return {name: np.array([run[name] for run in runs]) for name in pairs}


def ways(folder):
    rig_key, client_key, _ = create_keys(folder / "keys")
    transports.confine_lsl(folder)
    keyed = {
        "ours": (stamped.send, stamped.receive),
        "bare": (transports.send_bare, transports.receive_bare),
    }
    return {
        **keyed,
        "filling": (partial(stamped.send, history="filling"), stamped.receive),
        "pylsl": (transports.send_lsl, transports.receive_lsl),
        "ezmsg": (transports.send_ezmsg, transports.receive_ezmsg),
        **{
            f"{name} with keys": (partial(send, key=rig_key), partial(receive, key=client_key))
            for name, (send, receive) in keyed.items()
        },
    }


def told(runs):
    return f"{duration(runs[:, 0])}; 99% within {duration(runs[:, 1])}"


def rows():
    with tempfile.TemporaryDirectory() as folder:
        pairs = ways(Path(folder))
        for channels in (384, 1024):
            runs, case = compare(pairs, channels), f"{channels:,} channels"
            ours, bare = runs["ours"], runs["bare"]
            ratio = Ratio(ours[:, 0], bare[:, 0])
            yield Row(case, told(ours), f"bare pyzmq: {told(bare)}", *ratio.at_most(1.2))
            for peer in ("pylsl", "ezmsg"):
                ratio = Ratio(ours[:, 0], runs[peer][:, 0])
                yield Row(case, told(ours), f"{peer}: {told(runs[peer])}", *ratio.below_one())
            ours = runs["filling"]
            ratio = Ratio(ours[:, 0], bare[:, 0])
            yield Row(f"{case}, history filling", told(ours), "bare pyzmq", str(ratio))
            ours, bare = runs["ours with keys"], runs["bare with keys"]
            ratio, peer = Ratio(ours[:, 0], bare[:, 0]), f"bare pyzmq with CURVE: {told(bare)}"
            yield Row(f"{case}, keys", told(ours), peer, str(ratio))
