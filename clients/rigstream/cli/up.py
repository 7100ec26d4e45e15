"""rigstream up"""

import threading
import time
from pathlib import Path
from typing import Annotated

import typer

from rigstream.cli._rig_file import read_rig_file
from rigstream_protocols.names import choices
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.runtime.stopping import Stop
from rigstream_services.supervisor.supervisor import Supervisor


def run(
    path: Annotated[Path, typer.Argument(metavar="RIG.toml", help="The rig's file.")],
    only: Annotated[
        str | None, typer.Option(metavar="NAME,...", help="This machine's share of the services.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Check the file and print what would run.")
    ] = False,
) -> None:
    """Start and supervise the services that a rig's file names."""
    path = path.expanduser()
    rig = read_rig_file(path)
    programs = rig.programs
    if only is not None:
        wanted, known = [name.strip() for name in only.split(",")], [each.name for each in programs]
        for name in wanted:
            if name not in known:
                raise BadSetting(f"{path} has no service '{name}'; {choices(name, known)}")
        programs = [each for each in programs if each.name in wanted]
    if check:
        for each in programs:
            print(
                *(word for word in each.command[each.command.index("rigstream") :] if word != "--")
            )
        return

    width, lock = max(len(each.name) for each in programs), threading.Lock()

    def report(name: str, line: str) -> None:
        with lock:  # each child has a thread that reports
            print(f"{time.strftime('%H:%M:%S')} {name:<{width}} | {line}", flush=True)

    stop = Stop.for_this_process()
    supervisor = Supervisor(
        programs, report, stop, rig.settings.max_restarts, path.absolute().parent
    )
    try:
        supervisor.start()
        while supervisor.running and not stop.requested:
            supervisor.poll()
            time.sleep(0.05)
    finally:
        supervisor.shut_down()
    supervisor.raise_if_any_failed()
