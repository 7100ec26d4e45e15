"""What more subscribers cost the daemon, and each other."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import rigstream
from ports import free_address
from speed import stamped
from speed.processes import SPAWN, CpuWatch, beside, wait_for_signal
from speed.table import Ratio, Row, duration, interleaved

BLOCKS, REPEATS = 6000, 3


def measure(channels, count):
    """The daemon's share of a core, and the median and 99th percentile of all delays."""
    address, names = free_address(), [f"client{number}" for number in range(count)]
    schedule = stamped.Schedule(channels, BLOCKS)
    with (
        beside(stamped.send, address, schedule, ",".join(names)) as daemon,
        ProcessPoolExecutor(count, SPAWN) as pool,
    ):
        received = pool.map(partial(stamped.receive, address, schedule), names)
        with rigstream.connect(str(address), timeout=120) as rig:
            wait_for_signal(rig, 1)
        watch = CpuWatch([daemon])
        time.sleep(BLOCKS / 1000 - 2)
        (share,), delays = watch.shares(), list(received)
    assert {len(each) for each in delays} == {BLOCKS}, "blocks were lost"
    return share, *np.percentile(np.array(delays)[:, 1000:], [50, 99])


def rows():
    for channels in (64, 384):
        runs = interleaved({n: partial(measure, channels, n) for n in (1, 4, 16)}, REPEATS)
        for count, own in runs.items():
            shares, medians, tails = own.T
            yield Row(
                f"{count} on {channels} channels",
                f"daemon {np.median(shares):.0%} of a core; {duration(medians)}, "
                f"99% within {duration(tails)}",
                *(("the CPU for one", str(Ratio(shares, runs[1][:, 0]))) if count > 1 else ()),
            )
