"""Runs one subcommand, importing no other, and turns its errors into one line each."""

import contextlib
import importlib
import io
import logging
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.version import __version__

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


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rigstream {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Stream, record, analyse and close the loop on a neuroscience rig. Try `rigstream demo`."""


def _run(arguments: list[str], on_loaded: Callable[[], object]) -> int:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in arguments[:1] if arguments[0] in COMMANDS else COMMANDS:
        app.command(name)(importlib.import_module(f"rigstream.cli.{name}").run)
    on_loaded()
    code = typer.main.get_command(app).main(arguments, "rigstream", standalone_mode=False)
    return code if isinstance(code, int) else 0


def run_command_line(on_loaded: Callable[[], object]) -> None:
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
        code = _run(arguments, on_loaded)
    except typer.TyperException as error:
        problem, code = f"{error.format_message()} See `{prefix} --help`.", 2
    except RigstreamError as error:
        problem, code = str(error), error.exit_code
    except (KeyboardInterrupt, typer.Abort):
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
