import numpy as np
import pytest
from numpy.testing import assert_allclose

import rigstream
from rigstream import FormatError
from support.files import OpenEphysFolder

DATA = np.arange(-30, 30).reshape(20, 3)


@pytest.mark.parametrize("old", [True, False])
def test_samples_and_events_share_a_clock_across_a_gap(tmp_path, old):
    folder, numbers = OpenEphysFolder(tmp_path, old), [*range(1000, 1008), *range(1012, 1024)]
    folder.add_stream("probe", DATA, numbers)
    folder.add_ttl("probe", [(1013, 2), (1013, -2), (1020, 2), (1022, -2)])
    recording = rigstream.read(tmp_path)
    (stream,) = recording.streams.values()
    assert len(stream) == 24
    assert [(gap.start, gap.stop) for gap in recording.gaps] == [(1008, 1012)]
    assert np.isnan(stream.values(8, 12)).all()
    assert_allclose(stream.values(12), DATA[8:] * 0.195)
    assert recording.events["ttl_2"].onsets.tolist() == stream.times()[[13, 20]].tolist()
    assert recording.events["ttl_2"].offsets.tolist() == stream.times()[[13, 22]].tolist()


def test_each_stream_keeps_its_own_events(tmp_path):
    folder = OpenEphysFolder(tmp_path)
    folder.add_stream("AP", DATA)
    folder.add_stream("LFP", DATA, rate=2500.0)
    folder.add_ttl("LFP", [(5, 1)], rate=2500.0)
    folder.add_ttl("AP", [(9, 1), (9, 3)], source="Network-105")
    folder.add_ttl("AP", [(60, 1)])
    recording = rigstream.read(folder.path / "structure.oebin")
    assert [stream.info.kind for stream in recording.streams.values()] == ["extracellular", "other"]
    assert {name: each.onsets.tolist() for name, each in recording.events.items()} == {
        "AP/ttl_1": [0.002],
        "LFP/ttl_1": [0.002],
        "Network_ttl_1": [0.0003],
        "ttl_3": [0.0003],
    }


def test_inputs_that_are_no_electrodes_are_auxiliary(tmp_path):
    OpenEphysFolder(tmp_path).add_stream("probe", DATA, channels=["CH1", "AUX1", "ADC1"])
    stream = rigstream.read(tmp_path).streams["probe"]
    assert (stream.info.main_columns, stream.units) == ([0], ["uV", "uV", "V"])


def test_what_a_crashed_gui_leaves_is_read_whole(tmp_path):
    folder = OpenEphysFolder(tmp_path)
    signal, ttl = folder.add_stream("probe", DATA, range(7, 22)), folder.add_ttl("probe", [(8, 1)])
    for path, extra in (
        (ttl / "states.npy", np.int16(-1).tobytes()),  # beyond what the header counts
        (ttl / "sample_numbers.npy", np.int64(9).tobytes()),
        (signal / "continuous.dat", b"\1"),
    ):
        path.write_bytes(path.read_bytes() + extra)
    recording = rigstream.read(tmp_path)
    assert_allclose(recording.streams["probe"].values(), DATA * 0.195)
    assert recording.events["ttl_1"].offsets.tolist() == [9 / 30_000]
    assert len(recording.warnings) == 2


def test_a_folder_named_in_another_case_is_found(tmp_path):
    folder = OpenEphysFolder(tmp_path)
    folder.add_stream("probe", DATA)
    folder.structure["continuous"][0]["folder_name"] = "BOARD-100.Probe"
    folder.save()
    assert len(rigstream.read(tmp_path).streams["probe"]) == 20


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_description_saved_by_an_editor_reads_the_same(tmp_path, encoding):
    folder = OpenEphysFolder(tmp_path)
    folder.add_stream("probe", DATA)
    path = folder.path / "structure.oebin"
    path.write_text(path.read_text().replace("CH1", "Hippocampe é"), encoding, newline="\r\n")
    assert rigstream.read(tmp_path).streams["probe"].channels[0] == "Hippocampe é"


def test_a_stray_byte_is_warned_of_and_garbles_nothing_else(tmp_path, caplog):
    folder = OpenEphysFolder(tmp_path)
    folder.add_stream("probe", DATA)
    path = folder.path / "structure.oebin"
    path.write_bytes(path.read_bytes().replace(b"CH1", "é".encode()).replace(b"CH2", b"\xeb"))
    assert rigstream.read(tmp_path).streams["probe"].channels[0] == "é"
    assert "structure.oebin is not valid Unicode" in caplog.text


def test_sample_numbers_that_go_backwards_are_refused(tmp_path):
    OpenEphysFolder(tmp_path).add_stream("probe", DATA, [*range(10), *range(10)])
    with pytest.raises(FormatError, match="backwards after row 9"):
        rigstream.read(tmp_path)


@pytest.mark.parametrize(
    "name", ["structure.oebin", "continuous/Board-100.probe/sample_numbers.npy"]
)
def test_a_damaged_file_is_named(tmp_path, name):
    folder = OpenEphysFolder(tmp_path)
    folder.add_stream("probe", DATA)
    (folder.path / name).write_bytes((folder.path / name).read_bytes()[:30])
    with pytest.raises(FormatError, match=name.split("/")[-1]):
        rigstream.read(tmp_path)
