"""The ways in which a process is asked to stop: a signal, a command, or its parent's death."""

import os
import signal
import sys
import threading
import time

PARENT_VARIABLE = "RIGSTREAM_STOP_WITH_STDIN"
CTRL_CLOSE_EVENT = 2

_console_handlers: list[object] = []  # Windows may call them until the process ends


class Stop:
    """A request to stop. It is a plain flag, so a signal never lands in the middle of a message."""

    def __init__(self) -> None:
        self.requested = False
        self.signals = 0

    def request(self) -> None:
        self.requested = True

    @property
    def forced(self) -> bool:
        """Whether a second Ctrl-C has asked to wait for nobody."""
        return self.signals > 1

    def _on_signal(self, *_: object) -> None:
        self.signals += 1
        self.requested = True

    @classmethod
    def for_this_process(cls) -> "Stop":
        stop = cls()
        for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
            if number := getattr(signal, name, None):
                signal.signal(number, stop._on_signal)
        stop._watch_terminal()
        if os.environ.pop(PARENT_VARIABLE, None):
            stop._watch_stdin()
        return stop

    def _watch_terminal(self) -> None:
        """Stop when the terminal closes, but never take that for a second Ctrl-C."""
        if sys.platform == "win32":
            import ctypes

            def on_console_event(event: int) -> bool:
                if event == CTRL_CLOSE_EVENT:
                    self.request()
                    time.sleep(60)  # Windows ends the process once this returns, or after 5 s
                return False

            kind = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)
            _console_handlers.append(handler := kind(on_console_event))
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # under nohup it must go on
            # It may come twice: from the shell, and from the kernel when the shell exits.
            signal.signal(signal.SIGHUP, lambda *_: self.request())

    def _watch_stdin(self) -> None:
        """Stop when stdin closes, as it does when the supervisor asks or dies."""
        # Moved off descriptor 0: on Windows, a read pending there can hang the loading of a DLL.
        pipe, nothing = os.dup(0), os.open(os.devnull, os.O_RDONLY)
        os.dup2(nothing, 0)
        os.close(nothing)

        def watch() -> None:
            try:
                while os.read(pipe, 64):
                    pass
            finally:
                self.request()

        threading.Thread(target=watch, name="parent watch", daemon=True).start()
