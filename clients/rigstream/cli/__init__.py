"""The `rigstream` command."""

import gc
import os
import signal


def main() -> None:
    # An interrupted import ends in a traceback, and until a command runs nothing needs tidying.
    previous = signal.getsignal(signal.SIGINT)
    if previous is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    gc.disable()  # what is imported stays, so looking through it is time lost
    from rigstream.cli._app import run_command_line

    def on_loaded() -> None:
        gc.freeze()
        gc.enable()
        signal.signal(signal.SIGINT, previous)

    run_command_line(on_loaded)
