"""rigstream demo"""

import os
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from rigstream.api.display import window_problem
from rigstream.api.rig import connect
from rigstream.cli._common import RigOption
from rigstream.cli._rig_file import SECTIONS, program
from rigstream.cli._status_view import current_tables
from rigstream_protocols.bus.address import ADDRESS_VARIABLE, Address
from rigstream_protocols.bus.keys import KEY_VARIABLE
from rigstream_protocols.bus.sockets import can_listen
from rigstream_protocols.errors import RigstreamError
from rigstream_services.runtime import terminal
from rigstream_services.runtime.stopping import Stop
from rigstream_services.supervisor.supervisor import Program, Supervisor

HEADLESS_SECONDS = 10.0
PICTURE = "peth.png"


def run(
    kind: Annotated[
        Literal["photometry", "ephys"],
        typer.Argument(metavar="KIND", help="What to simulate."),
    ] = "photometry",
    seconds: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            min=0.1,
            max=1e6,
            help=f"Default: until the window is closed, or {HEADLESS_SECONDS:g} without one.",
        ),
    ] = None,
    headless: Annotated[
        bool, typer.Option("--headless", help="Show status in the terminal, with no window.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to record.")] = Path(
        "rigstream-demo"
    ),
    rig: RigOption = None,
) -> None:
    """Run a whole simulated rig.

    It starts acquire, record, peth, trigger and view, each as a process of its own.
    """
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console, stop = Console(soft_wrap=True), Stop.for_this_process()
    os.environ.pop(KEY_VARIABLE, None)  # the demo's rig has no keys
    if not headless and (problem := window_problem()) is not None:
        console.print(Text(f"No window: {problem}"))
        headless = True
    address, out = _address(rig), out.expanduser().absolute()
    out.mkdir(parents=True, exist_ok=True)
    console.print(Text(f"Simulated {kind} rig at {address}. In another terminal, try:"))
    console.print(
        Text(f"  rigstream status --rig {address}\n  rigstream mark hello --rig {address}")
    )

    def report(name: str, line: str) -> None:
        console.print(Text(f"{name:<7} | {line}", style="dim"))

    with tempfile.TemporaryDirectory(prefix=".demo-", dir=out) as scratch:
        picture = Path(scratch) / PICTURE
        seconds = seconds or (HEADLESS_SECONDS if headless else None)
        programs = _programs(kind, address, seconds, out, picture, headless)
        supervisor = Supervisor(programs, report, stop, max_restarts=0)
        try:
            supervisor.start()
            with (
                connect(str(address), name="demo", timeout=0.5) as connection,
                Live(console=console, auto_refresh=False) as live,
            ):
                while not (stop.requested or _is_over(supervisor.exit_codes)):
                    tables = current_tables(connection)
                    # The last table stays when the daemon goes.
                    if not (isinstance(tables, Text) or terminal.is_behind()):
                        live.update(tables, refresh=True)
                    time.sleep(0.25)
                    supervisor.poll()
        finally:
            supervisor.shut_down()
        supervisor.raise_if_any_failed()
        recording = Path(supervisor.last_line("record"))
        if not (recording.parent == out and picture.exists()):
            raise RigstreamError("stopped before the rig was running, so there is no result")
        picture = picture.replace(recording / PICTURE)
    print(f"\nRecording: {recording}\nPicture: {picture}")


def _is_over(exit_codes: dict[str, int]) -> bool:
    return "acquire" in exit_codes or "view" in exit_codes or any(exit_codes.values())


def _address(given: str | None) -> Address:
    wanted = Address.parse(given)
    if given or os.environ.get(ADDRESS_VARIABLE) or can_listen(wanted):
        return wanted
    others = (Address(wanted.host, wanted.port + step) for step in range(10, 250, 10))
    free = next((other for other in others if can_listen(other)), wanted)
    print(f"{wanted} is in use, so the demo uses {free}")
    return free


def _programs(
    kind: str, address: Address, seconds: float | None, out: Path, picture: Path, headless: bool
) -> list[Program]:
    event = "digital_1" if kind == "photometry" else "ttl_1"
    services: dict[str, dict[str, Any]] = {
        "record": {"out": out, "subject": f"simulated-{kind}"},
        "peth": {
            "event": event,
            "figure": picture,
            "window": (-0.5, 2) if kind == "photometry" else (-0.02, 0.03),
        },
        "trigger": {"event": event, "arm": True, "refractory": 1.0},
        **({} if headless else {"view": {}}),
    }
    daemon = {"sources": [f"sim:{kind}"], "listen": str(address), "seconds": seconds}
    sections = {"acquire": daemon | {"wait_for": list(services)}}
    sections |= {name: given | {"rig": str(address)} for name, given in services.items()}
    return [program(name, SECTIONS[name].parse(given)) for name, given in sections.items()]
