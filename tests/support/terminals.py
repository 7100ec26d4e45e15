"""Commands in a pseudo-terminal of their own, which a test can pause or close as a user would."""

import contextlib
import os
import select
import subprocess
import sys

from support.rig import PATIENCE, RIGSTREAM, wait_until

# Makes the terminal the command's own, so that closing it sends a hang-up.
LOGIN = "import os, sys; os.login_tty(0); os.execv(sys.argv[1], sys.argv[1:])"


class Terminal:
    def __init__(self, rig):
        self._rig, self._text = rig, b""
        self._keyboard, self._line = os.openpty()
        rig.callback(self.close)
        rig.callback(lambda: print(f"--- terminal\n{self.text[-3000:]}"))

    def run(self, *arguments):
        command = [sys.executable, "-c", LOGIN, *RIGSTREAM, *map(str, arguments)]
        self.process = subprocess.Popen(command, stdin=self._line, cwd=self._rig.folder)
        self._rig.callback(self.process.wait)
        self._rig.callback(self.process.kill)
        return self

    def start(self, service, *arguments):
        return self.run(service, *arguments, "--rig", self._rig.address)

    def _takes_output(self):
        return bool(select.select([], [self._line], [], 0)[1])

    def pause(self):
        os.write(self._keyboard, b"\x13")  # Ctrl-S
        wait_until(lambda: not self._takes_output(), "the terminal to pause")
        return self

    def resume(self):
        os.write(self._keyboard, b"\x11")  # Ctrl-Q
        return self

    def close(self):
        if self._keyboard is not None:
            os.close(self._keyboard)
            os.close(self._line)
            self._keyboard = None
        return self

    def read(self, size):
        """Take at most so many bytes, and say whether there were any."""
        if self._keyboard is None or not select.select([self._keyboard], [], [], 0.02)[0]:
            return False
        with contextlib.suppress(OSError):
            self._text += (taken := os.read(self._keyboard, size))
            return bool(taken)
        return False

    @property
    def text(self):
        for _ in range(1000):  # or a command that prints without end would keep us here
            if not self.read(2**16):
                break
        return self._text.decode(errors="replace").replace("\r\n", "\n")

    def says(self, text):
        wait_until(lambda: text in self.text, repr(text))
        return self

    def exit_code(self):
        return self.process.wait(PATIENCE)
