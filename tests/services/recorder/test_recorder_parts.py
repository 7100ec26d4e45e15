"""What one part of a recording hands to the next, without a rig."""

import errno
import os
from dataclasses import replace

import numpy as np
import pytest

import rigstream
from rigstream import Block, Channel, Event, Result, Start, StreamInfo
from rigstream_protocols.formats.native.verify import verify
from rigstream_services.recorder import planning
from rigstream_services.recorder.active_recording import ActiveRecording
from rigstream_services.recorder.destination import Destination
from rigstream_services.recorder.part import Part
from support.rig import wait_until

OLD = StreamInfo("a", 10.0, (Channel("x"),), run="old")
NEW = replace(OLD, run="new")
DATA = np.arange(30, dtype="<i2").reshape(-1, 1)


@pytest.fixture
def new_part(tmp_path):
    destination, parts = Destination(tmp_path), []

    def make(details=None):
        plan = planning.plan_at([], {}, None)
        parts.append(Part(destination, details or {"subject": None, "plan": plan}))
        return parts[-1]

    yield make
    for part in parts:
        part.abandon()
    destination.close()


def test_it_syncs_unasked_and_counts_nothing_that_a_sync_has_not_followed(new_part, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    take = ActiveRecording(part := new_part())
    take.accept(Start(OLD, 0)), take.accept(Block(OLD, 0, DATA[:10]))
    wait_until(lambda: not part.unsaved_seconds)
    monkeypatch.setattr("rigstream_protocols.formats.disk.sync_descriptor", full)
    take.accept(Block(OLD, 10, DATA[10:]))
    assert "No space" in wait_until(lambda: part.problem)
    part.count_synced()
    assert (part.saved.counts["samples"], part.saved.seconds) == (10, 1.0)


def test_the_next_part_gets_what_was_not_saved_and_gaps_for_the_rest(new_part):
    take = ActiveRecording(first := new_part())
    for item in (
        *(Start(OLD, 0), Block(OLD, 0, DATA), Start(NEW, 0), Block(NEW, 0, DATA[:10])),
        *(Event(NEW, "cue", 3, seq=1), Result("peth", "n", {"n": 1}, seq=1)),
    ):
        take.accept(item)
    assert first.flush()
    (first.folder / "recording.json").unlink()
    take.accept(Block(NEW, 10, DATA[10:20])), take.accept(Result("peth", "n", {"n": 2}, seq=2))
    assert not first.flush() and first.has_vanished

    take.part = second = new_part(first.details)
    second.take_over(first)
    take.accept(Block(NEW, 20, DATA[20:])), take.accept(Event(OLD, "late", 29, seq=1))
    second.close()
    wait_until(lambda: second.is_closed)
    recording = rigstream.read(second.folder)
    assert [(gap.kind, gap.start, gap.stop, gap.count) for gap in recording.gaps] == [
        ("samples", 0, 10, 10),
        ("events", 0, 10, 1),
        ("results", 1, 2, 1),
    ]
    assert recording.streams["a"].values(10)[:, 0].tolist() == list(range(10, 30))
    assert [result.data for result in recording.results] == [{"n": 2}]
    assert recording.events["late"].samples.tolist() == [29] and not verify(recording).damage
