"""What a trigger can drive, one file per device."""

import re

from rigstream_protocols.names import choices
from rigstream_services.runtime.settings import BadSetting, Settings, parse_options
from rigstream_services.trigger.outputs.base import Device, Target
from rigstream_services.trigger.outputs.board import BoardPin
from rigstream_services.trigger.outputs.event import RigEvent
from rigstream_services.trigger.outputs.firmata import Firmata
from rigstream_services.trigger.outputs.open_ephys import OpenEphys
from rigstream_services.trigger.outputs.pulse_pal import PulsePal
from rigstream_services.trigger.outputs.serial_byte import BpodCode, SerialByte
from rigstream_services.trigger.settings import Rule

DEVICES: dict[str, type[Device]] = {
    "board": BoardPin,
    "pulsepal": PulsePal,
    "firmata": Firmata,
    "serial": SerialByte,
    "bpod": BpodCode,
    "openephys": OpenEphys,
    "event": RigEvent,
}


def output_of(rule: Rule) -> Target:
    if rule.port:
        serial = SerialByte.Options.parse({"byte": rule.byte, "baud": rule.baud})
        return Target("serial", SerialByte.place_of(rule.port), serial, SerialByte)
    if not rule.output:
        return Target("none", "", Settings(), Device)
    kind, _, rest = rule.output.strip().partition(":")
    if (device := DEVICES.get(kind := kind.lower())) is None:
        raise BadSetting(f"there is no output '{kind}'; {choices(kind, DEVICES)}")
    found = re.fullmatch(r"([^=]+?)(?::([^:]*=.*))?", rest)
    if found is None:
        raise BadSetting(f"write the output '{rule.output}' as {kind}:WHERE[:NAME=VALUE,...]")
    is_byte = issubclass(device, SerialByte)
    given: dict[str, object] = {"byte": rule.byte, "baud": rule.baud} if is_byte else {}
    given |= {"baud": rule.baud} if kind == "firmata" and "baud" in rule.model_fields_set else {}
    given |= parse_options(found[2] or "")
    options = device.Options.parse(given, lambda name: f"'{name}' of {kind}:{found[1]}")
    return Target(kind, device.place_of(found[1]), options, device)
