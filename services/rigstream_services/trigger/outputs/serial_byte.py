"""One byte on a serial port: to any device, or as a soft code to Bpod's app port."""

from pydantic import Field
from serial.tools import list_ports

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.devices import bpod
from rigstream_services.external.serial_ports import bpod_main_port, port_name
from rigstream_services.runtime.settings import BadSetting, Settings
from rigstream_services.trigger.limits import Train
from rigstream_services.trigger.outputs.base import DeviceError, Target, answer_seconds
from rigstream_services.trigger.outputs.host_timed import HostTimed
from rigstream_services.trigger.outputs.serial_port import SerialPort, one_speed


class SerialByte(HostTimed):
    """Sends one byte for each pulse."""

    class Options(Settings):
        byte: int = Field(ge=0, le=255)
        baud: int = Field(gt=0)

    has_levels = False
    place_of = staticmethod(port_name)

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        super().__init__(uses, max_age)
        baud = one_speed(uses)
        self._written, self._timeout = 0.0, answer_seconds(max_age) + 10 / baud
        self._port = SerialPort(uses[0][0].place, baud)
        with self._port.closed_on_error():
            if bpod.is_beacon(self._port.read(64, bpod.BEACON_SECONDS)):
                raise bpod_main_port(self._port.name)

    def set_level(self, target: Target, high: bool) -> None:
        self._port.write(target.options.byte.to_bytes())
        self._written = now()

    def check(self) -> None:
        self._port.unread()  # or a device that talks would block
        with self._lock:
            if self._written and now() > self._written + self._timeout:
                self._written = 0.0
                if self._port.discard_unsent():
                    raise DeviceError(
                        f"the device on {self._port.name} has not taken its byte, so a stimulus "
                        "is late or missing; check that it is running"
                    )
        super().check()

    def close(self) -> None:
        self._port.close()
        super().close()


class BpodCode(SerialByte):
    """Sends a soft code, and refuses one that the state machine is known to ignore."""

    class Options(SerialByte.Options):
        codes: int = Field(bpod.USUAL_CODES, ge=1, le=255)

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        for options in (target.options for target, _ in uses):
            if options.byte >= options.codes:
                raise BadSetting(
                    f"Bpod ignores soft codes from {options.codes} up; use a lower byte=, or give "
                    "codes= if your state machine has more APP_SoftCode events"
                )
        name = uses[0][0].place
        for port in (each for each in list_ports.comports() if port_name(each.device) == name):
            if bpod.lacks_app_port(port.vid, port.pid):
                raise BadSetting(f"{name} has no app port, which needs {bpod.APP_PORT_NEEDS}")
            if bpod.is_main_port(port.vid, port.pid, port.location):
                raise bpod_main_port(name)
        super().__init__(uses, max_age)
