"""The command, its files, reruns, and many recordings at once."""

import os
import re
import shutil
import signal
import xml.etree.ElementTree as ElementTree

import h5py
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream import Block, Channel, Event, StreamInfo
from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.formats.native.writer import RecordingWriter
from sessions import simulate
from support.offline import batch, rows_of, site_of, summary_in, warnings_of, write_table
from support.rig import posix_only, refusal, run, wait_until

TABLES = ["bins", "events", "psth", "transient_rate", "transients", "trials", "windows"]


@pytest.fixture
def lab(tmp_path):
    for number in range(3):
        simulate(100, cues=4, size=number + 2, seed=number).save(tmp_path / f"lab/m{number}")
    return tmp_path / "lab"


def peaks_in(out):
    sites = (summary_in(path.parent)["sites"]["NAc"] for path in sorted(out.glob("*/summary.json")))
    return [round(site["events"]["cue"]["windows"][1]["peak"]) for site in sites]


def test_the_command_leaves_figures_tables_traces_and_a_report(saved, tmp_path):
    name = "=<b>$cue$ & co/</b>"
    done = run("analyze", saved, "--out", tmp_path, "--label", f"cue={name[1:]}", "--site", "=1+1")
    assert (done.returncode, done.stderr) == (0, "")
    assert "signal NAc_470, control NAc_405 (inferred)" in done.stdout
    folder, site = tmp_path / "m1", site_of(saved)
    assert sorted(path.stem for path in folder.glob("*.csv")) == TABLES
    rows = rows_of(folder / "psth.csv")
    assert_allclose([float(row["mean"]) for row in rows], site.events["cue"].mean, atol=1e-9)
    assert (rows[0]["site"], rows[0]["event"]) == ("'=1+1", name[1:])
    with h5py.File(folder / "traces.h5") as file:
        assert_array_equal(file["=1+1/dff"], site.dff.astype("float32"))
        (event,) = file["=1+1/events/dff"].values()
        assert_array_equal(event["trials"], site.events["cue"].trials)
    pictures = sorted((folder / "figures").glob("*.png"))
    assert len(pictures) == 6
    for picture in pictures[:4]:
        words = "".join(ElementTree.parse(picture.with_suffix(".svg")).getroot().itertext())
        assert name[1:] in words
    page = (folder / "report.html").read_text("utf-8")
    assert "<b>" not in page
    assert [source[:14] for source in re.findall(r'(?:src|href)="(.*?)"', page)] == [
        "data:image/png"
    ] * 6


def test_saved_settings_repeat_a_run_exactly_and_notice_changed_data(lab, tmp_path):
    settings = {"preset": "guppy", "artifact": "30:31", "significance": True, "window": (-6, 11)}
    batch(lab / "m0", out=tmp_path / "a", **settings)
    again = {"settings": tmp_path / "a/m0/settings.toml"}
    batch(out=tmp_path / "b", **again)
    for first in (tmp_path / "a/m0").iterdir():
        assert first.read_bytes() == (tmp_path / "b/m0" / first.name).read_bytes(), first.name
    (lab / "m0/cue.csv").write_text("timestamps\n50\n")
    assert "cue.csv is missing or has changed" in batch(out=tmp_path / "c", **again)["m0"].error
    other = batch(lab / "m1", out=tmp_path / "c", **again)["m1"]
    site = summary_in(other.folder)["sites"]["NAc"]
    assert (site["measure"], site["missing"]) == ("zscore", 0)  # the method, but not the artifact


def test_a_rerun_does_only_what_has_changed(lab, tmp_path):
    def states(**settings):
        return [each.status for each in batch(lab, out=lab / "out", **settings).values()]

    assert states() == ["done"] * 3
    (notes := lab / "out/m0/mine.txt").write_text("mine")
    assert states() == ["skipped"] * 3
    (lab / "m1/cue.csv").write_text("timestamps\n50\n")
    (lab / "out/m2/psth.csv").unlink()
    assert states() == ["skipped", "done", "done"]
    assert states(force=True) == states(event="none") == ["done"] * 3
    assert not (lab / "out/m0/psth.csv").exists()
    assert notes.read_text() == "mine"


def test_recordings_of_one_name_never_share_a_folder(lab, tmp_path):
    shutil.copytree(lab / "m1", other := tmp_path / "other/m0")
    assert [*batch(lab / "m0", out=tmp_path / "out"), *batch(other, out=tmp_path / "out")] == [
        "m0",
        "other_m0",
    ]
    assert peaks_in(tmp_path / "out") == [2, 3]


@pytest.mark.parametrize("how", [("--workers", 2), ("--dask", "local", "--workers", 1)])
def test_one_bad_file_stops_no_other(lab, tmp_path, how):
    (lab / "bad").mkdir()
    (lab / "bad/m9.ppd").write_bytes(b"\x40\0{no")
    done = run("analyze", lab, "--out", tmp_path / "out", "--no-figures", *how)
    assert done.returncode == 1
    assert "bad: failed: " in done.stderr
    assert "distributed" not in done.stderr
    assert done.stderr.endswith("1 of 4 recordings failed: bad\n")
    assert peaks_in(tmp_path / "out") == [2, 3, 4]


def workers_of(process):
    children = psutil.Process(process.pid).children()
    return [each for each in children if "spawn_main" in " ".join(each.cmdline())]


@posix_only
def test_a_killed_worker_costs_one_recording(rig, lab):
    command = rig.command("analyze", lab, "--out", "out", "--no-figures", "--workers", 2)
    wait_until(lambda: len(workers_of(command)) == 2)
    os.kill(workers_of(command)[0].pid, signal.SIGKILL)
    assert "its process died" in command.finishes(1).err
    assert len(peaks_in(rig.folder / "out")) == 2


@posix_only
@pytest.mark.parametrize("how", [(), ("--dask", "local")])
def test_ctrl_c_leaves_no_worker(rig, lab, how):
    command = rig.command("analyze", lab, "--out", "out", "--workers", 2, *how)
    workers = wait_until(lambda: (found := workers_of(command))[1:] and found)
    command.interrupt().finishes(130)
    assert not any(each.is_running() for each in workers)


def test_a_forgotten_minus_and_a_misspelt_label_or_column_are_noticed(saved, tmp_path):
    warnings = " ".join(rigstream.analyze(saved, window=(1, 2), label="cu=tone").warnings)
    assert "give -1 2" in warnings and "no event 'cu' to call 'tone'" in warnings
    (tmp_path / "g.csv").write_text(f"recording,animal,conditon\n{saved},a,drug")
    assert "mean 'condition'" in refusal(
        "analyze", "--groups", tmp_path / "g.csv", "--out", tmp_path
    )


def test_usual_mistakes_get_one_line(saved, tmp_path):
    assert "--out is required" in refusal("analyze", saved)
    assert "does not exist" in refusal("analyze", tmp_path / "nothing", "--out", tmp_path)


def test_tables_beside_several_recordings_go_with_their_namesakes(session, tmp_path):
    for name, count in (("m1", 3), ("m10", 5)):
        session.save(tmp_path / "lab", **{f"{name}_cue": session.cues[:count]})
        (tmp_path / "lab/fiber.csv").rename(tmp_path / f"lab/{name}.csv")
    found = batch(tmp_path / "lab", out=tmp_path / "out")
    assert [len(rows_of(each.folder / "events.csv")) for each in found.values()] == [3, 5]


def test_two_boards_and_a_changed_current_are_pointed_out(session, tmp_path):
    writer, data = RecordingWriter.create(tmp_path, {}), np.c_[session.signal, session.control]
    for name in "ab":
        channels = Channel("one", "V", 1.0), Channel("two", "V", 1.0)
        info = StreamInfo(name, 50.0, channels, dtype="float32", run=name)
        writer.add_stream(info, 0)
        writer.add(Block(info, 0, data.astype("float32")))
        writer.add(Event(info, CURRENT_EVENT, 2500, value=[20, 20], seq=1))
    writer.close()
    with pytest.raises(rigstream.RigstreamError, match="name one of a/one, b/one"):
        rigstream.analyze(writer.folder, signal="one", control="two")
    chosen = {"signal": "a/one", "control": "a/two", "artifact": "49:51"}
    assert "current was set at 50.0 s" in warnings_of(writer.folder, **chosen)
    assert "current" not in warnings_of(writer.folder, **chosen, fit_pieces=True)


def test_our_own_recording_is_analysed(rig):
    rig.acquire(
        "sim:photometry:transients=0", "--speed", 100, "--seconds", 120, "--wait-for", "record"
    )
    recording = rig.record().recording()
    site = site_of(recording.path, signal="analog_1", control="analog_2", window=(-0.5, 2))
    psth = site.events["digital_1"]
    assert psth.mean.max() == pytest.approx(5, rel=0.08)
    assert psth.lags[np.argmax(psth.mean)] == pytest.approx(0.27, abs=0.02)
    table = write_table(recording.path / "cue.csv", time=[30.0, 60.0])
    site = site_of(recording.path, signal="analog_1", control="analog_2", events=table)
    assert list(site.events["cue"].times) == [30, 60]


def test_a_table_that_came_with_its_folder_is_not_read_again(saved):
    assert list(site_of(saved, events=saved / "cue.csv").events) == ["cue"]
