"""A live trigger's open devices, with their limits by this computer's clock."""

import logging
import threading
from collections import defaultdict
from collections.abc import Iterator

from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.errors import RigstreamError
from rigstream_services.trigger.limits import BUSY, Limiter, Train
from rigstream_services.trigger.outputs.base import Device, DeviceError, Target
from rigstream_services.trigger.plan import PlannedRule

log = logging.getLogger(__name__)


class Devices:
    """Fires and lowers the devices, and checks their limits once more.

    Blocks can come in bursts, and a replay can run fast, so the stream's clock is not enough.
    """

    def __init__(self, rules: list[PlannedRule], max_age: float) -> None:
        uses: dict[tuple[str, str], list[tuple[Target, Train]]] = defaultdict(list)
        for each in rules:
            uses[each.target.line[:2]].append((each.target, each.train))
        self._open: dict[tuple[str, str], Device] = {}
        self._lowering = threading.RLock()  # the watchdog's thread lowers them too
        self._active_until = 0
        try:
            for place, own in uses.items():
                self._open[place] = own[0][0].device(own, max_age)
        except BaseException:
            self.close()
            raise
        limiters = {each.target.line: Limiter(each.limits) for each in rules}
        self._of = {
            each.name: (self._open[each.target.line[:2]], limiters[each.target.line])
            for each in rules
        }

    def __iter__(self) -> Iterator[Device]:
        return iter(self._open.values())

    @property
    def is_stimulating(self) -> bool:
        """Whether a pulse or a train is under way."""
        return now_ns() < self._active_until

    def refusal_reason(self, planned: PlannedRule) -> str | None:
        device, limiter = self._of[planned.name]
        if not device.is_real:
            return None
        busy = device.is_busy(planned.target)
        return limiter.refusal_reason(now_ns(), planned.train) or (BUSY if busy else None)

    def fire(self, planned: PlannedRule) -> None:
        device, limiter = self._of[planned.name]
        try:
            device.fire(planned.target, planned.train, planned.limits)
        finally:  # timed from after it left, so that a slow write cannot shorten the next pause
            if device.is_real:
                limiter.add(sent := now_ns(), planned.train)
                self._active_until = max(self._active_until, sent + planned.train.length)

    def low(self) -> None:
        """Lower every device at once, so that none waits for another that is slow or fails."""
        failures: list[str] = []

        def lower(device: Device) -> None:
            try:
                device.low()
            except Exception as error:
                failures.append(str(error) if isinstance(error, RigstreamError) else repr(error))

        with self._lowering:
            real = [device for device in self if device.is_real]
            threads = [threading.Thread(target=lower, args=(each,)) for each in real[1:]]
            for thread in threads:
                thread.start()
            for device in real[:1]:
                lower(device)
            for thread in threads:
                thread.join()
            self._active_until = 0
        if failures:
            raise DeviceError("; ".join(failures))

    def close(self) -> None:
        with self._lowering:
            try:
                self.low()
            except DeviceError as error:
                log.warning("%s", error)
            for device in self:
                device.close()
            self._open.clear()
