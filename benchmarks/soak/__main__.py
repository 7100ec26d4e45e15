"""A rig with two armed triggers, under random faults and bad signal. POSIX only.

Afterwards its recording is compared with the source byte for byte, and with the bytes that the
triggers sent. At 384 channels it writes 1.4 GB a minute to a temporary folder.
"""

import argparse
import json
import os
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import rigstream
from rigstream_protocols.formats.native.verify import verify
from rigstream_services.processing.spans import Spans
from soak.faults import BURST, FAULTS, Soak
from soak.signals import Fibre, Probe

LONGEST_FAULT, LAST_QUIET = 10.0, 30.0


def inflict(soak, seconds, chance):
    """Every kind in turn, in a new order each round. Gives their counts, and the memory."""
    faults, memory, waiting = Counter(), [], []
    while soak.seconds() < 5:
        time.sleep(0.5)
    while (at := soak.seconds()) < seconds - LAST_QUIET:
        waiting = waiting or chance.sample(FAULTS, len(FAULTS))
        faults[fault := waiting.pop()] += 1
        print(f"{at:5.0f} s  {fault.replace('_', ' ')}", flush=True)
        getattr(soak, fault)(chance.uniform(0.2, LONGEST_FAULT))
        soak.arm()
        time.sleep(chance.uniform(3, 9))
        if at > 90:  # by then the history is full
            memory.append(soak.memory())
    return faults, memory


def events_of(streams):
    """Parts that were filled from the history overlap."""
    by_number = {event.seq: event for stream in streams for event in stream.records}
    return [by_number[seq] for seq in sorted(by_number)]


def check_samples(streams, truth, length):
    stored, listed, wrong = Spans(), Spans(), 0
    for stream in streams:
        for block in stream.blocks(stream.info.start, stream.stop, 30_000):
            wanted = truth.samples(block.start, block.stop)
            stored |= Spans(block.start, block.stop)
            wrong += (block.data.view(np.uint8) != wanted.view(np.uint8)).any(axis=1).sum()
        own = [each for each in stream.bad_signal if truth.info.channel_names[0] in each.channels]
        rate = stream.rate
        listed |= Spans([round(e.start * rate) for e in own], [round(e.end * rate) for e in own])
    edges = [
        [(event.sample, event.edge) for event in side if event.edge]
        for side in (events_of(streams), truth.events(0, length))
    ]
    bad = Spans([each[0] for each in truth.bad], [each[1] for each in truth.bad])
    named = int(listed.touches(bad.starts, bad.stops).sum())
    text = f"samples lost {length - stored.total}, wrong {wrong}; "
    text += f"TTL edges {'all right' if edges[0] == edges[1] else 'WRONG'}; "
    text += f"{named} of {len(bad)} bad stretches are listed"
    whole = stored.total == length and not wrong and edges[0] == edges[1]
    return whole and named == len(bad) == len(listed), text


def check_stimuli(streams, truth, name, sent):
    causes = [event.value["cause"] for event in events_of(streams) if event.name == name]
    in_bad = sum(map(truth.is_bad, causes))
    on_noise = sum(not truth.is_cause(each) for each in causes)
    text = f"{len(sent)} bytes left and {len(causes)} are recorded; "
    text += f"{in_bad} during bad signal, {on_noise} on noise"
    return len(sent) == len(causes) > 0 and not (in_bad or on_noise), text


def check(soak, signals, seconds):
    """Each thing that must hold, whether it does, and the figures."""
    parts = [rigstream.read(each.parent) for each in soak.folder.rglob("recording.json")]
    streams = {name: [part.streams[name] for part in parts] for name in ("ephys", "fibre")}
    for truth, trigger in zip(signals, soak.outputs, strict=True):
        own = streams[name := truth.info.name]
        yield name, *check_samples(own, truth, round(seconds * truth.info.rate))
        yield trigger, *check_stimuli(own, truth, trigger, soak.outputs[trigger].received)
    marks = [event.value for event in events_of(streams["fibre"]) if event.name == "burst"]
    made = soak.bursts * BURST
    yield "bursts", marks == [*range(made)], f"{len(marks)} of {made} marks are recorded"
    damage = sum(len(verify(part).damage) for part in parts)
    yield "recording", not damage, f"{len(parts)} parts, with {damage} checksum faults"
    result = json.loads((soak.folder / "peth.json").read_text())
    pulses = sum(event.is_onset for event in signals[0].events(0, seconds * 30_000))
    text = f"saw {result['events_seen']} of {pulses} pulses, and left out {result['rejected']}"
    yield "peth", result["events_seen"] == pulses and "gap" not in result["rejected"], text
    yield "deadlines", not soak.failures, "; ".join(soak.failures) or "all were met"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--channels", type=int, default=384)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", help="where the temporary folder goes")
    options = parser.parse_args()
    channels, seconds, seed = options.channels, round(options.minutes * 60), options.seed
    os.environ["SOAK_SIGNALS"] = f"{channels} {seconds} {seed}"
    with tempfile.TemporaryDirectory(dir=options.folder) as name, Soak(Path(name), seconds) as soak:
        is_sound = False
        try:
            faults, memory = inflict(soak, seconds, random.Random(seed))
            processes = soak.daemon, soak.peth, soak.recorder, *soak.triggers
            codes = [each.wait(180) for each in processes]
            checks = [*check(soak, (Probe(channels, seconds, seed), Fibre(seconds, seed)), seconds)]
            checks.append(("exit codes", not any(codes), str(codes)))
            is_sound = all(holds for _, holds, _ in checks)
        finally:
            if not is_sound:
                print(soak.terminal.received.decode(errors="replace"))

    print(f"{channels} channels for {seconds} s, {faults.total()} faults: {dict(faults)}")
    for what, holds, figures in checks:
        print(f"{'ok' if holds else 'FAILED':6} {what}: {figures}")
    if len(memory) >= 4:
        quarter = len(memory) // 4
        early, late = np.median(memory[:quarter], axis=0), np.median(memory[-quarter:], axis=0)
        for name, a, b, most in zip(
            ("daemon", "peth"), early, late, np.max(memory, axis=0), strict=True
        ):
            print(
                f"{name} memory: {a:.0f} MiB early, {b:.0f} late ({b - a:+.0f}), {most:.0f} at most"
            )
    sys.exit(0 if is_sound else 1)


if __name__ == "__main__":
    main()
