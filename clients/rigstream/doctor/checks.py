"""The steps of `rigstream doctor`, in the order in which a connection depends on them."""

import os
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from serial.tools import list_ports

from rigstream.api.display import missing_parts, window_problem
from rigstream_protocols.bus.address import ADDRESS_VARIABLE, Address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import can_listen, now, now_ns
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.health import Role
from rigstream_services.acquisition.sources.board.ports import describe_boards

TIMEOUT_SECONDS = 3.0
GOOD_CLOCK_SECONDS = 0.001
LOW_DISK_BYTES = 2 * 2**30


class Finding(NamedTuple):
    """The outcome of one check."""

    level: Literal["ok", "warn", "skip", "FAIL"]
    text: str


class RigChecks:
    """The checks of this machine and of its way to a rig. Each builds on those before."""

    def __init__(self, rig: str | None, key: Path | None, folder: Path) -> None:
        self._rig, self._key_path, self._folder = rig, key, folder
        self._address: Address | None = None
        self._listening = False
        self._link: Link | None = None

    def run(self) -> Iterator[tuple[str, Finding]]:
        steps = {
            "address": self._check_address,
            "ports": self._check_ports,
            "keys": self._check_keys,
            "data": self._check_data,
            "clock": self._check_clock,
            "disk": self._check_disk,
            "qt": check_qt,
            "serial": check_serial,
        }
        try:
            for name, step in steps.items():
                try:
                    yield name, step()
                except RigstreamError as error:
                    yield name, Finding("FAIL", str(error))
        finally:
            if self._link is not None:
                self._link.close()

    def _check_address(self) -> Finding:
        address = Address.parse(self._rig).to_connect()
        try:
            found = socket.getaddrinfo(address.bare_host, address.port)[0][4][0]
        except (OSError, UnicodeError):
            return Finding("FAIL", f"no machine is called '{address.host}'; try its IP address")
        self._address = address
        return Finding("ok", f"{address} is {found}")

    def _check_ports(self) -> Finding:
        address = self._address
        if address is None:
            return Finding("skip", "needs an address")
        for port in (address.port, address.port + 1):
            try:
                socket.create_connection((address.bare_host, port), TIMEOUT_SECONDS).close()
            except ConnectionRefusedError:
                asked = self._rig or os.environ.get(ADDRESS_VARIABLE)
                if not asked and can_listen(address):
                    return Finding("ok", "no rig is running here, and both ports are free for one")
                return Finding(
                    "FAIL",
                    f"nothing listens on port {port}; check that the daemon runs, that this is its "
                    "first port, and that its --listen is not limited to its own machine",
                )
            except OSError as error:
                return Finding(
                    "FAIL",
                    f"port {port} cannot be reached ({error.strerror or error}); check the cable, "
                    f"and that the firewall lets in TCP {address.port} and {address.port + 1}",
                )
        self._listening = True
        return Finding("ok", f"{address.port} and {address.port + 1} answer")

    def _check_keys(self) -> Finding:
        key = Key.find(self._key_path)
        if self._address is None or not self._listening:
            return Finding(
                "skip", f"{key.path} is readable; no rig to try it on" if key else "needs a rig"
            )
        link = Link(self._address, "doctor", key, role=Role.SCRIPT)
        try:
            link.status(TIMEOUT_SECONDS)
        except RigstreamError:
            link.close()
            raise
        self._link = link
        return Finding(
            "ok", f"{key.path} is admitted, to {link.rights}" if key else "this rig needs none"
        )

    def _check_data(self) -> Finding:
        if self._link is None:
            return Finding("skip", "needs a rig that admits us")
        with Subscriber(self._link, kinds=(), lossless=False) as subscription:
            if not subscription.go_live(TIMEOUT_SECONDS):
                return Finding("FAIL", "no heartbeat comes on the second port; is it this rig's?")
            return Finding("ok", f"heartbeats arrive; streams: {', '.join(subscription.streams)}")

    def _check_clock(self) -> Finding:
        tick = time.get_clock_info("perf_counter").resolution
        if self._link is None:
            return Finding(
                "ok" if tick <= 1e-5 else "warn", f"this machine's ticks every {tick * 1e6:g} µs"
            )
        for _ in range(20):
            self._link.wait(self._link.beat(), TIMEOUT_SECONDS)
        fit = self._link.clock.fit
        uncertainty = fit.uncertainty(now_ns()) if fit else float("inf")
        text = f"the daemon's is known to ±{uncertainty * 1e3:.3f} ms"
        if uncertainty > GOOD_CLOCK_SECONDS:
            return Finding("warn", f"{text}, which limits marks; use a cable rather than Wi-Fi")
        return Finding("ok", text)

    def _check_disk(self) -> Finding:
        folder = self._folder.absolute()
        folder = next(each for each in (folder, *folder.parents) if each.exists())
        try:
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                began = now()
                file.write(os.urandom(2**20))
                os.fsync(file.fileno())
                took = now() - began
        except OSError as error:
            return Finding(
                "FAIL", f"cannot write in {folder} ({error.strerror}); choose another --out"
            )
        free = shutil.disk_usage(folder).free
        text = f"{free / 2**30:.1f} GiB free in {folder}; 1 MiB is synced in {took * 1e3:.0f} ms"
        return Finding("warn" if free < LOW_DISK_BYTES or took > 1 else "ok", text)


def check_qt() -> Finding:
    """Try to open a window. Only the viewer needs one, so a failure is only a warning."""
    if (problem := window_problem()) is None:
        return Finding("ok", "a window can be opened")
    return Finding(
        "warn", problem if problem == missing_parts() else f"Qt is installed, but {problem}"
    )


def check_serial() -> Finding:
    """List the USB serial ports and boards, and fail if a port may not be opened."""
    ports = [port.device for port in list_ports.comports() if port.vid is not None]
    # Never opened: that resets some devices, and may be another rig's.
    barred = [
        port for port in ports if sys.platform != "win32" and not os.access(port, os.R_OK | os.W_OK)
    ]
    if barred:
        return Finding(
            "FAIL",
            f"no permission for {', '.join(barred)}; "
            "run `sudo usermod -aG dialout $USER` and log in again",
        )
    return Finding("ok", f"USB ports: {', '.join(ports) or 'none'}. {describe_boards()}")
