"""The `rigstream` command."""

import _thread
import gc
import os
import signal
import sys
import threading


def _repeat_swallowed_ctrl_c(lost: "sys.UnraisableHookArgs") -> None:
    """Raise a Ctrl-C again if it landed in a destructor, where it would only be printed."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        again = threading.Timer(0.01, _thread.interrupt_main)
        again.daemon = True
        again.start()
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    """Run the command that `sys.argv` names, and exit."""
    # An interrupted import ends in a traceback, and until a command runs nothing needs tidying.
    previous = signal.getsignal(signal.SIGINT)
    if previous is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    sys.unraisablehook = _repeat_swallowed_ctrl_c
    gc.disable()  # what is imported stays, so looking through it is time lost
    from rigstream.cli._app import run_command_line

    def on_loaded() -> None:
        gc.freeze()
        gc.enable()
        signal.signal(signal.SIGINT, previous)

    run_command_line(on_loaded)
