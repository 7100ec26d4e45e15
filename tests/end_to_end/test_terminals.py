"""No terminal, paused, slow or closed, holds up or breaks a service."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import psutil
import pytest

import rigstream
from ports import free_address
from rigstream_services.runtime.terminal import QUEUE_BYTES
from support.rig import PATIENCE, RIGSTREAM, posix_only, wait_until
from support.terminals import Terminal
from support.truth import assert_is_whole

pytestmark = posix_only
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's pipes")

SOURCE = "sim:photometry:rate=1000"
PETH = "--event", "digital_1", "--window", -0.1, 0.2, "--out", "r.json", "--csv", "r.csv"
RIG = f"""
[acquire]
sources = ["{SOURCE}"]
wait_for = ["record", "peth"]
[record]
out = "data"
[peth]
event = "digital_1"
window = [-0.1, 0.2]
out = "r.json"
"""
EVERY_WAY = """
import ctypes, logging, os, sys, time, traceback, warnings
import numpy as np, rigstream

def talk(n):
    print("print", n, flush=True)
    logging.getLogger("mine").warning("log %s", n)
    warnings.warn(f"warning {n}")
    traceback.print_exception(ValueError(f"traceback {n}"))
    os.write(2, f"descriptor {n}\\n".encode())
    ctypes.PyDLL(None).puts(f"library {n}".encode())

def source():
    yield rigstream.StreamInfo("daq", 1000, ["force"], "float32")
    for n in range(10**6):
        talk(n)
        time.sleep(0.01)
        yield np.arange(10.0)

def rule(block):
    talk(block.start)
    return True
"""
FLOOD = """
import numpy as np, rigstream

def source():
    yield rigstream.StreamInfo("daq", 1000, ["force"], "float32")
    for n in range({}):
        print(f"line {{n}} µµµ".ljust(99, "."))
    yield np.zeros(7)
    open("printed", "w").close()
"""
LAST_LINE = "'daq' ended after 7 samples"


def own_source(rig, text):
    (rig.folder / "mine.py").write_text(text, "utf-8")
    return "acquire", "python:mine.py", "--listen", str(rig.address)


def up(rig):
    (rig.folder / "rig.toml").write_text(f'rig = "{rig.address}"\n{RIG}')
    return "up", "rig.toml"


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_every_service_works_and_exits_in_a_terminal_that_stays_paused(rig):
    commands = {
        "record": ["--out", "data"],
        "peth": ["--event", "cue", "--window", -0.1, 0.1, "--out", "r.json"],
        "trigger": ["--function", "mine.py:rule", "--arm"],
        "bridge": ["--network-events", free_address().port],
    }
    daemon = Terminal(rig).pause().run(*own_source(rig, EVERY_WAY), "--wait-for", "record")
    others = [Terminal(rig).pause().start(name, *given) for name, given in commands.items()]
    wait_until(lambda: rig.health("trigger").get("fired") and rig.health("bridge"))
    rig.health("peth")
    rig.runs_for(0.2)
    rig.client.mark("cue")
    wait_until(lambda: rig.health("peth")["trials"])
    rig.end()
    assert [each.exit_code() for each in (daemon, *others)] == [0] * 5
    recording = rigstream.read(rig.folder / "data")
    assert recording.metadata["ended"] and len(recording.events["cue"]) == 1
    assert json.loads((rig.folder / "r.json").read_text())["trials"] == 1


def test_what_was_printed_during_a_pause_appears_after_it(rig):
    daemon = Terminal(rig).pause().run(*own_source(rig, EVERY_WAY))
    wait_until(lambda: rig.seconds() > 0.2)
    rig.end()
    daemon.resume().says("'daq' ended after")
    for way in ("print", "log", "warning", "traceback", "descriptor", "library"):
        daemon.says(f"{way} 19\n")
    assert daemon.exit_code() == 0


def test_a_long_pause_drops_the_oldest_lines_and_says_how_many(rig):
    daemon = Terminal(rig).pause().run(*own_source(rig, FLOOD.format(50_000)))
    wait_until((rig.folder / "printed").exists)
    text = daemon.resume().says(LAST_LINE).text
    dropped = sum(map(int, re.findall(r"^\[(\d+) lines? dropped here", text, re.M)))
    kept = [int(n) for n in re.findall(r"^line (\d+) µµµ\.+$", text, re.M)]
    assert len(text) < 1.2 * QUEUE_BYTES
    assert kept == sorted(kept) and kept[-1] == 49_999
    assert len(kept) + dropped + ("serving daq" in text) == 50_001


def test_a_slow_terminal_gets_the_last_line_however_long_that_takes(rig):
    impatient = "from rigstream_services.runtime import terminal\nterminal.GIVE_UP_SECONDS = 2\n"
    (rig.folder / "sitecustomize.py").write_text(impatient)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(rig.folder))
        daemon = Terminal(rig).run(*own_source(rig, FLOOD.format(1500)))
    wait_until((rig.folder / "printed").exists)
    while daemon.process.poll() is None:
        daemon.read(1500)
        time.sleep(0.05)  # the terminal's slowness: 5 s for all of it
    assert daemon.text.count("µµµ") == 1500 and "sitecustomize" not in daemon.text
    assert daemon.text.splitlines()[-1] == LAST_LINE


@linux_only
def test_a_pipe_that_is_read_only_after_the_exit_holds_the_last_line(rig):
    command = [*RIGSTREAM, *own_source(rig, FLOOD.format(3000))]
    merged = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    with subprocess.Popen(command, cwd=rig.folder, **merged) as daemon:
        try:
            assert daemon.wait(PATIENCE) == 0
        finally:
            daemon.kill()
        lines = daemon.stdout.read().splitlines()
    assert len(lines) == 3002 and lines[-1] == LAST_LINE


@linux_only
def test_a_crash_in_a_library_is_still_located(rig):
    crash = "import os, resource\nresource.setrlimit(resource.RLIMIT_CORE, (0, 0))\nos.abort()"
    daemon = Terminal(rig).run(*own_source(rig, crash)).says('mine.py", line 3')
    assert daemon.exit_code() == -signal.SIGABRT


def test_a_closed_terminal_ends_peth_with_its_files_written(rig):
    peth = Terminal(rig).start("peth", *PETH)
    rig.acquire(SOURCE, "--speed", 5, "--wait-for", "peth")
    wait_until(lambda: rig.health("peth").get("trials"))
    assert peth.close().exit_code() == 0
    assert json.loads((rig.folder / "r.json").read_text())["trials"]
    assert "digital_1" in (rig.folder / "r.csv").read_text("utf-8")


def test_a_broken_pipe_does_not_end_a_source_that_prints(rig):
    outlet, inlet = os.pipe()
    os.close(outlet)
    command = [*RIGSTREAM, *own_source(rig, EVERY_WAY), "--seconds", "0.2"]
    done = subprocess.run(command, cwd=rig.folder, stdout=inlet, stderr=subprocess.PIPE, timeout=60)
    os.close(inlet)
    assert done.returncode == 0 and b"ended after 200 samples" in done.stderr


def test_up_restarts_the_recorder_while_paused_and_stops_in_order_when_closed(rig):
    terminal = Terminal(rig).run(*up(rig))
    wait_until(lambda: rig.health("record").get("samples"))
    terminal.pause()
    os.kill(pid := rig.member("record")["pid"], signal.SIGKILL)
    wait_until(lambda: rig.member("record").get("pid", pid) != pid and rig.health("record"))
    terminal.close()
    while terminal.process.poll() is None:  # a shell passes the hang-up on, so it comes again
        terminal.process.send_signal(signal.SIGHUP)
        time.sleep(0.05)
    recording = rigstream.read(rig.folder / "data")
    assert recording.metadata["ended"]
    assert_is_whole(recording, SOURCE)
    assert "trials" in json.loads((rig.folder / "r.json").read_text())


def test_peth_writes_its_files_when_up_is_killed(rig):
    supervisor = rig.command(*up(rig))
    wait_until(lambda: rig.health("peth").get("trials"))
    family = psutil.Process(supervisor.pid).children()
    supervisor.kill()
    wait_until(lambda: all(map(has_ended, family)))
    assert json.loads((rig.folder / "r.json").read_text())["trials"]


def test_the_demo_and_its_viewer_run_in_a_paused_terminal(rig):
    demo = Terminal(rig).pause().start("demo", "--seconds", 0.5)
    (picture,) = wait_until(lambda: list(rig.folder.glob("rigstream-demo/*photometry/peth.png")))
    demo.resume().says(f"Picture: {picture}")
    assert demo.exit_code() == 0


def test_the_viewer_reports_its_failure_through_the_queue(rig):
    rig.acquire(SOURCE)
    viewer = Terminal(rig).pause().start("view", "--screenshot", "missing/a.png")
    rig.health("view")
    viewer.process.terminate()
    wait_until(lambda: not rig.member("view"))
    assert viewer.resume().says("cannot write missing").exit_code() == 1


@pytest.fixture
def recording(rig):
    """One that gives a warning when it is read, as it was never closed."""
    recorder = rig.record()
    rig.acquire(SOURCE, "--speed", 10, "--wait-for", "record")
    wait_until(lambda: rig.health("record").get("samples", 0) > 60_000)
    recorder.kill()
    rig.end()
    found = rigstream.read(rig.folder / "data")
    assert found.warnings
    return found.path


def test_commands_on_files_write_while_paused_and_then_wait_to_print(rig, recording):
    commands = {
        "r.csv": ("peth", recording, *PETH),
        "t.csv": ("trigger", recording, "--event", "digital_1", "--out", "t.csv"),
        "tables": ("export", recording, "--to", "csv", "--out", "tables"),
        "a.csv": ("align", recording, recording, "--line-a", "digital_1", "--out", "a.csv"),
    }
    for result, command in commands.items():
        terminal = Terminal(rig).pause().run(*command)
        wait_until((rig.folder / result).exists, result)
        assert terminal.process.poll() is None
        terminal.resume().says({"r.csv": "trials", "t.csv": "Would have"}.get(result, result))
        assert terminal.exit_code() == 0


@linux_only
def test_a_display_that_cannot_be_opened_is_named_before_qt_ends_the_process(rig):
    viewer = rig.start("view", env=os.environ | {"QT_QPA_PLATFORM": "no-such-platform"})
    assert "cannot open a window" in viewer.finishes(1).err
