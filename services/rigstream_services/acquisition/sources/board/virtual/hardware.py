"""A pyboard's `pyb` and `utime` on a simulated clock. It runs under MicroPython too."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, MutableSequence
    from typing import Any, Protocol

    class Wiring(Protocol):
        """What the board is wired to. Times are microseconds."""

        def drive(self, name: str, value: int | None, time: float) -> None:
            """Set a DAC ("DAC1", "DAC2") or a pin. None makes the pin an input again."""

        def level(self, name: str, time: float) -> int: ...

        def convert(self, name: str, start: float, stop: float, into: MutableSequence[int]) -> None:
            """Fill `into` with an analog input's 12-bit readings."""

    class UsbCable(Protocol):
        """The board's end of the USB cable."""

        def take(self, most: int) -> bytes: ...

        def put(self, content: bytes) -> int:
            """Send bytes, and return how many there was room for."""

        def has_input(self) -> bool: ...

        def wait(self, now: float, until: float) -> float:
            """Let time pass, but not beyond the arrival of input. Return the time reached."""


TICKS = 1 << 30
TIMER_CLOCK = 84_000_000


class Timer:
    def __init__(self, board: "Hardware") -> None:
        self.board, self.period, self.due = board, 0.0, 0.0
        self.handler: Callable[[Timer], None] | None = None

    def init(self, freq: float) -> None:
        self.period = round(TIMER_CLOCK / freq) * 1e6 / TIMER_CLOCK
        self.due = self.board.now + self.period

    def callback(self, handler: "Callable[[Timer], None]") -> None:
        self.handler = handler

    def deinit(self) -> None:
        self.period, self.handler = 0.0, None


class Pin:
    IN, OUT, PULL_DOWN = 0, 1, 2
    board: "Hardware"

    def __init__(self, name: str, mode: int, pull: int = 0) -> None:
        self.name = name
        self.init(mode, pull)

    def init(self, mode: int, pull: int = 0) -> None:
        board, name = self.board, self.name
        if mode == self.OUT:
            board.outputs.add(name)
        else:
            board.outputs.discard(name)
        board.wiring.drive(name, board.latches.get(name, 0) if mode else None, board.now)

    def value(self, level: "int | None" = None) -> int:
        board, name = self.board, self.name
        if level is not None:
            board.latches[name] = int(level)
            if name in board.outputs:
                board.wiring.drive(name, int(level), board.now)
        if name in board.outputs:
            return board.latches.get(name, 0)
        return board.wiring.level(name, board.now)


class Dac:
    def __init__(self, board: "Hardware", number: int, bits: int) -> None:
        self.board, self.name, self.shift = board, "DAC" + str(number), 12 - bits

    def write(self, value: int) -> None:
        # As on the chip, a value beyond the range wraps.
        self.board.wiring.drive(self.name, value << self.shift & 0xFFF, self.board.now)


class Adc:
    def __init__(self, board: "Hardware", name: str) -> None:
        self.board, self.name = board, name

    def read_timed(self, into: "MutableSequence[int]", timer: Timer) -> None:
        if not timer.period:
            raise RuntimeError("read_timed would wait for ever on a timer that is not running")
        start = self.board.now
        self.board.now += len(into) * timer.period
        self.board.wiring.convert(self.name, start, self.board.now, into)


class Usb:
    def __init__(self, board: "Hardware") -> None:
        self.board, self.wire, self.interrupt = board, board.wire, 3

    def setinterrupt(self, byte: int) -> None:
        self.interrupt = byte

    def any(self) -> bool:
        self.board.udelay(5)
        return self.wire.has_input()

    def read(self, most: int) -> "bytes | None":
        self.board.udelay(5)
        received = self.wire.take(most)
        if self.interrupt in list(received):
            raise KeyboardInterrupt
        return received or None

    def readinto(self, into: bytearray) -> "int | None":
        received = self.read(len(into)) or b""
        into[: len(received)] = received
        return len(received) or None

    def send(self, content: bytes, timeout: int = 5000) -> int:
        content, deadline = bytes(content), self.board.now + 1000 * timeout
        sent = self.wire.put(content)
        while sent < len(content) and self.board.now < deadline:
            self.board.wfi()
            sent += self.wire.put(content[sent:])
        return sent


class Hardware:
    """Stands in for both modules. Time passes only inside its calls, where timers may fire."""

    def __init__(self, wiring: "Wiring", wire: "UsbCable", chip: bytes) -> None:
        self.wiring, self.wire, self.chip = wiring, wire, chip
        self.now, self.random, self.interruptible = 0.0, 1 + sum(chip), True
        self.outputs: set[str] = set()
        self.latches: dict[str, int] = {}
        self.timers: dict[int, Timer] = {}
        self.usb = Usb(self)
        self.Pin: Any = type("Pin", (Pin,), {"board": self})

    def reset(self) -> None:
        """Reset softly, which as on the chip stops the timers but leaves pins and DACs alone."""
        self.timers, self.usb.interrupt, self.interruptible = {}, 3, True

    def Timer(self, number: int) -> Timer:
        return self.timers.setdefault(number, Timer(self))

    def DAC(self, number: int, bits: int = 8) -> Dac:
        return Dac(self, number, bits)

    def ADC(self, name: str) -> Adc:
        return Adc(self, name)

    def USB_VCP(self) -> Usb:
        return self.usb

    def unique_id(self) -> bytes:
        return self.chip

    def rng(self) -> int:
        self.random = self.random * 48271 % 2147483647
        return self.random >> 1

    def disable_irq(self) -> bool:
        before = self.interruptible
        self.interruptible = False
        return before

    def enable_irq(self, state: bool) -> None:
        self.interruptible = state

    def ticks_us(self) -> int:
        # Both counters start two seconds short of their wrap.
        return (int(self.now) - 2_000_000) % TICKS

    def ticks_ms(self) -> int:
        return (int(self.now / 1000) - 2000) % TICKS

    def ticks_add(self, ticks: int, more: int) -> int:
        return (ticks + more) % TICKS

    def ticks_diff(self, later: int, earlier: int) -> int:
        return (later - earlier + TICKS // 2) % TICKS - TICKS // 2

    def udelay(self, microseconds: float) -> None:
        until = self.now + microseconds
        while self.interruptible and (timer := self._next()) and timer.due <= until:
            self._fire(timer)
        self.now = max(self.now, until)

    def wfi(self) -> None:
        timer = self._next()
        until = min(timer.due, self.now + 5000) if timer else self.now + 5000
        self.udelay(self.wire.wait(self.now, until) - self.now + 0.001)

    def interrupt(self, timer: "Any") -> None:
        timer.handler(timer)

    def _next(self) -> "Any":
        running = [timer for timer in self.timers.values() if timer.handler and timer.period]
        return min(running, key=lambda timer: timer.due) if running else None

    def _fire(self, timer: "Any") -> None:
        self.now = max(self.now, timer.due)
        # However many ticks went by while it had to wait, one interrupt is pending.
        timer.due += ((self.now - timer.due) // timer.period + 1) * timer.period
        self.interruptible = False
        try:
            self.interrupt(timer)
        except Exception as error:
            timer.handler = None
            text = "Uncaught exception in IRQ callback handler\r\n" + describe(error)
            self.wire.put(text.encode())
        finally:
            self.interruptible = True


def describe(error: BaseException) -> str:
    return type(error).__name__ + ": " + str(error) + "\r\n"
