"""The pyPhotometry board: its modes, its versions, and what its 16-bit words mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import Channel, StreamInfo

VOLTS_PER_COUNT = 0.00010122
COUNTS = 32768
CLIPPING_COUNT = 32113  # 98% of the range
USB_VENDOR, USB_PRODUCTS = 0xF055, (0x9800, 0x9801, 0x9802)
CURRENT_EVENT = "led_current"
READING_SECONDS = {False: 64 / 300_000, True: 64 / 256_000}  # continuous, pulsed
RECOVERY_SECONDS = 0.0025  # of the usual photoreceiver, once the light is off
SHORTEST_PULSE, LONGEST_PERIOD = 0.0005, 120.0  # seconds
ROUGH_PULSE = 0.002  # seconds; below this, the error of an edge is much of a pulse
MOST_PULSES = 65535  # in a train
# The reasons for a refusal after which the outputs are off anyway. Triggers look for these words.
STOPPED = IS_STOPPING, HAS_STOPPED = "the board is stopping", "the board has stopped"


@dataclass(frozen=True)
class Mode:
    """An acquisition mode, which says how the LEDs are lit and how many signals there are."""

    name: str
    signals: int
    top_rate: int
    old_names: tuple[str, ...] = ()

    @property
    def pulsed(self) -> bool:
        return self.name.endswith("pulsed")

    @property
    def lines(self) -> int:
        """The number of digital inputs. With three LEDs, the second line switches the third."""
        return 1 if self.signals == 3 else 2

    def lags(self, rate: float) -> list[float]:
        """Return the seconds by which each signal, and its line, is read after the first."""
        step = 1 / (rate * self.signals) if self.pulsed else READING_SECONDS[False]
        return [index * step for index in range(self.signals)]


MODES = {
    mode.name: mode
    for mode in (
        Mode("2EX_2EM_continuous", 2, 1000, ("2 colour continuous", "GCaMP/RFP")),
        Mode("2EX_1EM_pulsed", 2, 130, ("1 colour time div.", "GCaMP/iso")),
        Mode("2EX_2EM_pulsed", 2, 130, ("2 colour time div.", "GCaMP/RFP_dif")),
        Mode("3EX_2EM_pulsed", 3, 86),
    )
}


def find_mode(written: str) -> Mode | None:
    """Find a mode by its present name or an older one, in any letter case."""
    wanted = written.strip().lower()
    names = ((mode, (mode.name, *mode.old_names)) for mode in MODES.values())
    return next((mode for mode, own in names if wanted in map(str.lower, own)), None)


@dataclass(frozen=True)
class Calibration:
    """A version of the board. An LED's DAC value is `slope` times its mA, plus `offset`."""

    slope: float
    offset: float
    most_continuous_ma: int
    most_pulsed_ma: int
    spare_pins: tuple[str, ...] = ()
    analog_pins: tuple[str, str] = ("X11", "X12")
    digital_pins: tuple[str, str] = ("Y7", "Y8")
    volts_per_count: float = VOLTS_PER_COUNT

    def most_ma(self, mode: Mode) -> int:
        """Return the highest LED current that is both allowed and reachable in a mode."""
        reachable = int((4095 - self.offset) / self.slope)
        return min(self.most_pulsed_ma if mode.pulsed else self.most_continuous_ma, reachable)


VERSIONS = {
    "1.0": Calibration(38.15, 6.26, 100, 100),
    "2.0": Calibration(12.72, 6.26, 200, 300, ("Y9", "Y10", "X8")),
}


@dataclass(frozen=True)
class Layout:
    """The words of one frame, on the wire and in a .ppd. Each is a 15-bit count above one bit."""

    mode: Mode
    paired: bool  # LED-on and baseline come apart, rather than already subtracted

    @property
    def words(self) -> int:
        return self.mode.signals * (2 if self.paired else 1)

    @property
    def signal_names(self) -> list[str]:
        return [f"analog_{number}" for number in range(1, self.mode.signals + 1)]

    @property
    def reading_names(self) -> list[str]:
        """The name of what each word holds."""
        if not self.paired:
            return self.signal_names
        return [f"{n}_raw_{each}" for n in self.signal_names for each in ("LED_on", "baseline")]

    @property
    def line_names(self) -> list[str]:
        return [f"digital_{number}" for number in range(1, self.mode.lines + 1)]

    @property
    def line_words(self) -> list[int]:
        return [line * (2 if self.paired else 1) for line in range(self.mode.lines)]

    def channels(self, scales: Sequence[float]) -> list[Channel]:
        """Describe the columns of `counts`."""
        signals = [Channel(n, "V", k) for n, k in zip(self.signal_names, scales, strict=True)]
        readings = (
            replace(signals[index // 2], name=name, auxiliary=True)
            for index, name in enumerate(self.reading_names)
        )
        return [*signals, *(readings if self.paired else ())]

    def counts(self, words: NDArray[Any]) -> NDArray[np.int16]:
        """Return the signals in frames of words, followed by any raw readings."""
        counts = (words >> 1).astype("<i2")
        return np.hstack([counts[:, ::2] - counts[:, 1::2], counts]) if self.paired else counts

    def levels(self, words: NDArray[Any]) -> NDArray[np.int16]:
        """Return the digital lines' levels in frames of words."""
        return np.asarray(words[:, self.line_words] & 1, "<i2")


class BoardIdentity(TypedDict):
    """What only the board itself can tell."""

    port: str
    id: str
    firmware: str


class BoardDetails(BoardIdentity):
    """What a board's stream has under "board" in its metadata. Times are seconds."""

    version: str | None
    calibration: dict[str, object]
    reading_seconds: float
    settling: float | None
    sync_out: list[float] | None  # the pulse, the least interval and the greatest
    outputs: list[str]
    longest_pulse: float


class PulseArguments(TypedDict):
    """The arguments of a board's command `pulse`. Times are seconds."""

    output: str
    width: float
    count: int
    period: NotRequired[float]


class BoardAnswer(TypedDict, total=False):
    """A board's answer to a command."""

    sample: int | None  # to `pulse`, with the next three
    width: float
    period: float | None
    count: int
    led_1: int  # to `current`
    led_2: int
    mode: str  # to `configure`
    rate: int
    acknowledged: bool  # False from the stock firmware, which confirms nothing


def level_name(line: str) -> str:
    """Name the auxiliary channel that holds a digital line's level in every frame."""
    return f"{line}_level"


def live_board(info: StreamInfo) -> BoardDetails | None:
    """Return the details of the board that a stream comes from, unless it is a replay."""
    return None if "replay_of" in info.metadata else info.metadata.get("board")


def pulse_outputs(info: StreamInfo) -> list[str]:
    """Return the pins that a stream's board can pulse."""
    return list(board.get("outputs", [])) if (board := live_board(info)) else []
