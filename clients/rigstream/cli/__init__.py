"""The `rigstream` command."""

import os
import signal


def main() -> None:
    # An interrupted import ends in a traceback, and until a command runs nothing needs tidying.
    previous = signal.getsignal(signal.SIGINT)
    if previous is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from rigstream.cli._app import run_command_line

    run_command_line(on_loaded=lambda: signal.signal(signal.SIGINT, previous))
