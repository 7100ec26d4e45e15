"""Options that several of the small commands share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from rigstream_protocols.bus.address import ADDRESS_HELP
from rigstream_protocols.bus.keys import KEY_HELP
from rigstream_services.runtime.help_texts import LEDS_HELP

RigOption = Annotated[str | None, typer.Option("--rig", metavar="ADDRESS", help=ADDRESS_HELP)]
KeyOption = Annotated[Path | None, typer.Option("--key", metavar="FILE", help=KEY_HELP)]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for other programs.")]
TimeoutOption = Annotated[
    float, typer.Option(metavar="SECONDS", min=0.1, max=1e6, help="How long to wait for the rig.")
]
RecordingArgument = Annotated[
    Path, typer.Argument(metavar="PATH", help="A recording of any known format.")
]
RateOption = Annotated[
    float | None,
    typer.Option(metavar="HZ", help="The sampling rate of a file that does not state its own."),
]
LedsOption = Annotated[str | None, typer.Option(metavar="NM,...", help=LEDS_HELP)]


@contextmanager
def progress_bar(doing: str) -> Iterator[Callable[[float], None]]:
    """Show a bar in a terminal, and give a function to call with the share that is done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(doing, total=1)
        yield lambda done: bar.update(task, completed=done)
