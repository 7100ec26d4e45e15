"""One byte on a serial port."""

import os

import serial
from serial.tools import list_ports

from rigstream_protocols.errors import RigstreamError

WRITE_SECONDS = 0.1


class SerialByte:
    """Opening the port sends nothing."""

    def __init__(self, port: str, baud: int, byte: int) -> None:
        self._message = bytes([byte])
        try:
            self._port = serial.Serial(port, baud, write_timeout=WRITE_SECONDS, exclusive=True)
        except (OSError, ValueError, OverflowError) as error:
            number = getattr(error, "errno", None)
            ports = ", ".join(each.device for each in list_ports.comports()) or "none"
            raise RigstreamError(
                f"cannot open serial port {port} ({os.strerror(number) if number else error}); "
                f"check that no other program has it. Ports on this machine: {ports}"
            ) from error

    def fire(self) -> None:
        try:
            self._port.write(self._message)
        except OSError as error:
            raise RigstreamError(
                f"serial port {self._port.port} failed ({error}); check its cable and its device"
            ) from error

    def close(self) -> None:
        self._port.close()
