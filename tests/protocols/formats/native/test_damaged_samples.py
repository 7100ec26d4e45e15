"""Whatever returns samples warns if they fail their checksum."""

import numpy as np
import pytest

import rigstream
from rigstream import Block, Channel, Event, StreamInfo
from rigstream_protocols.formats.native import checksums
from rigstream_protocols.formats.native.writer import RecordingWriter
from support.rig import run

CHANNELS = Channel("analog_1", "V", 1e-4), Channel("analog_2", "V", 1e-4)
INFO = StreamInfo("fiber", 100.0, CHANNELS, kind="photometry", lines=("cue",), run="r")
DAMAGE = "samples 1000 to 1500 of 'fiber' (10.0 to 15.0 s) do not match their checksum"


def damaged(parent, *rows, length=3000):
    """A recording with a checksum for every 500 samples, and a changed bit in each of `rows`."""
    writer = RecordingWriter.create(parent, {})
    writer.add_stream(INFO, 0)
    writer.add(Block(INFO, 0, np.random.default_rng(0).integers(9000, 9900, (length, 2), "<i2")))
    for seq, sample in enumerate((800, 1200, 1900), 1):
        writer.add(Event(INFO, "cue", sample, seq=seq))
    writer.close()
    (path,) = writer.folder.glob("streams/*/*.dat")
    content = bytearray(path.read_bytes())
    for row in rows:
        content[row * INFO.row_bytes] ^= 1
    path.write_bytes(content)
    return writer.folder


@pytest.mark.parametrize("piece_bytes", [40, 2**22])
def test_any_read_of_a_damaged_stretch_warns_once_and_no_other_does(
    tmp_path, monkeypatch, caplog, piece_bytes
):
    monkeypatch.setattr(checksums, "PIECE_BYTES", piece_bytes)
    folder, random = damaged(tmp_path, 1234), np.random.default_rng(1)
    edges = [(0, 1000), (1500, 3000), (999, 1001), (1499, 1500), (1000, 1001), (0, 3000)]
    for first, last in [*edges, *np.sort(random.choice(3000, (60, 2), replace=False)).tolist()]:
        caplog.clear()
        recording = rigstream.read(folder)
        stream, touches = recording.streams["fiber"], first < 1500 and last > 1000
        list(stream.blocks(first, last, int(random.integers(1, 700))))
        assert len(recording.warnings) == len(caplog.messages) == touches
        stream.values()
        (warning,) = recording.warnings
        assert DAMAGE in warning and caplog.messages == [f"{folder.name}: {warning}"]


def test_reading_from_start_to_end_reads_nothing_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(checksums, "PIECE_BYTES", 4)
    recording, counts, fromfile = rigstream.read(damaged(tmp_path, 1234)), [], np.fromfile
    monkeypatch.setattr(np, "fromfile", lambda *a, **k: counts.append(a[2]) or fromfile(*a, **k))
    for first in range(0, 3000, 120):
        list(recording.streams["fiber"].blocks(first, first + 120, 40, reads_on=True))
    assert sum(counts) == 3000 * 2 and DAMAGE in recording.warnings[0]


def test_a_recording_that_is_damaged_throughout_gives_few_warnings(tmp_path):
    recording = rigstream.read(damaged(tmp_path, *range(0, 20_000, 500), length=20_000))
    recording.streams["fiber"].values()
    assert len(recording.warnings) == 11 and "--verify" in recording.warnings[-1]


@pytest.mark.parametrize(
    "command",
    [
        ("peth", "--event", "cue"),
        ("export", "--to", "csv", "--out", "tables"),
        ("analyze", "--signal", "analog_1", "--control", "analog_2", "--out", "results"),
        ("acquire", "--speed", 0, "--listen"),
    ],
    ids=lambda command: command[0],
)
def test_each_command_that_uses_the_samples_says_so(rig, command):
    name, *options = (*command, rig.address) if command[0] == "acquire" else command
    done = run(name, damaged(rig.folder, 1234), *options, cwd=rig.folder)
    assert done.returncode == 0 and DAMAGE in done.stderr, done.stderr
