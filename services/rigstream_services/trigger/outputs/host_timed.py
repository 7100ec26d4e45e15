"""Pulses that this computer must time, because the device cannot."""

import contextlib
import threading
import time

from rigstream_protocols.bus.sockets import now_ns
from rigstream_services.trigger.limits import Limits, Train
from rigstream_services.trigger.outputs.base import Device, DeviceError, Target

USUAL_OVERRUN = 20_000_000  # ns that a busy computer may add to a pulse without being at fault
_COARSE_SECONDS = 0.02  # Windows may round a wait on an event up by this much


class HostTimed(Device):
    """Each train has a thread, so that no rule that hangs can leave an output high."""

    is_real = True
    has_levels = True  # false for a device that is only told when each pulse begins

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        self._targets = list({target.line: target for target, _ in uses}.values())
        self._tolerance = round(max_age * 1e9)
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._threads: dict[object, threading.Thread] = {}
        self._free_at: dict[object, int] = {}
        self._error: DeviceError | None = None

    def set_level(self, target: Target, high: bool) -> None:
        raise NotImplementedError

    def after_train(self) -> None: ...

    def is_busy(self, target: Target) -> bool:
        if not self._threads:
            return False
        thread = self._threads.get(target.line)
        return bool(thread and (thread.is_alive() or now_ns() < self._free_at.get(target.line, 0)))

    def fire(self, target: Target, train: Train, limits: Limits) -> None:
        if not self.has_levels and train.pulses == 1:
            with self._lock:
                self.set_level(target, True)
            return
        began = now_ns()
        try:
            self._set(target, True)
        except DeviceError:
            self._try_low(target)
            raise
        arguments = target, train, began, now_ns(), limits
        self._threads[target.line] = thread = threading.Thread(target=self._run, args=arguments)
        thread.start()

    def check(self) -> None:
        if (error := self._error) is not None:
            self._error = None
            raise error

    def low(self) -> None:
        self._stop.set()
        for thread in self._threads.values():
            thread.join()
        self._stop.clear()
        self.check()

    def _set(self, target: Target, high: bool) -> None:
        if high or self.has_levels:
            with self._lock:
                self.set_level(target, high)

    def _try_low(self, target: Target) -> None:
        """A "high" that failed may still have arrived."""
        with contextlib.suppress(DeviceError):
            self._set(target, False)

    def _run(self, target: Target, train: Train, began: int, rose: int, limits: Limits) -> None:
        try:
            self._play(target, train, began, rose, limits)
        except DeviceError as error:
            self._error = error
            self._try_low(target)

    def _play(self, target: Target, train: Train, began: int, rose: int, limits: Limits) -> None:
        longest = min(train.width + self._tolerance, limits.longest + USUAL_OVERRUN)
        for index in range(1, train.pulses + 1):
            self._free_at[target.line] = rose + limits.interval
            going = self._wait_until(rose + train.width)
            self._set(target, False)
            if self.has_levels and (length := now_ns() - rose) > longest:
                raise DeviceError(
                    f"a pulse on {target} lasted {length / 1e9:.3f} s, held up by a stall"
                )
            due = max(began + index * train.period, rose + max(limits.interval, train.width))
            if index == train.pulses or not (going and self._wait_until(due)):
                break
            if now_ns() - due > self._tolerance or self._error is not None:
                raise DeviceError(
                    f"a train on {target} was held up, and given up after {index} pulses"
                )
            self._set(target, True)
            rose = now_ns()
        self.after_train()

    def _wait_until(self, clock: int) -> bool:
        """False if it was stopped."""
        while (left := (clock - now_ns()) / 1e9) > 0 and not self._stop.is_set():
            if left > 2 * _COARSE_SECONDS:
                self._stop.wait(left - _COARSE_SECONDS)
            else:
                time.sleep(min(left, 0.002))
        return not self._stop.is_set()
