"""rigstream command"""

import json
from typing import Annotated

import typer

from rigstream.api.rig import connect
from rigstream.cli._common import KeyOption, RigOption, TimeoutOption


def run(
    service: Annotated[str, typer.Argument(metavar="SERVICE", help="Its name on the rig.")],
    command: Annotated[str, typer.Argument(metavar="COMMAND", help="What it is to do.")],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="NAME=VALUE", help="The command's arguments.")
    ] = None,
    rig: RigOption = None,
    key: KeyOption = None,
    timeout: TimeoutOption = 15.0,
) -> None:
    """Have a running service do something, and print its answer.

    \b
    record: start [subject= pre_roll= duration=], stop, subject subject=, note text=
    peth: set NAME=VALUE..., get, next [label=], track, clear,
      save [subject= | file=], load [subject= | file=], export [out= csv= figure=]
    trigger: arm, disarm, fire [rule=]
    acquire, for a board: current led_1= led_2=, pulse width= [output= count= period=],
      abort, configure [mode= rate= settling= sync_out= subject=]; all take stream=
    any service, and acquire: quit
    """
    named = {}
    for argument in arguments or []:
        name, equals, value = argument.partition("=")
        if not equals:
            raise typer.BadParameter(f"write '{argument}' as NAME=VALUE, such as subject=m53.")
        named[name.lstrip("-").replace("-", "_")] = value
    with connect(rig, name="command", key=key, timeout=timeout) as connection:
        print(json.dumps(connection.command(service, command, **named)))
