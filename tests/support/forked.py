"""Commands as processes forked from one that has done their imports, a second's work each time."""

import atexit
import multiprocessing
import os
import subprocess
import sys

IMPORTED = [
    *(
        f"rigstream.cli.{name}"
        for name in ("_app", "acquire", "record", "peth", "trigger", "bridge")
    ),
    *(
        f"rigstream_services.processing.{name}kernels"
        for name in ("spikes.", "spikes.merge_", "photometry.", "oscillations.")
    ),
    "scipy.signal",
]
CAN_FORK = sys.platform == "linux"  # elsewhere, system libraries do not survive it


def _run(arguments, paths, folder, environment):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(paths, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = ["rigstream", *arguments]
    from rigstream.cli import main

    try:
        main()
    finally:
        atexit._run_exitfuncs()


class Forked:
    """As much of a Popen as the tests use. Its output goes to two files that exist."""

    def __init__(self, arguments, paths, folder):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(IMPORTED)
        self._process = context.Process(
            target=_run, args=(arguments, paths, folder, {**os.environ})
        )
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("rigstream", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self._process.kill()
