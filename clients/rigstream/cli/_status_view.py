"""What `rigstream status` prints."""

import contextlib
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rigstream.api import overview
from rigstream.api.rig import Rig, connect
from rigstream_protocols.errors import Unreachable
from rigstream_protocols.wire.status import AddressedStatus

if TYPE_CHECKING:
    from rich.console import RenderableType

TIMEOUT = 3.0


def parse_simple(arguments: list[str]) -> Callable[[], None] | None:
    """Parse the usual arguments without typer, which is slow to import. Any others give None."""
    words, switches, values = iter(arguments), set(), {}
    for word in words:
        if word in ("--json", "--once"):
            switches.add(word)
        elif word in ("--rig", "--key") and (value := next(words, "")):
            values[word] = value
        else:
            return None
    rig, key = values.get("--rig"), values.get("--key")
    return partial(show, "--json" in switches, "--once" in switches, rig, key)


def show(
    as_json: bool, once: bool, rig: str | None, key: str | Path | None, timeout: float = TIMEOUT
) -> None:
    """Print the status as JSON or as tables, which in a terminal stay live."""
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
    """The rig's tables, or a line that says why it does not answer."""
    from rich.text import Text

    try:
        return tables(connection.status())
    except Unreachable as error:
        return Text(str(error), style="bold red")


def tables(status: AddressedStatus) -> "RenderableType":
    """The streams, the members and the history, laid out for the terminal."""
    from rich import box
    from rich.console import Group
    from rich.table import Table
    from rich.text import Text

    title = f"Rig {status['address']} on {status['host']}, up {overview.duration(status['uptime'])}"
    parts: list[RenderableType] = [Text(title, style="bold")]
    for columns, rows in (
        (overview.STREAM_COLUMNS, overview.stream_rows(status)),
        (overview.MEMBER_COLUMNS, overview.member_rows(status["members"])),
    ):
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for row in rows:
            table.add_row(*map(Text, row.cells), style="bold red" if row.alarming else None)
        parts += [Text(), table if rows else Text("Nothing is attached.")]
    return Group(*parts, Text(), Text(overview.footer(status), style="dim"))
