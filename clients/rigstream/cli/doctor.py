"""rigstream doctor"""

import platform
from pathlib import Path
from typing import Annotated

import typer

from rigstream.checks import Checkup
from rigstream.cli._common import KeyOption, RigOption
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.version import __version__


def run(
    rig: RigOption = None,
    key: KeyOption = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder that you record into.")
    ] = Path(),
) -> None:
    """Check address, ports, keys, clock, disk, Qt and serial ports."""
    print(f"rigstream {__version__}, Python {platform.python_version()}, {platform.platform()}")
    failed = []
    for step, finding in Checkup(rig, key, out.expanduser()).run():
        print(f"{finding.level:<5} {step:<8} {finding.text}", flush=True)
        if finding.level == "FAIL":
            failed.append(step)
    if failed:
        raise RigstreamError(
            f"the failing step is {' and '.join(failed)}; its line says what to do"
        )
