"""TDT blocks, beside TDT's own package."""

import os
import warnings

import numpy as np
import pytest
import tdt
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from support.photometry_files import TDT_TICK, TdtBlock, channel

RATE = 24414.0625 / 24
GREEN, VIOLET = np.random.default_rng(0).normal(100, 5, (2, 3840)).astype(np.float32)
RAW = np.random.default_rng(1).integers(-999, 999, (1280, 3)).astype(np.int16)


def by_tdt(folder):
    with warnings.catch_warnings(action="ignore"):  # of side files, and its own open ones
        return tdt.read_block(str(folder))


def assert_as_tdt_reads(folder):
    recording, theirs = rigstream.read(folder), by_tdt(folder)
    count = 0
    for key, store in theirs.streams.items():
        name, rows = key.lstrip("_"), np.atleast_2d(store.data)
        rows = rows[:, :-1] if any(folder.glob(f"*{name}*.sev")) else rows  # it appends a zero
        for number, wanted in enumerate(rows, 1):
            times, values = channel(recording, name + f"_{number}" * (len(rows) > 1))
            assert_array_equal(values, wanted)
            seconds = store.start_time + np.arange(len(wanted)) / store.fs
            assert_allclose(times, seconds, rtol=0, atol=0.05 / store.fs)
        count += len(rows)
    assert count == sum(len(each.channels) for each in recording.streams.values()) > 0
    for key, epoc in theirs.epocs.items():
        events = recording.events[key.replace("_", "/")]
        assert_allclose(events.onsets, epoc.onset, rtol=0, atol=1e-9)
        assert_allclose(np.nan_to_num(events.offsets, nan=np.inf), epoc.offset, rtol=0, atol=1e-9)
        assert events.values == epoc.data.tolist()
    return recording


@pytest.fixture
def block(tmp_path):
    made = TdtBlock(tmp_path / "block").add_stream("465A", GREEN, RATE)
    return made.add_stream("405A", VIOLET, RATE)


def test_stores_of_one_and_several_channels_and_epocs(block):
    block.add_stream("Fi1r", RAW, RATE / 3).add_epoc("PAB/", [0.5, 1.0, 2.5], [16, 0, 2.5])
    recording = assert_as_tdt_reads(block.add_epoc("Cue/", [1, 2], [1, 2], [1.25, 2.5]).save())
    assert (recording.format, recording.warnings) == ("TDT", [])
    assert sorted(recording.streams["photometry"].channels) == ["405A", "465A"]
    assert_array_equal(recording.streams["Fi1r"].values(), RAW)
    assert_array_equal(recording.streams["Fi1r"].values(31, 98), RAW[31:98])
    assert_allclose(recording.events["Cue/"].offsets, [1.25, 2.5], atol=TDT_TICK)
    assert recording.events["PAB/"].values == [16, 0, 2.5]


def test_the_reference_block(reference):
    recording = assert_as_tdt_reads(reference / "analysis/data/tdt_hybrid")
    assert (len(recording.streams["photometry"]), len(recording.events["PAB/"])) == (345600, 12)


def test_a_store_in_sev_files_of_two_hours(block):
    data = np.column_stack([VIOLET, GREEN])
    block.add_sev("Wav1", data[:3000], 12).add_sev("Wav1", data[3000:], 12, hour=1)
    stream = assert_as_tdt_reads(block.save()).streams["Wav1"]
    assert_array_equal(stream.values(), data)
    assert_array_equal(stream.values(2990, 3010), data[2990:3010])


def test_a_gap_in_a_sev_log_is_a_gap_where_the_package_has_zeros(block):
    block.add_sev("Wav1", GREEN[:, None], 12).save()
    gap = "gap detected. last saved sample: 100, new saved sample: 151"
    (block.folder / "Wav1_log.txt").write_text(f"recording started at sample: 1\n{gap}")
    values, theirs = channel(rigstream.read(block.folder), "Wav1")[1], by_tdt(block.folder)
    assert_array_equal(values, np.insert(GREEN, 100, [np.nan] * 50))
    assert_array_equal(np.nan_to_num(values[:3000]), theirs.streams.Wav1.data[:3000])


@pytest.mark.parametrize("streams", [[], ["slow"]])
def test_what_was_stored_only_once_does_not_cost_the_block(block, streams):
    for name in streams:
        block.add_stream(name, GREEN[:32], 1.0)
    recording = rigstream.read(block.add_scalar("Fi1i", 0.01, 211).save())
    assert [warning.split("'")[1] for warning in recording.warnings] == streams
    assert_array_equal(channel(recording, "465A")[1], GREEN)


def test_a_store_whose_sev_files_are_missing_is_named(block):
    for path in block.add_sev("Wav1", GREEN[:, None], 24).save().glob("*.sev"):
        path.unlink()
    recording = rigstream.read(block.folder)
    assert recording.warnings == ["'Wav1' is left out: its .sev files are missing"]
    assert_array_equal(channel(recording, "465A")[1], GREEN)


@pytest.mark.parametrize("number", [1, 2])
def test_a_sev_file_cut_short_invents_no_samples(block, number):
    block.add_sev("Wav1", np.column_stack([VIOLET, GREEN]), 24).save()
    os.truncate(block.folder / f"block_Wav1_Ch{number}.sev", 40 + 4 * 1000)
    recording = rigstream.read(block.folder)
    assert "'Wav1'" in recording.warnings[0]
    assert_array_equal(recording.streams["Wav1"].values().T, [VIOLET[:1000], GREEN[:1000]])


@pytest.mark.parametrize(
    ("suffix", "size"), [(".tev", 128 * 100 + 9), (".tsq", 40 * 102), (".tsq", 40 * 102 + 13)]
)
def test_a_block_cut_short_gives_what_is_whole_and_says_so(block, suffix, size):
    block.save()
    os.truncate(block.index.with_suffix(suffix), size)
    recording = rigstream.read(block.folder)
    assert_array_equal(channel(recording, "465A")[1], GREEN[: 50 * 32])
    assert any("cut short" in each or "not end cleanly" in each for each in recording.warnings)


def test_a_lost_piece_is_a_gap_and_moves_nothing(tmp_path):
    recording = rigstream.read(TdtBlock(tmp_path).add_stream("465A", GREEN, RATE, lost=[7]).save())
    times, values = channel(recording, "465A")
    assert [(gap.start, gap.stop) for gap in recording.gaps] == [(224, 256)]
    assert_array_equal(values[256:], GREEN[256:])
    assert_allclose(times, np.arange(3840) / RATE, atol=2 * TDT_TICK)


def test_notes_that_the_package_cannot_parse_do_not_cost_the_block(block):
    (block.save() / "Notes.txt").write_text('Start: 14.30.00 05.03.2024\nNote-1: 14.31.00 "x"\n')
    recording = rigstream.read(block.folder)
    assert_array_equal(channel(recording, "405A")[1], VIOLET)
    assert recording.warnings == ["Notes.txt was passed over"]


def test_each_of_two_blocks_in_a_folder_opens_by_its_own_file(block):
    other = TdtBlock(block.save(), "other").add_stream("465A", VIOLET, RATE)
    with pytest.raises(rigstream.FormatError, match="holds 2 recordings"):
        rigstream.read(other.save())
    assert_array_equal(channel(rigstream.read(other.index), "465A")[1], VIOLET)
    assert_array_equal(channel(rigstream.read(block.index), "465A")[1], GREEN)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda index: index.unlink(), r"no \.tsq file"),
        (lambda index: index.write_bytes(b""), "lists no samples"),
        (lambda index: index.write_bytes(b"text" * 100), "cannot be read as a TDT block"),
    ],
)
def test_a_block_without_a_usable_index_is_refused(block, damage, message):
    block.save()
    damage(block.index)
    with pytest.raises(rigstream.FormatError, match=message):
        rigstream.read(block.index.with_suffix(".tev"))


def test_a_block_without_its_samples_names_the_file(block):
    (block.save() / "block.tev").unlink()
    with pytest.raises(rigstream.FormatError, match=r"block\.tev"):
        rigstream.read(block.folder)
