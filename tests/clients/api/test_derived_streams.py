"""Streams that a script derives through `Rig`."""

import sys

import numpy as np
import pytest

from rigstream import Block, Event, Gap, Malformed, Refused
from support import manual
from support.rig import PROJECT, wait_until

SOURCE = "sim:photometry"


@pytest.mark.parametrize(
    "pace", [("--speed", 0, "--seconds", 60), ("--speed", 20, "--seconds", 20)]
)
def test_the_manuals_script_is_recorded_sample_for_sample_to_the_very_end(rig, pace):
    blocks = manual.blocks(PROJECT / "docs/python.md", "python")
    (code,) = (text for _, text in blocks if ".derive(" in text)
    code = code.replace("127.0.0.1:5750", str(rig.address))
    # It pauses near the end, so that the source finishes well before it does.
    slow = f"__import__('time').sleep(item.start <= {pace[3] * 130 - 9} < item.stop); volts ="
    recorder = rig.record()
    daemon = rig.acquire(SOURCE, *pace, "--wait-for", "record,client")
    assert rig.spawn(sys.executable, "-c", code.replace("volts =", slow)).finishes().err == ""
    assert "no longer waiting" not in daemon.finishes().err
    recording = recorder.recording()
    volts, ratio = recording.streams["photometry"].values(), recording.streams["ratio"]
    assert len(ratio) == pace[3] * 130 and not recording.gaps
    assert np.array_equal(ratio.values()[:, 0], np.float32(volts[:, 0] / volts[:, 1]))


def test_a_slower_stream_that_begins_late_keeps_its_times_gaps_events_and_units(rig):
    recorder = rig.record()
    rig.acquire(SOURCE, "--speed", 10, "--wait-for", "record")
    rig.runs_for(5)
    parent, values = rig.client.describe()["photometry"], np.arange(20.0).reshape(10, 2)
    options = {"units": ["%", "z"], "rate": 13, "metadata": {"order": 2}}
    with rig.client.derive(parent, "slow", ["a", "b"], **options) as slow:
        slow.mark("early", 27, {"size": 3})
        slow.write(26, values[:4])
        slow.write(30, np.empty((0, 2)))
        slow.write(33, values[7:].tolist())
        slow.mark("late", np.int64(35))
    rig.end()
    recording = recorder.recording()
    stream = recording.streams["slow"]
    values[4:7] = np.nan
    assert np.array_equal(stream.values(), values, equal_nan=True)
    assert (stream.times()[0], stream.units, stream.info.parent) == (2, ["%", "z"], parent.run)
    assert stream.info.metadata == {"order": 2, "derived_from": "photometry"}
    assert [(gap.stream, gap.start, gap.stop) for gap in recording.gaps] == [("slow", 30, 33)]
    found = [(each.name, each.sample, each.value) for each in stream.records]
    assert found == [("early", 27, {"size": 3}), ("late", 35, None)]


def test_a_block_is_as_old_as_the_samples_that_it_comes_from(rig):
    rig.acquire(SOURCE)
    rig.runs_for(1)
    with rig.client.derive("photometry", "late", "x") as late:
        late.write(0, [1.0])
        items = rig.connect().subscribe("late", kinds="samples", past=60)
        assert 0.9 < next(item for item in items if type(item) is Block).age < rig.seconds() + 30


def test_mistakes_are_named_and_publish_nothing(rig):
    rig.acquire(SOURCE)
    derive, items = rig.client.derive, rig.connect().subscribe()
    with pytest.raises(Malformed, match=r"lies at 1000.0 s.*own rate"):
        derive("photometry", "mine", "x", rate=1).write(1000, [1])
    mine = derive("photometry", "mine", ["x", "y"])
    mine.write(0, [[1, 2]])
    for attempt, error, words in (
        (lambda: rig.connect().derive("photometry", "mine", "x"), Refused, "another program"),
        (lambda: derive("fotometry", "a", "x"), Refused, "did you mean 'photometry'"),
        (lambda: derive("photometry", "photometry", "x"), Refused, "already called"),
        (lambda: derive("mine", "a", "x"), Malformed, "give 'photometry' as the parent"),
        (lambda: derive("photometry", "a/b", "x"), Malformed, "must not contain"),
        (lambda: derive("photometry", "a", ["x", "x"]), Malformed, "different names"),
        (lambda: derive("photometry", "a", []), Malformed, "1 to"),
        (lambda: derive("photometry", "a", "x", units=["V", "V"]), Malformed, "units"),
        (lambda: derive("photometry", "a", "x", rate=0), Malformed, "impossible rate"),
        (lambda: derive("photometry", "a", "x", kind="lfp"), Malformed, "one of"),
        (lambda: mine.write(1, [1, 2]), Malformed, r"2 channels, not the shape \(2,\)"),
        (lambda: mine.write(1, np.ones((2, 5))), Malformed, "not the shape"),
        (lambda: mine.write(1, [[1, 2], [3]]), Malformed, "same length"),
        (lambda: mine.write(1, [[1j, 2]]), Malformed, "real numbers"),
        (lambda: mine.write(1.5, [[1, 2]]), Malformed, "whole sample number"),
        (lambda: mine.write(0, [[1, 2]]), Malformed, "already at sample 1"),
        (lambda: mine.mark("", 0), Malformed, "name"),
    ):
        with pytest.raises(error, match=words):
            attempt()
    mine.write(1, [[3, 4]])
    mine.close()
    with pytest.raises(Refused, match="closed"):
        mine.write(2, [[5, 6]])
    rig.end()
    own = [item for item in items if getattr(item, "stream", None) == "mine"]
    assert [item.data.tolist() for item in own if type(item) is Block] == [[[1, 2]], [[3, 4]]]
    assert not [item for item in own if type(item) in (Gap, Event)]


def test_after_a_restart_of_the_daemon_the_stream_must_be_derived_again(rig):
    daemon = rig.acquire(SOURCE)
    parent, first = rig.client.describe()["photometry"], rig.status()["daemon"]
    stream = rig.client.derive(parent, "mine", "x")
    stream.write(0, [1])
    daemon.kill()
    rig.acquire(SOURCE)
    wait_until(lambda: rig.status()["daemon"] != first == stream._daemon != stream._link.daemon)
    with pytest.raises(Refused, match=r"restarted.*derive it again"):
        stream.write(1, [2])
    with pytest.raises(Refused, match="does not have that run"):
        rig.client.derive(parent, "mine", "x")
    with rig.client.derive("photometry", "mine", "x") as stream:
        stream.write(0, [1])
    assert rig.client.describe()["mine"].parent == rig.client.describe()["photometry"].run


def test_a_block_that_the_daemon_refuses_is_raised_by_a_later_call(rig):
    rig.acquire(SOURCE)
    first, second = (rig.connect().derive("photometry", "same", "x") for _ in range(2))
    first.write(0, [1])
    second.write(0, [1])  # which takes the name over
    first.write(1, [2])
    with pytest.raises(Refused, match="part of 'same' was not published"):
        first.close()
