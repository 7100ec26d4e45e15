"""Finding a board's serial port, and finding it again. Listing never opens a port."""

import contextlib
import os
import select
from pathlib import Path
from typing import Protocol

import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from rigstream_protocols.devices.board import USB_PRODUCTS, USB_VENDOR
from rigstream_protocols.errors import RigstreamError

READ_SECONDS, WRITE_SECONDS = 0.05, 1.0


class BoardError(RigstreamError):
    """A board cannot be reached, or does not behave as it should."""


class Port(Protocol):
    """A connection to a board. It raises an OSError once the board has gone."""

    def read(self) -> bytes:
        """Return whatever has come, and wait READ_SECONDS at most for the first of it."""

    def write(self, content: bytes) -> None: ...

    def wake(self) -> None:
        """Cut a `read` short. Any thread may call it."""

    def close(self) -> None: ...


class BoardSerialPort:
    """The `Port` of a real board."""

    def __init__(self, name: str) -> None:
        try:
            self._serial = serial.Serial(
                name, 115200, timeout=READ_SECONDS, write_timeout=WRITE_SECONDS, exclusive=True
            )
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None)
            raise BoardError(
                f"cannot open {name} ({os.strerror(number) if number else error}); check its "
                f"name, and that no other program has it. {describe_boards()}"
            ) from error

    def read(self) -> bytes:
        return self._serial.read(1) + self._serial.read(self._serial.in_waiting)

    def write(self, content: bytes) -> None:
        if os.name != "posix":
            self._serial.write(content)
            return
        # pyserial times its whole call, so it would blame the board for a stall of this process.
        descriptor = self._serial.fileno()
        while content:
            try:
                content = content[os.write(descriptor, content) :]
            except BlockingIOError:
                if not select.select([], [descriptor], [], WRITE_SECONDS)[1]:
                    raise

    def wake(self) -> None:
        with contextlib.suppress(OSError, TypeError, AttributeError):  # closed meanwhile
            self._serial.cancel_read()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._serial.close()


def list_boards() -> list[ListPortInfo]:
    """List the pyboards by USB id, which unlike a description is the same in every language."""
    return sorted(
        port
        for port in list_ports.comports()
        if port.vid == USB_VENDOR and port.pid in USB_PRODUCTS
    )


def describe_boards() -> str:
    """Say which pyboards are plugged in, for a message."""
    found = [f"{port.device} (serial number {port.serial_number})" for port in list_boards()]
    if not found:
        return "No pyboard is plugged in"
    return f"Pyboards, which pyControl also uses: {', '.join(found)}"


class UsbLocation:
    """Finds one board again after a replug, when its port may have another name."""

    def __init__(self, name: str) -> None:
        self.name, boards = name, list_boards()
        self.speed, self.metadata = 1.0, dict[str, object]()
        numbered = [port for port in boards if (port.serial_number or "").lower() == name.lower()]
        if len(numbered) > 1:
            raise BoardError(f"several boards have the serial number {name}; name a port instead")
        target = str(Path(name).resolve()) if Path(name).is_symlink() else name
        named = [port for port in list_ports.comports() if port.device.lower() == target.lower()]
        self._usb = usb = next((port for port in numbered + named if port.vid is not None), None)
        if usb is not None and usb.device not in [port.device for port in boards]:
            raise BoardError(
                f"{name} is no pyboard: its USB id is {usb.vid:04X}:{usb.pid:04X}. "
                f"{describe_boards()}"
            )
        # Old MicroPython gives every board the same number; then only the socket tells them apart.
        number = (usb and usb.serial_number) or ""
        twins = [port for port in boards if port.serial_number == number]
        self._by_number = len(twins) == 1 and not number.startswith("00000000")

    def open(self) -> Port:
        if (usb := self._usb) is None:
            return BoardSerialPort(self.name)
        for port in list_boards():
            same_socket = port.location == usb.location if usb.location else port == usb
            if port.serial_number == usb.serial_number and (self._by_number or same_socket):
                return BoardSerialPort(port.device)
        raise BoardError(f"the board that was at {self.name} is not plugged in")
