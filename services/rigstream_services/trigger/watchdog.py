"""Noticing that a user's function has hung, which the loop that it holds up cannot."""

import threading
import time
from collections.abc import Callable

STEP_SECONDS, STEPS = 0.1, 20


class Watchdog:
    """Calls `on_hang` if it is not fed for 2 s.

    It counts its own steps and not the time, so a process that was frozen whole has not hung.
    """

    def __init__(self, on_hang: Callable[[], None]) -> None:
        self._on_hang, self._steps = on_hang, 0
        threading.Thread(target=self._watch, name="trigger watchdog", daemon=True).start()

    def feed(self) -> None:
        self._steps = 0

    def rest(self) -> None:
        self._steps = STEPS + 1

    def _watch(self) -> None:
        while True:
            time.sleep(STEP_SECONDS)
            self._steps += 1
            if self._steps == STEPS:
                self._on_hang()
