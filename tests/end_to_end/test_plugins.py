"""The example package, really installed, beside a package whose every plugin is broken."""

import os
import subprocess
import sys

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
        ("output", "trigger --manual --output broken:COM3 --rig"),
    ],
)
def test_asking_for_a_broken_plugin_gives_its_cause(rig, env, kind, command):
    said = refusal(*command.split(), rig.address, env=env)
    assert f"the {kind} plugin 'broken' {BROKEN}" in said


@posix_only
def test_a_rig_file_runs_a_plugins_source_and_output(rig, env):
    with Serial() as wheel, Serial() as shutter:
        (rig.folder / "rig.toml").write_text(
            f"""
            rig = "{rig.address}"
            acquire = {{ sources = "wheel:{wheel.port}:rate=200", wait_for = "record" }}
            record = {{ out = "data" }}
            [trigger]
            manual = true
            output = "shutter:{shutter.port}"
            pulse = 50
            max_pulse = 50
            duty_window = 1000
            max_count = 2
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
        assert shutter.received() == b"LHL"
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
