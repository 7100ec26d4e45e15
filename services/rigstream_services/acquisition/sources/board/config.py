"""A board's settings and calibration, checked against one another and against its limits."""

import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from rigstream_protocols.devices import board
from rigstream_protocols.devices.board import BoardDetails, BoardIdentity, Calibration, Layout, Mode
from rigstream_protocols.names import choices
from rigstream_protocols.textfiles import read_json
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_services.acquisition.board_settings import USUAL_SETTLING, BoardSettings
from rigstream_services.runtime.settings import BadSetting


@dataclass(frozen=True)
class BoardConfig:
    """Everything that decides how a board runs."""

    settings: BoardSettings
    calibration: Calibration
    mode: Mode
    rate: int
    outputs: dict[str, str]  # the pin of each, by the name that people use
    sync: tuple[int, int, int] | None  # frames: the pulse, the least interval, the greatest

    @classmethod
    def of(cls, settings: BoardSettings, calibration: Calibration | None = None) -> "BoardConfig":
        """Check the settings, and raise a BadSetting if the board cannot run with them."""
        calibration, mode = calibration or _calibration(settings), board.MODES[settings.mode]
        rate = settings.rate or mode.top_rate
        if rate != int(rate) or rate > mode.top_rate:
            raise BadSetting(
                f"in mode {mode.name} the rate is a whole number up to {mode.top_rate} Hz, "
                f"not {rate:g}"
            )
        for led, milliamps in enumerate((settings.led_1, settings.led_2), 1):
            if milliamps > calibration.most_ma(mode):
                raise BadSetting(
                    f"{milliamps} mA for LED {led} is over this board's limit in mode "
                    f"{mode.name}, {calibration.most_ma(mode)} mA"
                )
        busy = 2 * board.READING_SECONDS[True] + board.RECOVERY_SECONDS
        room = 10**6 // int(rate * mode.signals) - round(busy * 1e6)
        if mode.pulsed and round(settings.settling * 1e6) > room:
            raise BadSetting(
                f"at {rate:g} Hz the settling time may be {room / 1e6:g} s at most, or one LED's "
                "light would leak into the next reading; shorten it, or lower the rate"
            )
        outputs = _outputs(settings, calibration, mode)
        if settings.firmware == "stock" and (outputs or settings.settling != USUAL_SETTLING):
            raise BadSetting("the stock firmware has no timed outputs and a fixed settling time")
        return cls(settings, calibration, mode, int(rate), outputs, _sync(settings, rate))

    @property
    def currents(self) -> tuple[int, int]:
        return self.settings.led_1, self.settings.led_2

    def changed(self, **changes: object) -> "BoardConfig":
        """Return a checked copy with some settings changed."""
        settings = BoardSettings.parse(self.settings.model_dump() | changes)
        return BoardConfig.of(settings, self.calibration)

    def describe(self, layout: Layout, identity: BoardIdentity) -> StreamInfo:
        """Describe the stream that the board will give."""
        mode, settings = self.mode, self.settings
        levels = [Channel(board.level_name(line), auxiliary=True) for line in layout.line_names]
        lags = mode.lags(self.rate)
        details: BoardDetails = {
            **identity,
            "version": settings.board_version,
            "calibration": asdict(self.calibration),
            "reading_seconds": board.READING_SECONDS[mode.pulsed],
            "settling": settings.settling if mode.pulsed else None,
            "sync_out": [frames / self.rate for frames in self.sync] if self.sync else None,
            "outputs": list(self.outputs),
            "longest_pulse": settings.longest_pulse,
        }
        return StreamInfo(
            "photometry",
            float(self.rate),
            (*layout.channels([self.calibration.volts_per_count] * mode.signals), *levels),
            kind="photometry",
            lines=(*layout.line_names, *map(pulse_event, self.outputs)),
            metadata={
                "mode": mode.name,
                "subject": settings.subject,
                board.CURRENT_EVENT: list(self.currents),
                "lags": dict(zip(layout.signal_names, lags, strict=True))
                | dict(zip(layout.line_names, lags, strict=False)),
                "board": details,
            },
        )


def pulse_event(output: str) -> str:
    """Name the event that records an output's edges."""
    return f"pulse_{output}"


def sync_intervals_ms(settings: BoardSettings) -> list[int]:
    """Return the least and the greatest interval between sync pulses, for the stock firmware."""
    return [round(1000 * each) for each in (settings.sync_least, settings.sync_most)]


def _calibration(settings: BoardSettings) -> Calibration:
    stated = board.VERSIONS.get(settings.board_version or "")
    if settings.calibration is not None:
        return read_calibration(settings.calibration, stated)
    if stated is None:
        raise BadSetting(
            "state the board's version with --board-version 1.0 or 2.0, or give --calibration; "
            "it cannot be detected, and 1.0 on a 2.0 board would triple the LED current"
        )
    return stated


def _outputs(settings: BoardSettings, calibration: Calibration, mode: Mode) -> dict[str, str]:
    pins = dict(zip(("digital_1", "digital_2"), calibration.digital_pins, strict=True))
    pins |= {pin: pin for pin in calibration.spare_pins}
    taken = {"digital_1": settings.sync_out and "sync_out", "digital_2": mode.lines < 2 and "LED 3"}
    outputs = {}
    for wanted in re.findall(r"[^+,\s]+", settings.outputs):
        name = next((name for name in pins if name.lower() == wanted.lower()), None)
        if name is None:
            raise BadSetting(f"this board has no output '{wanted}'; {choices(wanted, pins)}")
        if taken.get(name):
            raise BadSetting(f"{name} cannot give pulses, because {taken[name]} uses it")
        outputs[name] = pins[name]
    return outputs


def _sync(settings: BoardSettings, rate: float) -> tuple[int, int, int] | None:
    if not settings.sync_out:
        return None
    pulse = max(1, round(settings.sync_pulse * rate))
    least, most = round(settings.sync_least * rate), round(settings.sync_most * rate)
    if not pulse < least <= most:
        raise BadSetting(
            f"sync_least ({settings.sync_least:g} s) must be at least one sample longer than "
            f"sync_pulse ({settings.sync_pulse:g} s), and at most sync_most "
            f"({settings.sync_most:g} s)"
        )
    if settings.firmware == "stock":
        # It divides by the difference between the two, in samples that it rounds down.
        fewest, greatest = (int(rate * each / 1000) for each in sync_intervals_ms(settings))
        if fewest >= greatest:
            raise BadSetting(
                f"the stock firmware needs sync_most ({settings.sync_most:g} s) at least one "
                f"sample longer than sync_least ({settings.sync_least:g} s); widen them, or leave "
                "out --firmware stock"
            )
    return pulse, least, most


MOST_MA = 4095


def read_calibration(path: Path, board: Calibration | None) -> Calibration:
    """Read a pyPhotometry device file. The spare pins come from `board`, the stated version."""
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
