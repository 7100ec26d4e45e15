"""Whether memory stays flat while a recording grows tenfold."""

import numpy as np

from speed import idle
from speed.processes import Rig, wait_for_signal
from speed.table import Row

AIM = 1.1
# The source, its peth, the first length in seconds, and the speed of the replay.
RIGS = {
    "64 channels, 1 to 10 minutes": ("sim:ephys:channels=64", ("--event", "ttl_1"), 60, 10),
    "the same with `--spike-memory 4`": (
        "sim:ephys:channels=64",
        ("--event", "ttl_1", "--spike-memory", 4),
        60,
        10,
    ),
    "photometry, 1 to 10 hours": ("sim:photometry", idle.PETH, 3600, 600),
}


def measure(source, peth, first, speed):
    """Each process's resident MiB at both lengths. The history is full by the first."""
    with Rig() as rig:
        rig.start("acquire", source, "--speed", speed, "--history", 2, "--wait-for", "record,peth")
        rig.start("record", "--out", "data")
        rig.start("peth", *peth)
        connection, sizes = rig.connect(), []
        for seconds in (first, 10 * first):
            wait_for_signal(connection, seconds)
            sizes.append([each.memory_info().rss / 2**20 for each in rig.processes.values()])
        members = connection.status()["members"]
        assert not any(member["gaps"] for member in members), "the services did not keep up"
        return dict(zip(rig.processes, np.transpose(sizes), strict=True))


def rows():
    for case, how in RIGS.items():
        sizes = measure(*how)
        told = ", ".join(f"{name} {a:.0f} to {b:.0f}" for name, (a, b) in sizes.items())
        worst = max(b / a for a, b in sizes.values())
        yield Row(case, f"MiB: {told}", "", f"{worst:.2f}× at most", f"≤ {AIM}×", worst <= AIM)
