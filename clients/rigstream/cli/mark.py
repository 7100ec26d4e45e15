"""rigstream mark"""

import json
import math
from typing import Annotated

import typer

from rigstream.cli._common import KeyOption, RigOption, TimeoutOption
from rigstream.rig import connect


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
        for place in connection.mark(name, _typed(value), stream=stream, wait=True) or []:
            doubt = (
                "" if place["uncertainty"] is None else f" ± {place['uncertainty'] * 1e3:.2f} ms"
            )
            print(
                f"{name}: {place['stream']} sample {place['sample']} ({place['time']:.4f} s{doubt})"
            )


def _typed(text: str | None) -> object:
    """A number if it is written as one. A label such as 007 or 1e5 stays text."""
    try:
        number = json.loads(text or "")
    except (ValueError, RecursionError):
        return text
    plain = type(number) in (int, float) and "e" not in str(text).lower() and abs(number) < 2**63
    return number if plain and math.isfinite(number) else text
