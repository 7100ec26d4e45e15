"""`rigstream.export`. The formats themselves are tested through the command."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from support.files import write_ppd

COUNTS = np.random.default_rng(0).integers(2000, 9000, (1300, 2))


@pytest.fixture
def board(tmp_path):
    return write_ppd(tmp_path / "m1.ppd", COUNTS, {0: np.arange(1300) > 650})


@pytest.mark.parametrize("to", ["csv", "openephys", "ppd", "ppd-csv"])
def test_it_returns_what_it_wrote_and_overwrites_nothing(board, tmp_path, to, capsys):
    (out := tmp_path / "out").mkdir()
    source = rigstream.read(board)
    written = [
        *rigstream.export(str(board), to, str(out)),
        *rigstream.export(source, to=to, out=out),
    ]
    assert len(set(written)) == 2 and capsys.readouterr().out == ""
    for path in written:
        (stream,) = rigstream.read(path).streams.values()
        assert path.parent == out
        assert_allclose(stream.values(), source.streams["photometry"].values(), rtol=1e-8)
        assert [each.samples.tolist() for each in stream.events.values() if len(each)] == [[651]]


def test_a_recording_from_arrays_becomes_nwb(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recording = rigstream.Recording.from_arrays(
        COUNTS / 7, rate=130, channels=["a", "b"], events={"cue": [[1.5, 2]]}
    )
    (tmp_path / "m1.toml").write_text('[subject]\nsubject_id = "m1"')
    (path,) = rigstream.export(recording, "nwb", metadata="m1.toml")
    copy = rigstream.read(path)
    assert (path.name, copy.metadata["subject"]) == ("arrays.nwb", "m1")
    assert_array_equal(copy.streams["photometry"].values(), COUNTS / 7)
    assert_allclose(copy.events["cue"].offsets, [2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"to": "mat"}, "there is no format 'mat'; choose from csv"),
        ({"to": "ppd", "ppd_layout": 1.1}, "no .ppd layout 1.1"),
        ({"to": "ppd", "mode": "fast"}, "there is no mode 'fast'"),
        ({"to": "csv", "metadata": "m1.toml"}, "is for nwb"),
        ({"to": "csv", "out": "a.csv"}, "must be a folder"),
        ({"to": "csv", "stream": "ephys"}, "there is no stream 'ephys'"),
        ({"to": "ppd", "out": "m1.ppd"}, "already exists"),
    ],
)
def test_bad_arguments_write_nothing(board, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(rigstream.RigstreamError, match=message):
        rigstream.export(board, **arguments)
    assert list(tmp_path.iterdir()) == [board]
