"""Offline analysis beside guppy-neuro: an hour at 1017 Hz with 100 events, from its CSV layout.

Each run is a process of its own, which reads the files and writes all results but the figures.
It first analyses one minute, so that no import is timed. Its memory includes the imports.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from speed.table import Ratio, Row, duration

RATE, MINUTE, HERE = 1017.2526245, 0.0167, Path(__file__).parent
GUPPY, ITS_HOME = "guppy-neuro==2.0.0b4", HERE.parents[1] / ".venv-guppy"
REPEATS = 3


def write(folder, hours):
    from sessions import simulate

    seconds, cues = 3600 * float(hours), max(2, round(100 * float(hours)))
    simulate(seconds, RATE, cues, per_minute=6, noise=0.5).save_for_guppy(Path(folder), RATE)


def analyse(preset, *folders):
    import rigstream

    settings = {"signal": "sig", "control": "ctl", "preset": preset, "figures": False}
    for folder in map(Path, folders):
        began = time.perf_counter()
        (outcome,) = rigstream.analyze_batch(folder, out=folder.parent / "ours", **settings)
        assert outcome.status == "done", outcome.error
    print(json.dumps({"seconds": time.perf_counter() - began}))


def measured(*command):
    """Seconds, and MiB at the peak."""
    process = subprocess.Popen(
        command, cwd=HERE.parent, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    said = process.stdout.read().decode()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, said
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return json.loads(said[said.rindex('{"seconds"') :].splitlines()[0])["seconds"], peak


def guppys_python():
    if not (ITS_HOME / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", ITS_HOME], check=True)
        subprocess.run([ITS_HOME / "bin/pip", "install", "--quiet", GUPPY], check=True)
        (ITS_HOME / "installed").touch()
    return ITS_HOME / "bin/python"


def measure(repeats):
    """Return each way's runs."""
    this, runs = (sys.executable, "-m", __name__), {}
    with tempfile.TemporaryDirectory() as scratch:
        folders = {hours: Path(scratch, f"{hours}/data/m1") for hours in (MINUTE, 1, 10)}
        for hours, folder in folders.items():
            subprocess.run([*this, "write", folder, str(hours)], check=True, cwd=HERE.parent)
        ways = {
            "guppy-neuro": (guppys_python(), HERE / "run_guppy.py", folders[MINUTE], folders[1]),
            "default": (*this, "analyse", "default", folders[MINUTE], folders[1]),
            "guppy preset": (*this, "analyse", "guppy", folders[MINUTE], folders[1]),
            "default, 10 hours": (*this, "analyse", "default", folders[MINUTE], folders[10]),
        }
        inputs = set(Path(scratch).rglob("*"))
        for name in ["default", "guppy preset", *[*ways] * repeats]:  # two, to compile the kernels
            runs.setdefault(name, []).append(measured(*ways[name]))
            for made in sorted(set(Path(scratch).rglob("*")) - inputs, reverse=True):
                made.rmdir() if made.is_dir() else made.unlink()
    return {name: np.array(runs[name][-repeats:]) for name in ways}


def rows():
    runs = {name: own.T for name, own in measure(REPEATS).items()}
    (seconds, peaks), (hour, hour_peaks) = runs.pop("guppy-neuro"), runs["default"]
    long, long_peaks = runs.pop("default, 10 hours")
    for case, (own, own_peaks) in runs.items():
        beside = f"guppy-neuro: {duration(seconds)}"
        yield Row(case, duration(own), beside, *Ratio(seconds, own).at_least(20))
        told = f"{np.median(own_peaks):,.0f} MiB", f"guppy-neuro: {np.median(peaks):,.0f} MiB"
        yield Row(f"{case}, memory", *told, *Ratio(peaks, own_peaks).at_least(10))
    told = f"{duration(long)}, {np.median(long_peaks):,.0f} MiB"
    growth = f"{Ratio(long, hour)}; memory {Ratio(long_peaks, hour_peaks).median:.1f}×"
    yield Row("ten hours", told, "one hour", growth)


if __name__ == "__main__":
    {"write": write, "analyse": analyse}[sys.argv[1]](*sys.argv[2:])
