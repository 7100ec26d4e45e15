"""Starting the parts of a rig, and reading what they cost."""

import contextlib
import multiprocessing
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import rigstream
from ports import free_address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.server import Server
from rigstream_services.acquisition.daemon import Daemon
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.runtime.stopping import Stop

SPAWN = multiprocessing.get_context("spawn")


def serve(sources, address, key=None, **settings):
    """The real daemon, with a benchmark's own sources."""
    server = Server(address, Key.find(key))
    Daemon(AcquireSettings(sources=["own"], **settings), sources, server, Stop()).run()
    server.close()


@contextlib.contextmanager
def beside(job, *arguments):
    """Runs `job` in another process, which is to end by itself."""
    process = SPAWN.Process(target=job, args=arguments, daemon=True)
    process.start()
    try:
        yield psutil.Process(process.pid)
        process.join(60)
        assert process.exitcode == 0, f"{job} ended with {process.exitcode}"
    finally:
        process.kill()


class Rig(contextlib.ExitStack):
    """Commands as a user runs them, in a temporary folder."""

    def __init__(self):
        super().__init__()
        self.address, self.processes = free_address(), {}
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._log = self.enter_context((self.folder / "log.txt").open("w"))

    def start(self, command, *flags):
        where = "--listen" if command == "acquire" else "--rig"
        words = [sys.executable, "-m", "rigstream", command, *flags, where, self.address]
        process = self.processes[command] = psutil.Popen(
            [*map(str, words)], cwd=self.folder, stdout=self._log, stderr=subprocess.STDOUT
        )
        self.callback(lambda: process.poll() is None and (process.kill(), process.wait()))
        return process

    def connect(self):
        return self.enter_context(rigstream.connect(str(self.address), timeout=60))

    def finish(self):
        codes = [process.wait(180) for process in self.processes.values()]
        assert not any(codes), (self.folder / "log.txt").read_text()


def seconds_acquired(status):
    return status["streams"][0]["samples"] / status["streams"][0]["rate"]


def wait_for_signal(connection, seconds):
    while seconds_acquired(connection.status()) < seconds:
        time.sleep(0.05)


class CpuWatch:
    def __init__(self, processes):
        self._processes = list(processes)
        self._before, self._since = self._used(), time.perf_counter()

    def _used(self):
        return [sum(process.cpu_times()[:2]) for process in self._processes]

    def shares(self):
        """Each one's share of a core, since this was made."""
        took = time.perf_counter() - self._since
        return [(now - then) / took for now, then in zip(self._used(), self._before, strict=True)]
