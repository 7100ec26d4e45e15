"""The outputs that a trigger can drive, with one module for each device."""

import re

from rigstream_services.runtime.plugins import with_place
from rigstream_services.runtime.settings import BadSetting, Settings, parse_options
from rigstream_services.trigger.outputs.base import Device, Target
from rigstream_services.trigger.outputs.board import BoardPin
from rigstream_services.trigger.outputs.event import RigEvent
from rigstream_services.trigger.outputs.firmata import Firmata
from rigstream_services.trigger.outputs.open_ephys import OpenEphys
from rigstream_services.trigger.outputs.plugin import PluginOutput, output_plugins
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
OUTPUT_PLUGINS = output_plugins(DEVICES)


def output_of(rule: Rule) -> Target:
    """Parse the output that a rule names, and open nothing."""
    if rule.port:
        serial = SerialByte.Options.parse({"byte": rule.byte, "baud": rule.baud})
        return Target("serial", SerialByte.place_of(rule.port), serial, SerialByte)
    if not rule.output:
        return Target("none", "", Settings(), Device)
    kind, _, rest = rule.output.strip().partition(":")
    if (kind := kind.lower()) not in DEVICES and kind not in OUTPUT_PLUGINS.names():
        raise BadSetting(OUTPUT_PLUGINS.unknown(kind))
    device = DEVICES.get(kind) or OUTPUT_PLUGINS.load(kind)
    found = re.fullmatch(r"([^=]+?)(?::([^:]*=.*))?", rest)
    if found is None:
        raise BadSetting(f"write the output '{rule.output}' as {kind}:WHERE[:NAME=VALUE,...]")
    is_byte = issubclass(device, SerialByte)
    given: dict[str, object] = {"byte": rule.byte, "baud": rule.baud} if is_byte else {}
    given |= {"baud": rule.baud} if kind == "firmata" and "baud" in rule.model_fields_set else {}
    own = parse_options(found[2] or "")
    given |= with_place(device.Options, found[1], own) if issubclass(device, PluginOutput) else own
    options = device.Options.parse(given, lambda name: f"'{name}' of {kind}:{found[1]}")
    return Target(kind, device.place_of(found[1]), options, device)
