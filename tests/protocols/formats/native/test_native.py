import itertools
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rigstream
from rigstream import Block, Channel, Event, FormatError, Gap, Result, StreamInfo
from rigstream_protocols.formats.disk import safe_name
from rigstream_protocols.formats.native import records
from rigstream_protocols.formats.native.verify import verify
from rigstream_protocols.formats.native.writer import RecordingWriter
from support.rig import PROJECT
from support.truth import stream_files

INFO = StreamInfo(
    "fiber", 2.0, (Channel("a", "V", 0.5), Channel("b", "V", 1.0)), lines=("ttl",), run="r"
)
DATA = np.arange(120, dtype="<i2").reshape(60, 2)
ITEMS = [
    Event(INFO, "ttl", 7, "rising", seq=1),
    Block(INFO, 5, DATA[5:18], clock=9 * 10**9),
    Block(INFO, 18, DATA[18:23], clock=11 * 10**9),
    Gap("fiber", 23, 41, 18, reason="unplugged", run="r"),
    Result("peth", "peth", {"mean": np.array([1.5, np.nan])}, seq=1),
    Event(INFO, 'note, "é"\n', 44, value={"crc": [1, "=2"]}, origin="task", seq=2),
    Block(INFO, 41, DATA[41:60], clock=30 * 10**9),
    Result("peth", "peth", {"n": 2}, interim=True, seq=2),
    Result("peth", "peth", {"n": 3}, interim=True, seq=3),
]
TRUTH = DATA * [0.5, 1.0]
TRUTH[23:41] = np.nan


def write(parent, items=ITEMS, close=True):
    writer = RecordingWriter.create(parent, {"subject": "m1"})
    writer.add_stream(INFO, 5)
    for item in items:
        writer.add(item)
    if close:
        writer.close()
    return writer


def data_files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_what_was_written_comes_back(tmp_path):
    recording = rigstream.read(write(tmp_path).folder)
    stream = recording.streams["fiber"]
    assert_array_equal(stream.values(), TRUTH[5:])
    assert_array_equal(stream.times(), np.arange(5, 60) / 2)
    assert recording.gaps == [ITEMS[3]]
    assert recording.events["ttl"].onsets.tolist() == [3.5]
    assert recording.events[ITEMS[5].name].values == [ITEMS[5].value]
    assert [result.seq for result in recording.results] == [1, 3]
    assert_array_equal(recording.results[0].data["mean"], [1.5, np.nan])
    assert (verify(recording).checked, verify(recording).damage, recording.warnings) == (37, [], [])


def test_any_file_may_be_cut_at_any_byte(tmp_path):
    folder = write(tmp_path).folder
    for path in data_files(folder):
        whole = path.read_bytes()
        for size in range(0, len(whole), 7 if path.suffix == ".json" else 1):
            path.write_bytes(whole[:size])
            recording = rigstream.read(folder)
            stream = recording.streams["fiber"]
            values, stored = stream.values(), ~np.isnan(stream.values()[:, 0])
            assert_array_equal(values[stored], TRUTH[5:][stored])
            assert_array_equal(stream.times(), np.arange(5, 60) / 2)
            missing = {
                kind: sum(gap.count for gap in recording.gaps if gap.kind == kind)
                for kind in ("samples", "events")
            }
            assert missing == {"samples": (~stored).sum(), "events": 2 - len(stream.records)}
            assert [result.seq for result in recording.results] in ([], [1], [1, 3])
            assert len(recording.results) == 2 or recording.warnings
            assert verify(recording).damage, (path, size)
        path.write_bytes(whole)


def test_any_changed_byte_is_found(tmp_path):
    folder = write(tmp_path).folder
    for path in data_files(folder):
        whole = path.read_bytes()
        for at in range(0, len(whole), 7 if path.suffix == ".json" else 1):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
            try:
                assert verify(rigstream.read(folder)).damage, (path, at)
            except FormatError:
                assert path.name == "recording.json"
        path.write_bytes(whole)


def test_a_changed_byte_costs_one_result_and_is_told(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(records, "_SEARCH_BYTES", 7)
    results = [Result("peth", "peth", {"seq": n}, seq=n) for n in (1, 2, 3)]
    path = write(tmp_path, results).folder / "results/peth.bin"
    whole = path.read_bytes()
    for at, bit in itertools.product(range(len(whole)), (1, 64)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ bit]) + whole[at + 1 :])
        caplog.clear()
        recording, hit = rigstream.read(path.parents[1]), 1 + at * 3 // len(whole)
        assert [each.seq for each in recording.results] == [n for n in (1, 2, 3) if n != hit]
        assert recording.warnings == caplog.messages and "results of peth" in caplog.messages[0]


@pytest.mark.parametrize("length", [0, 5, 70, 1000, 2**32 - 1])
def test_a_resumed_recorder_keeps_the_results_after_a_damaged_length(tmp_path, length):
    results = [Result("peth", "peth", {"n": n}, seq=n) for n in (1, 2, 3, 4)]
    first = write(tmp_path, results[:3], close=False)
    first.abandon()
    path = first.folder / "results/peth.bin"
    path.write_bytes(length.to_bytes(4, "little") + path.read_bytes()[4:] + bytes(20))
    second = RecordingWriter.reopen(first.folder)
    second.add(results[3])
    second.close()
    recording = rigstream.read(first.folder)
    assert [each.data["n"] for each in recording.results] == [2, 3, 4]
    assert len(recording.warnings) == len(verify(recording).damage) == 1


@pytest.mark.parametrize("died_after", range(len(ITEMS)))
@pytest.mark.parametrize("synced", [True, False])
def test_a_resumed_recording_equals_one_that_was_never_interrupted(tmp_path, died_after, synced):
    first = write(tmp_path / "resumed", ITEMS[:died_after], close=False)
    if synced:
        first.sync()
    assert RecordingWriter.reopen(first.folder) is None, "its recorder is still alive"
    first.abandon()
    for path in [
        *first.folder.glob("streams/*/*.jsonl"),
        *sorted(first.folder.glob("streams/*/*.dat"))[-1:],
    ]:
        path.write_bytes(path.read_bytes() + b"{")  # a torn write
    assert "not been closed" in rigstream.read(first.folder).warnings[0]

    second = RecordingWriter.reopen(first.folder)
    for item in ITEMS:
        second.add(item)
    second.close()
    resumed, straight = (
        rigstream.read(first.folder),
        rigstream.read(write(tmp_path / "straight").folder),
    )
    assert (resumed.gaps, verify(resumed).damage) == (straight.gaps, [])
    files = [
        {path: content for path, content in stream_files(each).items() if path.name != "log.jsonl"}
        for each in (resumed, straight)
    ]
    assert files[0] == files[1]
    assert RecordingWriter.reopen(first.folder) is None, "it has been closed"


def test_recordings_made_in_the_same_second_get_folders_of_their_own(tmp_path):
    assert len({write(tmp_path, []).folder for _ in range(4)}) == 4


def test_names_that_differ_only_in_case_or_run_stay_apart(tmp_path):
    writer = write(tmp_path, close=False)
    for run, name in enumerate(["FIBER", "fiber", ".."]):
        info = replace(INFO, name=name, run=str(run))
        writer.add_stream(info, 0)
        writer.add(Block(info, 0, DATA[: run + 1]))
    writer.close()
    lengths = {name: len(stream) for name, stream in rigstream.read(writer.folder).streams.items()}
    assert lengths == {"fiber": 55, "FIBER": 1, "fiber_2": 2, "..": 3}
    assert len({path.name.lower() for path in (writer.folder / "streams").iterdir()}) == 4


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("../../etc", "etc"),
        ("a/b\\c:d", "a_b_c_d"),
        ("NUL", "_NUL"),
        ("Maus Ö.", "Maus_Ö"),
        ("?", "unnamed"),
        ("x" * 300, "x" * 50),
    ],
)
def test_any_text_makes_one_safe_file_name(text, name):
    assert safe_name(text) == name


def changed_description(tmp_path, change):
    path = write(tmp_path).folder / "recording.json"
    description = json.loads(path.read_text("utf-8"))
    change(description)
    path.write_text(json.dumps(description))
    return path.parent


def test_a_description_cannot_point_outside_its_folder(tmp_path):
    folder = changed_description(tmp_path, lambda found: found["streams"][0].update(folder="../.."))
    with pytest.raises(FormatError, match="not a plain file name"):
        rigstream.read(folder)


def test_a_later_format_is_refused_rather_than_misread(tmp_path):
    with pytest.raises(FormatError, match="upgrade rigstream"):
        rigstream.read(changed_description(tmp_path, lambda found: found.update(version=99)))


def test_streams_are_put_on_one_time_axis_despite_offset_and_drift(tmp_path):
    random, writer = np.random.default_rng(0), RecordingWriter.create(tmp_path, {})
    clocks = {"slow": (130.0, 2.0, 30e-6), "fast": (1000.0, 5.25, -50e-6)}

    def moment(name, sample):
        rate, began, drift = clocks[name]
        return began + sample / (rate * (1 + drift))

    for name, (rate, _, _) in clocks.items():
        info = StreamInfo(name, rate, (Channel("a"),), run=name)
        writer.add_stream(info, 0)
        writer.add(Event(info, name, round(500 * rate), seq=1))
        for start in range(0, round(600 * rate), 50):
            handed_over = moment(name, start + 49) + random.exponential(0.001)
            writer.add(Block(info, start, np.zeros((50, 1), "<i2"), round(handed_over * 1e9)))
    writer.close()
    aligned = rigstream.read(writer.folder).aligned(to="slow")
    on_slow_clock = (moment("fast", np.arange(600_000)) - 2.0) * (1 + 30e-6)
    assert np.abs(aligned.streams["fast"].times() - on_slow_clock).max() < 1e-4
    assert aligned.events["fast"].onsets[0] == pytest.approx(on_slow_clock[500_000], abs=1e-4)
    assert aligned.events["slow"].onsets.tolist() == [500.0]


def test_a_recording_of_format_1_still_opens_whole(tmp_path):
    recording = rigstream.read(shutil.copytree(PROJECT / "tests/data/format1", tmp_path / "copy"))
    stream, facts = (
        recording.streams["photometry"],
        json.loads((PROJECT / "tests/data/format1.json").read_text()),
    )
    assert (len(stream), stream.rate, stream.channels) == (
        facts["samples"],
        130,
        ["analog_1", "analog_2"],
    )
    assert np.nansum(stream.values(), axis=0) == pytest.approx(facts["sums"], rel=1e-12)
    assert {name: each.samples.tolist() for name, each in recording.events.items()} == facts[
        "onsets"
    ]
    assert [[gap.kind, gap.start, gap.stop] for gap in recording.gaps] == facts["gaps"]
    assert recording.events["reward"].values == [{"µl": 5}]
    assert [note["text"] for note in recording.metadata["notes"]] == ["fibre reseated"]
    assert recording.results[-1].data["trials"] == facts["trials"]
    assert len(stream.clock_pairs) == facts["clock_pairs"]
    assert (verify(recording).damage, recording.warnings) == ([], [])
