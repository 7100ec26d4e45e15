"""MicroPython's raw REPL, from the board's side. It runs under MicroPython too."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rigstream_services.acquisition.sources.board.virtual.hardware import Hardware

BANNER = b"raw REPL; CTRL-B to exit\r\n>"
WINDOW = 128


class Prompt:
    """Runs the code that the host sends."""

    def __init__(
        self,
        board: "Hardware",
        fresh_globals: "Callable[[], dict[str, object]]",
        knows_paste: bool = True,
    ) -> None:
        self.board, self.fresh_globals, self.knows_paste = board, fresh_globals, knows_paste
        self.names = fresh_globals()

    def serve(self) -> None:
        """Answer the host until the cable raises."""
        raw, code = False, bytearray()
        while True:
            byte = self.read()
            if byte == 1 and raw and code == b"\x05A" and self.knows_paste:
                self.execute(self.paste())
            elif byte == 1:
                raw = True
                self.write(BANNER)
            elif byte == 2 or (byte == 3 and not raw):
                raw = False
                self.write(b"\r\n>>> ")
            elif byte == 4 and raw:
                self.write(b"OK")
                if code:
                    self.execute(bytes(code))
                else:
                    self.board.reset()
                    self.names = self.fresh_globals()
                    self.write(b"\r\nMPY: soft reboot\r\n" + BANNER)
            elif byte != 3 and raw:
                code.append(byte)
                continue
            code = bytearray()

    def paste(self) -> bytes:
        self.write(b"R\x01" + bytes([WINDOW, 0]))
        code = bytearray()
        while (byte := self.read()) != 4:
            code.append(byte)
            if len(code) % WINDOW == 0:
                self.write(b"\x01")
        self.write(b"\x04")
        return bytes(code)

    def execute(self, code: bytes) -> None:
        error = ""
        self.names["print"] = lambda value: self.write((str(value) + "\r\n").encode())
        try:
            exec(code.decode(), self.names)
        except (Exception, KeyboardInterrupt) as raised:
            error = "Traceback (most recent call last):\r\n"
            error += type(raised).__name__ + ": " + str(raised) + "\r\n"
        self.write(b"\x04" + error.encode() + b"\x04>")

    def read(self) -> int:
        while not (received := self.board.wire.take(1)):
            self.board.wfi()
        return received[0]

    def write(self, content: bytes) -> None:
        self.board.usb.send(content)
