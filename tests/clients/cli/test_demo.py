import json
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import rigstream
from support.rig import PROJECT, posix_only, run, wait_until
from support.truth import assert_is_whole


def outcome(text):
    recording, picture = (Path(line.split(": ", 1)[1]) for line in text.splitlines()[-2:])
    assert picture.read_bytes().startswith(b"\x89PNG")
    return rigstream.read(recording)


@posix_only
def test_it_runs_all_five_answers_status_and_mark_and_stops_cleanly(rig):
    demo = rig.start("demo", "ephys")
    wait_until(lambda: rig.health("peth").get("trials") and rig.health("trigger").get("fired"))
    family = psutil.Process(demo.pid).children()
    status = json.loads(run("status", "--json", "--rig", rig.address).stdout)
    pids = {member["pid"] for member in status["members"] if member["kind"] != "client"}
    assert len(family) == 5 and pids | {status["pid"]} == {child.pid for child in family}
    marked = run(
        "mark", "hello", "--value", 3, env=os.environ | {"RIGSTREAM_RIG": str(rig.address)}
    )
    recording = outcome(demo.interrupt().finishes().out)
    assert not any(child.is_running() for child in family)
    assert_is_whole(recording, "sim:ephys")
    assert f"sample {recording.events['hello'].samples[0]} " in marked.stdout
    assert recording.events["hello"].values == [3]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")
def test_without_a_display_it_shows_status_in_the_terminal(rig):
    environment = {name: value for name, value in os.environ.items() if name != "QT_QPA_PLATFORM"}
    demo = rig.start("demo", "--seconds", 3.5, env=environment).finishes()
    assert "there is no display" in demo.out and "130 Hz" in demo.out
    recording = outcome(demo.out)
    assert_is_whole(recording, "sim:photometry", 455)
    assert recording.results[-1].data["trials"] == 1


def test_the_wheel_holds_all_that_the_demo_needs(rig):
    """Its dependencies come from this environment; .ci/run installs those afresh too."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", rig.folder]
    subprocess.run(build, cwd=PROJECT, check=True, capture_output=True)
    site = rig.folder / "site"
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site]
    subprocess.run([*install, *rig.folder.glob("*.whl")], check=True, capture_output=True)
    assert len(list(site.glob("rigstream*/__init__.py"))) == 4
    demo = rig.start(
        "demo", "--headless", "--seconds", 1, env=os.environ | {"PYTHONPATH": str(site)}
    )
    assert_is_whole(outcome(demo.finishes().out), "sim:photometry", 130)
