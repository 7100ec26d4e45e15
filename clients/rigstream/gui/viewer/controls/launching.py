"""Starting a service that outlives the window."""

import os
import subprocess
import sys
import threading
import time
from datetime import datetime

import platformdirs

from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.fields import Fields
from rigstream_services.runtime.command_lines import command_line
from rigstream_services.runtime.settings import ServiceSettings

START_SECONDS = 120.0  # the first `peth` on a machine compiles its kernels


def launch(command: str, settings: ServiceSettings, link: Link) -> str:
    """Returns its name once it is at work, or raises with its last words. It logs to a file."""
    own = {"rig": str(link.address), "key": link.key and link.key.path.absolute()}
    folder = platformdirs.user_log_path("rigstream", False, ensure_exists=True)
    path = folder / f"{command}-{datetime.now():%Y-%m-%d_%H%M%S_%f}.log"
    flags = 0
    if sys.platform == "win32":  # no console, so closing the viewer's cannot end it
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
    before = {(member["name"], member["pid"]) for member in _services(link)}
    with path.open("wb") as log:
        process = subprocess.Popen(
            command_line(command, settings.model_copy(update=own)),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            env=os.environ | {"PYTHONIOENCODING": "utf-8"},
            start_new_session=True,
            creationflags=flags,
        )
    threading.Thread(target=process.wait, name=command, daemon=True).start()  # or a zombie stays
    deadline, wanted = time.monotonic() + START_SECONDS, settings.name or command
    while process.poll() is None and time.monotonic() < deadline:
        for member in _services(link):
            # Not by its process's id: on Windows, that is a launcher's.
            is_new = (member["name"], member["pid"]) not in before
            if (
                is_new
                and member["name"].startswith(wanted)
                and member["health"]
                and not member["error"]
            ):
                return str(member["name"])
        time.sleep(0.1)
    said = path.read_text("utf-8", "replace").strip().splitlines() or ["it has said nothing"]
    raise RigstreamError(f"{said[-1]} (its log is {path})")


def _services(link: Link) -> list[Fields]:
    members = link.call("status", 10.0)["status"]["members"]
    return [member for member in members if member["kind"] == "service"]
