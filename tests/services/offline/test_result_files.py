"""One file of a result that cannot be written does not cost the others."""

import json

import pytest

import rigstream
from rigstream_services.analysis.finding import MARK
from rigstream_services.trigger import dry_run
from rigstream_services.trigger.settings import TriggerSettings
from support.rig import run, wait_until

FILES = "--out", "r.json", "--csv", "r.csv", "--figure", "r.svg"
SETTINGS = "--event", "digital_1", "--window", -0.1, 0.2


@pytest.fixture
def peth(rig):
    process = rig.start("peth", *SETTINGS, *FILES)
    rig.acquire("sim:photometry", "--speed", 10, "--wait-for", "peth")
    wait_until(lambda: rig.health("peth").get("trials"))
    return process


def test_peth_writes_its_other_files_and_names_the_one_that_failed(rig, peth):
    (rig.folder / "r.json").mkdir()
    rig.end()
    peth.finishes(1)
    assert "digital_1" in (rig.folder / "r.csv").read_text("utf-8")
    assert "digital_1" in (rig.folder / "r.svg").read_text("utf-8")
    assert "of digital_1" in peth.out
    assert "cannot write r.json" in peth.err
    assert "written: r.csv, r.svg" in peth.err


def test_peth_outlives_a_file_of_an_earlier_run_that_it_cannot_write(rig):
    (rig.folder / "gone").mkdir()
    peth = rig.start("peth", *SETTINGS, "--out", "gone/r.json", "--csv", "r.csv")
    first = rig.acquire("sim:photometry", "--speed", 10, "--wait-for", "peth")
    wait_until(lambda: rig.health("peth").get("trials"))
    (rig.folder / "gone").rmdir()
    first.kill()
    rig.acquire("sim:photometry", "--speed", 10)
    peth.says("cannot write gone").says("a new run has begun")
    assert len(list(rig.folder.glob("r.run-*.csv"))) == 1
    (rig.folder / "gone").mkdir()
    wait_until(lambda: rig.health("peth").get("trials"))
    peth.interrupt().finishes()
    assert json.loads((rig.folder / "gone/r.json").read_text())["trials"]


def test_a_board_that_cannot_be_exported_does_not_cost_the_other_boards_files(rig):
    recorder = rig.record()
    sources = "a=board:virtual:mode=2EX_2EM_continuous", "b=board:virtual:mode=2EX_1EM_pulsed"
    rig.acquire(*sources, "--seconds", 0.3, "--wait-for", "record")
    recording = recorder.recording()
    done = run("export", recording.path, "--to", "ppd", "--mode", "2EX_1EM_pulsed", cwd=rig.folder)
    assert done.returncode == 1 and "'a' was not written" in done.stderr
    (stream,) = rigstream.read(rig.folder / done.stdout.strip()).streams.values()
    assert len(stream) == len(recording.streams["b"])


@pytest.fixture
def recording(rig):
    recorder = rig.record()
    rig.acquire("sim:photometry", "--speed", 0, "--seconds", 60, "--wait-for", "record")
    return recorder.recording().path


def test_a_dry_run_draws_its_figure_though_its_table_cannot_be_written(rig, recording, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(dry_run, "write_table", full)
    files = {"out": rig.folder / "t.csv", "figure": rig.folder / "t.png"}
    settings = TriggerSettings.parse({"path": recording, "event": "digital_1", **files})
    with pytest.raises(rigstream.RigstreamError, match=r"t\.csv: No space.*Would have fired"):
        dry_run.dry_run(settings, lambda _: None)
    assert files["figure"].read_bytes().startswith(b"\x89PNG")


def test_analyze_writes_its_report_though_its_traces_cannot_be_written(rig, recording):
    folder = rig.folder / "results" / recording.name
    (folder / "traces.h5").mkdir(parents=True)
    (folder / MARK).touch()  # as an earlier run leaves it
    channels = "--signal", "analog_1", "--control", "analog_2"
    done = run("analyze", recording, *channels, "--out", folder.parent)
    assert done.returncode == 1 and "traces.h5" in done.stderr
    assert (folder / "report.html").exists() and not (folder / "summary.json").exists()
