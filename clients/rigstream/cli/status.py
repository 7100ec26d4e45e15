"""rigstream status"""

from typing import Annotated

import typer

from rigstream.cli._common import JsonOption, KeyOption, RigOption, TimeoutOption
from rigstream.cli._status_view import TIMEOUT, show


def run(
    as_json: JsonOption = False,
    once: Annotated[
        bool, typer.Option("--once", help="Print once, even in a terminal, where it stays live.")
    ] = False,
    rig: RigOption = None,
    key: KeyOption = None,
    timeout: TimeoutOption = TIMEOUT,
) -> None:
    """Show a rig's streams and services, with lag, gaps and disk."""
    show(as_json, once, rig, key, timeout)
