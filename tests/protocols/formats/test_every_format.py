"""One signal gives one result whatever it was saved as, and the commands take every format."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream.cli import export, info
from support import photometry_files as files
from support.photometry_files import Frames, TdtBlock, channel, levels, write_csv

RATE = 24414.0625 / 625  # one at which TDT's ticks meet every sample
TIMES = np.arange(3200) / RATE
ROWS = np.array([700, 1300, 1900, 2400])
LINE = levels(3200, zip(ROWS, ROWS + 10, strict=True))
_noise = np.random.default_rng(0).normal(0, 0.002, (2, 3200))
# Straight, so that it is the same half a sample later, where Neurophotometrics has it.
CONTROL = 1.5 - TIMES / 400
SIGNAL = 2 * CONTROL + 0.1 * np.convolve(LINE, np.hanning(30) / 9)[:3200] + _noise[0]


def as_csv(folder):
    columns = {"time": TIMES, "green": SIGNAL, "violet": CONTROL, "cue": LINE}
    return write_csv(folder / "a.csv", columns), "green", "violet", "cue"


def as_guppy(folder):
    files.write_guppy(folder / "sig.csv", TIMES, SIGNAL, RATE)
    files.write_guppy(folder / "ctl.csv", TIMES, CONTROL, RATE)
    write_csv(folder / "cue.csv", {"timestamps": TIMES[ROWS]})
    return folder, "sig", "ctl", "cue"


def as_doric_csv(folder):
    columns = {"Time(s)": TIMES, "AIn-1": SIGNAL, "AIn-2": CONTROL, "DI/O-1": LINE}
    path = write_csv(folder / "a.csv", columns, ["---,Analog In.,Analog In.,Digital"], ending=",\n")
    return path, "AIn-1", "AIn-2", "DI/O-1"


def as_doric(folder):
    groups = {"S1/LockIn": {"Time": TIMES, "AIN01": SIGNAL, "AIN02": CONTROL}}
    groups["S1/DigitalIO"] = {"Time": TIMES, "DIO01": LINE}
    return files.write_doric_v6(folder / "a.doric", groups), "AIN01", "AIN02", "DIO01"


def as_nwb(folder):
    series = [{"name": "f", "data": np.column_stack([SIGNAL, CONTROL]), "rate": RATE}]
    events = {"cue": [{"timestamp": at} for at in TIMES[ROWS]]}
    return files.write_nwb(folder / "a.nwb", series, events), "f_ch1", "f_ch2", "cue"


def as_tdt(folder):
    block = TdtBlock(folder).add_stream("465A", SIGNAL, RATE).add_stream("405A", CONTROL, RATE)
    return block.add_epoc("Cue/", TIMES[ROWS], [1] * 4).save(), "465A", "405A", "Cue/"


def as_neurophotometrics(folder):
    frames = Frames(6401, (415, 470), dark=False)
    frames.times = (frames.numbers - 1) / (2 * RATE)
    frames.green = 1.5 - frames.times / 400
    frames.green[1::2] = SIGNAL
    path = frames.write(folder / "a.csv", "0.4", np.append(0, LINE.repeat(2)))
    return path, "Region0G_470", "Region0G_415", "Input0"


def analysed(path, signal, control, event):
    site = rigstream.analyze(path, signal=signal, control=control, site="s").sites["s"]
    return site.dff, site.events[event].mean


@pytest.fixture(scope="module")
def from_csv(tmp_path_factory):
    return analysed(*as_csv(tmp_path_factory.mktemp("csv")))


@pytest.mark.parametrize(
    "save", [as_guppy, as_doric_csv, as_doric, as_nwb, as_tdt, as_neurophotometrics]
)
def test_the_same_signal_gives_the_same_dff_and_psth(tmp_path, from_csv, save):
    for found, wanted in zip(analysed(*save(tmp_path)), from_csv, strict=True):
        assert np.ptp(wanted) > 0.02
        assert_allclose(found, wanted, rtol=0, atol=1e-8)


def test_info_describes_a_headerless_file_by_the_given_leds(tmp_path, capsys):
    path = Frames(dark=False).without(50).write_headerless(tmp_path / "a.csv")
    info.run(path, as_json=True, leds="470,415")
    found = json.loads(capsys.readouterr().out)
    assert found["streams"]["415nm"]["channels"] == ["Region0_415", "Region1_415"]
    assert [(gap["stream"], gap["count"]) for gap in found["gaps"]] == [("470nm", 1)]
    info.run(as_tdt(tmp_path / "block")[0])
    assert "3200 samples at 39.0625 Hz" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("save", "to"), [(as_neurophotometrics, "nwb"), (as_tdt, "nwb"), (as_doric, "csv")]
)
def test_an_export_reads_back_as_its_source(tmp_path, save, to):
    path, signal, control, event = save(tmp_path)
    out = tmp_path / (f"{path.stem}.nwb" if to == "nwb" else "out")
    export.run(path, to, out)
    source, copy = rigstream.read(tmp_path), rigstream.read(out)  # beside its export
    for name in (signal, control):
        assert_allclose(channel(copy, name), channel(source, name), rtol=0, atol=1e-9)
    found, wanted = copy.events[event.replace("/", "_")], source.events[event]
    assert_allclose([found.onsets, found.offsets], [wanted.onsets, wanted.offsets], atol=1e-9)
    assert copy.warnings == []


def test_a_replay_keeps_each_leds_samples_gaps_and_events(rig):
    frames = Frames(400).without(101)
    path = frames.write(rig.folder / "a.csv", "0.4", np.delete(levels(400, [(51, 61)]), 101))
    recorder = rig.record()
    rig.acquire(path, "--speed", 0, "--wait-for", "record").finishes()
    copy, source = recorder.recording(), rigstream.read(path)
    assert list(copy.streams) == ["470nm", "415nm"]
    for name, stream in source.streams.items():
        assert_array_equal(copy.streams[name].values(), stream.values())
        assert_allclose(copy.streams[name].times(), stream.times(), rtol=0, atol=0.0251)
        assert_array_equal(
            copy.streams[name].events["Input0"].samples, stream.events["Input0"].samples
        )
    assert [(gap.stream, gap.count) for gap in copy.gaps] == [("470nm", 1)]
