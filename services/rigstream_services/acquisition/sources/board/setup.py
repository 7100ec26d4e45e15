"""A board's settings, checked against one another and against its limits."""

import re
from dataclasses import asdict, dataclass

from rigstream_protocols.devices import board
from rigstream_protocols.devices.board import Calibration, Layout, Mode
from rigstream_protocols.names import choices
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_services.acquisition.board_settings import USUAL_SETTLING, BoardSettings
from rigstream_services.acquisition.sources.board.calibration import read_calibration
from rigstream_services.runtime.settings import BadSetting


@dataclass(frozen=True)
class Setup:
    settings: BoardSettings
    calibration: Calibration
    mode: Mode
    rate: int
    outputs: dict[str, str]  # the pin of each, by the name that people use
    sync: tuple[int, int, int] | None  # frames: the pulse, the least interval, the greatest

    @classmethod
    def of(cls, settings: BoardSettings, calibration: Calibration | None = None) -> "Setup":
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

    def changed(self, **changes: object) -> "Setup":
        settings = BoardSettings.parse(self.settings.model_dump() | changes)
        return Setup.of(settings, self.calibration)

    def describe(self, layout: Layout, device: Fields) -> StreamInfo:
        """`device` is what only the board itself can tell."""
        mode, settings = self.mode, self.settings
        levels = [Channel(board.level_name(line), auxiliary=True) for line in layout.line_names]
        lags = mode.lags(self.rate)
        details = device | {
            "version": settings.board_version,
            "calibration": asdict(self.calibration),
            "reading_seconds": board.READING_SECONDS[mode.pulsed],
            "settling": settings.settling if mode.pulsed else None,
            "sync_out": self.sync and [frames / self.rate for frames in self.sync],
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
    return f"pulse_{output}"


def sync_intervals_ms(settings: BoardSettings) -> list[int]:
    """The least and the greatest interval between sync pulses, as the stock firmware takes them."""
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
