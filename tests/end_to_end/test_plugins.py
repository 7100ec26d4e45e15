"""The example package, really installed, beside a package whose every plugin is broken."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rigstream
from rigstream_protocols.plugins import KINDS
from support import manual
from support.devices import Serial
from support.plugins import write_package
from support.rig import PROJECT, posix_only, refusal, run, wait_until

EXAMPLE = PROJECT / "examples/lab_plugins"
BROKEN = "(from unfinished 1.0) cannot be used: unfinished.py, line 1: ModuleNotFoundError"


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    """The environment of a process that has both packages."""
    site = tmp_path_factory.mktemp("site")
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"
    install = sys.executable, "-m", "pip", "install", "--quiet", *offline, "--target", site
    subprocess.run([*install, EXAMPLE], check=True)
    groups = {f"{kind}s": {"broken": "thing"} for kind in KINDS}
    write_package(site, "unfinished", "import absent_driver", **groups)
    return os.environ | {"PYTHONPATH": str(site)}


def test_the_manual_shows_each_example_as_it_is():
    files = [*EXAMPLE.glob("*.toml"), *EXAMPLE.glob("*/[a-z]*.py")]
    files.append(PROJECT / "examples/derived_stream.py")
    shown = manual.blocks(PROJECT / "docs/development.md", "python", "toml")
    assert {text for _, text in shown} == {path.read_text("utf-8") for path in files}


def test_the_doctor_lists_every_plugin_and_its_fault(rig, env):
    done = run("doctor", "--out", rig.folder, "--rig", rig.address, env=env)
    lines = [line for line in done.stdout.splitlines() if line.split()[1] == "plugin"]
    assert len(lines) == 2 * len(KINDS) and "plugin" not in done.stderr
    for kind in KINDS:
        broken, sound = (line for line in lines if f"the {kind} plugin" in line)
        assert broken.startswith("warn") and f"'broken' {BROKEN}" in broken
        assert sound.startswith("ok") and "(from lab-plugins 1.0) loads" in sound


@pytest.mark.parametrize(
    ("kind", "command"),
    [
        ("source", "acquire broken:COM3 --listen"),
        ("step", "peth --step broken --rig"),
        ("output", "trigger --manual --output broken:COM3 --rig"),
    ],
)
def test_asking_for_a_broken_plugin_gives_its_cause(rig, env, kind, command):
    said = refusal(*command.split(), rig.address, env=env)
    assert f"the {kind} plugin 'broken' {BROKEN}" in said


def test_a_plugins_file_is_replayed_and_its_steps_stream_recorded_averaged_and_triggered_on(
    rig, env
):
    cues, samples = np.array([1000, 2500, 4000]), np.arange(5500)
    since = samples[:, None] - cues
    is_active = ((since >= 100) & (since < 400)).any(axis=1)
    emg = np.random.default_rng(0).normal(0, np.where(is_active, 1, 0.05)).astype("<f4")
    cue = ((since >= 0) & (since < 50)).any(axis=1)
    np.column_stack([emg, cue]).astype("<f4").tofile(rig.folder / "m1.emg")
    expected = np.array(
        [np.abs(emg[n - 19 : n + 1]).mean() if n >= 19 else np.nan for n in samples]
    )

    recorder = rig.record()
    analysis = "--step", "envelope:seconds=0.02", "--event", "cue", "--window", -0.2, 0.6
    peth = rig.start("peth", *analysis, "--out", "peth.json", env=env)
    rule = "--channel", "envelope", "--above", 0.4, "--refractory", 1, "--max-age", 30, "--arm"
    trigger = rig.start("trigger", "--stream", "peth_envelope", *rule)
    waiting = "--speed", 4, "--wait-for", "record,peth,trigger", "--listen", rig.address
    daemon = rig.command("acquire", "m1.emg", *waiting, env=env).finishes()
    assert daemon.err.count(f"the format plugin 'broken' {BROKEN}") == 1
    peth.finishes(), trigger.finishes()

    recording = recorder.recording()
    assert not recording.gaps
    assert_array_equal(recording.streams["other"].values()[:, 0], emg)
    assert_allclose(recording.streams["peth_envelope"].values()[:, 0], expected, rtol=1e-5)
    (plot,) = json.loads((rig.folder / "peth.json").read_text("utf-8"))["plots"]
    trials = [expected[onset - 200 : onset + 601] for onset in cues]
    assert_allclose(plot["mean"], np.mean(trials, axis=0), rtol=1e-5)
    crossings = [onset + np.argmax(expected[onset:] > 0.4) for onset in cues]
    assert_array_equal(recording.events["trigger"].samples, crossings)


@posix_only
def test_a_rig_file_runs_a_plugins_source_and_output(rig, env):
    with Serial() as wheel, Serial() as shutter:
        (rig.folder / "rig.toml").write_text(
            f"""
            rig = "{rig.address}"
            acquire = {{ sources = "wheel:{wheel.port}:rate=200", wait_for = "record,trigger" }}
            record = {{ out = "data" }}
            [trigger]
            manual = true
            output = "shutter:{shutter.port}"
            pulse = 50
            max_pulse = 50
            duty_window = 1000
            max_age = 30
            """
        )
        up = rig.command("up", "rig.toml", env=env)
        wait_until(lambda: shutter.received() == b"L")
        up.says("serving")
        os.write(wheel.far, bytes(range(200)))
        wait_until(lambda: rig.health("trigger").get("warning", "") is None and rig.seconds() == 1)

        def fire():
            try:
                return rig.client.command("trigger", "fire")["outcome"]
            except rigstream.Refused as refused:
                return str(refused).removeprefix("it did not fire: ")

        assert wait_until(lambda: "begun" not in (said := fire()) and said) == "disarmed"
        rig.client.command("trigger", "arm")
        assert fire() == "fired"
        assert wait_until(lambda: shutter.received()[1:]) == b"H"
        assert rig.client.disarm() == ["trigger"]
        assert wait_until(lambda: shutter.received()[2:]) == b"L"
        up.interrupt().finishes()
    recording = rigstream.read(rig.folder / "data")
    stream = recording.streams["wheel"]
    assert (stream.rate, stream.units, len(recording.events["trigger"])) == (200, ["cm/s"], 1)
    assert_array_equal(stream.values()[:, 0], range(200))


def test_an_output_that_hangs_is_lowered_and_ends_the_trigger_on_record(rig):
    code = """
        import pathlib, threading, rigstream

        class Lamp(rigstream.Output):
            def __init__(self, path: pathlib.Path):
                self.file = path.open("ab", buffering=0)

            def set_level(self, high):
                self.file.write(b"%d" % high)
                if high:
                    threading.Event().wait()
    """
    write_package(rig.folder / "site", "stuck", code, outputs={"lamp": "Lamp"})
    env = os.environ | {"PYTHONPATH": str(rig.folder / "site")}
    rig.acquire("sim:photometry")
    rig.client.poll()
    rule = "--every", 0.1, "--output", "lamp:levels", "--max-age", 1, "--arm"
    rig.start("trigger", *rule, env=env).finishes(1)
    assert (rig.folder / "levels").read_bytes() == b"010"
    (failure,) = wait_until(lambda: rig.client.poll("trigger_failed"))
    assert "'lamp' (from stuck 1.0), it did not return within 1 s" in failure.value["error"]


def test_the_example_script_publishes_its_stream(rig):
    recorder = rig.record()
    script = rig.spawn(sys.executable, PROJECT / "examples/derived_stream.py", rig.address)
    rig.acquire("sim:photometry", "--seconds", 1, "--wait-for", "record,subtract")
    script.finishes()
    streams = recorder.recording().streams
    signal, control = streams["photometry"].values().T
    assert len(signal) == 130
    assert_allclose(streams["difference"].values()[:, 0], signal - control, rtol=1e-6)
