"""What a photometry rig costs while nobody is watching."""

import time

from speed.processes import CpuWatch, Rig, wait_for_signal
from speed.table import Row

SECONDS, AIM = 30, 0.05
PETH = "--signal", "analog_1", "--control", "analog_2", "--event", "digital_1", "--warm-up", "5"


def measure(*flags):
    with Rig() as rig:
        rig.start("acquire", "sim:photometry", *flags, "--wait-for", "record,peth")
        rig.start("record", "--out", "data")
        rig.start("peth", *PETH)
        wait_for_signal(rig.connect(), 10)
        watch = CpuWatch(rig.processes.values())
        time.sleep(SECONDS)
        return dict(zip(rig.processes, watch.shares(), strict=True))


def rows():
    for case, flags in (("130 Hz", ()), ("with `--block 0.05`", ("--block", "0.05"))):
        shares = measure(*flags)
        total, each = sum(shares.values()), ", ".join(f"{k} {v:.1%}" for k, v in shares.items())
        yield Row(case, f"{total:.1%} of a core: {each}", aim=f"≤ {AIM:.0%}", met=total <= AIM)
