import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream import FormatError
from rigstream_protocols.formats.pyphotometry import reader
from support.files import SCALE, ppd_words, write_ppd

COUNTS = np.column_stack([np.arange(12_000, 12_010), np.arange(32_751, 32_761)])
LINE = [1, 0, 0, 1, 1, 0, 0, 0, 1, 1]


def only_stream(path, **options):
    return rigstream.read(path, **options).streams["photometry"]


@pytest.mark.parametrize(
    ("version", "mode"),
    [
        (0.1, "GCaMP/RFP"),
        (0.1, "GCaMP/iso"),
        (0.1, "GCaMP/RFP_dif"),
        (0.2, "2 colour continuous"),
        ("0.2.1", "1 colour time div."),
        ("0.3.3", "2 colour time div."),
        ("1.0", "2EX_1EM_pulsed"),
        ("1.0.2", "2EX_2EM_pulsed"),
        ("1.1", "2EX_2EM_continuous"),
    ],
)
def test_every_json_generation(tmp_path, version, mode):
    path = write_ppd(tmp_path / "a.PPD", COUNTS, {0: LINE}, version=version, mode=mode)
    recording = rigstream.read(path)
    assert_allclose(recording.streams["photometry"].values(), COUNTS * SCALE)
    # Already high at the first sample is no onset, and the last pulse never ends.
    assert_array_equal(recording.events["digital_1"].onsets, [3 / 130, 8 / 130])
    assert_array_equal(recording.events["digital_1"].offsets, [5 / 130, np.nan])
    assert len(recording.events["digital_2"]) == 0


def test_the_fixed_header(tmp_path):
    header = struct.pack(
        "<12s19sBHII", b"mouse 1     ", b"2018-04-01T10:00:00", 2, 160, 100_000, 200_000
    )
    (tmp_path / "a.ppd").write_bytes(b"\x2a\0" + header + ppd_words(COUNTS, {1: LINE}))
    recording = rigstream.read(tmp_path / "a.ppd")
    assert recording.metadata["subject"] == "mouse 1"
    assert_allclose(recording.streams["photometry"].values(), COUNTS * [1e-4, 2e-4])
    assert recording.events["digital_2"].onsets.tolist() == [3 / 160, 8 / 160]


def test_a_headerless_file_needs_its_rate(tmp_path):
    (tmp_path / "a.ppd").write_bytes(ppd_words(COUNTS))
    with pytest.raises(FormatError, match="--rate"):
        rigstream.read(tmp_path / "a.ppd")
    assert_allclose(only_stream(tmp_path / "a.ppd", rate=1000).values(), COUNTS * SCALE)


@pytest.mark.parametrize("version", ["1.1", 1.1, "1.1.2", "1.10"])
def test_paired_readings_are_subtracted_without_a_floor(tmp_path, version):
    frames = [[500, 100, 0, 32_760], [90, 100, 7, 2]]
    stream = only_stream(write_ppd(tmp_path / "a.ppd", frames, {2: [0, 1]}, version=version))
    assert stream.channels[:4] == [
        "analog_1",
        "analog_2",
        "analog_1_raw_LED_on",
        "analog_1_raw_baseline",
    ]
    assert_allclose(stream.values() / SCALE, [[400, -32_760, *frames[0]], [-10, 5, *frames[1]]])
    assert stream.info.main_columns == [0, 1]
    assert stream.events["digital_2"].samples.tolist() == [1]


@pytest.mark.parametrize("mode", ["4 colour time div.", "2sites-3colors", "opto-pulse"])
def test_unknown_modes_are_refused_by_name(tmp_path, mode):
    with pytest.raises(FormatError, match=mode):
        rigstream.read(write_ppd(tmp_path / "a.ppd", COUNTS, version="0.3", mode=mode))


@pytest.mark.parametrize(
    "change",
    [
        {"sampling_rate": 0},
        {"sampling_rate": "fast"},
        {"volts_per_division": []},
        {"version": "mine"},
        {"n_analog_signals": 4},
        {"mode": None},
    ],
)
def test_a_header_that_makes_no_sense_is_refused(tmp_path, change):
    with pytest.raises(FormatError, match=r"a\.ppd"):
        rigstream.read(write_ppd(tmp_path / "a.ppd", COUNTS, **change))


def test_a_file_cut_at_any_byte_gives_its_whole_frames_or_a_clear_error(tmp_path):
    path = write_ppd(tmp_path / "a.ppd", COUNTS)
    whole = path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        frames, spare = divmod(size - (len(whole) - COUNTS.size * 2), 4)
        if frames < 0:
            with pytest.raises(FormatError, match="header"):
                rigstream.read(path)
        else:
            recording = rigstream.read(path)
            assert_allclose(recording.streams["photometry"].values(), COUNTS[:frames] * SCALE)
            assert bool(recording.warnings) == bool(spare)


@pytest.mark.parametrize("scan", [3, 1000])
def test_lost_serial_chunks_are_gaps_and_fake_no_edges(tmp_path, monkeypatch, scan):
    monkeypatch.setattr(reader, "SCAN_FRAMES", scan)
    counts, line = COUNTS.copy(), np.array([0, 1, 1, 1, 1, 1, 1, 0, 0, 1])
    counts[2:5], line[2:5] = 0, 0
    recording = rigstream.read(write_ppd(tmp_path / "a.ppd", counts, {0: line}))
    values = recording.streams["photometry"].values()
    assert [(gap.start, gap.stop) for gap in recording.gaps] == [(2, 5)]
    assert np.isnan(values[2:5]).all()
    assert_allclose(values[5:], COUNTS[5:] * SCALE)
    assert recording.events["digital_1"].samples.tolist() == [1, 9]


def test_darkness_is_not_mistaken_for_loss(tmp_path):
    assert (
        rigstream.read(write_ppd(tmp_path / "a.ppd", [[3, 0], [0, 0], [0, 2], [0, 0]])).gaps == []
    )


def test_the_line_that_release_1_0_never_read_is_left_out(tmp_path):
    path = write_ppd(
        tmp_path / "a.ppd", COUNTS, {0: LINE, 1: LINE}, version="1.0", mode="2EX_1EM_pulsed"
    )
    recording = rigstream.read(path)
    assert list(recording.events) == ["digital_1"]
    assert "digital_2" in recording.warnings[0]


def test_rows_are_chosen_as_in_a_slice(tmp_path):
    stream = only_stream(write_ppd(tmp_path / "a.ppd", COUNTS))
    for start, stop in [(2, 5), (-3, None), (None, -8), (7, 99), (5, 2)]:
        assert_allclose(stream.values(start, stop), COUNTS[start:stop] * SCALE)
        assert_array_equal(stream.times(start, stop), (np.arange(10) / 130)[start:stop])


def test_a_wrong_name_lists_the_right_ones(tmp_path):
    with pytest.raises(KeyError, match="did you mean 'digital_"):
        rigstream.read(write_ppd(tmp_path / "a.ppd", COUNTS)).events["digital1"]
