"""The daemon's settings."""

from typing import Annotated

from pydantic import Field, field_validator

from rigstream_services.acquisition.board_settings import BoardSettings
from rigstream_services.runtime.help_texts import LEDS_HELP
from rigstream_services.runtime.settings import Flag, UserPath


class AcquireSettings(BoardSettings):
    sources: Annotated[list[str], Flag("SOURCE", positional=True)] = Field(
        min_length=1,
        description="board:PORT, board:virtual, openephys:HOST[:PORT], broadcaster:HOST[:PORT], "
        "lsl:NAME, bpod:PORT, python:FILE.py, a plugin's name, a recording's path, "
        "sim:photometry, sim:ephys or sim:lfp. "
        "NAME=SOURCE names the stream. Options follow a colon: "
        "board:COM3:subject=m1,led_1=20.",
    )
    listen: Annotated[str | None, Flag("HOST:PORT")] = Field(
        None,
        description="Where to listen; PORT + 1 is used too. "
        "Default: RIGSTREAM_RIG, or 127.0.0.1:5750.",
    )
    key: Annotated[UserPath | None, Flag("FILE")] = Field(
        None, description="The rig.key made by `rigstream keys`. Clients then need keys too."
    )
    insecure: bool = Field(
        False, description="Listen beyond this machine without keys. Anyone can then arm outputs."
    )
    speed: Annotated[float, Flag("X")] = Field(
        1.0,
        ge=0,
        le=1e6,
        description="Pace of replays and simulators. 0 is as fast as lossless subscribers follow.",
    )
    seconds: Annotated[float | None, Flag("N")] = Field(
        None, gt=0, le=1e9, description="End each stream after this much signal."
    )
    spikes: Annotated[bool, Flag(also="replay_spikes")] = Field(
        False, description="Replay the spikes that Open Ephys stored, too."
    )
    leds: Annotated[str | None, Flag("NM,...")] = Field(None, description=LEDS_HELP)
    loop: bool = Field(False, description="Replay recordings over and over.")
    wait_for: Annotated[str, Flag("NAME,...")] = Field(
        "", description="Hold the sources until these services are attached."
    )
    block: Annotated[float, Flag("SECONDS")] = Field(
        0.005, gt=0, le=1, description="How often sources hand over samples."
    )
    history: Annotated[float, Flag("SECONDS")] = Field(
        60.0, ge=0, le=1e9, description="How far back lossless subscribers can be repaired."
    )
    history_mib: Annotated[float, Flag("MIB")] = Field(
        1024.0, ge=0, le=1e9, description="The most memory that the history may take."
    )

    @field_validator("sources", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("wait_for", mode="before")
    @classmethod
    def _listed_or_joined(cls, given: object) -> object:
        return ",".join(map(str, given)) if isinstance(given, list) else given

    @property
    def awaited(self) -> list[str]:
        return [name.strip() for name in self.wait_for.split(",") if name.strip()]
