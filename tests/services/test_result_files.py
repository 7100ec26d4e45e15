"""One file of a result that cannot be written does not cost the others."""

import json

import pytest

import rigstream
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
