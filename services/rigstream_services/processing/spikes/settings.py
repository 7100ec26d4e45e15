"""The settings of spike detection. Importing them does not load numba."""

from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from rigstream_services.processing.channel_lists import (
    parse_channels,
    parse_groups,
    parse_thresholds,
)
from rigstream_services.processing.spikes.detections import Reference
from rigstream_services.runtime.help_texts import QUALITY_HELP, REFERENCE_HELP
from rigstream_services.runtime.settings import Flag, Settings


class SpikeSettings(Settings):
    """Which channels are searched for spikes, and how."""

    group: Annotated[int, Flag("N")] = Field(
        4, ge=1, description="Spikes: consecutive channels to a histogram."
    )
    groups: Annotated[str, Flag("MAP", also="channel_groups")] = Field(
        "", description='Spikes: the groups instead, as "1-4; 5,7,9,11; CA1=13-16".'
    )
    disabled: Annotated[str, Flag("CHANNELS")] = Field(
        "", description='Spikes: channels that are left out of everything, as "1-4, 17".'
    )
    threshold: Annotated[float | None, Flag("UV")] = Field(
        None,
        description="Spikes: a fixed threshold in µV, of either sign. Default: from the noise.",
    )
    thresholds: Annotated[str, Flag("LIST")] = Field(
        "", description='Spikes: fixed thresholds of single channels, as "3=80, 5-8=60".'
    )
    noise_factor: Annotated[float, Flag("X")] = Field(
        5.0, gt=0, description="Spikes: the automatic threshold, in SDs of each channel's noise."
    )
    polarity: Literal["negative", "positive"] = Field(
        "negative", description="Spikes: look for troughs, or for peaks."
    )
    reference: Reference = Field("auto", description=REFERENCE_HELP)
    reference_per_group: Annotated[bool, Flag(negatable=True)] = Field(
        False, description="Spikes: take the reference over each group, not over all channels."
    )
    band: Annotated[tuple[float, float], Flag("LOW HIGH")] = Field(
        (600.0, 6000.0), description="Spikes: the band-pass, in Hz."
    )
    filter: bool = Field(True, description="Spikes: apply the band-pass.")
    quality_check: bool = Field(True, description=QUALITY_HELP)

    @field_validator("disabled", "groups", "thresholds", mode="before")
    @classmethod
    def _listed_or_typed(cls, given: object, about: ValidationInfo) -> object:
        if isinstance(given, list):
            parts = (",".join(map(str, e)) if isinstance(e, list) else str(e) for e in given)
            given = "; ".join(parts)
        parse = {"disabled": parse_channels, "groups": parse_groups, "thresholds": parse_thresholds}
        parse[str(about.field_name)](str(given))
        return given
