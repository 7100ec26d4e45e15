"""Parses the command line, importing no other subcommand than the one asked for."""

import importlib
from collections.abc import Callable, Iterable
from typing import Annotated

import typer

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.version import __version__


class UsageError(RigstreamError):
    """The command line cannot be parsed."""

    exit_code = 2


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


def run(
    arguments: list[str], names: Iterable[str], prefix: str, on_loaded: Callable[[], object]
) -> int:
    """Run the command that `arguments` choose among `names`, and return its exit code."""
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in names:
        command = importlib.import_module(f"rigstream.cli.{name}").run
        app.command(name, short_help=(command.__doc__ or "").partition("\n")[0])(command)
    on_loaded()
    try:
        code = typer.main.get_command(app).main(arguments, "rigstream", standalone_mode=False)
    except typer.TyperException as error:
        raise UsageError(f"{error.format_message()} See `{prefix} --help`.") from error
    except typer.Abort:
        return 130
    return code if isinstance(code, int) else 0
