"""Fake output devices that parse the real bytes, with the traps that the real ones have."""

import io
import itertools
import os
import select
import struct
import termios
import threading
import time
import tty

import zmq


class Fake:
    """`edges` holds (seconds, line, level) for every change of an output."""

    def __init__(self):
        self.edges, self.levels, self.faults = [], {}, []
        self._running = True
        self._thread = threading.Thread(target=self._loop, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.unplug()
        assert self.faults == []

    def unplug(self):
        if self._running:
            self._running = False
            self._thread.join()
            self._close()

    def set(self, line, level, when=None):
        if level != self.levels.get(line, 0):
            self.levels[line] = level
            self.edges.append((when or time.monotonic(), line, level))

    def pulses(self, line):
        """(onset, length) of those that have ended."""
        times = [when for when, own, _ in list(self.edges) if own == line]
        return [(on, off - on) for on, off in zip(times[::2], times[1::2], strict=False)]

    def _loop(self):
        while self._running:
            self._step()


class Serial(Fake):
    """The far end of a serial line."""

    def __init__(self):
        super().__init__()
        self.far, self.near = os.openpty()
        tty.setraw(self.near)
        self.port, self.arrivals, self._received = os.ttyname(self.near), [], b""
        self._lock = threading.Lock()

    def received(self):
        self._read()
        return self._received

    def _read(self):
        with self._lock:
            while self._running and select.select([self.far], [], [], 0)[0]:
                data = os.read(self.far, 4096)
                self._received += data
                self.arrivals += [time.monotonic()] * len(data)
                self._take(data)

    def _step(self):
        select.select([self.far], [], [], 0.002)
        self._read()

    def _take(self, data): ...

    def _close(self):
        os.close(self.far), os.close(self.near)


class PulsePal(Serial):
    """It starts with the maker's defaults. Firmware 22 is a Pulse Pal 3, unless it is `early`.

    Before 22 it remembers a trigger that comes during a train, and takes the parameter and channel
    of a time from that time's bytes when it works out which channels use bursts.
    """

    SIZES = dict.fromkeys((2, 3, 17), "H") | dict.fromkeys(range(4, 12), "I")
    BY_CHANNEL = range(4, 12), (2, 3, 17), (1, 14, 15, 16), (12,), (13,)  # in op 73
    BY_PARAMETER = *range(4, 12), 2, 3, 17, 1, 14, 15, 16, 12, 13  # in op 93

    def __init__(self, firmware=21, mute=0.0, early=False):
        super().__init__()
        usual = dict.fromkeys(range(1, 18), 0) | {2: 49152, 4: 2, 6: 2, 7: 20, 10: 20_000}
        usual |= {12: 1, 17: 32768}
        self.parameters = {channel: dict(usual) for channel in range(1, 5)}
        self.programmed = {channel: set() for channel in range(1, 5)}
        self.remembered, self.volts, self.connected = set(), set(), False
        self.bursting, self.modes, self.stored = set(), {1: 0, 2: 0}, None
        self.starts, self.drops_triggers = [0] * 4, False
        self._lengths = {72: 2, 73: 180, 77: 3, 80: 2, 81: 2, 82: 4}
        self._lengths |= {93: 2, 101: 2} if firmware >= 22 else {}
        self._firmware, self._early, self._buffer, self._trains = firmware, early, b"", {}
        self._mute, self._blocked_until = mute, 0.0

    def trigger(self, channel):
        if channel in self._trains:
            self.remembered |= {channel} if self._firmware < 22 else set()
            return
        self.remembered.discard(channel)
        self.starts[channel - 1] += 1
        own, start = self.parameters[channel], time.monotonic()
        fits = channel not in self.bursting or own[4] < own[8]
        onsets = range(0, own[10] * fits, own[4] + own[7])
        ticks = [tick for onset in onsets for tick in (onset, min(onset + own[4], own[10]))]
        self._trains[channel] = [
            (start + (own[11] + t) * 50e-6, 1 - n % 2) for n, t in enumerate(ticks)
        ]

    def click(self, seconds=1.0):
        """The joystick ends every train, and a message on the screen holds up all commands."""
        with self._lock:
            self._abort()
            self.block(seconds)

    def block(self, seconds):
        self._blocked_until = time.monotonic() + seconds

    def ttl(self, line):
        """A rising edge on a trigger input that is in the mode "param sync"."""
        if self.modes[line] == 3 and self.stored:
            self.parameters = {channel: dict(self.stored) for channel in range(1, 5)}

    def _step(self):
        super()._step()
        with self._lock:
            self._take(b"")

    def _play(self):
        for channel, train in list(self._trains.items()):
            while train and train[0][0] <= time.monotonic():
                when, level = train.pop(0)
                volts = round(self.parameters[channel][2] / 65535 * 20 - 10, 2)
                self.volts |= {volts} if level and volts else set()
                self.set(channel, level * bool(volts), when)
            if not train:
                del self._trains[channel]
        for channel in self.remembered - set(self._trains):
            self.trigger(channel)

    def _take(self, data):
        self._play()
        self._buffer += data
        if data and self._mute:
            self.block(self._mute)
            self._mute = 0
        while self._buffer and time.monotonic() > self._blocked_until:
            start, op, *rest = self._buffer.ljust(4, b"\0")
            kind = self.SIZES.get(rest[0], "B")
            length = 4 + struct.calcsize(kind) if op == 74 else self._lengths.get(op)
            if start != 213 or length is None or length > len(self._buffer):
                self.faults.append(f"not a whole command: {self._buffer!r}")
                self._buffer = b""
                return
            command, self._buffer = self._buffer[:length], self._buffer[length:]
            os.write(self.far, self._obey(op, command[2:], kind) or b"")
            self._play()

    def _obey(self, op, data, kind):
        if op == 72:
            self.connected = True
            return b"K" + struct.pack("<I", self._firmware)
        if op == 73:
            return self._set_all(io.BytesIO(data))
        if op == 74:
            return self._set_one(data[0], data[1], *struct.unpack(f"<{kind}", data[2:]))
        if op == 82:
            if data[1]:
                self.trigger(data[0])
            return b"\1"
        if op == 93:
            own = [(code, each[code]) for code in self.BY_PARAMETER for each in self._in_order()]
            packed = (struct.pack(f"<{self.SIZES.get(code, 'B')}", value) for code, value in own)
            return b"".join(packed) + bytes(self.modes.values())
        if op == 101 and not self._early:
            playing, starts = sum(1 << channel - 1 for channel in self._trains), self.starts
            self.starts = [0] * 4
            return struct.pack("<B7I", playing, 0, 0, *starts, 0)
        if op == 77 and not self.drops_triggers:
            for channel in (each for each in range(1, 5) if data[0] >> (each - 1) & 1):
                if channel in self._trains:
                    self.faults.append("triggered during a train")
                self.trigger(channel)
        if op in (80, 81):
            self.connected &= op != 81
            self._abort()
        return None

    def _in_order(self):
        return [self.parameters[channel] for channel in range(1, 5)]

    def _abort(self):
        for channel in list(self._trains):
            del self._trains[channel]
            self.set(channel, 0)

    def _set_all(self, data):
        for codes in self.BY_CHANNEL:
            for channel, code in itertools.product(range(1, 5), codes):
                size = struct.calcsize(self.SIZES.get(code, "B"))
                self.parameters[channel][code] = int.from_bytes(data.read(size), "little")
                self.programmed[channel].add(code)
        self.modes = dict(enumerate(data.read(), 1))
        for channel in range(1, 5):
            self._review_bursts(channel)
        return b"\1"

    def _set_one(self, code, channel, value):
        if code == 128:
            self.modes[channel] = value
            return b"\1"
        own = self.parameters[channel]
        own[code] = value
        self.programmed[channel].add(code)
        if self._firmware >= 22:
            self._review_bursts(channel)
            if not (own[1] or own[7]):
                own[7] = 1
                return b"\0"
            return b"\1"
        if self.SIZES.get(code) == "I":
            channel = (value >> 16 & 0xFF) + 1
        if code in self.SIZES:
            code = value >> 8 & 0xFF
        if channel > 4:
            self.faults.append(f"a time of {value} ticks wrote beyond the arrays")
        elif code < 14:
            self._review_bursts(channel)
        return b"\1"

    def _review_bursts(self, channel):
        own = self.parameters[channel]
        uses = own[15] or (own[8] and own[9] and not own[14])
        (self.bursting.add if uses else self.bursting.discard)(channel)


class Arduino(Serial):
    """Opening its port resets it, and it is deaf while it boots. Its sketch is too old for F5.

    The analog pins come last and begin as inputs. A Mega's `bootloader` listens for some seconds,
    and does not leave while bytes keep coming. A sketch without `queries` ignores them.
    """

    GREETING = b"\xf9\x02\x03\xf0\x79\x02\x03S\0F\0\xf7"

    def __init__(self, boot=0.6, pins=20, analog=6, bootloader=0.0, queries=True):
        super().__init__()
        self.outputs, self.hung = set(), False
        self._boot, self._bootloader, self._queries = boot, bootloader, queries
        self._pins, self._first_analog = range(pins), pins - analog
        self._opened_at, self._booted, self._buffer = None, False, b""
        self._speed = termios.tcgetattr(self.near)[4]

    @property
    def is_opened(self):
        if self._opened_at is None and termios.tcgetattr(self.near)[4] != self._speed:
            self._opened_at = time.monotonic()
        return self._opened_at is not None

    def reset(self):
        self.outputs = set(range(2, self._first_analog))
        os.write(self.far, self.GREETING)

    def _step(self):
        super()._step()
        if self.is_opened and not self._booted and time.monotonic() > self._opened_at + self._boot:
            self._booted = True
            self.reset()

    def _take(self, data):
        if self.is_opened and time.monotonic() < self._opened_at + self._bootloader:
            self._opened_at = time.monotonic()
        self._buffer += data if self._booted and not self.hung else b""
        while self._buffer:
            op = self._buffer[0]
            length = {0xF9: 1, 0xF0: self._buffer.find(0xF7) + 1}.get(op, 3)
            if not 0 < length <= len(self._buffer):
                return
            data, self._buffer = self._buffer[1:length], self._buffer[length:]
            if op == 0xF9:
                os.write(self.far, self.GREETING[:3])
            elif op == 0xF0:
                os.write(self.far, self._answer(*data[:-1]) if self._queries else b"")
            elif op == 0xF4 and data[1] == 1:
                self.outputs |= {data[0]} & set(self._pins)
            elif op >> 4 == 9 and max(data) < 128:
                for pin in (each for each in self.outputs if each // 8 == op - 0x90):
                    self.set(pin, (data[0] | data[1] << 7) >> pin % 8 & 1)
            else:
                self.faults.append(f"unknown command {op:x}")

    def _answer(self, query, pin=None):
        if query == 0x6D:
            state = [1 if pin in self.outputs else 2, self.levels.get(pin, 0)]
            return bytes([0xF0, 0x6E, pin, *(state if pin in self._pins else ()), 0xF7])
        digital, analog = b"\0\1\x0b\1\1\1", b"\2\x0a"
        modes = (digital * (n > 1) + analog * (n >= self._first_analog) for n in self._pins)
        return b"\xf0\x6c" + b"".join(each + b"\x7f" for each in modes) + b"\xf7"


class BpodMainPort(Serial):
    """It sends 222 ten times a second, as it does until Bpod's software connects."""

    _sent_at = 0.0

    def _step(self):
        super()._step()
        if time.monotonic() > self._sent_at + 0.1:
            self._sent_at = time.monotonic()
            os.write(self.far, b"\xde")


class NetworkEvents(Fake):
    """Unknown keys are ignored, and a TTL is acknowledged and dropped while it is not acquiring."""

    def __init__(self, keys=("line", "state"), lines=256):
        super().__init__()
        self.acquiring, self._keys, self._lines = True, keys, lines
        self.recording, self.messages, self.requests, self.delay = False, [], [], 0.0
        self._socket = zmq.Context.instance().socket(zmq.REP)
        self.port = self._socket.bind_to_random_port("tcp://127.0.0.1")

    def _step(self):
        if not self._socket.poll(5):
            return
        word, *pairs = (text := self._socket.recv_string()).lower().split()
        self.requests.append(text)
        delay, self.delay = self.delay, 0.0
        time.sleep(delay)
        given, reply = dict(pair.partition("=")[::2] for pair in pairs), "NotHandled"
        line, level = int(given.get(self._keys[0], 1)), int(given.get(self._keys[1], 0))
        if word == "isacquiring":
            reply = str(int(self.acquiring))
        elif word == "ttl" and line > self._lines:
            reply = "InvalidChannel"
        elif word == "ttl":
            if self.acquiring:
                self.set(line, level)
            reply = f"TTLHandled: {self._keys[0].title()}={line} {self._keys[1]}={level}"
        elif word in ("startrecord", "stoprecord"):
            self.recording = word == "startrecord"
            reply = "StartedRecording" if self.recording else "StoppedRecording"
        else:
            self.messages.append(text)
        self._socket.send_string(reply)

    def _close(self):
        self._socket.close(0)
