"""The names of serial ports, and what is said when one cannot be used."""

import os
import re
import sys

from serial.tools import list_ports

from rigstream_protocols.devices.bpod import APP_PORT_NEEDS
from rigstream_protocols.errors import RigstreamError
from rigstream_services.runtime.settings import BadSetting


def port_name(given: str) -> str:
    """Return one name for every way of writing a port, so that it gets one set of limits."""
    given = given.strip()
    windows = re.fullmatch(r"(?:[\\/]{2}[.?][\\/])?(COM[0-9]+):?", given, re.IGNORECASE)
    if os.name == "nt" or (windows and not os.path.lexists(given)):
        return (windows[1] if windows else given).upper()
    name = os.path.realpath(given) if os.path.lexists(given) else given
    return name.replace("/dev/tty.", "/dev/cu.") if sys.platform == "darwin" else name


def bpod_main_port(name: str) -> BadSetting:
    """Make the error for a port that turns out to be Bpod's main port."""
    return BadSetting(
        f"{name} is Bpod's main port, which takes every byte for a command; "
        f"use its app port, which needs {APP_PORT_NEEDS}"
    )


def cannot_open(name: str, error: Exception) -> RigstreamError:
    """Make the error for a port that cannot be opened, with the ports that exist."""
    number = getattr(error, "errno", None)
    ports = ", ".join(each.device for each in list_ports.comports()) or "none"
    return RigstreamError(
        f"cannot open serial port {name} ({os.strerror(number) if number else error}); "
        f"check that no other program has it. Ports on this machine: {ports}"
    )
