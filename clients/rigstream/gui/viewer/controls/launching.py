"""Starting a service that outlives the window."""

import os
import subprocess
import sys
import threading
import time
from datetime import datetime

import platformdirs

from rigstream.gui.viewer.context import WindowContext
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.status import MemberStatus
from rigstream_services.runtime.command_lines import command_line
from rigstream_services.runtime.settings import ServiceSettings

START_SECONDS = 120.0  # the first `peth` on a machine compiles its kernels


def launch(command: str, settings: ServiceSettings, context: WindowContext) -> str:
    """Start a service that logs to a file. Return its name, or raise with its last log line."""
    assert context.receiver is not None
    link = context.receiver.link
    own = {"rig": str(link.address), "key": link.key and link.key.path.absolute()}
    folder = platformdirs.user_log_path("rigstream", False, ensure_exists=True)
    path = folder / f"{command}-{datetime.now():%Y-%m-%d_%H%M%S_%f}.log"
    flags = 0
    if sys.platform == "win32":  # no console, so closing the viewer's cannot end it
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
    before = {(member["name"], member["pid"]) for member in _services(context)}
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
        for member in _services(context):
            # Not by its process's id: on Windows, that is a launcher's.
            is_new = (member["name"], member["pid"]) not in before
            is_working = member["health"] and not member["error"]
            if is_new and is_working and member["name"].startswith(wanted):
                return member["name"]
        time.sleep(0.1)
    said = path.read_text("utf-8", "replace").strip().splitlines() or ["it has said nothing"]
    raise RigstreamError(f"{said[-1]} (its log is {path})")


def _services(context: WindowContext) -> list[MemberStatus]:
    return [each for each in context.rig.status()["members"] if each["kind"] == "service"]
