"""The ways in which a process is asked to stop: a signal, a command, or its parent's death."""

import os
import signal
import threading

PARENT_VARIABLE = "RIGSTREAM_STOP_WITH_STDIN"


class Stop:
    """A plain flag, so that a signal never lands between the frames of a message."""

    def __init__(self) -> None:
        self.requested = False
        self.signals = 0

    def request(self) -> None:
        self.requested = True

    @property
    def forced(self) -> bool:
        """A second Ctrl-C: wait for nobody."""
        return self.signals > 1

    def _on_signal(self, *_: object) -> None:
        self.signals += 1
        self.requested = True

    @classmethod
    def for_this_process(cls) -> "Stop":
        stop = cls()
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            # Under nohup a closed terminal must not end the recording.
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                signal.signal(number, stop._on_signal)
        if os.environ.pop(PARENT_VARIABLE, None):
            stop._watch_stdin()
        return stop

    def _watch_stdin(self) -> None:
        """A supervisor closes our stdin to stop us, and its death closes it too."""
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
