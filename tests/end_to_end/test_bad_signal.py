"""Bad signal on a live rig: in the status, in the recording, and before an armed trigger."""

import json

import pytest

import rigstream
from support.devices import Serial
from support.rig import posix_only, run, wait_until

# Channel 9 is dead. All are railed from 1 s until the file `mend` exists, and 0.2 s after that
# the first has three spikes.
PROBE = """
import pathlib, time
import numpy as np
from rigstream import Channel, StreamInfo

def source():
    names = tuple(Channel(f"c{n}", "uV", 0.195) for n in range(1, 13))
    yield StreamInfo("probe", 30_000.0, names, kind="extracellular")
    random, began, count = np.random.default_rng(0), time.perf_counter(), 0

    def block(level=None):
        nonlocal count
        count += 1
        time.sleep(max(0, began + count / 20 - time.perf_counter()))
        data = random.normal(300, 50, (1500, 12)).astype(np.int16)
        data[:] = data if level is None else level
        data[:, 8] = 0
        return data

    yield from (block() for _ in range(20))
    while not pathlib.Path("mend").exists():
        yield block(32767)
    yield from (block() for _ in range(4))
    (data := block())[[100, 101, 300, 301, 500, 501], 0] -= 2000
    yield data
    while True:
        yield block()
"""


@posix_only
def test_it_is_named_while_it_lasts_listed_for_good_and_causes_no_stimulus(rig):
    (rig.folder / "probe.py").write_text(PROBE)
    device = rig.enter_context(Serial())
    rule = "--channel", "1-4", "--spikes", 3, "--max-age", 30, "--port", device.port, "--arm"
    recorder, names = rig.record(), ("record", "peth", "trigger")
    rig.start("peth", "--event", "cue")
    rig.start("trigger", *rule)
    rig.acquire("python:probe.py", "--wait-for", ",".join(names))

    def warnings():
        return {rig.health(name).get("warning") for name in names}

    railed = "c1, c2, c3, c4, c5, c6 and 5 more are saturated (clipped)"
    wait_until(lambda: warnings() == {f"{railed}; c9 is flat"})
    assert "saturated" in run("status", "--rig", rig.address).stdout
    recorder.kill()
    recorder = rig.record().says("resuming")
    (rig.folder / "mend").touch()
    wait_until(lambda: warnings() == {"c9 is flat"})
    wait_until(device.received)
    rig.end()

    recording = recorder.recording()
    stream = recording.streams["probe"]
    dead, saturated = stream.bad_signal
    assert dead == ("flat", ("c9",), 0, len(stream) / 30_000)
    mended = (stream.values()[:, 0] > 6000).nonzero()[0][-1] + 1
    assert (saturated.kind, len(saturated.channels)) == ("saturated", 11)
    assert (saturated.start, saturated.end) == (1, pytest.approx(mended / 30_000))
    assert stream.events["trigger"].samples - mended == pytest.approx([6500], abs=3)
    assert len(device.received()) == 1
    assert "s saturated (clipped): c1, c2," in run("info", recording.path).stdout
    listed = json.loads(run("info", recording.path, "--json", "--verify").stdout)
    assert [each["kind"] for each in listed["streams"]["probe"]["bad_signal"]] == [
        "flat",
        "saturated",
    ]

    dry = run("trigger", recording.path, *rule[:4], "--figure", rig.folder / "dry.png")
    assert "Would have fired 1 time" in dry.stdout and "were saturated (clipped)" in dry.stderr


def test_a_recording_lists_only_its_own_part_of_a_stretch(rig):
    (rig.folder / "probe.py").write_text(PROBE)
    rig.record("--standby")
    rig.acquire("python:probe.py", "--wait-for", "record")
    wait_until(lambda: "saturated" in (rig.health("record")["warning"] or ""))
    path = rig.client.command("record", "start", duration=0.3)["path"]
    wait_until(lambda: rigstream.read(path).metadata["ended"])
    stream = rigstream.read(path).streams["probe"]
    first = stream.times(0, 1)[0]
    assert [each[::2] for each in stream.bad_signal] == [("flat", first), ("saturated", first)]
    assert [each.end for each in stream.bad_signal] == pytest.approx([first + 0.3] * 2)
