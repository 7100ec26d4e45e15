"""Recordings with thousands of gaps or runs, whose descriptions grow in a journal."""

import json
import os
import shutil
from dataclasses import replace

import numpy as np
import psutil
import pytest

import rigstream
from rigstream import Block, Channel, Event, Gap, StreamInfo
from rigstream_protocols.formats import disk
from rigstream_protocols.formats.native import description, journal, records
from rigstream_protocols.formats.native.verify import verify
from rigstream_protocols.formats.native.writer import RecordingWriter
from support.rig import PROJECT

INFO = StreamInfo("fiber", 10.0, (Channel("a"),), run="r")
BOARD = replace(
    INFO,
    channels=tuple(map(Channel, ("analog_1", "analog_2", "digital_1_level", "digital_2_level"))),
    metadata={"board": "2.0", "mode": "2EX_2EM_continuous"},
)


@pytest.fixture
def written(monkeypatch):
    """The size of every write. Nothing is synced, which would take most of the time."""
    sizes, write_all = [], disk.write_all
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(disk, "write_all", lambda f, c: (sizes.append(len(c)), write_all(f, c)))
    return sizes


def add_gap(writer, number, info=INFO):
    writer.add_stream(info, 0)
    writer.add(Block(info, 3 * number, np.full((2, len(info.channels)), number % 2, "<i2")))
    writer.add(Gap("fiber", 3 * number + 2, 3 * number + 3, 1, reason=str(number), run="r"))


def add_run(writer, number, info=INFO):
    writer.add_stream(info := replace(info, run=str(number)), 0)
    writer.add(Block(info, 0, np.full((2, len(info.channels)), number % 2, "<i2")))


def version(writer):
    return json.loads((writer.folder / "recording.json").read_text())["version"]


@pytest.mark.parametrize(
    ("add", "info", "count"),
    [(add_gap, INFO, 10_000), (add_run, INFO, 1000), (add_gap, BOARD, 1000), (add_run, BOARD, 400)],
)
def test_the_last_gap_or_run_costs_no_more_than_an_early_one(tmp_path, written, add, info, count):
    writer = RecordingWriter.create(tmp_path, {"settings": {"board_file": "csv"}})
    costs, files = [], len(psutil.Process().open_files())
    for number in range(count):
        written.clear()
        add(writer, number, info)
        writer.sync()
        costs.append(sum(written))
        assert number < 300 or costs[-1] < 2 * costs[299]
    assert len(psutil.Process().open_files()) < files + 10
    growing = rigstream.read(writer.folder)
    assert version(writer) == 2
    writer.close()
    closed = rigstream.read(writer.folder)
    assert version(writer) == 1, "which a reader that knows no journal reads whole"
    assert (closed.warnings, verify(closed).damage) == ([], [])
    for recording in (growing, closed):
        if add is add_gap:
            assert [gap.reason for gap in recording.gaps] == list(map(str, range(count)))
        else:
            assert list(recording.streams) == [
                "fiber",
                *(f"fiber_{n + 1}" for n in range(1, count)),
            ]
    if info is BOARD:
        copies = [rigstream.read(path) for path in writer.folder.glob("*.csv")]
        assert len(copies) == len(closed.streams) and len(copies[0].gaps) == len(closed.gaps)


def long_recording(parent, runs=120):
    writer = RecordingWriter.create(parent, {"subject": "m1"})
    for number in range(runs):
        add_run(writer, number)
    writer.describe(subject="m2")
    writer.sync()
    return writer


def test_one_is_resumed_after_a_torn_write_and_takes_events_for_runs_that_have_ended(
    tmp_path, written
):
    (first := long_recording(tmp_path)).abandon()
    with (first.folder / journal.FILES[0]).open("ab") as file:
        file.write(b'{"number":')
    second = RecordingWriter.reopen(first.folder)
    add_run(second, 120)
    for number in range(121):
        second.add(Event(replace(INFO, run=str(number)), "late", 1, seq=1))
    second.close()
    recording = rigstream.read(first.folder)
    assert [len(each.events["late"]) for each in recording.streams.values()] == [1] * 121
    assert (recording.metadata["subject"], verify(recording).damage) == ("m2", [])


def test_either_journal_serves_alone_and_damage_to_both_is_told(tmp_path, written):
    (writer := long_recording(tmp_path)).abandon()
    paths = [writer.folder / name for name in journal.FILES]
    lines = paths[0].read_bytes().splitlines(keepends=True)
    for left, streams, warnings in (
        ((lines[:3], lines), 120, 1),
        ((lines, []), 120, 1),
        ((lines[:5] + lines[6:],) * 2, 119, 2),
        (([], []), 101, 2),
    ):
        for path, kept in zip(paths, left, strict=True):
            path.write_bytes(b"".join(kept))
        recording = rigstream.read(writer.folder)
        assert (len(recording.streams), len(recording.warnings)) == (streams, warnings)


def test_one_that_is_too_long_to_write_whole_is_closed_in_its_journal(
    tmp_path, written, monkeypatch
):
    monkeypatch.setattr(description, "WHOLE_BYTES", 1000)
    (writer := long_recording(tmp_path)).close()
    recording = rigstream.read(writer.folder)
    assert (version(writer), len(recording.streams), recording.warnings) == (2, 120, [])
    assert verify(recording).damage == []


def test_lines_of_an_unknown_kind_in_a_log_are_passed_over(tmp_path):
    (first := long_recording(tmp_path, 1)).abandon()
    with (first.folder / "streams/fiber/log.jsonl").open("ab") as file:
        file.write(records.line({"kind": "novel", "start": 0, "stop": 99}) + records.line({"a": 1}))
    RecordingWriter.reopen(first.folder).close()
    recording = rigstream.read(first.folder)
    assert len(recording.streams["fiber"].values()) == 2
    assert (recording.warnings, verify(recording).damage) == ([], [])


def test_a_recording_of_format_2_still_opens_whole(tmp_path):
    recording = rigstream.read(shutil.copytree(PROJECT / "tests/data/format2", tmp_path / "copy"))
    assert recording.metadata["version"] == 2 and recording.metadata["subject"] == "m54"
    assert [note["text"] for note in recording.metadata["notes"]] == list(map(str, range(110)))
    assert [set(each.values()[:, 0]) for each in recording.streams.values()] == [{1}, {2}]
    assert [warning[:22] for warning in recording.warnings] == ["it has not been closed"]
    assert verify(recording).damage == []
