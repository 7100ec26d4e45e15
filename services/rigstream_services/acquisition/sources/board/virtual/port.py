"""The virtual board on a thread of its own, at the end of a cable made of two buffers."""

import builtins
import contextlib
import hashlib
import threading
from types import SimpleNamespace
from typing import Any

from rigstream_protocols.bus.sockets import now as real_time
from rigstream_protocols.devices.board import Calibration
from rigstream_services.acquisition.sources.board.ports import READ_SECONDS
from rigstream_services.acquisition.sources.board.virtual.hardware import Hardware
from rigstream_services.acquisition.sources.board.virtual.optics import Optics, VirtualOptions
from rigstream_services.acquisition.sources.board.virtual.prompt import Prompt
from rigstream_services.acquisition.sources.board.virtual.stock import flash_modules

BUFFER_BYTES = 8192  # the board's own, and the host's driver's
LEAD = 200_000.0  # µs that a board which is faster than life may run ahead of its reader


class _PowerOff(BaseException):
    """Ends the board's thread. The firmware's own handlers do not catch it."""


class VirtualBoard:
    """A simulated board, which is a `Port` to the host and a `UsbCable` to its own hardware."""

    def __init__(
        self, options: VirtualOptions, calibration: Calibration, speed: float, old: bool = False
    ) -> None:
        """Switch the board on. An `old` one lacks the raw REPL's paste mode."""
        self.optics = Optics(options, calibration)
        chip = hashlib.sha256(b"%d" % options.seed).digest()[:12]
        self.hardware = Hardware(self.optics, self, chip)
        self._flash = flash_modules(self.hardware, options.stock, calibration)
        self._speed, self._changed = speed, threading.Condition()
        self._to_board, self._to_host = bytearray(), bytearray()
        self._woken = self._off = False
        self._allowed = LEAD
        self._origin: tuple[float, float] | None = None  # a real time, and the board's then
        prompt = Prompt(self.hardware, self._fresh_globals, knows_paste=not old)
        self._thread = threading.Thread(target=self._run, args=(prompt,), daemon=True)
        self._thread.start()

    def read(self) -> bytes:
        with self._changed:
            self._allowed = self.hardware.now + LEAD
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._to_host or self._woken, READ_SECONDS)
            received, self._to_host, self._woken = bytes(self._to_host), bytearray(), False
        return received

    def write(self, content: bytes) -> None:
        with self._changed:
            self._to_board += content
            self._changed.notify_all()

    def wake(self) -> None:
        with self._changed:
            self._woken = True
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._off = True
            self._changed.notify_all()
        self._thread.join()

    def take(self, most: int) -> bytes:
        with self._changed:
            if self._off:
                raise _PowerOff
            taken = bytes(self._to_board[:most])
            del self._to_board[:most]
        return taken

    def put(self, content: bytes) -> int:
        with self._changed:
            accepted = content[: BUFFER_BYTES - len(self._to_host)]
            self._to_host += accepted
            if self._speed == 1:  # otherwise it is told in `wait`, which makes for larger reads
                self._changed.notify_all()
        return len(accepted)

    def has_input(self) -> bool:
        return bool(self._to_board)

    def wait(self, now: float, until: float) -> float:
        # Time stands still at the prompt, so that a seed gives the same signal from frame 0.
        sampling = any(timer.period for timer in self.hardware.timers.values())
        with self._changed:
            if self._off:
                raise _PowerOff
            if not sampling or (self._speed != 1 and until > self._allowed):
                self._changed.notify_all()
                self._changed.wait(0 if self._to_board else READ_SECONDS)
                self._origin = self._origin if sampling else None
                return now
            if not self._speed:
                return until
            began, then = self._origin = self._origin or (real_time(), now)
            left = (until - then) / 1e6 / self._speed - (real_time() - began)
            if left <= 0:
                return until
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._to_board or self._off, left)
            return min(max(then + (real_time() - began) * 1e6 * self._speed, now), until)

    def _fresh_globals(self) -> dict[str, object]:
        modules = {"pyb": self.hardware, "utime": self.hardware, "micropython": SimpleNamespace()}
        modules |= self._flash | {"sys": SimpleNamespace(version="a virtual board")}

        def find(name: str, *rest: Any) -> Any:
            if name in ("array", "struct"):
                return __import__(name)
            if name not in modules:
                raise ImportError(f"no module named '{name}'")
            return modules[name]

        return {"__builtins__": vars(builtins) | {"__import__": find}, "__name__": "__main__"}

    def _run(self, prompt: Prompt) -> None:
        with contextlib.suppress(_PowerOff):
            prompt.serve()


class VirtualLocation:
    """The `BoardLocation` of a virtual board, which makes a new one each time."""

    name = "virtual"

    def __init__(self, options: VirtualOptions, calibration: Calibration, speed: float) -> None:
        self._arguments = options, calibration, speed
        self.speed, self.metadata = speed, {"simulated": options.model_dump()}

    def open(self) -> VirtualBoard:
        return VirtualBoard(*self._arguments)
