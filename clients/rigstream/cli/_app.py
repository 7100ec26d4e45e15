"""Runs one subcommand, and turns its errors into one line each."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Callable

from rigstream_protocols.errors import RigstreamError

COMMANDS = (
    "demo",
    "up",
    "acquire",
    "record",
    "peth",
    "trigger",
    "disarm",
    "view",
    "bridge",
    "status",
    "mark",
    "command",
    "analyze",
    "info",
    "export",
    "align",
    "keys",
    "doctor",
)
# What a terminal must not hold up. `peth` and `trigger` can be either, and say which.
SERVICES = ("acquire", "record", "bridge", "view")
SUPERVISORS = ("up", "demo")
WRITE_FILES = ("analyze", "export", "align")


def _run(arguments: list[str], prefix: str, on_loaded: Callable[[], object]) -> int:
    if arguments[0] == "status":
        from rigstream.cli import _status_view

        if (show := _status_view.parse_simple(arguments[1:])) is not None:
            on_loaded()
            show()
            return 0
    from rigstream.cli import _parsing
    from rigstream_services.runtime import terminal

    if (name := arguments[0]) in (*SERVICES, *SUPERVISORS, *WRITE_FILES):
        terminal.guard(is_service=name not in WRITE_FILES, libraries=name in SERVICES)
    code = _parsing.run(arguments, [name] if name in COMMANDS else COMMANDS, prefix, on_loaded)
    terminal.deliver_output()
    return code


def run_command_line(on_loaded: Callable[[], object]) -> None:
    """Run a command and exit with its code. `on_loaded` is called once its imports are done."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows pipe cannot encode every name
            stream.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s")
    for package in ("rigstream", "rigstream_services", "rigstream_protocols"):
        logging.getLogger(package).setLevel(logging.INFO)
    arguments = sys.argv[1:] or ["--help"]
    prefix = f"rigstream {arguments[0]}" if arguments[0] in COMMANDS else "rigstream"
    problem = None
    try:
        code = _run(arguments, prefix, on_loaded)
    except RigstreamError as error:
        problem, code = str(error), error.exit_code
    except KeyboardInterrupt:
        code = 130
    except BrokenPipeError:  # whoever was reading has gone
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 1
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        problem, code = f"{where}{error.strerror or error}", 1
    if problem is not None:
        with contextlib.suppress(OSError):
            print(f"{prefix}: {' '.join(problem.splitlines())}", file=sys.stderr)
    sys.exit(code)
