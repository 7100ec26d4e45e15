"""`up` ends when its rig can no longer work, and does not wait for what will never come."""

import sys

from rigstream_services.runtime.stopping import Stop
from rigstream_services.supervisor import supervisor
from rigstream_services.supervisor.supervisor import Child, Program, Supervisor
from support.rig import wait_until

ENDING = """
import pathlib, time, numpy as np, rigstream

def source():
    yield rigstream.StreamInfo("daq", 1000, ["force"], "float32")
    while not pathlib.Path("end").exists():
        time.sleep(0.01)
        yield np.arange(10.0)
    raise OSError("the card is gone")
"""
WAITING = "import sys; sys.stdin.read()"


def up(rig, text):
    (rig.folder / "rig.toml").write_text(f'rig = "{rig.address}"\n{text}')
    return rig.command("up", "rig.toml")


def program(name, code, after_crash=None, **more):
    command = [sys.executable, "-c", code]
    return Program(name, command, after_crash or command, 0, **more)


def supervise(programs, lines):
    running = Supervisor(programs, lambda *said: lines.append(": ".join(said)), Stop(), 2)
    running.start()
    return running


def test_no_service_is_restarted_to_wait_for_a_daemon_that_has_failed_for_good(rig):
    (rig.folder / "mine.py").write_text(ENDING)
    text = "max_restarts = 5\n[acquire]\nsources = ['python:mine.py']\n[record]\nout = 'data'"
    running = up(rig, text)
    wait_until(lambda: rig.health("record").get("samples"))
    (rig.folder / "mine.py").write_text("")  # a wrong setting, so its first restart is its last
    (rig.folder / "end").touch()
    assert "acquire" in running.finishes(1).err


def test_a_service_that_comes_too_late_for_the_rig_is_stopped_and_named(monkeypatch):
    monkeypatch.setattr(supervisor, "LAST_SECONDS", 0.1, raising=False)
    daemon = program("acquire", "print('serving')", starts_first=True)
    running = supervise([daemon, program("record", WAITING)], lines := [])
    wait_until(lambda: running.poll() or not running.running, timeout=20)
    assert running.exit_codes == {"acquire": 0, "record": 1}
    assert "record: FAILED: the rig ended before it had attached" in lines


def test_the_daemon_is_not_left_waiting_for_a_service_that_cannot_start(rig):
    daemon = "[acquire]\nsources = ['sim:photometry']\nwait_for = ['trigger']"
    running = up(rig, f"max_restarts = 0\n{daemon}\n[trigger]\nevent = 'x'\nport = './none'")
    assert "would wait for trigger for ever" in running.finishes(1).out


def test_a_restart_that_cannot_be_launched_stops_nobody_else(tmp_path):
    lost = program("peth", "raise SystemExit(1)", [str(tmp_path / "missing")])
    running = supervise([program("record", WAITING), lost], lines := [])
    wait_until(lambda: running.poll() or running.exit_codes)
    assert running.running and sum("cannot be started" in line for line in lines) == 2
    running.shut_down()
    assert running.exit_codes == {"record": 0, "peth": 1}


def test_a_process_that_cannot_be_killed_does_not_keep_the_others_running(monkeypatch):
    kill, spared = Child.kill, []
    monkeypatch.setattr(Child, "kill", lambda child: spared.append(child))
    monkeypatch.setattr(supervisor, "STOP_SECONDS", 2)
    monkeypatch.setattr(supervisor, "KILL_SECONDS", 0.1)
    hung = program("peth", "import time; time.sleep(100)")
    running = supervise([hung, program("record", WAITING)], lines := [])
    running.shut_down()
    for child in spared:
        kill(child)
        wait_until(child.poll)
    assert set(running.exit_codes) == {"peth", "record"}
    assert any(line.startswith("peth: cannot be killed") for line in lines)
