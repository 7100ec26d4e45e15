"""A channel of a Pulse Pal 2 or 3, which times each train itself."""

import contextlib
import logging

from pydantic import Field

from rigstream_protocols.devices import pulse_pal
from rigstream_protocols.devices.pulse_pal import (
    ASK_PARAMETERS,
    ASK_STATUS,
    PARAMETERS,
    STATUS,
    Parameter,
    Program,
)
from rigstream_services.external.serial_ports import port_name
from rigstream_services.runtime.settings import BadSetting, Settings
from rigstream_services.trigger.limits import Limits, Train
from rigstream_services.trigger.outputs.base import Device, DeviceError, Target
from rigstream_services.trigger.outputs.pulse_pal_playback import Playback, abort
from rigstream_services.trigger.outputs.serial_port import SerialPort

log = logging.getLogger(__name__)

ANSWER_SECONDS = 2.0
BOOT_SECONDS = 8.0  # a Pulse Pal 3 answers only 5 s after it is plugged in


def _program(volts: float, train: Train) -> Program:
    width, period = pulse_pal.ticks(train.width / 1e9, train.period / 1e9)
    return pulse_pal.program(volts, width, period, train.pulses)


class PulsePal(Device):
    """Programs a Pulse Pal's channels once, and then triggers them."""

    class Options(Settings):
        channel: int = Field(1, ge=1, le=4)
        volts: float = Field(5.0, ge=-10, le=10)

    line_option = "channel"
    usual_pulse, shortest_pulse = 0.005, 0.0001
    holds_one_train = is_real = True
    place_of = staticmethod(port_name)

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        programs = {use.options.channel: _program(use.options.volts, train) for use, train in uses}
        self._port = SerialPort(uses[0][0].place, 115_200)
        with self._port.closed_on_error():
            is_new = self._handshake() >= pulse_pal.FIRST_REPORTING_FIRMWARE
            # Not every build of firmware 22 has both of these.
            before = self._if_known(ASK_PARAMETERS, PARAMETERS.size) if is_new else b""
            self._confirmed(pulse_pal.leave_param_sync(before))
            self._load(programs, is_new)
            status = self._if_known(ASK_STATUS, STATUS.size) if is_new else b""  # resets the counts
        self._playback = Playback(self._port, programs, max_age, bool(before), bool(status))

    @classmethod
    def check_train(cls, train: Train) -> None:
        super().check_train(train)
        if _program(0, train)[Parameter.TRAIN] * pulse_pal.TICK_SECONDS > 3600:
            raise BadSetting("a Pulse Pal's train lasts an hour at most")

    def is_busy(self, target: Target) -> bool:
        return self._playback.is_busy(target.options.channel)

    def fire(self, target: Target, train: Train, limits: Limits) -> None:
        self._playback.start(target.options.channel, (limits.interval - train.width) / 1e9)

    def check(self) -> None:
        self._playback.check()

    def low(self) -> None:
        self._playback.abort()

    def close(self) -> None:
        self._playback.close()
        with contextlib.suppress(DeviceError):
            self._port.write(pulse_pal.DISCONNECT)
        self._port.close()

    def _handshake(self) -> int:
        """Return the version of the firmware."""
        port, size = self._port, pulse_pal.GREETING.size
        port.unread()
        port.write(pulse_pal.HANDSHAKE)
        heard = port.read(size, BOOT_SECONDS)
        heard += port.read(256, 0.05)  # answers to an earlier program may have come first
        self._greeting = heard[-size:].rjust(size, b"\0")
        mark, firmware = pulse_pal.GREETING.unpack(self._greeting)
        if other := pulse_pal.OTHER_FIRMWARES.get(mark):
            raise DeviceError(f"{port.name} runs {other}'s firmware; load Pulse Pal's")
        if mark != b"K":
            raise DeviceError(
                f"no Pulse Pal answers on {port.name}; if its screen shows an error, click it"
            )
        if firmware < pulse_pal.FIRST_MODEL_2_FIRMWARE:
            raise DeviceError(f"{port.name} is a Pulse Pal 1; only models 2 and 3 are supported")
        return int(firmware)

    def _load(self, programs: dict[int, Program], is_new: bool) -> None:
        for channel in programs:  # first, since an abort can start a train that was left waiting
            self._confirmed(pulse_pal.zero_voltages(channel))
        abort(self._port)
        self._confirmed([pulse_pal.end_loop(channel) for channel in programs])
        longest = max(max(program.values()) for program in programs.values())
        if is_new or longest <= pulse_pal.LONGEST_SAFE_TICKS:
            for channel, program in programs.items():
                self._confirmed(pulse_pal.set_each(channel, program))
            return
        self._confirmed([pulse_pal.set_all(programs)])
        abort(self._port)  # which brings the other channels to their new resting voltage
        if others := [str(channel) for channel in pulse_pal.CHANNELS if channel not in programs]:
            log.warning(
                "the Pulse Pal on %s can take a train of over 13.1 s only with all four channels, "
                "so channels %s are now set to 0 V; firmware 22 would leave them alone",
                self._port.name,
                ", ".join(others),
            )

    def _if_known(self, question: bytes, answer_size: int) -> bytes:
        """Return the answer, which is empty if the firmware ignores the question."""
        self._port.write(question + pulse_pal.HANDSHAKE)
        size = pulse_pal.GREETING.size
        heard = self._port.read(size, ANSWER_SECONDS)
        if heard != self._greeting:
            heard += self._port.read(answer_size, ANSWER_SECONDS)
        if heard[-size:] != self._greeting:
            raise DeviceError(f"the Pulse Pal on {self._port.name} stopped answering")
        return heard[:-size]

    def _confirmed(self, commands: list[bytes]) -> None:
        for command in commands:
            self._port.write(command)
            if self._port.read(1, ANSWER_SECONDS) != pulse_pal.ACKNOWLEDGED:
                raise DeviceError(f"the Pulse Pal on {self._port.name} did not take its program")
