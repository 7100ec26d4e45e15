"""An imitation of what pyPhotometry's firmware does on the wire, weak points included."""

import struct
from array import array
from types import SimpleNamespace
from typing import Any

from rigstream_protocols.devices.board import MODES, Calibration
from rigstream_protocols.devices.stock_chunks import hardware_config
from rigstream_services.acquisition.sources.board.virtual.hardware import Hardware


def flash_modules(board: Hardware, release: str, calibration: Calibration) -> dict[str, Any]:
    """Return the modules on the flash of a board that has been used with this release."""
    if release == "none":
        return {}
    if release == "1.1":
        return {"photometry_upy": SimpleNamespace(Photometry=lambda c: _Imitation(board, c, True))}
    config = hardware_config(calibration)
    return {
        "photometry_upy": SimpleNamespace(Photometry=lambda: _Imitation(board, config, False)),
        "hardware_config": SimpleNamespace(**config),
    }


class _Imitation:
    def __init__(self, board: Hardware, config: dict[str, Any], is_new: bool) -> None:
        self._board, self._config, self._is_new = board, config, is_new
        self._levels, self._mode = [0, 0], MODES["2EX_2EM_continuous"]
        self._words: list[int] = []
        self._ticks = self._next_sync = self._sync_end = 0

    def set_mode(self, name: str) -> None:
        self._mode = MODES[name]

    def set_LED_current(self, *currents: int | None) -> None:
        line = self._config["LED_calibration"]
        for led, milliamps in enumerate(currents):
            if milliamps is not None:
                self._levels[led] = milliamps and int(line["slope"] * milliamps + line["offset"])

    def start(self, rate: int, size: int, *sync: Any) -> None:
        if len(sync) != self._is_new:
            raise TypeError("wrong number of arguments")
        board, mode, usb, pins = self._board, self._mode, self._board.usb, self._config["pins"]
        self._rate, self._sync = rate, sync and sync[0]
        if self._sync:
            intervals = self._sync["inter_pulse_interval_ms"]
            self._least, most = (int(rate * each / 1000) for each in intervals)
            self._per_sample = (1 << 30) / (most - self._least)  # equal intervals crash it
        driven = bool(self._sync), mode.signals == 3
        self._lines = [board.Pin(pins[f"digital_{n + 1}"], int(driven[n])) for n in range(2)]
        board.Timer(2).init(self._config["oversampling_rate"][mode.name.split("_")[2]])
        board.Timer(3).init(rate * (mode.signals if mode.pulsed else 1))
        board.Timer(3).callback(self._tick)
        usb.setinterrupt(-1)
        number = 0
        while True:
            for led in range(0 if mode.pulsed else 2):
                self._light(led, True)
            if (byte := usb.read(1)) == b"\xff":
                break
            if byte in (b"\xfd", b"\xfe"):
                milliamps = int.from_bytes(usb.read(2) or b"", "little")
                self.set_LED_current(*[None] * (byte == b"\xfe"), milliamps)
            if len(self._words) >= size:
                # Numbered as they are sent, so whatever piled up meanwhile is lost unnoticed.
                last = len(self._words) // size * size
                words, self._words = self._words[last - size : last], self._words[last:]
                number = (number + 1) % 2**16
                usb.send(struct.pack(f"<BHH{size}H", 7, number, sum(words) % 2**16, *words))
            elif byte is None:
                board.wfi()
        board.Timer(3).deinit()
        board.Timer(2).deinit()
        self._light(0, False)
        self._light(1, False)
        usb.setinterrupt(3)

    def _tick(self, timer: object) -> None:
        mode = self._mode
        frame, slot = divmod(self._ticks, mode.signals if mode.pulsed else 1)
        self._ticks += 1
        if self._sync and not slot:
            if frame >= self._next_sync:
                self._next_sync = frame + self._least + int(self._board.rng() / self._per_sample)
                self._sync_end = frame + self._sync["pulse_duration_ms"] * self._rate // 1000
            self._lines[0].value(frame < self._sync_end)
        if not mode.pulsed:
            self._words += [self._read(n) << 1 | self._lines[n].value() for n in range(2)]
            return
        receiver = int(slot == 1 and "2EM" in mode.name)
        dark = self._read(receiver)
        self._light(slot, True)
        self._board.udelay(300)
        lit, bit = self._read(receiver), self._lines[slot].value() if slot < mode.lines else 0
        self._light(slot, False)
        self._words += (
            [lit << 1 | bit, dark << 1] if self._is_new else [max(lit - dark, 0) << 1 | bit]
        )

    def _read(self, receiver: int) -> int:
        readings, board = array("H", range(64)), self._board
        board.ADC(self._config["pins"][f"analog_{receiver + 1}"]).read_timed(
            readings, board.Timer(2)
        )
        return sum(readings) // 8

    def _light(self, led: int, lit: bool) -> None:
        if led == 2:
            self._lines[1].value(lit)
        else:
            self._board.DAC(led + 1, 12).write(self._levels[led] * lit)
