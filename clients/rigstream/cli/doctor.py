"""rigstream doctor"""

import platform
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from rigstream.cli._common import KeyOption, RigOption
from rigstream.cli._plugins import check_plugins
from rigstream.doctor.checks import Finding, RigChecks
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.version import __version__
from rigstream_services.runtime.command_lines import flag_name


def run(
    rig: RigOption = None,
    key: KeyOption = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder that you record into.")
    ] = Path(),
    board: Annotated[
        str | None,
        typer.Option(
            metavar="PORT",
            help="Test this pyPhotometry board instead. It lights the LEDs at 10 mA.",
        ),
    ] = None,
    board_version: Annotated[
        str | None, typer.Option(metavar="1.0|2.0", help="That board's version.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Its calibration, if it is modified.")
    ] = None,
) -> None:
    """Check address, ports, keys, clock, disk, Qt, serial ports and plugins, or test a board."""
    findings: Iterable[tuple[str, Finding]]
    findings = chain(RigChecks(rig, key, out.expanduser()).run(), check_plugins())
    if board is not None:
        from rigstream.doctor.board import check_board
        from rigstream_services.acquisition.settings import AcquireSettings

        given = {"board_version": board_version, "calibration": calibration}
        given |= {"sources": board.removeprefix("board:")}
        findings = check_board(AcquireSettings.parse(given, flag_name))
    print(f"rigstream {__version__}, Python {platform.python_version()}, {platform.platform()}")
    failed = []
    for step, finding in findings:
        print(f"{finding.level:<5} {step:<8} {finding.text}", flush=True)
        if finding.level == "FAIL":
            failed.append(step)
    if failed:
        raise RigstreamError(
            f"the failing step is {' and '.join(failed)}; its line says what to do"
        )
