"""The table of results, and the machine that they come from."""

import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

# Each is also the heading under which the page gives the method.
TITLES = {
    "hop": "One hop",
    "receiver": "Local receiver",
    "closed_loop": "Closed loop",
    "detection": "Detection",
    "whole_rig": "Whole rig",
    "recorder": "Recorder",
    "ephys_input": "Open Ephys input",
    "fan_out": "Subscribers",
    "offline": "Offline analysis",
    "viewer": "Viewer",
    "startup": "Start-up",
    "idle": "Idle rig",
    "memory": "Memory",
}
PACKAGES = ("numpy", "scipy", "numba", "pyzmq", "pylsl", "ezmsg", "ezmsg-sigproc", "pyqtgraph")
BEGIN, END = "<!-- written by make bench -->", "<!-- end of what make bench writes -->"


class Row(NamedTuple):
    case: str
    ours: str
    beside: str = ""
    ratio: str = ""
    aim: str = ""
    met: bool | None = None


class Ratio:
    """The ratio of two measures, from runs that were made in pairs."""

    def __init__(self, above, below):
        self.each = np.divide(above, below)
        self.median = float(np.median(self.each))

    def __str__(self):
        digits = 2 if self.median < 3 else 1
        median, low, high = (f"{x:.{digits}f}" for x in np.percentile(self.each, [50, 0, 100]))
        return f"{median}× ({low} to {high})"

    def at_most(self, aim):
        return str(self), f"≤ {aim:g}×", self.median <= aim

    def at_least(self, aim):
        return str(self), f"≥ {aim:g}×", self.median >= aim

    def below_one(self):
        return str(self), "< 1×", self.median < 1


def interleaved(ways, repeats):
    """Each way's results as an array. They take turns, and the order is reversed each time."""
    runs, order = {name: [] for name in ways}, list(ways)
    for _ in range(repeats):
        for name in order:
            runs[name].append(ways[name]())
        order.reverse()
    return {name: np.array(results) for name, results in runs.items()}


def duration(runs):
    """Their median, from seconds."""
    seconds = np.median(runs)
    if seconds < 1e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def _link(name):
    return f"[{TITLES[name]}](#{TITLES[name].lower().replace(' ', '-')})"


def line(name, row):
    aim = row.aim + {None: "", True: ", met", False: ", **missed**"}[row.met]
    work = ", ".join(filter(None, (_link(name), row.case)))
    return f"| {' | '.join((work, row.ours, row.beside, row.ratio, aim))} |"


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    found = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return (
        f"{platform.system()}, {psutil.cpu_count()} cores of "
        f"{found[1] if found else platform.processor()}, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB. Python {platform.python_version()}, "
        f"{', '.join(f'{name} {version(name)}' for name in PACKAGES)}."
    )


def updated(page, name, rows):
    """The page with this benchmark's lines replaced, and the others' kept."""
    before, old, after = re.split(f"{BEGIN}|{END}", page)
    lines = ["| Work | rigstream | Beside | Ratio | Aim |", "|---|---|---|---|---|"]
    for other in TITLES:
        kept = [each for each in old.splitlines() if each.startswith(f"| {_link(other)}")]
        lines += [line(name, row) for row in rows] if other == name else kept
    return "\n".join((before + BEGIN, "", machine(), "", *lines, "", END + after))
