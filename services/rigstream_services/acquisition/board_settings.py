"""A board's settings. As flags of `acquire` they hold for all boards; as options, for one."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from rigstream_protocols.devices.board import MODES, VERSIONS, find_mode
from rigstream_services.runtime.settings import Flag, Settings, UserPath

USUAL_SETTLING = 0.0003


class BoardSettings(Settings):
    board_version: Annotated[str | None, Flag("1.0|2.0")] = Field(
        None,
        description="Board: its version, which must be stated. 1.0 on a 2.0 board would triple "
        "the LED current.",
    )
    calibration: Annotated[UserPath | None, Flag("FILE.json")] = Field(
        None, description="Board: a pyPhotometry device file, in place of the version's figures."
    )
    firmware: Literal["rigstream", "stock"] = Field(
        "rigstream", description="Board: stock drives the pyPhotometry 1.1 or 1.0.2 already on it."
    )
    mode: Annotated[str, Flag("NAME")] = Field(
        "2EX_2EM_pulsed", description=f"Board: {', '.join(MODES)}."
    )
    rate: Annotated[float | None, Flag("HZ")] = Field(
        None,
        gt=0,
        description="The sampling rate of a board (default: its mode's highest), or of a file "
        "that does not state its own.",
    )
    led_1: Annotated[int, Flag("MA")] = Field(
        10, ge=0, description="Board: LED 1's current, in whole mA."
    )
    led_2: Annotated[int, Flag("MA")] = Field(
        10, ge=0, description="Board: LED 2's current, in whole mA."
    )
    settling: Annotated[float, Flag("SECONDS")] = Field(
        USUAL_SETTLING,
        ge=0.0001,
        le=0.002,
        description="Board: in pulsed modes, seconds from lighting an LED to reading its signal.",
    )
    subject: Annotated[str | None, Flag("TEXT")] = Field(
        None, max_length=200, description="Board: whose signal it records; it names its .ppd file."
    )
    sync_out: bool = Field(False, description="Board: send sync pulses out of digital 1.")
    sync_pulse: Annotated[float, Flag("SECONDS")] = Field(
        0.1, gt=0, le=3600, description="Board: a sync pulse's length, in seconds."
    )
    sync_least: Annotated[float, Flag("SECONDS")] = Field(
        1.0, gt=0, le=3600, description="Board: the fewest seconds between sync pulses."
    )
    sync_most: Annotated[float, Flag("SECONDS")] = Field(
        5.0, gt=0, le=3600, description="Board: the most seconds between sync pulses."
    )
    outputs: Annotated[str, Flag("PIN+...")] = Field(
        "",
        description="Board: pins for timed pulses. digital_1, digital_2, and on version 2.0 "
        "Y9, Y10, X8.",
    )
    longest_pulse: Annotated[float, Flag("SECONDS")] = Field(
        1.0, ge=0.0005, le=60, description="Board: it refuses a pulse of more seconds."
    )

    @field_validator("board_version")
    @classmethod
    def _known_version(cls, given: str | None) -> str | None:
        if given is None:
            return None
        plain = given.strip().lower().removeprefix("v")
        if (version := plain if "." in plain else f"{plain}.0") not in VERSIONS:
            raise ValueError(f"it must be {' or '.join(VERSIONS)}, as printed on the board")
        return version

    @field_validator("mode")
    @classmethod
    def _known_mode(cls, given: str) -> str:
        if (mode := find_mode(given)) is None:
            raise ValueError(f"there is no such mode; choose from {', '.join(MODES)}")
        return mode.name

    @field_validator("outputs", mode="before")
    @classmethod
    def _listed_or_joined_pins(cls, given: object) -> object:
        return "+".join(map(str, given)) if isinstance(given, list) else given
