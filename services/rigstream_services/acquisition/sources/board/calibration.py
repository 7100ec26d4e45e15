"""Custom calibrations, in the form of pyPhotometry's device files."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from rigstream_protocols.devices.board import Calibration
from rigstream_protocols.textfiles import read_json
from rigstream_services.runtime.settings import BadSetting

MOST_MA = 4095


def read_calibration(path: Path, board: Calibration | None) -> Calibration:
    """What the file leaves out comes from `board`, the version that was stated, if any."""
    content = _lower_keys(read_json(path))

    def find(key: str) -> Any:
        value: Any = content
        for part in key.lower().split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return value

    def number(key: str, least: float, most: float, default: float | None = None) -> float:
        value = find(key)
        value = value[0] if isinstance(value, list) and value else value
        if value is None and default is not None:
            return default
        if value is None:
            raise BadSetting(f"{path} has no {key}")
        if type(value) not in (int, float) or not least <= value <= most:
            raise BadSetting(f"{path}: {key} must be a number from {least} to {most}: {value!r}")
        return float(value)

    def pins(kind: str, usual: tuple[str, str]) -> tuple[str, str]:
        first, second = (find(f"pins.{kind}_{n}") or usual[n - 1] for n in (1, 2))
        for name in (first, second):
            if not re.fullmatch(r"[XY]\d\d?", str(name).strip().upper()):
                raise BadSetting(f"{path}: {name!r} is not a pin's name, such as {usual[0]}")
        return first.strip().upper(), second.strip().upper()

    # A version's limits do not hold for a board that has been modified, so none are assumed.
    stated = Calibration(
        number("LED_calibration.slope", 0.1, 4095),
        number("LED_calibration.offset", 0, 4094),
        int(number("max_LED_current.continuous", 0, MOST_MA)),
        int(number("max_LED_current.pulsed", 0, MOST_MA)),
    )
    analog, digital = pins("analog", stated.analog_pins), pins("digital", stated.digital_pins)
    if len({*analog, *digital}) < 4:
        raise BadSetting(f"{path} names one pin twice")
    spare = board.spare_pins if board else ()
    return replace(
        stated,
        spare_pins=tuple(pin for pin in spare if pin not in (*analog, *digital)),
        analog_pins=analog,
        digital_pins=digital,
        volts_per_count=number("ADC_volts_per_division", 1e-9, 1, stated.volts_per_count),
    )


def _lower_keys(content: Any, depth: int = 2) -> Any:
    if not (depth and isinstance(content, dict)):
        return content
    return {key.strip().lower(): _lower_keys(value, depth - 1) for key, value in content.items()}
