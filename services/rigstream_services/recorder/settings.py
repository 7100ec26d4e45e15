"""The settings of `rigstream record`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rigstream_services.runtime.settings import Flag, ServiceSettings, UserPath


class RecordSettings(ServiceSettings):
    out: Annotated[UserPath, Flag("DIR")] = Field(
        description="Each recording becomes a new folder inside this one."
    )
    fallback: Annotated[UserPath | None, Flag("DIR")] = Field(
        None,
        description="A folder on another disk. If --out hangs, fills or vanishes, the recording "
        "goes on here, filled in from the daemon's history.",
    )
    subject: Annotated[str | None, Flag("TEXT")] = Field(
        None, max_length=200, description="Stored, and added to the folder's name."
    )
    standby: bool = Field(False, description="Wait for the command `start`, or for --ttl.")
    pre_roll: Annotated[float, Flag("SECONDS")] = Field(
        0.0,
        ge=0,
        le=1e6,
        description="Begin this long before each start, from the daemon's history.",
    )
    duration: Annotated[float | None, Flag("SECONDS")] = Field(
        None, gt=0, le=1e9, description="Stop this long after each start, on the streams' clocks."
    )
    ttl: Annotated[str | None, Flag("LINE")] = Field(
        None, min_length=1, description="Start and stop on this TTL line. Implies --standby."
    )
    ttl_mode: Literal["level", "edge", "start"] | None = Field(
        None,
        description="Required with --ttl. level: record while it is high. "
        "edge: a rise starts, the next stops. start: a rise only starts.",
    )
    debounce: Annotated[float, Flag("SECONDS")] = Field(
        0.05,
        ge=0,
        le=3600,
        description="level: a change must last this long. edge, start: a rise is ignored "
        "this soon after any edge.",
    )
    stream: Annotated[str | None, Flag("NAME")] = Field(
        None, description="Whose line --ttl means, where several streams have it."
    )
    board_file: Literal["ppd", "csv", "none"] = Field(
        "ppd", description="The pyPhotometry file that is written for each board as well."
    )
    ppd_layout: Literal["1.1", "1.0.2"] = Field(
        "1.1", description="1.0.2 suits older importers and is half the size, but lacks baselines."
    )
    openephys: bool = Field(
        True,
        description="Lay a finished int16 extracellular stream out as Open Ephys does as well, "
        "with no second copy of its samples.",
    )
    low_disk_gib: Annotated[float, Flag("GIB")] = Field(
        2.0, ge=0, description="Warn when less than this is free, or less than 30 minutes' worth."
    )

    @model_validator(mode="after")
    def _ttl_has_a_meaning(self) -> Self:
        if (self.ttl is None) != (self.ttl_mode is None):
            raise ValueError("--ttl and --ttl-mode (level, edge or start) go together")
        return self

    @model_validator(mode="after")
    def _fallback_is_elsewhere(self) -> Self:
        if self.fallback is not None and self.fallback.absolute() == self.out.absolute():
            raise ValueError("--fallback is the same as --out; give a folder on another disk")
        return self
