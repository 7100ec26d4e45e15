"""The interface between the trigger and its devices."""

import threading
import time
from typing import Any, ClassVar, NamedTuple

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.wire.description import StreamInfo
from rigstream_services.runtime.service import ServiceFailure
from rigstream_services.runtime.settings import BadSetting, Settings
from rigstream_services.trigger.limits import Limits, Train

_COARSE_SECONDS = 0.02  # Windows may round a wait on an event up by this much


class DeviceError(ServiceFailure):
    """A device has failed, so nobody knows any more what its output is doing."""


class Target(NamedTuple):
    """An output as a rule names it."""

    kind: str
    place: str
    options: Any  # the device's own `Options`
    device: "type[Device]"

    @property
    def line(self) -> tuple[str, str, object]:
        """The output's identity. Targets with the same one share their limits."""
        return self.kind, self.place, getattr(self.options, self.device.line_option, None)

    def __str__(self) -> str:
        option = self.device.line_option
        return f"{self.kind}:{self.place}" + (f":{option}={self.line[2]}" if self.line[2] else "")


class Device:
    """One open device, however many of its lines are used. This base class sends nothing."""

    Options: ClassVar[type[Settings]] = Settings
    line_option = ""  # the option that tells its outputs apart
    usual_pulse, shortest_pulse = 0.0, 0.0  # seconds
    holds_one_train = False
    is_real = False

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        """Connect and configure, emitting nothing."""

    @classmethod
    def place_of(cls, given: str) -> str:
        """Return the same name for every way of writing one place."""
        return given

    @classmethod
    def check_train(cls, train: Train) -> None:
        """Raise a BadSetting if the device cannot give this train."""
        if shortest_level(train) < round(cls.shortest_pulse * 1e9):
            raise BadSetting(
                f"this output needs pulses and pauses of {cls.shortest_pulse:g} s or more"
            )

    @classmethod
    def on_rig(cls, target: Target, source: StreamInfo, streams: list[StreamInfo]) -> Target:
        """Complete a target with what only the rig can tell, so that one output has one `line`."""
        return target

    def attach(self, link: Link, source: StreamInfo, streams: list[StreamInfo]) -> None:
        """Take note that the stream which the rules follow has begun."""

    def is_busy(self, target: Target) -> bool:
        """Return whether an earlier train still occupies this output."""
        return False

    def fire(self, target: Target, train: Train, limits: Limits) -> None:
        """Begin a train, and return once its first pulse is on its way."""

    def check(self) -> None:
        """Raise what has gone wrong meanwhile. It is called several times a second."""

    def low(self) -> None:
        """End every pulse and train, from any thread. It raises only if that fails."""

    def close(self) -> None:
        """Release the device, which has been lowered."""


def shortest_level(train: Train) -> int:
    """Return the nanoseconds of a train's pulse or of its pause, whichever is shorter."""
    return min(train.width, train.period - train.width) if train.pulses > 1 else train.width


def answer_seconds(max_age: float) -> float:
    """Return how long a device may take to confirm a stimulus. USB alone can take tens of ms."""
    return min(max(max_age, 0.05), 2.0)


def wait_until(clock: int, stop: threading.Event) -> bool:
    """Wait for `now_ns` to reach `clock`, and return False if `stop` was set first."""
    while (left := (clock - now_ns()) / 1e9) > 0 and not stop.is_set():
        if left > 2 * _COARSE_SECONDS:
            stop.wait(left - _COARSE_SECONDS)
        else:
            time.sleep(min(left, 0.002))
    return not stop.is_set()
