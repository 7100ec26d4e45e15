"""The soak's processes, and what is done to them."""

import contextlib
import os
import select
import shutil
import subprocess
import sys
import termios
import threading
import time
import tty
from pathlib import Path

import numpy as np
import psutil

import rigstream
from cable import Cable
from ports import free_address
from rigstream_protocols.bus.keys import add_key, create_keys

RULES = {
    "spikes": ("--stream", "ephys", "--channel", "1-4", "--spikes", 3, "--window", 0.05),
    "level": ("--stream", "fibre", "--channel", "light", "--above", 1.25),
}
BURST = 20_000
# While the file `hang` exists, no sync of the recorder returns.
RECORDER = """
import os, time
from rigstream.cli import main

def fsync(descriptor, real=os.fsync):
    while os.path.exists("hang"):
        time.sleep(0.05)
    real(descriptor)

os.fsync = fsync
main()
"""


class Terminal:
    """A pseudo-terminal, and all that has been written to it."""

    def __init__(self):
        self._far, self.near = os.openpty()
        tty.setraw(self.near)
        self.path, self._received = os.ttyname(self.near), b""
        self._lock = threading.Lock()
        threading.Thread(target=self._read, daemon=True).start()

    @property
    def received(self):
        with self._lock:
            while select.select([self._far], [], [], 0)[0]:
                self._received += os.read(self._far, 2**16)
            return self._received

    def _read(self):
        while select.select([self._far], [], []):
            self.received  # noqa: B018


class Soak(contextlib.ExitStack):
    def __init__(self, folder, seconds):
        super().__init__()
        self.folder, self.address, self.relay = folder, free_address(), free_address()
        self.cable, self.terminal = Cable(self.relay, self.address), Terminal()
        self.outputs = {name: Terminal() for name in RULES}
        self.bursts, self.failures = 0, []
        rig_key, self.key, _ = create_keys(folder / "keys")
        self._allowed = folder / "keys" / "allowed.toml"
        self._other_keys = self._allowed.read_text()
        laser_key = add_key(folder / "keys", "laser", "control")
        self._laser_entry = self._allowed.read_text().removeprefix(self._other_keys)
        (folder / "spare").mkdir()

        sources = [
            f"python:{Path(__file__).with_name('signals.py')}:{n}" for n in ("probe", "fibre")
        ]
        awaited = ",".join(["record", "peth", *RULES])
        how = "--key", rig_key, "--seconds", seconds, "--wait-for", awaited
        self.daemon = self.start("acquire", *sources, "--listen", self.address, *how)
        own = "--rig", self.address, "--key", self.key
        self.peth = self.start("peth", "--event", "ttl_1", "--out", "peth.json", *own)
        self.triggers = [
            self.start(
                *("trigger", *rule, "--name", name, "--port", self.outputs[name].path),
                *("--arm", "--max-age", 0.4, "--rig", self.relay, "--key", laser_key),
            )
            for name, rule in RULES.items()
        ]
        self.recorder = self.start_recorder()
        self.rig = self.enter_context(self.connect())

    def connect(self):
        return rigstream.connect(str(self.address), key=self.key, timeout=60)

    def start(self, *arguments, program=("-m", "rigstream")):
        command, terminal = [sys.executable, *program, *map(str, arguments)], self.terminal.near
        process = psutil.Popen(command, cwd=self.folder, stdout=terminal, stderr=subprocess.STDOUT)
        self.callback(lambda: process.poll() is None and process.kill())
        return process

    def start_recorder(self):
        where = "--out", "data", "--fallback", "spare", "--rig", self.relay, "--key", self.key
        return self.start("record", *where, program=("-c", RECORDER))

    def seconds(self):
        return self.rig.status()["streams"][0]["samples"] / 30_000

    def memory(self):
        return [each.memory_info().rss / 2**20 for each in (self.daemon, self.peth)]

    def health(self, name):
        members = self.rig.status()["members"]
        return next(
            (m["health"] for m in members if m["name"] == name and m["state"] == "live"), {}
        )

    def expect(self, what, condition, seconds):
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline:
                self.failures.append(f"at {self.seconds():.0f} s, not within {seconds} s: {what}")
                return
            time.sleep(0.05)

    def arm(self):
        def obeys(name):
            with contextlib.suppress(rigstream.RigstreamError):
                return self.rig.command(name, "arm")["armed"]

        for name in RULES:
            self.expect(f"{name} is armed again", lambda name=name: obeys(name), 30)

    def recorder_killed(self, seconds):
        self.recorder.kill()
        self.recorder.wait()
        time.sleep(seconds)
        self.recorder = self.start_recorder()

    def recorder_frozen(self, seconds):
        self._freeze(self.recorder, seconds)

    def peth_frozen(self, seconds):
        self._freeze(self.peth, seconds)

    def trigger_frozen(self, seconds):
        self._freeze(self.triggers[0], seconds)

    def cable_cut(self, seconds):
        """That of the recorder and the triggers."""
        self.cable.cut()
        self._stays_dark("with its cable cut", seconds)
        self.cable.mend()

    def key_revoked(self, seconds):
        self._change_key("", seconds)

    def key_lowered(self, seconds):
        self._change_key(self._laser_entry.replace("control", "view"), seconds)

    def terminal_paused(self, seconds):
        """Disarming and arming make every trigger write to it meanwhile."""
        termios.tcflow(self.terminal.near, termios.TCOOFF)
        before = self.seconds()
        self.rig.disarm()
        self.arm()
        time.sleep(seconds)
        self.expect("acquisition goes on", lambda: self.seconds() > before + seconds, 2)
        termios.tcflow(self.terminal.near, termios.TCOON)

    def clients_leaked(self, seconds):
        with contextlib.ExitStack() as leaked:
            for _ in range(70):
                leaked.enter_context(self.connect()).mark("leak")
            leaked.enter_context(self.connect()).disarm()
            self._stays_dark("once disarmed", seconds, after=0.1)

    def burst_of_marks(self, seconds):
        with self.connect() as rig:
            for number in range(BURST):
                rig.mark("burst", value=self.bursts * BURST + number, stream="fibre")
        self.bursts += 1

    def odd_posts(self, seconds):
        nested = []
        for _ in range(980):
            nested = [nested]
        self.rig.publish("trials", {"kind": np.array([0, 1, 1])}, wait=True)
        with contextlib.suppress(rigstream.RigstreamError):
            self.rig.mark("deep", value=nested, wait=True)

    def disk_hung(self, seconds):
        self._wait_for_recorder()
        (self.folder / "hang").touch()
        self.expect("an alarm of the hung disk", self._is_blocked, 5)
        time.sleep(seconds / 2)
        (self.folder / "hang").unlink()

    def folder_moved(self, seconds):
        path = Path(self._wait_for_recorder())
        shutil.move(path, self.folder / f"moved {time.monotonic_ns()}")
        self.expect("the recorder leaves", lambda: self._wait_for_recorder() != str(path), 5)

    def _wait_for_recorder(self):
        self.expect("recording", lambda: self.health("record").get("state") == "recording", 30)
        return self.health("record").get("path")

    def _is_blocked(self):
        return self.health("record").get("state") == "blocked"

    def _freeze(self, process, seconds):
        process.suspend()
        time.sleep(seconds)
        process.resume()

    def _change_key(self, entry, seconds):
        self._allowed.write_text(self._other_keys + entry)
        self._stays_dark("without its key", seconds)
        self._allowed.write_text(self._other_keys + self._laser_entry)

    def _stays_dark(self, when, seconds, after=1.0):
        time.sleep(after)
        before = [each.received for each in self.outputs.values()]
        time.sleep(seconds)
        if before != [each.received for each in self.outputs.values()]:
            self.failures.append(f"at {self.seconds():.0f} s, a trigger fired {when}")


FAULTS = (
    *("recorder_killed", "recorder_frozen", "peth_frozen", "trigger_frozen", "cable_cut"),
    *("key_revoked", "key_lowered", "terminal_paused", "clients_leaked", "burst_of_marks"),
    *("odd_posts", "disk_hung", "folder_moved"),
)
