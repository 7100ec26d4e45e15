"""Other labs' photometry files against plain readings of them. For TDT, see test_tdt.py."""

import csv

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from support.photometry_files import channel


@pytest.fixture
def data(reference):
    return reference / "analysis/data"


def cells_of(path, skipped=0):
    with path.open(newline="") as file:
        titles, *rows = list(csv.reader(file))[skipped:]
    return dict(zip(titles, map(np.array, zip(*rows, strict=True)), strict=False))


def numbers_of(path, skipped=0):
    columns = cells_of(path, skipped).items()
    return {title: np.where(c == "", "nan", c).astype(float) for title, c in columns if title}


def assert_holds(recording, name, times, values):
    seconds, found = channel(recording, name)
    assert_array_equal(found, values)
    assert_allclose(seconds, times, rtol=0, atol=1e-9)


def assert_rises(events, times, levels):
    assert_allclose(events.onsets, times[1:][np.diff((levels > 0) * 1) > 0], rtol=0, atol=1e-9)


def test_every_folder_and_file_opens(data):
    paths = [path for path in data.glob("*/*") if path.suffix != ".json"]
    assert len(paths) >= 20
    for path in [*paths, *{path.parent for path in paths}]:
        streams = rigstream.read(path).streams.values()
        assert any(len(each) or each.records for each in streams), path


def test_guppys_folder(data):
    recording = rigstream.read(data / "csv_generic")
    for name in ("sig", "ctl"):
        table = numbers_of(data / f"csv_generic/{name}.csv")
        assert_holds(recording, name, table["timestamps"], table["data"])
    cues = numbers_of(data / "csv_generic/cue.csv")["timestamps"]
    assert_allclose(recording.events["cue"].onsets, cues, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "skipped"), [("doric_csv_2017/demo.csv", 0), ("doric_csv_constructed/rec.csv", 1)]
)
def test_doric_csv(data, name, skipped):
    recording, table = rigstream.read(data / name), numbers_of(data / name, skipped)
    times = table.pop("Time(s)")
    for title, values in table.items():
        if title.startswith(("TTL", "DI/O", "Sequence")):
            assert_rises(recording.events[title], times, values)
        else:
            assert_holds(recording, title, times, values)


def test_doric_hdf5(data):
    recording = rigstream.read(path := data / "doric_v1_constructed/rec.doric")
    with h5py.File(path) as file:
        console = file["Traces/Console"]
        times = console["Time(s)/Console_time(s)"][:]
        for name in ("AIn-1 - Raw", "AIn-2 - Raw"):
            assert_holds(recording, name, times, console[name][name][:])
        assert_rises(recording.events["DI--O-1"], times, console["DI--O-1/DI--O-1"][:])
    recording = rigstream.read(path := data / "doric_v6_constructed/rec.doric")
    with h5py.File(path) as file:
        series = file["DataAcquisition/FPConsole/Signals/Series0001"]
        for name in ("AIN01xAOUT01-LockIn", "AIN01xAOUT02-LockIn"):
            assert_holds(recording, name, series[name]["Time"][:], series[name]["Values"][:])
        lines = series["DigitalIO"]
        assert_rises(recording.events["DIO01"], lines["Time"][:], lines["DIO01"][:])


def test_nwb(data):
    recording = rigstream.read(path := data / "nwb_constructed/rec.nwb")
    with h5py.File(path) as file:
        traces, start = (file["acquisition/traces"][key][()] for key in ("data", "starting_time"))
        assert_allclose(recording.events["cue"].onsets, file["events/cue/timestamp"][:], rtol=1e-12)
    for name, values in zip(("NAc_470", "NAc_560"), traces.T, strict=True):
        assert_holds(recording, name, start + np.arange(54600) / 130, values)


@pytest.mark.parametrize(
    ("name", "clock", "state", "channels"),
    [
        ("npm_flags/fpData.csv", "Timestamp", "Flags", 14),
        ("npm_systemtimestamp/raw_photometry.csv", "SystemTimestamp", "LedState", 10),
        ("npm_spreadsheet_edited/Sample2_NPM_1fiber.csv", "Timestamp", "LedState", 6),
    ],
)
def test_neurophotometrics(data, name, clock, state, channels):
    recording, table = rigstream.read(data / name), numbers_of(data / name)
    names = [each for stream in recording.streams.values() for each in stream.channels]
    assert (len(names), recording.warnings) == (channels, [])
    for each in names:
        region, led = each.split("_")
        own = table[state] % 8 == {"415": 1, "470": 2, "560": 4}[led]
        assert_holds(recording, each, table[clock][own], table[region][own])
    if state == "Flags":
        assert_rises(recording.events["Input0"], table[clock], table[state].astype(int) & 512)


@pytest.mark.parametrize(
    ("name", "event", "clock", "column", "onset"),
    [
        ("npm_flags/ttl", "ttl", "Timestamp", "Value", "True"),
        ("npm_event_logs/digital_value_seconds", None, "Value.Seconds", "Value.Value", "True"),
        ("npm_event_logs/digital_five_columns", "Input1", "SystemTimestamp", "Channel", "1"),
        ("npm_spreadsheet_edited/Sample2_beh_BORIS", "Laser", "Time", "Status", "START"),
    ],
)
def test_event_logs(data, name, event, clock, column, onset):
    path = data / f"{name}.csv"
    table, events = cells_of(path), rigstream.read(path.parent).events[event or path.stem]
    wanted = table[clock][table[column] == onset].astype(float)
    assert_allclose(events.onsets, wanted, rtol=0, atol=1e-6)
