"""rigstream status"""

import contextlib
import json
import sys
import time
from typing import TYPE_CHECKING, Annotated

import typer

from rigstream import overview
from rigstream.cli._common import JsonOption, KeyOption, RigOption, TimeoutOption
from rigstream.rig import Rig, connect
from rigstream_protocols.errors import Unreachable
from rigstream_protocols.wire.fields import Fields

if TYPE_CHECKING:
    from rich.console import RenderableType


def run(
    as_json: JsonOption = False,
    once: Annotated[
        bool, typer.Option("--once", help="Print once, even in a terminal, where it stays live.")
    ] = False,
    rig: RigOption = None,
    key: KeyOption = None,
    timeout: TimeoutOption = 3.0,
) -> None:
    """Show a rig's streams and services, with lag, gaps and disk."""
    with connect(rig, name="status", key=key, timeout=timeout) as connection:
        if as_json:
            print(json.dumps(connection.status(), indent=1))
            return
        from rich.console import Console
        from rich.live import Live

        if once or not sys.stdout.isatty():
            Console(width=None if sys.stdout.isatty() else 160).print(tables(connection.status()))
            return
        with contextlib.suppress(KeyboardInterrupt), Live(auto_refresh=False) as live:
            while True:
                live.update(current_tables(connection), refresh=True)
                time.sleep(0.5)


def current_tables(connection: Rig) -> "RenderableType":
    from rich.text import Text

    try:
        return tables(connection.status())
    except Unreachable as error:
        return Text(str(error), style="bold red")


def tables(status: Fields) -> "RenderableType":
    from rich import box
    from rich.console import Group
    from rich.table import Table
    from rich.text import Text

    title = f"Rig {status['address']} on {status['host']}, up {overview.duration(status['uptime'])}"
    parts: list[RenderableType] = [Text(title, style="bold")]
    for columns, rows in (
        (overview.STREAM_COLUMNS, overview.stream_rows(status)),
        (overview.MEMBER_COLUMNS, overview.member_rows(status)),
    ):
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row in rows:
            table.add_row(*map(Text, row.cells), style="bold red" if row.alarming else None)
        parts += [Text(), table if rows else Text("Nothing is attached.")]
    return Group(*parts, Text(), Text(overview.footer(status), style="dim"))
