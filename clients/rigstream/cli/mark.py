"""rigstream mark"""

from typing import Annotated

import typer

from rigstream.api.rig import connect
from rigstream.cli._common import KeyOption, RigOption, TimeoutOption
from rigstream_protocols.wire.fields import typed_value


def run(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The event's name.")],
    value: Annotated[str | None, typer.Option(help="A number or some text to go with it.")] = None,
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="One stream. Default: all of them.")
    ] = None,
    rig: RigOption = None,
    key: KeyOption = None,
    timeout: TimeoutOption = 5.0,
) -> None:
    """Put a named event on the sample being taken now."""
    with connect(rig, name="mark", key=key, timeout=timeout) as connection:
        connection.status()  # so that a daemon which is still starting is waited for
        for place in connection.mark(name, typed_value(value), stream=stream, wait=True) or []:
            where = f"{place['stream']} sample {place['sample']}"
            spread = (
                "" if (seconds := place["uncertainty"]) is None else f" ± {seconds * 1e3:.2f} ms"
            )
            print(f"{name}: {where} ({place['time']:.4f} s{spread})")
