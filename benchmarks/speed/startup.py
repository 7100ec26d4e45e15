"""How long a new process takes to be of use, and to end."""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from speed.processes import Rig, wait_for_signal
from speed.table import Ratio, Row, duration, interleaved

REPEATS = 21


def measure(*command):
    # With bytecode, as after an ordinary install.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
    return time.perf_counter() - began


def rows():
    with Rig() as rig:
        rig.start("acquire", "sim:photometry")
        wait_for_signal(rig.connect(), 0.1)
        program, python = Path(sys.executable).with_name("rigstream"), (sys.executable, "-c")
        commands = {
            "peer": (*python, "import zmq, numpy"),
            "`rigstream status`": (program, "status", "--rig", str(rig.address)),
            "`from rigstream import connect, read`": (
                *python,
                "from rigstream import connect, read",
            ),
        }
        runs = interleaved({k: partial(measure, *v) for k, v in commands.items()}, REPEATS)
    peer = runs.pop("peer")
    for case, own in runs.items():
        beside = f"`import zmq, numpy`: {duration(peer)}"
        yield Row(case, duration(own), beside, *Ratio(own, peer).at_most(2))
