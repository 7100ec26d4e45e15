"""MicroPython's raw REPL, through which code runs from RAM and the flash is left alone."""

import time

from rigstream_protocols.devices import stock_chunks
from rigstream_protocols.devices.board_packets import QUIT
from rigstream_services.acquisition.sources.board.ports import READ_SECONDS, BoardError, Port

BANNER = b"raw REPL; CTRL-B to exit\r\n"
TIMEOUT_SECONDS, TAKEOVER_ATTEMPTS = 10.0, 4


class Repl:
    """The host's side of the raw REPL."""

    def __init__(self, port: Port) -> None:
        self.port = port
        self._received = bytearray()

    def enter(self) -> None:
        """Get a fresh interpreter from any state, even from streaming to a host that has died."""
        for attempts_left in reversed(range(TAKEOVER_ATTEMPTS)):
            # The stock firmware ignores Ctrl-C until it has had its own byte.
            for stop in (stock_chunks.STOP, QUIT):
                self.port.write(stop)
                self._discard_until_quiet()
            self.port.write(b"\r\x01")
            try:
                self._read_until(BANNER + b">", 1.5)
                break
            except BoardError:
                if not attempts_left:
                    raise BoardError(
                        "it does not answer as a MicroPython board; check the port, or press the "
                        "board's RST button"
                    ) from None
        self.port.write(b"\x04")
        self._read_until(b"soft reboot")
        self._read_until(BANNER + b">")

    def run(self, code: str) -> str:
        """Run code to its end, and return what it prints."""
        self._send(code.encode())
        printed, error = (self._read_until(b"\x04").decode(errors="replace") for _ in range(2))
        self._read_until(b">")
        if error.strip():
            raise BoardError(f"the board reports {error.strip().splitlines()[-1]}")
        return printed.strip()

    def begin(self, code: str) -> bytes:
        """Start code and leave it running. Return what has already come of its output."""
        self._send(code.encode())
        early, self._received = bytes(self._received), bytearray()
        return early

    def leave(self) -> None:
        """Stop whatever may still be running, and go back to the ordinary prompt."""
        self.port.write(stock_chunks.STOP + QUIT + b"\r\x02")

    def _send(self, code: bytes) -> None:
        self.port.write(b"\x05A\x01")
        answer = self._read(2)
        if answer == b"R\x01":
            self._paste(code)
            return
        if answer != b"R\x00":  # too old to know the question, it began its banner again
            self._read_until(BANNER[2:] + b">")
        for at in range(0, len(code), 256):  # there is no flow control
            self.port.write(code[at : at + 256])
            time.sleep(0.01)
        self.port.write(b"\x04")
        self._read_until(b"OK")

    def _paste(self, code: bytes) -> None:
        window = credit = int.from_bytes(self._read(2), "little")
        while code:
            if not credit or self._received:
                if self._read(1) != b"\x01":  # it wants no more, and will say why
                    self.port.write(b"\x04")
                    return
                credit += window
            part, code = code[:credit], code[credit:]
            self.port.write(part)
            credit -= len(part)
        self.port.write(b"\x04")
        self._read_until(b"\x04")

    def _discard_until_quiet(self) -> None:
        deadline = time.monotonic() + 1.0
        while self.port.read() and time.monotonic() < deadline:
            pass
        self._received.clear()

    def _read(self, count: int) -> bytes:
        waits = 0
        while len(self._received) < count:
            waits = self._receive(waits, TIMEOUT_SECONDS)
        taken, self._received = bytes(self._received[:count]), self._received[count:]
        return taken

    def _read_until(self, ending: bytes, timeout: float = TIMEOUT_SECONDS) -> bytes:
        waits = 0
        while (at := self._received.find(ending)) < 0:
            waits = self._receive(waits, timeout)
        return self._read(at + len(ending))[:at]

    def _receive(self, waits: int, timeout: float) -> int:
        # Counted in reads and not in seconds, so that a pause of this process is no timeout.
        if waits * READ_SECONDS > timeout:
            raise BoardError("the board has stopped answering")
        self._received += self.port.read()
        return waits + 1
