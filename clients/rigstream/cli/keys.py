"""rigstream keys"""

from pathlib import Path
from typing import Annotated, Literal

import typer

from rigstream_protocols.bus.keys import ALLOW_LIST, add_key, create_keys


def run(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the keys go.")] = Path(
        "keys"
    ),
    add: Annotated[
        str | None, typer.Option(metavar="NAME", help="Add one more client key to DIR.")
    ] = None,
    role: Annotated[
        Literal["view", "control"], typer.Option(help="What the added key may do.")
    ] = "view",
) -> None:
    """Make the keys that a rig needs to be reached from other machines."""
    folder = folder.expanduser()
    if add is not None:
        print(
            f"Made {add_key(folder, add, role)}, a {role} key. A running daemon admits it at once."
        )
        return
    rig, control, view = create_keys(folder)
    print(f"On the daemon's machine, keep {rig} and {folder / ALLOW_LIST} together, and run")
    print(f"  rigstream acquire SOURCE --listen 0.0.0.0:5750 --key {rig}")
    print("Copy one of these to each other machine, and pass it with --key:")
    print(f"  {control}  may also mark, publish, command and arm")
    print(f"  {view}  may only receive")
