"""A rig under random kills, freezes and cuts; then its recording against the source, byte for byte.

At 384 channels it writes 1.4 GB a minute to a temporary folder.
"""

import argparse
import contextlib
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

import rigstream
from cable import Cable
from ports import free_address
from rigstream_protocols.formats.native.verify import verify

FAULTS = ("recorder killed", "recorder frozen", "cable cut", "peth frozen")
LONGEST_FAULT, LAST_QUIET = 10.0, 25.0


class Soak(contextlib.ExitStack):
    def __init__(self, folder, source, seconds):
        super().__init__()
        self.folder, self.address, self.relay = folder, free_address(), free_address()
        self.log = self.enter_context((folder / "log.txt").open("w"))
        self.cable = Cable(self.relay, self.address)
        self.daemon = self.start(
            "acquire",
            source,
            "--listen",
            self.address,
            "--seconds",
            seconds,
            "--wait-for",
            "record,peth",
        )
        self.peth = self.start(
            "peth", "--event", "ttl_1", "--out", folder / "peth.json", "--rig", self.address
        )
        self.recorder = self.start_recorder()
        self.rig = self.enter_context(rigstream.connect(str(self.address), timeout=60))

    def start(self, *arguments):
        command = [sys.executable, "-m", "rigstream", *map(str, arguments)]
        process = psutil.Popen(command, stdout=self.log, stderr=subprocess.STDOUT)
        self.callback(lambda: process.poll() is None and process.kill())
        return process

    def start_recorder(self):
        return self.start("record", "--out", self.folder / "data", "--rig", self.relay)

    def seconds(self):
        return self.rig.status()["streams"][0]["samples"] / 30_000

    def inflict(self, fault, seconds):
        if fault == "recorder killed":
            self.recorder.kill()
            self.recorder.wait()
            time.sleep(seconds)
            self.recorder = self.start_recorder()
        elif fault == "cable cut":
            self.cable.cut()
            time.sleep(seconds)
            self.cable.mend()
        else:
            victim = self.recorder if fault == "recorder frozen" else self.peth
            victim.suspend()
            time.sleep(seconds)
            victim.resume()

    def memory(self):
        return [each.memory_info().rss / 2**20 for each in (self.daemon, self.peth)]


def compare(recording, source, samples):
    """Samples lost, samples wrong, and whether the TTL edges are the source's."""
    stream, truth = recording.streams["ephys"], rigstream.simulator(source)
    stored = wrong = 0
    for block in stream.blocks(stream.info.start, stream.stop, 30_000):
        stored += len(block.data)
        wrong += int((block.data != truth.samples(block.start, block.stop)).any(axis=1).sum())
    edges = [
        [(e.sample, e.edge) for e in side] for side in (stream.records, truth.events(0, samples))
    ]
    return samples - stored, wrong, edges[0] == edges[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--channels", type=int, default=384)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", help="where the temporary folder goes")
    options = parser.parse_args()
    seconds, chance = round(options.minutes * 60), random.Random(options.seed)
    source, faults, memory = f"sim:ephys:channels={options.channels}", Counter(), []
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        with Soak(folder := Path(name), source, seconds) as soak:
            while soak.seconds() < 5:
                time.sleep(0.5)
            while (at := soak.seconds()) < seconds - LAST_QUIET:
                faults[fault := chance.choice(FAULTS)] += 1
                print(f"{at:5.0f} s  {fault}", flush=True)
                soak.inflict(fault, chance.uniform(0.2, LONGEST_FAULT))
                time.sleep(chance.uniform(3, 9))
                if at > 90:  # by then the history is full
                    memory.append(soak.memory())
            codes = [each.wait(180) for each in (soak.daemon, soak.peth, soak.recorder)]
        recording, result = (
            rigstream.read(folder / "data"),
            json.loads((folder / "peth.json").read_text()),
        )
        lost, wrong, edges_right = compare(recording, source, seconds * 30_000)
        damage, pulses = (
            verify(recording).damage,
            len(rigstream.simulator(source).pulses(0, seconds * 30_000)),
        )
        sound = (
            not (lost or wrong or recording.gaps or damage or any(codes))
            and edges_right
            and result["events_seen"] == pulses
        )
        if not sound:
            print((folder / "log.txt").read_text())

    print(f"{options.channels} channels for {seconds} s, {faults.total()} faults: {dict(faults)}")
    print(
        f"samples lost {lost}, wrong {wrong}; TTL edges {'all right' if edges_right else 'WRONG'}"
    )
    print(f"gaps {len(recording.gaps)}; checksum faults {len(damage)}; exit codes {codes}")
    print(f"peth used {result['trials']} of {pulses} pulses")
    if len(memory) >= 4:
        quarter = len(memory) // 4
        early, late = np.median(memory[:quarter], axis=0), np.median(memory[-quarter:], axis=0)
        for name, a, b, most in zip(
            ("daemon", "peth"), early, late, np.max(memory, axis=0), strict=True
        ):
            print(
                f"{name} memory: {a:.0f} MiB early, {b:.0f} late ({b - a:+.0f}), {most:.0f} at most"
            )
    sys.exit(0 if sound else 1)


if __name__ == "__main__":
    main()
