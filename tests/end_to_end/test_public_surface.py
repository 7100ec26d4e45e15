"""Commands, flags, settings, Python names and the keys of messages and files are never lost."""

import json
import subprocess
import sys

import h5py
import pytest

import rigstream
from sessions import simulate
from support import surface
from support.rig import PROJECT, wait_until


def test_commands_and_flags():
    surface.check("commands", surface.command_facts())


def test_settings_and_their_defaults():
    script = [sys.executable, "-X", "utf8", PROJECT / "scripts/settings_reference.py"]
    page = subprocess.run(script, capture_output=True, encoding="utf-8", check=True).stdout
    surface.check("settings", surface.setting_facts(page))


def test_python_names_and_signatures():
    surface.check("python", surface.python_facts())


def test_a_lost_fact_fails_even_while_new_ones_are_recorded(tmp_path, monkeypatch):
    monkeypatch.setattr(surface, "FOLDER", tmp_path)
    monkeypatch.setenv("RIGSTREAM_RECORD_SURFACE", "1")
    surface.check("flags", ["--old"])
    with pytest.raises(AssertionError, match="gone"):
        surface.check("flags", ["--new"])


def test_what_an_analysis_returns_and_writes(tmp_path):
    folder = simulate(seconds=120).save(tmp_path / "m1")
    words = surface.documented_words("Analysis")
    found = rigstream.analyze(folder)
    (site,) = found.sites.values()
    (outcome, *_) = rigstream.analyze_batch([folder], out=tmp_path / "out", figures=False)
    parts = {"analysis": found, "site": site, "transients": site.transients, "outcome": outcome}
    parts["event"] = site.events["cue"]
    facts = [f for name, part in parts.items() for f in surface.member_facts(name, part, words)]
    for path in outcome.folder.iterdir():
        facts.append(path.name)
        if path.suffix == ".json":
            facts += surface.key_facts(path.name, json.loads(path.read_text("utf-8")))
        elif path.suffix == ".csv":
            columns = path.read_text("utf-8-sig").splitlines()[0].split(",")
            facts += [f"{path.name} column {n} is {name}" for n, name in enumerate(columns, 1)]
        elif path.suffix == ".h5":
            with h5py.File(path) as file:
                file.visit((names := []).append)
            facts += [f"{path.name}/{name}" for name in names]
    surface.check("analysis", facts)


RIGS = {
    "ephys": ("sim:ephys:channels=8", "ttl_1", 12, ()),
    "photometry": (
        "sim:photometry",
        "digital_1",
        90,
        ("--signal", "analog_1", "--control", "analog_2"),
    ),
}


@pytest.mark.parametrize("kind", RIGS)
def test_the_keys_of_results(rig, kind):
    source, event, seconds, options = RIGS[kind]
    recorder, peth = rig.record(), rig.start("peth", "--event", event, *options)
    rig.acquire(source, "--speed", 0, "--seconds", seconds, "--wait-for", "record,peth").finishes()
    peth.finishes()
    last = {each.name: each.data for each in recorder.recording().results}
    surface.check(f"results_{kind}", surface.key_facts("result", last))


def test_the_keys_of_the_status_and_of_each_health(rig):
    rig.acquire("sim:photometry")
    rig.record()
    rig.start("peth", "--event", "digital_1")
    rig.start("trigger", "--event", "digital_1", "--output", "event:stim")
    wait_until(lambda: rig.health("record").get("path") and "trials" in rig.health("peth"))
    wait_until(lambda: rig.health("trigger").get("outputs", {}).get("owned"))
    status = wait_until(lambda: (now := rig.status())["clocks"] and now)
    status |= {"clocks": list(status["clocks"].values()), "topics": {}}  # their keys are runs
    members = {each["name"]: each for each in status.pop("members") if each["name"] != "test"}
    facts = [*surface.key_facts("status", status), *surface.key_facts("member", members)]
    facts += surface.key_facts("mark", rig.client.mark("reward", wait=True))
    # Which values are still nil, and which lists still empty, depends on the moment.
    surface.check("status", [each for each in facts if " is " not in each])
