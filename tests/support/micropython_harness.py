"""Runs inside MicroPython: the simulated pyboard, its heap locked whenever interrupts are off."""

import select
import sys
import time

import hardware
import micropython
import prompt

LOCKED, NOTHING = [False], object()


def unlocked(method):
    """The real `pyb` allocates nothing, but its stand-in does."""

    def call(self, first=NOTHING, second=NOTHING):
        was_locked = LOCKED[0]
        LOCKED[0] = False
        if was_locked:
            micropython.heap_unlock()
        try:
            result = method(self, *[each for each in (first, second) if each is not NOTHING])
            # What came of arithmetic on large integers stays one, however small it is.
            return None if result is None else int(str(result))
        finally:
            LOCKED[0] = was_locked
            if was_locked:
                micropython.heap_lock()

    return call


for owner, names in (
    (hardware.Pin, "value"),
    (hardware.Dac, "write"),
    (hardware.Adc, "read_timed"),
    (hardware.Hardware, "rng ticks_us ticks_ms ticks_add ticks_diff udelay"),
):
    for name in names.split():
        setattr(owner, name, unlocked(getattr(owner, name)))


class Board(hardware.Hardware):
    def disable_irq(self):
        """An allocation could start a collection, which would keep interrupts off for 2 ms."""
        state = hardware.Hardware.disable_irq(self)
        if state:
            LOCKED[0] = True
            micropython.heap_lock()
        return state

    def enable_irq(self, state):
        if state:
            micropython.heap_unlock()
            LOCKED[0] = False
        self.interruptible = state

    def interrupt(self, timer):
        handler, LOCKED[0] = timer.handler, True
        micropython.heap_lock()
        try:
            handler(timer)
        finally:
            micropython.heap_unlock()
            LOCKED[0] = False


class Wiring:
    """Each reading is 100, plus half of every DAC's value, plus 300 for the third LED."""

    def __init__(self):
        self.driven = {}

    def drive(self, name, value, now):
        if self.driven.get(name) != value:
            sys.stderr.write(" ".join([name, str(value), str(now)]) + "\n")
        self.driven[name] = value

    def level(self, name, now):
        return int(now // 250_000) % 2 if name == "Y7" else 0

    def convert(self, name, start, stop, into):
        light = [self.driven.get(each) or 0 for each in ("DAC1", "DAC2", "Y8")]
        for index in range(len(into)):
            into[index] = 100 + light[0] // 2 + light[1] // 2 + 300 * light[2]


class UsbCable:
    def __init__(self):
        self.poll, self.byte = select.poll(), bytearray(1)
        self.poll.register(sys.stdin, select.POLLIN)
        self.real, self.allowed = time.ticks_us(), 0

    def has_input(self):
        return bool(self.poll.poll(0))

    def take(self, most):
        return sys.stdin.buffer.read(1) if self.has_input() else b""

    def put(self, content):
        sys.stdout.buffer.write(content)
        return len(content)

    def wait(self, now, until):
        """No faster than life, and without making up for long pauses."""
        while not self.has_input():
            real = time.ticks_us()
            self.allowed = min(self.allowed + time.ticks_diff(real, self.real), now + 50_000)
            self.real = real
            if self.allowed >= until:
                return until
            time.sleep_ms(1)
        return now


board = sys.modules["pyb"] = sys.modules["utime"] = Board(Wiring(), UsbCable(), b"wasm")
board.wire.put(b">>> ")
prompt.Prompt(board, lambda: {"__name__": "__main__"}).serve()
