"""A recording of every format, given to another process."""

import multiprocessing
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_equal

import rigstream
from rigstream import Block, Channel, Event, Result, StreamInfo
from rigstream_protocols.formats.model.bad_signal import BadSamples
from rigstream_protocols.formats.native.writer import RecordingWriter
from support import photometry_files as files
from support.files import OpenEphysFolder, write_ppd
from support.recordings import everything_in

ROWS = 100_000
COUNTS = np.random.default_rng(0).integers(2000, 9000, (ROWS, 2)).astype("<i2")
TIMES, LINE = np.arange(ROWS) / 1000, np.arange(ROWS) % 20_000 > 15_000
INFO = StreamInfo("probe", 1000.0, (Channel("a", "uV", 0.5), Channel("b", "uV")), run="r")


def write_half(writer, half):
    """Two streams whose clocks are 0.25 s apart, with an event, a result and 100 spikes."""
    first = half * ROWS // 2
    for info, lag in ((INFO, 0), (replace(INFO, name="other", run="o"), 250)):
        writer.add_stream(info, 0)
        for at in range(first, first + ROWS // 2, 1000):
            writer.add(Block(info, at, COUNTS[at : at + 1000], clock=(at + 1000 + lag) * 10**6))
        writer.add(Event(info, "ttl", first + 7, "rising", seq=1 + half))
    writer.add(BadSamples(INFO, "flat", (0,), first, first + 10))
    spikes = {
        "run": "r",
        "spans": np.array([[first, first + ROWS // 2]]),
        "samples": first + np.arange(100) * 10,
        "channels": np.ones(100, np.int16),
        "amplitudes": np.full(100, -80, np.float32),
        "waveforms": COUNTS[first : first + 2000].reshape(100, 40),
        "waveform_scale": 0.5,
        "waveform_peak": 8,
    }
    writer.add(Result("peth", "spikes", spikes, seq=1 + 2 * half))
    writer.add(Result("peth", "peth", {"mean": np.array([half, np.nan])}, seq=2 + 2 * half))
    writer.sync()
    return writer


def native(folder):
    (writer := write_half(write_half(RecordingWriter.create(folder, {}), 0), 1)).close()
    return writer.folder


def ppd(folder):
    return write_ppd(folder / "a.ppd", COUNTS, {0: LINE})


def open_ephys(folder):
    made = OpenEphysFolder(folder)
    made.add_stream("probe", COUNTS)
    made.add_ttl("probe", [(5, 1), (9, -1)])
    (place := made.path / "spikes/wire").mkdir(parents=True)
    np.save(place / "sample_numbers.npy", np.arange(200)[::-1] * 50)
    np.save(place / "clusters.npy", np.arange(200) % 3)
    np.save(place / "waveforms.npy", COUNTS.reshape(200, 2, -1))
    wires = [{"name": name, "bit_volts": 0.2} for name in ("CH1", "CH2")]
    about = {"name": "wire", "folder": "wire", "stream_name": "probe", "source_channels": wires}
    made.structure["spikes"] = [about]
    made.save()
    return folder


def spikeglx(folder):
    np.c_[COUNTS[:, 0], LINE].astype("<i2").tofile(path := folder / "m_g0_t0.nidq.bin")
    keys = "typeThis=nidq niSampRate=1000 nSavedChans=2 niAiRangeMax=5 niXDChans1=0"
    path.with_suffix(".meta").write_text(
        "\n".join([*keys.split(), "~snsChanMap=(0,0,1,1)(XA0;0:0)(XD0;1:1)"])
    )
    return path


def tdt(folder):
    block = files.TdtBlock(folder).add_stream("465A", COUNTS[:, 0], 24414.0625 / 24, piece=1000)
    block.add_sev("Wav1", COUNTS.astype("<f4"), 24)
    return block.add_epoc("Cue/", [1.0], [3]).save()


def doric(folder):
    groups = {"S1/LockIn": {"Time": TIMES, "AIN01": COUNTS[:, 0] / 7}}
    groups["S1/DigitalIO"] = {"Time": TIMES, "DIO01": LINE * 1.0}
    return files.write_doric_v6(folder / "a.doric", groups)


def nwb(folder):
    with_offset = {"name": "f", "data": COUNTS, "rate": 1000.0, "offset": 2.0}
    return files.write_nwb(folder / "a.nwb", [with_offset], {"cue": [{"timestamp": 1.5}]})


def ppd_csv(folder):
    board = write_ppd(folder / "a.ppd", COUNTS[:500], {0: LINE[14_800:15_300]})
    return rigstream.export(board, "ppd-csv", folder / "b.csv")[0]


def neurophotometrics(folder):
    return files.Frames().without(51).write(folder / "a.csv")


def tables(folder):
    files.write_csv(folder / "cue.csv", {"time": [0.1, 0.2]})
    return files.write_guppy(folder / "sig.csv", TIMES[:500], COUNTS[:500, 0], 1000).parent


def event_table(folder):
    return files.write_csv(folder / "cue.csv", {"time": [0.1, 0.2], "end": [0.15, 0.3]})


def pycontrol(folder):
    (path := folder / "a.tsv").write_text("time\ttype\tsubtype\tcontent\n1.0\tevent\t\tpoke\n")
    return path


ON_DISK = (native, ppd, open_ephys, spikeglx, tdt, doric, nwb)
IN_MEMORY = (ppd_csv, neurophotometrics, tables, event_table, pycontrol)


@pytest.fixture(scope="module")
def elsewhere():
    """Calls a function in a process that has inherited nothing."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        yield lambda function, *arguments: pool.apply_async(function, arguments).get(120)


@pytest.mark.parametrize("write", ON_DISK + IN_MEMORY)
def test_every_format_gives_the_same_in_another_process(tmp_path, elsewhere, write):
    recording = rigstream.read(write(tmp_path))
    unread = elsewhere(everything_in, recording)
    assert_equal(unread, here := everything_in(recording))
    assert any(each["onsets"].size for each in here["events"].values()) or recording.gaps
    assert_equal(elsewhere(everything_in, recording), here)  # now with all its lazy parts read
    for name, stream in recording.streams.items():
        assert_equal(elsewhere(rigstream.Stream.values, stream), here["streams"][name]["values"])
    if write in ON_DISK:
        assert len(pickle.dumps(recording)) < COUNTS.nbytes / 10
    if write in (native, open_ephys):
        (spikes,) = here["streams"]["probe"]["spikes"].values()
        assert len(spikes["waveforms"]) == 200


def test_an_aligned_recording_stays_aligned(tmp_path, elsewhere):
    aligned = rigstream.read(native(tmp_path)).aligned("probe")
    assert_equal(found := elsewhere(everything_in, aligned), everything_in(aligned))
    assert found["events"]["other/ttl"]["onsets"] == pytest.approx([0.257, 50.257])


def test_the_tables_of_an_aligned_recording_name_the_clock_that_they_are_on(tmp_path):
    aligned = rigstream.read(native(tmp_path)).aligned("probe")
    (folder,) = rigstream.export(aligned, "csv", tmp_path / "out", stream="other")
    table = rigstream.read(folder / "other.events.csv")
    assert table.events["ttl"].onsets == pytest.approx([0.257, 50.257])
    assert table.metadata["clocks"] == [f"{aligned.path.name}/probe"]


def test_a_recording_that_grows_meanwhile_stays_as_it_was_opened(tmp_path, elsewhere):
    writer = write_half(RecordingWriter.create(tmp_path, {}), 0)
    then, unread = everything_in(rigstream.read(writer.folder)), rigstream.read(writer.folder)
    write_half(writer, 1).close()
    assert_equal(elsewhere(everything_in, unread), then)
    assert_equal(everything_in(unread), then)
    assert len(then["results"]) == 1 and len(rigstream.read(writer.folder).results) == 2


@pytest.mark.parametrize("write", [ppd, spikeglx, open_ephys, tdt])
def test_so_does_another_programs_file(tmp_path, elsewhere, write):
    path = write(tmp_path)
    then, unread = everything_in(rigstream.read(path)), rigstream.read(path)
    for file in tmp_path.rglob("*"):
        if file.suffix in (".ppd", ".bin", ".dat", ".npy", ".tev", ".sev"):
            file.write_bytes(file.read_bytes() + bytes(range(256)) * 40)
    assert_equal(elsewhere(everything_in, unread), then)


def test_damage_is_still_noticed_in_another_process(tmp_path, elsewhere):
    recording = rigstream.read(folder := native(tmp_path))
    recording.streams["probe"].values(0, 7000)
    with (folder / "streams/probe/000000000000.dat").open("r+b") as file:
        file.seek(4 * 60_000)
        file.write(b"\0\0")
    (warning,) = elsewhere(everything_in, recording)["warnings"]
    assert "samples 60000 to 65000 of 'probe'" in warning


def test_an_alignment_of_recordings_from_arrays_can_be_passed_on(elsewhere):
    pulses = np.cumsum(np.random.default_rng(0).uniform(1, 4, 30))
    a, b = (
        rigstream.Recording.from_arrays(COUNTS, rate=1000, channels=["a", "b"], events={"s": own})
        for own in (pulses, pulses + 2)
    )
    assert elsewhere(rigstream.Alignment.to_b, found := rigstream.align(a, b), 10) == pytest.approx(
        12
    )
    assert repr(found).startswith("<Alignment of 's' to 's': 30 pulses, offset 2.000000 s, drift")


def test_the_parts_of_a_recording_print_briefly(tmp_path):
    recording = rigstream.read(native(tmp_path))
    stream = recording.streams["probe"]
    assert repr(recording).endswith(": probe (2 channels, 100 s), other (2 channels, 100 s)>")
    assert [
        repr(stream.events["ttl"]),
        repr(stream.spikes["peth"]),
        repr(stream.bad_signal[0]),
    ] == [
        "<Events 'ttl': 2 onsets from 0.007 to 50.007 s>",
        "<Spikes 'peth': 200 spikes from 0 to 50.99 s>",
        "<BadSignal: a flat from 0 to 0.01 s>",
    ]
    names = [f"AP{n}" for n in range(384)]
    wide = rigstream.Recording.from_arrays(np.ones((9, 384)), rate=3e4, channels=names)
    assert repr(wide.streams["photometry"]) == (
        "<Stream 'photometry': 9 samples x 384 channels at 30000 Hz "
        "(AP0, AP1, AP2, AP3 and 380 more)>"
    )
