"""Doric's files and exports, and NWB."""

import os

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from support.photometry_files import (
    channel,
    levels,
    write_csv,
    write_doric_v1,
    write_doric_v6,
    write_hdf5,
    write_nwb,
)

TIMES = np.arange(1000) / 100
A, B, C = np.random.default_rng(0).normal(2, 0.1, (3, 1000))
LINE = levels(1000, [(0, 10), (700, 750), (900, 1000)])  # high at both ends


def assert_is_the_line(events):
    assert_allclose(events.onsets, [7, 9])
    assert_allclose(events.offsets, [7.5, np.nan])


def test_doric_v1(tmp_path):
    channels = {"AIn-1 - Raw": A, "AIn-2 - Raw": B, "DI--O-1": LINE}
    recording = rigstream.read(write_doric_v1(tmp_path / "a.doric", TIMES, channels))
    assert recording.streams["photometry"].channels == ["AIn-1 - Raw", "AIn-2 - Raw"]
    assert_allclose(channel(recording, "AIn-2 - Raw"), [TIMES, B], rtol=1e-12)
    assert_is_the_line(recording.events["DI--O-1"])


def test_a_file_that_the_users_script_has_open_is_read_too(tmp_path):
    with h5py.File(path := write_doric_v1(tmp_path / "a.doric", TIMES, {"AIn-1": A})):
        assert_array_equal(channel(rigstream.read(path), "AIn-1")[1], A)


def test_doric_v6_groups_keep_their_own_clocks(tmp_path):
    groups = {
        "Series0001/AIN01xAOUT01-LockIn": {"Time": TIMES[::2] + 0.1, "Values": A[::2]},
        "Series0001/LockInAOUT02": {"Time": TIMES[::4], "AIN01": B[::4], "AIN02": C[::4, None]},
        "Series0001/DigitalIO": {"Time": TIMES, "DIO01": LINE.astype(np.uint8)},
    }
    recording = rigstream.read(write_doric_v6(tmp_path / "a.doric", groups))
    assert (recording.format, recording.warnings) == ("Doric", [])
    assert recording.metadata["started"] == "2024-03-05T14:30:00"
    assert list(recording.streams) == ["AIN01xAOUT01-LockIn", "LockInAOUT02"]
    assert_allclose(channel(recording, "AIN01xAOUT01-LockIn"), [TIMES[::2] + 0.1, A[::2]])
    assert_allclose(channel(recording, "AIN02"), [TIMES[::4], C[::4]])
    assert_is_the_line(recording.events["DIO01"])


def test_doric_series_and_excitations_that_share_a_leaf_stay_apart(tmp_path):
    groups = {
        f"Series000{series}/CAM1EXC{led}": {"Time": TIMES + 60 * series, "ROI01": A + led * series}
        for series in (1, 3)
        for led in (1, 2)
    }
    recording = rigstream.read(write_doric_v6(tmp_path / "a.doric", groups))
    for place, members in groups.items():
        assert_allclose(channel(recording, f"{place}/ROI01"), [*members.values()])


def test_blank_samples_in_a_doric_file_move_no_later_one(tmp_path):
    values = np.where((TIMES < 0.05) | ((TIMES >= 3) & (TIMES < 3.1)), np.nan, A)
    path = write_doric_v6(tmp_path / "a.doric", {"S/In": {"Time": TIMES[:-1], "AIN01": values}})
    recording = rigstream.read(path)
    assert_allclose(channel(recording, "AIN01"), [TIMES[:-1], values[:-1]])
    assert [(gap.start, gap.stop) for gap in recording.gaps] == [(0, 5), (300, 310)]
    assert recording.warnings == [
        "'AIN01' has 1000 values and 999 times",
        "values are blank or NaN: 15 of 'AIN01'",
    ]


@pytest.mark.parametrize("above", [(), ("---,Analog In. | Ch.1,Analog In. | Ch.1,Digital I/O,",)])
def test_doric_csv_with_or_without_its_title_row_outranks_a_tracking_table(tmp_path, above):
    late = np.where(TIMES < 6.5, np.nan, A)  # longer than the rows that formats are told by
    columns = {"Time(s)": TIMES, "AIn-1 - Dem (ref)": late, "AIn-1 - Dem (da)": B, "DI/O-1": LINE}
    write_csv(tmp_path / "a.csv", columns, above, ending=",\n")
    write_csv(tmp_path / "tracking.csv", {"time": TIMES, "x": A, "y": B})
    recording = rigstream.read(tmp_path)
    assert recording.format == "Doric CSV"
    assert_array_equal(recording.streams["photometry"].values().T, [late, B])
    assert_is_the_line(recording.events["DI/O-1"])
    assert "tracking.csv" in recording.warnings[-1]


def test_doric_exports_of_one_channel_each_although_they_begin_flat_or_blank(tmp_path):
    late, line = np.where(TIMES < 6.5, np.nan, A), levels(1000, [(700, 750), (900, 1000)])
    for name, values in {"green": late, "violet": B, "DIO1": line}.items():
        write_csv(tmp_path / f"{name}.csv", {"Time": TIMES, "Value": values})
    recording = rigstream.read(tmp_path)
    assert_array_equal(recording.streams["photometry"].values().T, [late, B])
    assert_is_the_line(recording.events["DIO1"])


@pytest.mark.parametrize(("name", "message"), [("a.doric", "no signal"), ("a.nwb", "not NWB")])
def test_hdf5_files_that_are_something_else_or_cut_short_are_refused(tmp_path, name, message):
    path = write_hdf5(tmp_path / name, {"other": A})
    with pytest.raises(rigstream.FormatError, match=message):
        rigstream.read(path)
    os.truncate(path, 3000)
    with pytest.raises(rigstream.FormatError, match="damaged"):
        rigstream.read(path)


def test_nwb_series_are_scaled_and_timed_as_they_say(tmp_path):
    counts, uneven = (np.column_stack([A, B]) * 1000).astype(np.int16), np.delete(TIMES, [50, 51])
    series = [
        {"name": "both", "data": counts, "rate": 100.0, "starting_time": 2.5, "conversion": 0.5},
        {"name": "moved", "data": counts[:, 0], "rate": 50.0, "conversion": 0.25, "offset": -3.0},
        {"name": "stamped", "data": C[:998], "timestamps": uneven, "unit": "cm"},
        {"name": "muddled", "data": C[:3], "timestamps": [0.0, 2.0, 1.0]},
    ]
    recording = rigstream.read(write_nwb(tmp_path / "a.nwb", series))
    assert_allclose(channel(recording, "both_ch2"), [TIMES + 2.5, counts[:, 1] / 2])
    assert_allclose(channel(recording, "moved"), [TIMES * 2, counts[:, 0] / 4 - 3])
    assert_allclose(channel(recording, "stamped"), [TIMES, np.insert(C[:998], 50, [np.nan] * 2)])
    assert [each.units[0] for each in recording.streams.values()] == ["V", "V", "cm"]
    assert "'muddled' is left out" in recording.warnings[0]


def test_nwb_events_and_trials(tmp_path):
    events = {
        "tone": [{"timestamp": 0.3, "duration": 0.5}, {"timestamp": 0.1, "duration": 0.2}],
        "poke": [{"timestamp": 1.234, "side": "left"}, {"timestamp": 20.0, "side": "right"}],
    }
    series = [{"name": "a", "data": A, "rate": 100.0}]
    found = rigstream.read(write_nwb(tmp_path / "a.nwb", series, events, [(1.0, 4.0)])).events
    assert_allclose([found["tone"].onsets, found["tone"].offsets], [[0.1, 0.3], [0.3, 0.8]])
    assert_allclose(found["poke"].onsets, [1.234, 20])
    assert found["poke"].values == ["left", "right"]
    assert_allclose([found["trials"].onsets, found["trials"].offsets], [[1], [4]])


def test_the_three_kinds_of_ndx_events(tmp_path):
    kinds = {
        "Events": {"timestamps": [1.0, 2.0]},
        "LabeledEvents": {"timestamps": [3.0, 4.0, 5.0], "data": [1, 0, 1]},
        "AnnotatedEventsTable": {"event_times": [6.0, 7.0, 8.0], "event_times_index": [1, 3]},
    }
    path = write_nwb(tmp_path / "a.nwb", [{"name": "a", "data": A, "rate": 100.0}])
    with h5py.File(path, "a") as file:
        for kind, datasets in kinds.items():
            group = file.create_group(f"acquisition/{kind}")
            group.attrs["neurodata_type"] = kind
            group.update(datasets)
        file["acquisition/LabeledEvents/data"].attrs["labels"] = ["left", "right"]
        file["acquisition/AnnotatedEventsTable/label"] = ["lick", "rear"]
    found = {name: each.onsets.tolist() for name, each in rigstream.read(path).events.items()}
    assert found == {"Events": [1, 2], "left": [4], "right": [3, 5], "lick": [6], "rear": [7, 8]}
