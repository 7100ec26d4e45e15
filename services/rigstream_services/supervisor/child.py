"""One supervised process, which cannot outlive its supervisor."""

import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

from rigstream_services.runtime.stopping import PARENT_VARIABLE


class Child:
    """Stopped by closing its stdin, which works on every platform and also happens if we die."""

    def __init__(
        self, command: Sequence[str], folder: Path | None, on_line: Callable[[str], None]
    ) -> None:
        # Named, since on Windows a launcher stands between a child and its parent.
        environment = os.environ | {
            PARENT_VARIABLE: f"up-{os.getpid()}",
            "PYTHONIOENCODING": "utf-8",
        }
        # In a group of its own, so that Ctrl-C reaches only the supervisor, which knows the order.
        flags = 0
        if sys.platform == "win32":  # and off our console, whose closing would kill it
            flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        self._process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
            creationflags=flags,
        )
        self._reader = threading.Thread(target=self._read, args=(on_line,), daemon=True)
        self._reader.start()

    def poll(self) -> int | None:
        """Its exit code, once it has ended and all that it printed has been passed on."""
        code = self._process.poll()
        if code is not None:
            self._reader.join(1.0)
            self.ask_to_stop()
        return code

    def ask_to_stop(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.close()

    def kill(self) -> None:
        self._process.kill()

    def _read(self, on_line: Callable[[str], None]) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                on_line(line.rstrip("\n"))
