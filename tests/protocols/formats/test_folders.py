"""GuPPy's folders, and what else lies beside a recording."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from support.files import write_ppd
from support.photometry_files import channel, write_csv, write_guppy

TIMES = np.arange(100) / 20
A, B = np.random.default_rng(0).normal(1200, 300, (2, 100)).round(3)


def refused(path, message):
    with pytest.raises(rigstream.FormatError, match=message):
        rigstream.read(path)


def test_a_guppy_folder_among_stray_files(tmp_path):
    blank = np.where(TIMES == 1, np.nan, A)
    write_guppy(tmp_path / "sig.v2.csv", TIMES, blank, 20)
    write_csv(tmp_path / "ctl.csv", {"Sampling_Rate": [20], "Data": B, "Timestamps": TIMES})
    write_csv(tmp_path / "cue.csv", {"timestamps": [1.26, 3.5]})
    write_csv(tmp_path / "tracking.csv", {"time": TIMES, "x": A, "y": B})
    (tmp_path / "task.tsv").write_text("time\ttype\tsubtype\tcontent\n1.0\tevent\tinput\tpoke\n")
    strays = {"animals.csv": b"id,sex\nm1,f\n", "empty.csv": b"", "junk.csv": bytes(range(256))}
    for name, content in (strays | {"._sig.csv": b"\0\5", "video.avi": b"RIFF"}).items():
        (tmp_path / name).write_bytes(content)
    recording = rigstream.read(tmp_path)
    assert recording.streams["photometry"].channels == ["ctl", "sig"]
    assert_array_equal(recording.streams["photometry"].values().T, [B, blank])
    assert list(recording.events) == ["cue"]
    assert_allclose(recording.events["cue"].onsets, [1.26, 3.5])
    assert all(name in recording.warnings[-1] for name in [*strays, "tracking.csv", "task.tsv"])


def test_guppy_times_in_ms_are_told_by_the_stated_rate(tmp_path):
    recording = rigstream.read(write_guppy(tmp_path / "sig.csv", TIMES * 1000, A, 20))
    assert_allclose(channel(recording, "sig"), [TIMES, A])
    assert recording.warnings == ["'sig': at 20 Hz, its times must be in ms"]


def test_a_folder_with_two_recordings_or_one_channel_twice_is_refused(tmp_path):
    for day in (1, 2):
        write_csv(tmp_path / "plain" / f"day{day}.csv", {"time": TIMES, "a": A, "b": B})
        write_guppy(tmp_path / "guppy" / f"sig.day{day}.csv", TIMES, A, 20)
    refused(tmp_path / "plain", "holds 2 recordings")
    refused(tmp_path / "guppy", "'sig' in several files")


def test_a_bad_event_table_does_not_cost_a_folder_its_signal_or_other_events(tmp_path):
    write_ppd(tmp_path / "a.ppd", np.full((1300, 2), 5000))
    (tmp_path / "bad.csv").write_text("time\n1.5\nsoon\n")
    (tmp_path / "cue.csv").write_text("time\n2.5\n")
    recording = rigstream.read(tmp_path)
    assert_allclose(recording.events["cue"].onsets, [2.5])
    assert "bad.csv, line 3: 'soon' is not a number" in recording.warnings[0]
