"""Other labs' recordings against what their official readers give."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rigstream


def test_every_ppd_file_reads_as_the_official_importer_does(reference):
    folder = reference / "board/data"
    listed = json.loads((folder / "expected.json").read_text())
    expected = listed["files"] | listed["simulated_files"]
    paths = sorted(folder.rglob("*.ppd"))
    assert {path.name for path in paths} == {name for name in expected if name.endswith(".ppd")}
    for path in paths:
        recording, wanted = rigstream.read(path), expected[path.name]
        (stream,) = recording.streams.values()
        assert (recording.gaps, recording.warnings) == ([], [])
        assert wanted["header"].items() <= recording.metadata.items()
        assert stream.rate == wanted["header"]["sampling_rate"]
        assert sorted(stream.channels) == sorted(wanted["analog"])
        for name, volts in zip(stream.channels, stream.values().T, strict=True):
            channel = wanted["analog"][name]
            assert len(volts) == len(stream) == channel["n_samples"]
            assert_allclose(volts[:5], channel["first5_volts"], rtol=1e-12)
            assert_allclose(volts[-5:], channel["last5_volts"], rtol=1e-12)
            assert_allclose(volts.mean(), channel["mean_volts"], rtol=1e-12)
        assert list(recording.events) == list(wanted["digital"])
        for name, line in wanted["digital"].items():
            onsets = recording.events[name].onsets
            assert len(onsets) == line["n_rising_edges"]
            assert np.array_equal(onsets[:5], stream.times()[line["first5_edge_indices"]])


def test_both_open_ephys_layouts_read_as_python_tools_does(reference):
    folder = reference / "ephys/data"
    expected = json.loads((folder / "expected.json").read_text())
    assert len(expected) == 3
    for place, wanted in expected.items():
        recording = rigstream.read(folder / place)
        (stream,) = recording.streams.values()
        (block,) = stream.blocks(stream.info.start, stream.stop, len(stream))
        microvolts = stream.values()
        assert (stream.rate, stream.info.kind, set(stream.units)) == (
            40_000,
            "extracellular",
            {"uV"},
        )
        assert list(microvolts.shape) == wanted["shape"]
        assert (stream.times()[[0, -1]] * 40_000).round().tolist() == [
            wanted["first_sample_number"],
            wanted["last_sample_number"],
        ]
        assert block.data[0].tolist() == wanted["raw_first_row"]
        assert block.data[-1].tolist() == wanted["raw_last_row"]
        assert block.data.sum(axis=0).tolist() == wanted["raw_sum_per_channel"]
        assert_allclose(microvolts[:5, 0], wanted["uv_ch0_first5"], rtol=1e-12)
        assert_allclose(microvolts.min(axis=0), wanted["uv_min_per_channel"], atol=1e-3)
        assert_allclose(microvolts.std(axis=0), wanted["uv_std_per_channel"], atol=1e-3)
        edges = wanted["ttl_sample_line1based_state"]
        assert [
            [e.sample, int(e.name[4:]), int(e.is_onset)] for e in stream.records if e.edge
        ] == edges
        assert [[e.sample, e.value] for e in stream.records if not e.edge] == wanted["messages"]
        line = recording.events["ttl_1"]
        for state, seconds in ((1, line.onsets), (0, line.offsets)):
            assert seconds.tolist() == [at / 40_000 for at, *edge in edges if edge == [1, state]]


def test_a_session_folder_opens_if_it_holds_one_recording(reference):
    recording = rigstream.read(reference / "ephys/data/oe053_sine_ttl")
    assert recording.warnings == [
        "stream File_Reader-106.0/ is listed, but its samples are missing"
    ]
    with pytest.raises(
        rigstream.FormatError, match=r"2 recordings.*Record Node 101.*Record Node 105"
    ):
        rigstream.read(reference / "ephys/data/oe067_cortex")
