"""Streams that `peth` works out, as the recorder, the trigger and scripts get them."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rigstream
from rigstream import Channel, StreamInfo
from rigstream_protocols.formats.native.verify import verify
from rigstream_protocols.wire import limits
from support.analysis import Fed
from support.rig import run, wait_until

DFF = "--signal", "analog_1", "--control", "analog_2", "--warm-up", 6


def test_dff_and_transients_are_recorded_and_triggered_on_and_equal_those_from_the_file(rig):
    analysis = *DFF, "--event", "digital_1", "--event", "digital_2", "--window", -1, 2
    recorder = rig.record()
    peth = rig.start("peth", *analysis, "--out", "live.json")
    patient = "--max-age", 60, "--refractory", 0, "--arm"
    rig.start("trigger", "--name", "level", "--channel", "analog_1_dff", "--above", 3, *patient)
    rig.start("trigger", "--name", "peak", "--event", "analog_1_transient", *patient)
    options = "--speed", 20, "--wait-for", "record,peth,level,peak"
    daemon = rig.acquire("board:virtual", *options)
    wait_until(lambda: all(rig.health(name).get("fired") for name in ("level", "peak")))
    wait_until(lambda: rig.seconds() >= 60)
    rig.end()
    daemon.finishes()
    peth.finishes()
    recording = recorder.recording()
    source, derived = recording.streams["photometry"], recording.streams["peth_dff"]
    assert (recording.gaps, verify(recording).damage) == ([], [])
    assert (derived.info.parent, len(derived)) == (source.info.run, len(source))

    (block,) = source.blocks(0, len(source), len(source))
    fed = Fed(source.info, block.data, signal="analog_1", control="analog_2", warm_up=6)
    assert_array_equal(derived.values(), np.column_stack([fed[name] for name in derived.channels]))
    transients = derived.events["analog_1_transient"]
    assert [(e.name, e.sample, e.value) for e in transients.records] == fed.events
    assert len(transients) > 12
    dff = fed["analog_1_dff"]
    crossings = np.flatnonzero((dff[1:] > 3) & (dff[:-1] <= 3)) + 1
    # Triggers end before `peth` does, so they may miss what it publishes last.
    for name, causes in (("level", crossings), ("peak", transients.samples)):
        fired = recording.events[name].samples
        assert len(fired) >= 1
        assert_array_equal(fired, causes[: len(fired)])

    assert run("peth", recording.path, *analysis, "--out", rig.folder / "file.json").returncode == 0
    live, file = (json.loads((rig.folder / f"{n}.json").read_text()) for n in ("live", "file"))
    assert len(live["plots"]) == 8
    assert (live["plots"], live["dff"]) == (file["plots"], file["dff"])


def test_a_restarted_peth_continues_as_a_new_run_and_a_replay_leaves_its_streams_out(rig):
    recorder = rig.record()
    peth = rig.start("peth", *DFF)
    daemon = rig.acquire("sim:photometry", "--speed", 5, "--wait-for", "record,peth")

    def runs():
        return [each for each in rig.status()["streams"] if each["name"] == "peth_dff"]

    wait_until(lambda: runs() and runs()[0]["samples"] > 100)
    peth.kill()
    peth = rig.start("peth", *DFF)
    wait_until(lambda: len(runs()) == 2 and runs()[1]["samples"] > 100)
    rig.client.mark("injection", wait=True)
    rig.end()
    daemon.finishes(), peth.finishes()
    recording = recorder.recording()
    source, first, second = recording.streams.values()
    assert first.stop <= second.info.start < second.stop == source.stop
    assert "injection" in source.events and "injection" not in second.events
    assert_array_equal(recording.aligned().streams[second.name].times(), second.times())

    rig.acquire(recording.path, "--loop")
    assert list(rig.connect().describe()) == ["photometry"]


class Poster:
    def __init__(self, rig):
        self.link, self.count = rig.connect(name="script")._link, 0
        self.parent = rig.client.describe()["photometry"].run

    def __call__(self, kind, **post):
        return self.link.wait(self.link.post({"kind": kind} | post, 0), 30)

    def open(self, name="mine", **changes):
        self.count += 1
        info = StreamInfo(name, 130.0, (Channel("x"),), "float32").to_fields()
        info |= {"run": f"{self.count:012x}", "parent": self.parent} | changes
        self("stream", info=info)
        return info["run"]


def test_bad_posts_are_refused_and_the_stream_goes_on(rig):
    rig.acquire("sim:photometry")
    post, other = Poster(rig), Poster(rig)
    own = post.open()
    subscription = rig.client.subscribe("mine", kinds="samples")
    post("samples", run=own, start=0, data=bytes(8))
    for attempt, words in (
        (lambda: post.open("photometry"), "already called"),
        (lambda: post.open(parent=own), "parent"),
        (lambda: post.open(run="../x"), "hexadecimal|run"),
        (lambda: post.open(metadata={"x": "y" * 100_000}), "may take"),
        (lambda: post("samples", run=own, start=2, data=bytes(5)), "not whole samples"),
        (lambda: post("samples", run=own, start=1, data=bytes(4)), "sample"),
        (lambda: post("samples", run=post.parent, start=10**9, data=bytes(4)), "that you opened"),
        (lambda: other("end", run=own), "that you opened"),
    ):
        with pytest.raises(rigstream.Refused, match=words):
            attempt()
    post("samples", run=own, start=5, data=bytes(4))
    post("end", run=own)
    items = [subscription.get(30) for _ in range(5)]
    assert [type(item).__name__ for item in items] == ["Start", "Block", "Gap", "Block", "End"]
    assert (items[2].start, items[2].stop) == (2, 5)


def test_a_client_cannot_make_the_heartbeat_grow_without_bound(rig):
    rig.acquire("sim:photometry")
    post = Poster(rig)
    for _ in range(3 * limits.PAST_RUNS):
        post.open()
    wait_until(lambda: len(rig.status()["streams"]) == limits.PAST_RUNS + 2)
    with pytest.raises(rigstream.Refused, match="derived already"):
        for number in range(limits.DERIVED_STREAMS):
            post.open(f"s{number}")
    with pytest.raises(rigstream.Refused, match="still holds"):
        for _ in range(limits.LISTED_RUNS):
            post("samples", run=post.open(), start=0, data=bytes(4))
