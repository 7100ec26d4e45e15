"""A pin of an Arduino that runs StandardFirmata."""

import logging
from collections import deque
from typing import NamedTuple

from pydantic import Field, field_validator

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.devices import firmata
from rigstream_services.external.serial_ports import port_name
from rigstream_services.runtime.settings import BadSetting, Settings
from rigstream_services.trigger.limits import Train
from rigstream_services.trigger.outputs.base import (
    DeviceError,
    Target,
    answer_seconds,
    shortest_level,
)
from rigstream_services.trigger.outputs.host_timed import HostTimed
from rigstream_services.trigger.outputs.serial_port import SerialPort, one_speed

log = logging.getLogger(__name__)

# Opening the port resets many boards. A Mega stays in its bootloader for as long as bytes come,
# so none is sent at first. The sketch then blinks for 2 s.
BOOTLOADER_SECONDS, BOOT_SECONDS = 2.0, 8.0
ANSWER_SECONDS = 2.0


class _PinQuery(NamedTuple):
    asked: float
    pin: int
    high: bool


class Firmata(HostTimed):
    """Sets an Arduino's pins, and asks it afterwards whether it did."""

    class Options(Settings):
        pin: int = Field(ge=0, le=127)
        baud: int = Field(firmata.BAUD, gt=0)

        @field_validator("pin")
        @classmethod
        def _safe(cls, pin: int) -> int:
            if pin in firmata.UNSAFE_PINS:
                raise ValueError(f"this pin {firmata.UNSAFE_PINS[pin]}; use another")
            return pin

    line_option = "pin"
    usual_pulse, shortest_pulse = 0.005, 0.001
    place_of = staticmethod(port_name)

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        super().__init__(uses, max_age)
        self._baud, self._timeout = one_speed(uses), answer_seconds(max_age)
        least = firmata.EDGE_BITS / self._baud
        if any(shortest_level(train) < least * 1e9 for _, train in uses):
            raise BadSetting(f"at {self._baud} baud, pulses and pauses need {least:.2g} s or more")
        self._port = SerialPort(uses[0][0].place, self._baud)
        self._high: set[int] = set()
        self._queries: deque[_PinQuery] = deque()
        self._heard = b""
        with self._port.closed_on_error():
            self._wait_for_sketch()
            self._confirms = self._claim([target.options.pin for target in self._targets])
        if not self._confirms:
            log.warning(
                "the sketch on %s cannot confirm its pins or its pulses; StandardFirmata can",
                self._port.name,
            )

    def set_level(self, target: Target, high: bool) -> None:
        (self._high.add if high else self._high.discard)(target.options.pin)
        self._port.write(firmata.set_port(target.options.pin, self._high))

    def after_onset(self, target: Target, train: Train) -> None:
        # Only where the question is off the line well before the pulse has to end.
        if train.width > 2e9 * (firmata.EDGE_BITS + firmata.QUESTION_BITS) / self._baud:
            self._ask(target.options.pin)

    def after_train(self, target: Target) -> None:
        self._ask(target.options.pin)

    def check(self) -> None:
        with self._lock:
            looked = now()  # before reading, so that a stall of this process is not the board's
            self._take(self._port.unread())
            if self._queries and looked > (first := self._queries[0]).asked + self._timeout:
                raise DeviceError(
                    f"the Arduino on {self._port.name} did not confirm pin {first.pin} within "
                    f"{self._timeout:g} s, so a stimulus is late or missing; reset it"
                )
        super().check()

    def close(self) -> None:
        self._port.close()
        super().close()

    def _wait_for_sketch(self) -> None:
        deadline = now() + BOOT_SECONDS
        found = self._port.read_until(firmata.VERSION, BOOTLOADER_SECONDS)
        while found is None:
            if now() > deadline:
                raise DeviceError(
                    f"no Firmata answers on {self._port.name}; upload StandardFirmata"
                )
            self._port.write(firmata.ASK_VERSION)
            found = self._port.read_until(firmata.VERSION, 0.25)

    def _claim(self, wanted: list[int]) -> bool:
        """Make the pins low outputs. Return whether the sketch can confirm what they do."""
        port = self._port
        port.write(firmata.ASK_CAPABILITIES)
        found = port.read_until(firmata.CAPABILITIES, ANSWER_SECONDS)
        pins = firmata.pins_in(found[1]) if found else firmata.Pins(wanted, None)
        usable = [pin for pin in wanted if pin in pins.outputs]
        for pin in usable:
            port.write(firmata.make_output(pin) + firmata.set_port(pin, self._high))
        for pin in wanted:
            if pin == pins.flashing:
                raise BadSetting(f"the board on {port.name} flashes pin {pin} at each start")
            if pin not in usable:
                first, last = min(pins.outputs, default=0), max(pins.outputs, default=0)
                raise BadSetting(
                    f"the Arduino on {port.name} cannot drive pin {pin}; "
                    f"its outputs are among pins {first} to {last}"
                )
        for pin in wanted:
            port.write(firmata.ask_state(pin))
            if (state := port.read_until(firmata.PIN_STATE, ANSWER_SECONDS)) is None:
                return False
            self._compare(state[1], pin, False)
        return True

    def _ask(self, pin: int) -> None:
        if self._confirms:
            with self._lock:
                self._port.write(firmata.ask_state(pin))
                self._queries.append(_PinQuery(now(), pin, pin in self._high))

    def _take(self, received: bytes) -> None:
        heard, self._heard = self._heard + received, b""
        if firmata.BOOTED in heard:
            raise DeviceError(f"the Arduino on {self._port.name} was reset; check its power")
        while (state := firmata.PIN_STATE.search(heard)) and self._queries:
            _, pin, high = self._queries.popleft()
            self._compare(state[1], pin, high)
            heard = heard[state.end() :]
        self._heard = heard[-8:]  # it may be the start of an answer

    def _compare(self, state: bytes, pin: int, high: bool) -> None:
        if state != firmata.output_state(pin, high):
            raise DeviceError(
                f"the Arduino on {self._port.name} has not set pin {pin} "
                f"{'high' if high else 'low'} as an output; reset it, or use another pin"
            )
