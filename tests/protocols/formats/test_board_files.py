"""The .ppd and .csv files that we write, read by NeuroConv and by ourselves."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream_protocols.devices.board import MODES
from rigstream_protocols.formats.pyphotometry.export import export_board_stream
from support.boards import virtual_board
from support.files import SCALE, write_ppd
from support.rig import posix_only, refusal, run, wait_until


def outside_reading(path):
    """Each analog signal in volts, and each digital line."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from neuroconv.datainterfaces.fiber_photometry.pyphotometry._file_reader import _read_ppd

        found = _read_ppd(path)
    analog = [each.data_in_volts for each in found.analog_signals]
    return np.column_stack(analog), np.column_stack([each.data for each in found.digital_signals])


def stream_of(path, **options):
    (stream,) = rigstream.read(path, **options).streams.values()
    return stream


def export(path, out, *options):
    recording = rigstream.read(path)
    (stream,) = recording.streams.values()
    return export_board_stream(recording, stream, out, out.suffix, *options)


def edges(stream):
    return [(e.name, e.sample, e.edge) for e in stream.records if e.name.startswith("digital")]


def test_every_mode_in_every_layout_opens_elsewhere_and_equals_the_recording(rig):
    kinds = {"new": (), "old": ("--ppd-layout", "1.0.2"), "text": ("--board-file", "csv")}
    recorders = {name: rig.record("--name", name, *kinds[name], out=name) for name in kinds}
    boards = [f"{mode}=board:virtual:mode={mode},subject={mode}" for mode in MODES]
    rig.acquire(*boards, "--speed", 0, "--seconds", 5, "--wait-for", ",".join(kinds)).finishes()
    for kind, recorder in recorders.items():
        recording = recorder.recording()
        for name, mode in MODES.items():
            (path,) = recording.path.glob(f"{name}-*.{'csv' if kind == 'text' else 'ppd'}")
            stream, copy = recording.streams[name], stream_of(path)
            volts, header = stream.values()[:, : mode.signals], copy.info.metadata["ppd"]
            assert_array_equal(copy.values()[:, : mode.signals], volts)
            assert edges(copy) == edges(stream) != []
            assert (header["mode"], header["sampling_rate"]) == (name, mode.top_rate)
            assert header["version"] == ("1.0.2" if kind == "old" else "1.1")
            assert header["end_time"] > header["date_time"]
            if kind != "text":
                analog, digital = outside_reading(path)
                assert_allclose(analog, volts, atol=1e-12)
                assert_array_equal(digital, stream.values()[:, -mode.lines :])
    (old,) = (rig.folder / "old").glob("*/2EX_2EM_pulsed-*.ppd")
    assert (old.stat().st_size - 8192) * 3600 / 5 == 1_872_000  # an hour


@posix_only
@pytest.mark.parametrize("kind", ["ppd", "csv"])
def test_a_gap_and_a_killed_recorder_leave_the_file_equal_to_the_recording(rig, socket, kind):
    socket.plug(virtual_board(1))
    recorder = rig.record("--board-file", kind)
    daemon = rig.acquire(f"board:{socket}:version=2", "--wait-for", "record")
    rig.runs_for(0.5)
    with daemon.frozen():
        wait_until(
            lambda: (
                not socket.board.log or socket.board.hardware.now - socket.board.log[-1][2] > 3e5
            ),
            "the watchdog",
        )
    rig.runs_for(1.5)
    (path,) = rig.folder.glob(f"data/*/*.{kind}")
    wait_until(lambda: stream_of(path).gaps and np.isfinite(stream_of(path).values(-1)).all())
    recorder.kill()
    path.write_bytes(path.read_bytes()[:-3])
    recorder = rig.record("--board-file", kind).says("resum")
    rig.runs_for(0.3)
    rig.end()
    (stream,), copy = recorder.recording().streams.values(), stream_of(path)
    assert len(stream.events["watchdog"]) == len(stream.gaps) == 1
    assert [(g.start, g.stop) for g in copy.gaps] == [(g.start, g.stop) for g in stream.gaps]
    assert_array_equal(copy.values()[:, :2], stream.values()[:, :2])
    assert edges(copy) == edges(stream)


def test_the_stock_recorder_s_files_are_exported_byte_for_byte(reference, tmp_path):
    def samples_of(path):
        content = path.read_bytes()
        return content[2 + int.from_bytes(content[:2], "little") :]

    paths = sorted((reference / "board/data").rglob("*.ppd"))
    assert len(paths) > 4
    for path in paths:
        version = "1.1" if rigstream.read(path).metadata["version"] == "1.1" else "1.0.2"
        assert samples_of(export(path, tmp_path / path.name, version)) == samples_of(path)
    tables = sorted((reference / "board/data/simulated").rglob("*.csv"))
    assert tables
    for path in tables:
        copy = export(path, tmp_path / path.name)
        assert copy.read_text().splitlines() == path.read_text().splitlines()
        ours, theirs = (json.loads(each.with_suffix(".json").read_text()) for each in (copy, path))
        assert theirs.items() <= ours.items()


def test_a_real_csv_without_its_json_asks_for_the_rate(reference):
    (path,) = (reference / "board/data").glob("*.csv")
    assert "--rate" in refusal("info", path)
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    assert_allclose(stream_of(path, rate=130).values(), table[:, :2] * SCALE)


@pytest.fixture
def paired(tmp_path):
    counts = np.random.default_rng(0).integers(0, 32761, (300, 4))
    lines = {0: np.arange(300) // 40 % 2 == 0, 2: np.ones(300)}
    return write_ppd(tmp_path / "m1.ppd", counts, lines, version="1.1")


def test_export_converts_both_ways_floors_differences_and_overwrites_nothing(paired, tmp_path):
    original, out = stream_of(paired), tmp_path / "out"
    table = run("export", paired, "--to", "PPD-CSV", "--out", out).stdout.strip()
    again = run("export", paired, "--to", "ppd-csv", "--out", out).stdout.strip()
    back = run("export", table, "--to", "ppd", "--out", out / "back.ppd").stdout.strip()
    assert table == str(out / "m1-2024-01-02-030405.csv") != again
    for path in (table, again, back):
        assert_array_equal(stream_of(path).values(), original.values()[:, :2].clip(0))
        assert edges(stream_of(path)) == edges(original)
    assert outside_reading(back)[1][:, 1].all()
    assert "already exists" in refusal("export", paired, "--to", "ppd", "--out", paired)
    assert "baselines" in refusal(
        "export", table, "--to", "ppd", "--ppd-layout", "1.1", "--out", out
    )


def test_a_csv_alone_needs_its_rate_and_to_become_a_ppd_its_mode(paired, tmp_path):
    table = export(paired, tmp_path / "alone.csv")
    table.with_suffix(".json").unlink()
    arguments = "export", table, "--to", "ppd", "--out", tmp_path / "whole.ppd"
    assert "--rate" in refusal(*arguments)
    assert "--mode" in run(*arguments, "--rate", 130).stderr
    assert run(*arguments, "--rate", 130, "--mode", "1 colour time div.").returncode == 0
    assert rigstream.read(tmp_path / "whole.ppd").metadata["mode"] == "2EX_1EM_pulsed"


def test_a_csv_s_unknown_mode_and_bad_rows_are_refused_by_name(paired, tmp_path):
    table = export(paired, tmp_path / "m1.csv")
    lines, header = table.read_text().splitlines(), table.with_suffix(".json")
    for bad in ("1,2,0", "1,x,0,0", "0.5,1,0,0", "40000,1,0,0", "1,1,2,0", "#N/A,1,0,0"):
        table.write_text("\n".join([*lines[:100], bad, *lines[100:]]))
        with pytest.raises(rigstream.FormatError, match=f"line 101: '{bad}'"):
            rigstream.read(table)
    table.write_text("\n".join([*lines[:100], "# a note, here", ",,,", *lines[100:], ",,,"]))
    assert len(stream_of(table)) == len(lines) - 1
    assert "empty cells, from line 102" in rigstream.read(table).warnings[0]
    table.write_text("\n".join([*lines, ",,,"]))
    assert not rigstream.read(table).warnings
    header.write_text(header.read_text().replace("2EX_2EM_pulsed", "4 colour time div."))
    with pytest.raises(rigstream.FormatError, match="mode '4 colour time div"):
        rigstream.read(table)


@pytest.mark.parametrize(
    ("encoding", "separator", "before"),
    [
        ("utf-16", "\t", ""),
        ("utf-8-sig", ";", "Mouse 1, day 2\r\n\r\n"),
        ("cp1252", ",", "# Zoë\r\n"),
    ],
)
def test_a_csv_that_a_spreadsheet_saved_reads_the_same(
    paired, tmp_path, encoding, separator, before
):
    table = export(paired, tmp_path / "m1.csv")
    expected = stream_of(table).values()
    text = before + table.read_text().upper().replace(",", separator).replace("\n", "\r\n")
    table.write_bytes(text.encode(encoding))
    assert_array_equal(stream_of(table).values(), expected)
