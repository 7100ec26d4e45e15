"""Pulses that this computer must time, because the device cannot."""

import contextlib
import logging
import threading

from rigstream_protocols.bus.sockets import now_ns
from rigstream_services.trigger.limits import Limits, Train
from rigstream_services.trigger.outputs.base import Device, DeviceError, Target, wait_until

log = logging.getLogger(__name__)

USUAL_OVERRUN = 20_000_000  # ns that a busy computer may add to a pulse without being at fault


class HostTimed(Device):
    """A device whose trains each get a thread, so that no rule that hangs leaves one high."""

    is_real = True
    has_levels = True  # false for a device that is only told when each pulse begins

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        self._targets = list({target.line: target for target, _ in uses}.values())
        self._tolerance = round(max_age * 1e9)
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._starting = threading.Lock()  # so that no train starts while they are being ended
        self._threads: dict[object, threading.Thread] = {}
        self._maybe_high: dict[object, Target] = {}
        self._free_at: dict[object, int] = {}
        self._error: DeviceError | None = None

    def set_level(self, target: Target, high: bool) -> None:
        """Set an output high or low, or raise a DeviceError."""
        raise NotImplementedError

    def after_onset(self, target: Target, train: Train) -> None:
        """Do any work that belongs in a train's first pulse, on the train's thread."""

    def after_train(self, target: Target) -> None:
        """Do any work that belongs after a train, on the train's thread."""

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
        with self._starting:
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
        with self._starting:
            self._stop.set()
            for thread in self._threads.values():
                thread.join()
            self._stop.clear()
            for target in list(self._maybe_high.values()):
                self._set(target, False)

    def close(self) -> None:
        """Log what went wrong after the last `check`."""
        if self._error is not None:
            log.warning("%s", self._error)

    def _set(self, target: Target, high: bool) -> None:
        if high or self.has_levels:
            with self._lock:
                if self.has_levels:
                    self._maybe_high[target.line] = target
                self.set_level(target, high)
                if not high:
                    del self._maybe_high[target.line]

    def _try_low(self, target: Target) -> None:
        """Try to set an output low, since a "high" that failed may still have arrived."""
        with contextlib.suppress(DeviceError):
            self._set(target, False)

    def _run(self, target: Target, train: Train, began: int, rose: int, limits: Limits) -> None:
        try:
            self._play(target, train, began, rose, limits)
        except DeviceError as error:
            self._error = error
            self._try_low(target)

    def _play(self, target: Target, train: Train, began: int, rose: int, limits: Limits) -> None:
        longest, due = min(train.width + self._tolerance, limits.longest + USUAL_OVERRUN), began
        self.after_onset(target, train)
        for index in range(1, train.pulses + 1):
            self._free_at[target.line] = rose + limits.interval
            if (delay := rose - due) > self._tolerance + USUAL_OVERRUN:
                raise DeviceError(f"a pulse on {target} was held up, {delay / 1e9:.3f} s late")
            going = wait_until(rose + train.width, self._stop)
            self._set(target, False)
            if self.has_levels and (length := now_ns() - rose) > longest:
                raise DeviceError(
                    f"a pulse on {target} lasted {length / 1e9:.3f} s, held up by a stall"
                )
            due = max(began + index * train.period, rose + max(limits.interval, train.width))
            if index == train.pulses or not (going and wait_until(due, self._stop)):
                break
            if now_ns() - due > self._tolerance or self._error is not None:
                raise DeviceError(
                    f"a train on {target} was held up, and given up after {index} pulses"
                )
            self._set(target, True)
            rose = now_ns()
        self.after_train(target)
