"""Offline analysis beside guppy-neuro: an hour at 1017 Hz with 100 events, from its CSV layout.

Each run is a process of its own, which reads the files and writes all results but the figures.
It first analyses one minute, so that no import is timed. Its memory includes the imports.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

RATE, MINUTE, HERE = 1017.2526245, 0.0167, Path(__file__).parent
GUPPY, ITS_HOME = "guppy-neuro==2.0.0b4", HERE.parent / ".venv-guppy"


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
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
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
    """For each way, its runs."""
    this, runs = (sys.executable, __file__), {}
    with tempfile.TemporaryDirectory() as scratch:
        folders = {hours: Path(scratch, f"{hours}/data/m1") for hours in (MINUTE, 1, 10)}
        for hours, folder in folders.items():
            subprocess.run([*this, "--write", folder, str(hours)], check=True)
        ways = {
            "guppy-neuro": (guppys_python(), HERE / "run_guppy.py", folders[MINUTE], folders[1]),
            "default": (*this, "--analyse", "default", folders[MINUTE], folders[1]),
            "guppy preset": (*this, "--analyse", "guppy", folders[MINUTE], folders[1]),
            "default, 10 hours": (*this, "--analyse", "default", folders[MINUTE], folders[10]),
        }
        inputs = set(Path(scratch).rglob("*"))
        for name in ["default", "guppy preset", *[*ways] * repeats]:  # two, to compile the kernels
            runs.setdefault(name, []).append(measured(*ways[name]))
            for made in sorted(set(Path(scratch).rglob("*")) - inputs, reverse=True):
                made.rmdir() if made.is_dir() else made.unlink()
    return {name: np.array(runs[name][-repeats:]) for name in ways}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--write", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--analyse", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write or options.analyse:
        return write(*options.write) if options.write else analyse(*options.analyse)
    runs = measure(options.repeats)
    for name, own in runs.items():
        (seconds, peak), (faster, smaller) = np.median([own, runs["guppy-neuro"] / own], axis=1)
        print(f"{name:<18} {seconds:6.2f} s, {faster:5.1f}x  {peak:5.0f} MiB, 1/{smaller:.1f}")
    return None


if __name__ == "__main__":
    main()
