"""Firmware for the pyPhotometry board. docs/firmware.md describes what it sends and obeys.

It runs from RAM, on MicroPython that may be years old. Timer callbacks run with the heap locked:
they may use no float, make no slice or tuple (as `a, b = c, d` does), add no attribute, and reach
no integer of 2**30. Nor may code that has interrupts off, since a collection would lose frames.

What runs for every frame is compiled to machine code by its decorator, which the driver leaves out
for an interpreter that cannot do that.
"""

import struct
from array import array

import micropython
import pyb
from utime import ticks_add, ticks_diff, ticks_ms, ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypedDict

    class FirmwareConfig(TypedDict):
        """What the driver sends to set the board up."""

        mode: str
        rate: int
        settle_us: int
        slope: float
        offset: float
        most_continuous_ma: int
        most_pulsed_ma: int
        currents: tuple[int, int]
        analog_pins: tuple[str, str]
        digital_pins: tuple[str, str]
        outputs: list[str]
        longest_pulse_us: int
        sync: tuple[int, int, int] | None
        batch: int
        first_frame: int


# The analog input that is read while each LED is lit. With none, both LEDs stay lit.
MODES = {
    "2EX_2EM_continuous": (),
    "2EX_1EM_pulsed": (0, 0),
    "2EX_2EM_pulsed": (0, 1),
    "3EX_2EM_pulsed": (0, 1, 0),
}
FRAME_MASK, RING, RING_MASK, NOTES = 0xFFFFFFF, 1024, 1023, 128
WATCHDOG_MS, GIVE_UP_MS = 2000, 600000
RECOVERY_US, OVERDUE_US, EDGE_US, MOST_MISSED = 2500, 10000, 500, 100
KEEP_ALIVE, SET_CURRENTS, PULSE, ABORT, HALT = range(5)
DONE, BEYOND_LIMIT, BUSY, UNKNOWN = range(4)
FAULT, FINISHED = 0x40, 0x80
CURRENTS, ASLEEP, OUTPUT, DROPPED = 0, 1, 2, 32

CRC_TABLE = array("H", range(256))
for byte in range(256):
    for _ in range(16):
        CRC_TABLE[byte] = (CRC_TABLE[byte] << 1 ^ (CRC_TABLE[byte] >> 15) * 0x1021) & 0xFFFF


def ptr16(buffer: "Any") -> "Any":
    """Stand in for viper's cast of this name, which makes indexing a single instruction."""
    return buffer


ptr8 = ptr16


@micropython.viper
def crc16(data: object, size: int) -> int:
    """Return the CRC of a bytearray. Before MicroPython 1.12, `ptr8` takes no bytes."""
    crc = 0xFFFF
    table = ptr16(CRC_TABLE)
    content = ptr8(data)
    for index in range(size):
        crc = (crc & 0xFF) << 8 ^ table[crc >> 8 ^ content[index]]
    return crc


@micropython.viper
def word_of(readings: object) -> int:
    """Return the 15-bit count of 64 conversions, above a free bit. `sum` is too slow for it."""
    total = 0
    values = ptr16(readings)
    for index in range(64):
        total += values[index]
    return total >> 3 << 1


def as_input(name: str) -> "Any":
    return pyb.Pin(name, pyb.Pin.IN, pyb.Pin.PULL_DOWN)


class PulseOutput:
    """A pin that gives timed pulses, and the state of its train."""

    def __init__(self, index: int, name: str, line: int) -> None:
        self.index, self.pin, self.line = index, as_input(name), line
        self.high = self.left = self.width = self.period = self.rise = self.fall = 0


class Board:
    """The whole firmware. Making one checks the configuration, and `run` starts sampling."""

    def __init__(self, config: "FirmwareConfig") -> None:
        self.inputs = MODES[config["mode"]]
        self.slots = len(self.inputs) or 1
        self.tick_rate, self.settle = config["rate"] * self.slots, config["settle_us"]
        if not 0 < self.tick_rate <= (260 if self.inputs else 1000):
            raise ValueError("rate beyond the mode's limit")
        self.period = 1000000 // self.tick_rate
        # The slack outruns the timer's rounding, so that `due` is pulled back to real ticks.
        self.step = self.period + 2 + (self.period >> 14)
        if self.inputs and not 100 <= self.settle <= min(2000, self.period - 500 - RECOVERY_US):
            raise ValueError("settling time beyond its limits")
        self.slope, self.offset = config["slope"], config["offset"]
        self.most_ma = config["most_pulsed_ma" if self.inputs else "most_continuous_ma"]
        self.longest_pulse, self.batch = config["longest_pulse_us"], config["batch"]
        self.sync = config["sync"]  # frames: the pulse, the least interval, the greatest

        self.dacs = [pyb.DAC(1, bits=12), pyb.DAC(2, bits=12)]
        self.adcs = [pyb.ADC(name) for name in config["analog_pins"]]
        names = config["digital_pins"]
        self.lines = [as_input(name) for name in names]
        self.outputs = [
            PulseOutput(index, name, 1 << names.index(name) if name in names else 0)
            for index, name in enumerate(config["outputs"])
        ]
        self.driven = [output.pin for output in self.outputs]
        for line, is_driven in enumerate((self.sync, self.slots == 3)):
            if is_driven:
                if names[line] in config["outputs"]:
                    raise ValueError("an output's pin is already in use")
                self.driven.append(self.lines[line])
        self.usb = pyb.USB_VCP()
        self.pacer, self.sampler, self.edger = pyb.Timer(2), pyb.Timer(3), pyb.Timer(4)

        self.width = 2 * (len(self.inputs) or 1)
        self.readings = array("H", range(64))
        self.words, self.numbers = array("H", range(RING * self.width)), array("I", range(RING))
        self.notes = array("I", range(2 * NOTES))
        self.head = self.tail = self.noted = self.confirmed = self.pulsed = 0
        self.frame, self.slot = (config["first_frame"] - 1) & FRAME_MASK, self.slots - 1
        self.sync_age = self.sync[0] if self.sync else 0
        self.sync_interval = self.sync[1] if self.sync else 0
        self.due = self.heard = self.command = self.result = self.flags = self.breaks = 0
        self.awake = self.whole = self.news = self.halted = self.edging = False
        self.line, self.unsent, self.byte = bytearray(), b"", bytearray(1)
        self.levels, self.wanted_levels, self.wanted = [0, 0], [0, 0], 0
        if self.set_currents(*config["currents"]) != DONE:
            raise ValueError("LED current beyond its limit")
        self.levels, self.currents = list(self.wanted_levels), self.wanted

    # Callbacks, and what they call.

    @micropython.native
    def tick(self, timer: object) -> None:
        now = ticks_us()
        late = ticks_diff(now, self.due)
        self.due = ticks_add(now if late < 0 else self.due, self.step)
        # Checked here as well as in the main loop, so that either may fail.
        if self.flags or ticks_diff(ticks_ms(), self.heard) > WATCHDOG_MS:
            self.sleep()
        if late >= self.period:
            self.skip(late // self.period)
        if self.flags:
            return
        if self.inputs:
            self.next_slot()
            if self.whole:
                self.read_slot()
            return
        self.next_frame()
        if self.whole:
            words = self.words
            at = self.head << 1
            words[at] = self.read(self.adcs[0]) | self.level(0)
            words[at + 1] = self.read(self.adcs[1]) | self.level(1)
            self.numbers[self.head] = self.frame
            self.head = (self.head + 1) & RING_MASK

    def skip(self, missed: int) -> None:
        """Count the ticks that went by unserved, so that their frames are an exact gap."""
        self.due = ticks_add(self.due, min(missed, MOST_MISSED) * self.period)
        if missed > MOST_MISSED:
            self.flags = FAULT
            self.sleep()
        for _ in range(0 if self.flags else missed):
            self.next_slot()
            self.whole = False

    @micropython.native
    def read_slot(self) -> None:
        slot = self.slot
        words = self.words
        at = self.head * self.width + 2 * slot
        adc = self.adcs[self.inputs[slot]]
        words[at + 1] = self.read(adc)
        self.light(slot, True)
        pyb.udelay(self.settle)
        words[at] = self.read(adc)
        self.light(slot, False)
        if slot == 0 or self.slots == 2:
            words[at] |= self.level(slot)
        if slot == self.slots - 1:
            self.numbers[self.head] = self.frame
            self.head = (self.head + 1) & RING_MASK

    @micropython.native
    def next_slot(self) -> None:
        self.slot = (self.slot + 1) % self.slots
        if not self.slot:
            self.next_frame()

    @micropython.native
    def next_frame(self) -> None:
        self.frame = (self.frame + 1) & FRAME_MASK
        if not self.awake:
            self.whole = False
            return
        self.whole = (self.head + 1) & RING_MASK != self.tail
        if self.wanted != self.currents:
            self.currents = self.wanted
            self.note(CURRENTS, self.currents)
            for led in range(2):
                self.levels[led] = self.wanted_levels[led]
                self.light(led, not self.inputs)
        if self.sync:
            age = self.sync_age + 1
            if age >= self.sync_interval:
                age = 0
                self.sync_interval = self.sync[1] + pyb.rng() % (self.sync[2] - self.sync[1] + 1)
            self.sync_age = age
            self.lines[0].value(age < self.sync[0])

    @micropython.native
    def read(self, adc: "Any") -> int:
        adc.read_timed(self.readings, self.pacer)
        return word_of(self.readings)

    @micropython.native
    def level(self, line: int) -> int:
        """Read a line. A pulse of our own shows for at least one frame, however short it was."""
        if self.pulsed and self.pulsed >> line & 1:
            self.pulsed &= ~(1 << line)
            return 1
        return 1 if self.lines[line].value() else 0

    @micropython.native
    def light(self, led: int, lit: bool) -> None:
        if led == 2:
            self.lines[1].value(lit)
        else:
            self.dacs[led].write(self.levels[led] if lit else 0)

    @micropython.native
    def edges(self, timer: object) -> None:
        now = ticks_us()
        for output in self.outputs:
            if output.high:
                if ticks_diff(now, output.fall) > -EDGE_US // 2:
                    self.drive(output, 0)
            elif output.left and not self.can_note():
                self.note(DROPPED + output.index, output.left)  # so no pulse goes unreported
                output.left = 0
            elif output.left and ticks_diff(now, output.rise) > -EDGE_US // 2:
                output.left -= 1
                output.rise = ticks_add(output.rise, output.period)
                output.fall = ticks_add(now, output.width)
                self.pulsed |= output.line
                self.drive(output, 1)

    @micropython.native
    def drive(self, output: PulseOutput, level: int) -> None:
        output.pin.value(level)
        output.high = level
        self.note(OUTPUT + output.index, level)

    def abort(self) -> None:
        state = pyb.disable_irq()
        for output in self.outputs:
            output.left = 0
            if output.high:
                self.drive(output, 0)
        pyb.enable_irq(state)

    def sleep(self) -> None:
        """Switch everything off. Frames are still counted, so the host finds an exact gap."""
        state = pyb.disable_irq()
        if self.awake:
            self.awake = self.whole = False
            for dac in self.dacs:
                dac.write(0)
            self.abort()
            for pin in self.driven:
                pin.value(0)
            if self.sync:
                self.sync_age = max(self.sync_age, self.sync[0])
            if not (self.halted or self.flags):
                self.note(ASLEEP, 0)
        pyb.enable_irq(state)

    @micropython.native
    def can_note(self) -> bool:
        return (self.noted - self.confirmed) & 0xFF < NOTES - 16

    @micropython.native
    def note(self, what: int, value: int) -> None:
        """Queue a note until the host confirms it. Call it from a callback, or with IRQs off."""
        if (self.noted - self.confirmed) & 0xFF < NOTES:
            at = 2 * (self.noted % NOTES)
            self.notes[at] = self.frame
            self.notes[at + 1] = what << 24 | value
            self.noted = (self.noted + 1) & 0xFF
            self.news = True

    # The main loop.

    def run(self) -> None:
        """Sample until Ctrl-C comes twice in a row, or the host is silent for ten minutes."""
        if hasattr(micropython, "alloc_emergency_exception_buf"):
            micropython.alloc_emergency_exception_buf(100)
        self.usb.setinterrupt(-1)  # or a second Ctrl-C could cut the switching-off short
        try:
            for pin in self.driven:
                pin.value(0)
                pin.init(pyb.Pin.OUT)
            self.pacer.init(freq=256000 if self.inputs else 300000)
            self.wake()
            self.due = ticks_add(ticks_us(), 2 * self.period + OVERDUE_US)
            self.sampler.init(freq=self.tick_rate)
            self.sampler.callback(self.tick)
            while self.breaks < 2 and ticks_diff(ticks_ms(), self.heard) < GIVE_UP_MS:
                self.listen()
                self.watch()
                if not self.send():
                    pyb.wfi()
        finally:
            self.halt()
            self.pacer.deinit()
            for pin in self.driven:
                pin.init(pyb.Pin.IN, pyb.Pin.PULL_DOWN)
            self.usb.setinterrupt(3)

    def wake(self) -> None:
        self.heard = ticks_ms()
        if not (self.awake or self.halted or self.flags):
            self.light(0, not self.inputs)
            self.light(1, not self.inputs)
            pyb.udelay(RECOVERY_US)
            self.awake = True

    def halt(self) -> None:
        self.halted = self.awake = True  # so that `sleep` does its work, wherever we were
        self.sampler.deinit()
        self.edger.deinit()
        self.sleep()
        self.news = True

    def watch(self) -> None:
        """Halt if a callback is overdue, since an exception ends one silently with an LED lit."""
        now, busy = ticks_us(), False
        if ticks_diff(ticks_ms(), self.heard) > WATCHDOG_MS:
            self.sleep()
        if self.halted:
            return
        overdue = ticks_diff(now, self.due)
        for output in self.outputs:
            if output.high or output.left:
                busy = True
                overdue = max(overdue, ticks_diff(now, output.fall if output.high else output.rise))
        if self.flags or overdue > OVERDUE_US:
            self.flags = FAULT
            self.halt()
        elif self.edging and not busy:
            self.edging = False
            self.edger.deinit()

    def listen(self) -> None:
        # A byte at a time, so that whatever follows Ctrl-C is left for the REPL.
        for _ in range(100):
            if self.breaks == 2 or not self.usb.readinto(self.byte):
                return
            byte = self.byte[0]
            self.breaks = self.breaks + 1 if byte == 3 else 0
            if byte == 10:
                self.obey(bytes(self.line))
                self.line = bytearray()
            elif len(self.line) < 80:
                self.line.append(byte)

    def obey(self, line: bytes) -> None:
        if len(line) < 6 or line[-5:] != ("%05d" % crc16(bytearray(line), len(line) - 5)).encode():  # noqa: UP031
            return
        number, confirmed, op, a, b, c, d = [int(word) for word in line[:-5].decode().split()]
        if (confirmed - self.confirmed) & 0xFF <= (self.noted - self.confirmed) & 0xFF:
            self.confirmed = confirmed
        self.wake()
        self.news = True
        if op == KEEP_ALIVE or number == self.command:
            return
        result = DONE
        if op == SET_CURRENTS:
            result = self.set_currents(a, b)
        elif op == PULSE:
            result = self.pulse(a, b, c, d)
        elif op == ABORT:
            self.abort()
        elif op == HALT:
            self.halt()
        else:
            result = UNKNOWN
        self.command, self.result = number, result

    def set_currents(self, first: int, second: int) -> int:
        levels = [int(self.slope * ma + self.offset) if ma else 0 for ma in (first, second)]
        if min(first, second) < 0 or min(levels) < 0 or max(levels) > 4095:
            return BEYOND_LIMIT
        if max(first, second) > min(self.most_ma, 0xFFF):
            return BEYOND_LIMIT
        if self.halted or not self.can_note():
            return BUSY
        state = pyb.disable_irq()
        self.wanted_levels = levels
        self.wanted = first << 12 | second
        pyb.enable_irq(state)
        return DONE

    def pulse(self, index: int, width: int, period: int, count: int) -> int:
        if not (0 <= index < len(self.outputs) and EDGE_US <= width <= self.longest_pulse):
            return BEYOND_LIMIT
        if not (0 < count <= 0xFFFF and width + EDGE_US <= period <= 120000000):
            return BEYOND_LIMIT
        output = self.outputs[index]
        if output.left or output.high or not (self.awake and self.can_note()):
            return BUSY
        if not self.edging:
            self.edging = True
            self.edger.init(freq=1000000 // EDGE_US)
            self.edger.callback(self.edges)
        output.width, output.period = width, period
        state = pyb.disable_irq()
        output.rise = ticks_us()
        output.left = count
        self.edges(None)
        pyb.enable_irq(state)
        return DONE

    def send(self) -> bool:
        """Send without waiting. Return False if there was nothing to send, or no room for it."""
        if not self.unsent:
            waiting = (self.head - self.tail) % RING
            if not (self.news or waiting >= (1 if self.halted else self.batch)):
                return False
            self.unsent = self.packet(min(waiting, RING - self.tail, 90 // self.width))
        sent: int = self.usb.send(self.unsent, timeout=0)
        self.unsent = self.unsent[sent:]
        return sent > 0

    def packet(self, most: int) -> bytes:
        self.news = False
        first, count, flags = self.numbers[self.tail], 0, self.flags
        while count < most and self.numbers[self.tail + count] == (first + count) & FRAME_MASK:
            count += 1
        if not count:
            first = (self.frame + (self.slot == self.slots - 1)) & FRAME_MASK
        if self.halted and (self.tail + count) % RING == self.head:
            flags, self.news = (flags, True) if count else (flags | FINISHED, False)
        notes = min((self.noted - self.confirmed) & 0xFF, 8)
        body = struct.pack(
            "<IBBBB", first, self.command, self.result | flags, self.confirmed, notes
        )
        for number in range(self.confirmed, self.confirmed + notes):
            at = 2 * (number % NOTES)
            body += struct.pack("<II", self.notes[at], self.notes[at + 1])
        at = self.tail * self.width
        body += bytes(memoryview(self.words)[at : at + count * self.width])
        self.tail = (self.tail + count) % RING
        start = struct.pack("<BBBB", 0xA5, 0x5A, len(body), len(body) ^ 0xFF)
        return start + body + struct.pack("<HB", crc16(bytearray(body), len(body)), 0x96)
