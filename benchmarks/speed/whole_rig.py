"""The most channels that a daemon, a recorder and `peth` keep up with, at their defaults."""

import json
import time

import numpy as np

import rigstream
from speed.processes import CpuWatch, Rig, seconds_acquired, wait_for_signal
from speed.table import Row

SECONDS, AIM, STEP, MOST = 60, 1536, 512, 4096  # the simulator has no more
GROWTH = 0.25  # seconds by which the lag of the last quarter may exceed that of the first


def watch(rig):
    """Each process's share of a core, and the worst lag of any of them, twice a second."""
    connection, lags = rig.connect(), []
    wait_for_signal(connection, 0.001)
    began, cpu = time.perf_counter(), CpuWatch(rig.processes.values())
    while (elapsed := time.perf_counter() - began) < SECONDS - 1:
        status = connection.status()
        late = max(elapsed - seconds_acquired(status), 0)
        lags.append(late + max(member.get("lag") or 0 for member in status["members"]))
        time.sleep(0.5)
    return dict(zip(rig.processes, cpu.shares(), strict=True)), lags


def measure(channels):
    """Whether it held, and what it took."""
    source = f"sim:ephys:channels={channels}"
    with Rig() as rig:
        rig.start("acquire", source, "--seconds", SECONDS, "--wait-for", "record,peth")
        rig.start("record", "--out", "data")
        rig.start("peth", "--event", "ttl_1", "--out", "peth.json")
        shares, lags = watch(rig)
        rig.finish()
        recording = rigstream.read(rig.folder / "data")
        gaps, stored = len(recording.gaps), len(recording.streams["ephys"])
        result = json.loads((rig.folder / "peth.json").read_text())
    trials, left = result["trials"], "".join(f", {n} '{k}'" for k, n in result["rejected"].items())
    pulses = len(rigstream.simulator("sim:ephys").pulses(0, SECONDS * 30_000))
    early, *_, late = map(np.median, np.array_split(lags, 4))
    held = not gaps and stored == SECONDS * 30_000 and trials == pulses and late < early + GROWTH
    cpu = ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
    lag = f"lag {early:.2f} s at first, {late:.2f} s at last"
    return bool(held), f"{gaps} gaps stored, {trials} of {pulses} trials{left}; {lag}; CPU: {cpu}"


def rows():
    held, told = measure(AIM)
    yield Row(f"{AIM:,} channels", told, "real time", aim="no gap or growing lag", met=held)
    most, channels = None, AIM
    while held and (channels := channels + STEP) <= MOST:
        held, told = measure(channels)
        most = Row(f"{channels:,} channels: the most that held", told) if held else most
    if most is not None:
        yield most
    if not held and channels > AIM:
        yield Row(f"{channels:,} channels: too many", told)
