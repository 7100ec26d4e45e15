"""The serial port that the output devices share."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

import serial

from rigstream_protocols.bus.sockets import now
from rigstream_services.external.serial_ports import cannot_open
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.limits import Train
from rigstream_services.trigger.outputs.base import DeviceError, Target

WRITE_SECONDS = 0.1


def one_speed(uses: list[tuple[Target, Train]]) -> int:
    """Return the `baud` that all the rules for one port agree on."""
    speeds: set[int] = {target.options.baud for target, _ in uses}
    if len(speeds) > 1:
        raise BadSetting(f"the rules give {uses[0][0].place} two speeds")
    return speeds.pop()


class SerialPort:
    """A locked serial port, whose every failure is a DeviceError."""

    def __init__(self, name: str, baud: int) -> None:
        self.name = name
        try:
            self._port = serial.Serial(name, baud, write_timeout=WRITE_SECONDS, exclusive=True)
        except (OSError, ValueError, OverflowError) as error:
            raise cannot_open(name, error) from error
        self._descriptor = self._port.fileno() if os.name == "posix" else None

    def write(self, message: bytes) -> None:
        """Write at once or raise, since what waited in a full buffer would arrive stale."""
        try:
            if self._descriptor is None:
                written = self._port.write(message)
            else:  # pyserial's own write takes several times as long
                written = os.write(self._descriptor, message)
            if written != len(message):
                raise OSError("it takes no more bytes")
        except OSError as error:
            raise self._failure(error) from error

    def read(self, count: int, seconds: float) -> bytes:
        with self._watched():
            if self._port.timeout != seconds:
                self._port.timeout = seconds
            return self._port.read(count)

    def read_until(self, pattern: re.Pattern[bytes], seconds: float) -> re.Match[bytes] | None:
        """Return the first match in what comes, and drop the bytes around it."""
        heard, deadline, is_last = b"", now() + seconds, False
        while not (found := pattern.search(heard)) and not is_last:
            is_last = now() > deadline
            heard += self.read(1, 0.05) + self.unread()
        return found

    def unread(self) -> bytes:
        """Return what has come, without waiting. This also notices a pulled cable."""
        with self._watched():
            return self._port.read(waiting) if (waiting := self._port.in_waiting) else b""

    def discard_unsent(self) -> bool:
        """Drop what the device has not taken yet, and return whether there was any."""
        with self._watched():
            if waiting := self._port.out_waiting:
                self._port.reset_output_buffer()
            return bool(waiting)

    def close(self) -> None:
        self._port.close()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        """Give the port back if connecting to its device fails."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> DeviceError:
        return DeviceError(
            f"serial port {self.name} failed ({error}); check its cable and its device"
        )
