"""What we write, read back by other people's tools."""

import csv
import os
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream import Block, Channel, Event, StreamInfo
from rigstream.cli import export as command
from rigstream_protocols.formats.native.open_ephys_view import add_view
from rigstream_protocols.formats.native.verify import verify
from rigstream_protocols.formats.native.writer import RecordingWriter
from support.files import write_ppd

# Of other people's readers.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:The inplace keyword")

WIRES = (Channel("CH1", "uV", 0.195), Channel("CH2", "uV", 0.5), Channel("ADC1", "V", 1e-4, True))
PROBE = StreamInfo("my probe", 30_000.0, WIRES, "int16", "extracellular", (), 600, "a")
COUNTS = np.random.default_rng(0).integers(-3000, 3000, (3000, 3)).astype(np.int16)
EVENTS = [
    ("ttl_2", 650, "falling", None),
    ("ttl_2", 700, "rising", None),
    ("ttl_2", 760, "falling", None),
    ("=reward", 800, None, {"µl": 5}),
    ("ttl_2", 1590, "rising", None),
    ("ttl_2", 2100, "falling", None),
    ("lick", 3000, "rising", None),
]


def recorded(folder, info=PROBE, data=COUNTS, gap=True):
    writer = RecordingWriter.create(folder, {"subject": "m1"})
    writer.add_stream(info, 600)
    writer.add(Block(info, 600, data[:1000]))
    writer.add(Block(info, 2000 if gap else 1600, data[1000:]))
    for seq, (name, sample, edge, value) in enumerate(EVENTS, 1):
        writer.add(Event(info, name, sample, edge, value, seq=seq))
    writer.close()
    return writer.folder


def export(path, to, out, **options):
    command.run(path, to, out, **options)
    return out


def read_by_all(folder):
    """For each reader, each unbroken stretch's first second, values and pulses (line, onset)."""
    import neo
    import spikeinterface.extractors as extractors
    from open_ephys.analysis import Session

    tools = []
    for recording in Session(str(folder)).recordnodes[0].recordings:
        signal, events = recording.continuous[0], recording.events
        rises, rate = events[events.state == 1], signal.metadata.sample_rate
        pulses = list(zip(rises.line, rises.timestamp, strict=True))
        values = signal.get_samples(0, len(signal.sample_numbers))
        tools.append((signal.sample_numbers[0] / rate, values, pulses))
    yield tools
    # neo's read_block fails on any folder of several recordings that differ in their events.
    parts = sorted(folder.glob("*/experiment1/recording*"))
    ios = map(neo.io.OpenEphysBinaryIO, parts if len(parts) > 1 else [folder])
    segments = [io.read_block().segments[0] for io in ios]
    yield [
        (
            float(each.analogsignals[0].t_start),
            np.hstack([signal.magnitude for signal in each.analogsignals]),
            list(zip(map(int, each.events[1].labels), each.events[1].magnitude, strict=True)),
        )
        for each in segments
    ]
    signal = extractors.read_openephys(folder, stream_id="0")
    events = extractors.read_openephys_event(folder)
    yield [
        (
            signal.get_times(index)[0],
            signal.get_traces(index, return_in_uV=True),
            [(int(e["label"]), e["time"]) for e in events.get_events("TTL", segment_index=index)],
        )
        for index in range(signal.get_num_segments())
    ]


def check_stretches(folder, expected):
    for stretches in read_by_all(folder):
        for (start, values, pulses), (first, true, edges) in zip(stretches, expected, strict=True):
            assert start == pytest.approx(first / 30_000) and values.shape[1] >= 2
            assert_allclose(values, true[:, : values.shape[1]], rtol=1e-6)
            assert pulses == [(line, sample / 30_000) for line, sample in edges]


def test_a_finished_recording_opens_in_three_readers_without_a_second_copy(rig):
    recorder = rig.record()
    rig.acquire("sim:ephys:channels=16", "--speed", 0, "--seconds", 1.5, "--wait-for", "record")
    recording, truth = recorder.recording(), rigstream.simulator("sim:ephys:channels=16")
    pulses = [(1, sample) for sample in truth.pulses(0, 45_000)]
    check_stretches(recording.path, [(0, truth.samples(0, 45_000) * truth.info.scales, pulses)])
    ours, theirs = recording.path.rglob("*.dat")
    assert ours.samefile(theirs) and len(pulses) == 10 and not verify(recording).damage


@pytest.mark.parametrize("how", ["in place", "exported", "from floats"])
def test_gaps_and_unpaired_edges_shift_nothing_for_those_readers(tmp_path, how):
    values = COUNTS * PROBE.scales
    if how == "from floats":
        plain = tuple(replace(channel, scale=1.0) for channel in WIRES)
        info = replace(PROBE, channels=plain, dtype="float32")
        folder = recorded(tmp_path, info, values.astype(np.float32))
    else:
        folder = recorded(tmp_path)
    if how == "in place":
        add_view(folder)
    else:
        folder = export(folder, "openephys", tmp_path / "copy")
    stretches = [(600, values[:1000], [(2, 700), (2, 1590)]), (2000, values[1000:], [(1, 3000)])]
    check_stretches(folder, stretches)
    ours = rigstream.read(folder / "Record Node 101/experiment1/recording1")
    assert ours.events["message"].values == ['=reward {"µl": 5}']


def test_floats_that_were_never_counts_are_rounded_and_that_is_said(tmp_path, caplog):
    data = np.random.default_rng(1).normal(0, 50, (3000, 3)).astype(np.float32)
    folder = recorded(tmp_path, replace(PROBE, dtype="float32"), data, gap=False)
    (stream,) = rigstream.read(export(folder, "openephys", tmp_path / "copy")).streams.values()
    error = np.abs(stream.values() - data * PROBE.scales).max()
    assert float(caplog.text.split("at most ")[1].split()[0]) == pytest.approx(error, rel=0.02)


def test_a_drive_without_links_leaves_the_recording_as_it_was(tmp_path, monkeypatch, caplog):
    def unsupported(*_):
        raise OSError(95, "Operation not supported")

    before = sorted((folder := recorded(tmp_path)).rglob("*"))
    monkeypatch.setattr(os, "link", unsupported), monkeypatch.setattr(os, "symlink", unsupported)
    add_view(folder)
    assert sorted(folder.rglob("*")) == before and "export --to openephys" in caplog.text


def test_csv_holds_values_gaps_and_events_and_overwrites_nothing(tmp_path):
    out = export(folder := recorded(tmp_path), "csv", tmp_path / "tables")
    (stream,) = rigstream.read(folder).streams.values()
    title, *rows = csv.reader((out / "my_probe.csv").read_text("utf-8-sig").splitlines())
    assert title == ["time (s)", "CH1 (uV)", "CH2 (uV)", "ADC1 (V)"]
    table = np.array([[float(cell or "nan") for cell in row] for row in rows])
    assert_allclose(table, np.column_stack([stream.times(), stream.values()]), atol=1e-9)
    assert "'=reward" in (out / "my_probe.events.csv").read_text("utf-8")
    for name, events in rigstream.read(out / "my_probe.events.csv").events.items():
        own = stream.events[name]
        assert_allclose([events.onsets, events.offsets], [own.onsets, own.offsets], atol=1e-6)
        assert events.values == own.values
    assert ",samples," in (out / "gaps.csv").read_text("utf-8")
    export(folder, "csv", out), export(folder, "csv", out)
    assert len(list(out.glob("*_csv"))) == 2


def test_an_export_that_fails_leaves_nothing(tmp_path, monkeypatch):
    folder = recorded(tmp_path / "data")
    monkeypatch.setattr(rigstream.Stream, "times", lambda *_: os.stat(tmp_path / "gone"))  # noqa: PTH116
    with pytest.raises(FileNotFoundError):
        export(folder, "csv", tmp_path / "out" / "tables")
    assert not list((tmp_path / "out").iterdir())


def inspected(path):
    """The file, once it has passed the validator and has nothing critical from the inspector."""
    import pynwb
    from nwbinspector import Importance, inspect_nwbfile

    assert pynwb.validate(path=str(path)) == []
    assert list(inspect_nwbfile(path, importance_threshold=Importance.CRITICAL)) == []
    return pynwb.NWBHDF5IO(path)


@pytest.mark.parametrize("gap", [False, True])
def test_nwb_of_electrodes(tmp_path, gap):
    folder = recorded(tmp_path, gap=gap)
    (stream,) = rigstream.read(folder).streams.values()
    stored = np.isfinite(stream.values()[:, 0])
    with inspected(export(folder, "nwb", tmp_path / "m.nwb")) as io:
        file = io.read()
        wires, adc = file.acquisition["my probe"], file.acquisition["my probe_ADC1"]
        assert_allclose(wires.get_data_in_units(), stream.values()[stored, :2] * 1e-6, rtol=1e-6)
        assert_allclose(adc.get_data_in_units(), stream.values()[stored, 2:], rtol=1e-6)
        assert_allclose(wires.get_timestamps()[:], stream.times()[stored])
        pulses, own = file.events["ttl_2"], stream.events["ttl_2"]
        assert_array_equal(pulses["timestamp"][:], own.onsets)
        assert_array_equal(pulses["duration"][:], own.offsets - own.onsets)
        assert file.subject.subject_id == "m1" and len(file.invalid_times or ()) == gap


def test_nwb_of_photometry_with_its_optics(tmp_path):
    path = write_ppd(tmp_path / "m.ppd", np.abs(COUNTS[:, :2]), {0: np.arange(3000) // 500 % 2})
    (details := tmp_path / "m.toml").write_text(
        '[Subject]\nspecies = "Mus musculus"\nsex = "F"\nage = "P90D"\n'
        '[channels.analog_1]\nlocation = "NAc"\nindicator = "dLight"\nexcitation-nm = 470\n'
    )
    with inspected(export(path, "nwb", tmp_path / "m.nwb", metadata=details)) as io:
        file = io.read()
        series = file.acquisition["photometry"]
        true = rigstream.read(path).streams["photometry"].values()
        assert series.neurodata_type == "FiberPhotometryResponseSeries" and series.rate == 130
        assert_allclose(series.get_data_in_units(), true, rtol=1e-6)
        fibers = series.fiber_photometry_table_region.table
        assert_array_equal(fibers["excitation_wavelength_in_nm"][:], [470, np.nan])
        assert (fibers["indicator"][0].label, file.subject.age) == ("dLight", "P90D")
        assert file.session_start_time.isoformat().startswith("2024-01-02T03:04:05")
    for text, why in (("[channels.analog1]", "analog_1"), ("[subject]\nage = 90", "P90D")):
        details.write_text(text)
        with pytest.raises(rigstream.FormatError, match=why):
            export(path, "nwb", tmp_path / "other.nwb", metadata=details)
