"""The settings of the steps for photometry. Importing them does not load numba."""

from typing import Annotated

from pydantic import Field

from rigstream_services.runtime.settings import Flag, Names, Settings


class LockInSettings(Settings):
    """Which carriers are demodulated from which channels."""

    carrier: Annotated[Names, Flag("HZ|CH")] = Field(
        [],
        description="Lock-in: an LED's frequency, or the name of the channel that records its "
        "modulation. This switches demodulation on. Repeatable.",
    )
    detector: Annotated[Names, Flag("CH", also="photodetector")] = Field(
        [], description="Lock-in: a channel that holds modulated light. Repeatable."
    )
    lock_in_window: Annotated[float | None, Flag("SECONDS")] = Field(
        None,
        gt=0,
        le=1,
        description="Lock-in: the window. Default: long enough to keep out steady light and "
        "the other carriers.",
    )
    lock_in_rate: Annotated[float, Flag("HZ")] = Field(
        200.0, ge=2, description="Lock-in: about how many amplitudes it gives a second."
    )


class DffSettings(Settings):
    """Which channels become dF/F, and how."""

    signal: Annotated[Names, Flag("CH")] = Field(
        [], description="dF/F: the sensor's channel. This switches dF/F on. Repeatable."
    )
    control: Annotated[Names, Flag("CH")] = Field(
        [], description="dF/F: the control channel, one for all signals or one for each."
    )
    low_pass: Annotated[float | None, Flag("HZ")] = Field(
        None, ge=0.01, description="dF/F: the cut-off. Default: 10, or a quarter of a low rate."
    )
    memory: Annotated[float, Flag("SECONDS")] = Field(
        300.0, ge=5, le=1e6, description="dF/F: about how far back its fits and z-score look."
    )
    warm_up: Annotated[float, Flag("SECONDS")] = Field(
        30.0, ge=2, le=1e6, description="dF/F: how long it is withheld while the fits settle."
    )


class TransientSettings(DffSettings):
    """The settings of dF/F, with the threshold for its transients."""

    transient_factor: Annotated[float, Flag("X")] = Field(
        3.0, gt=0, description="dF/F: the threshold for transients, in SDs of the quiet signal."
    )
    transient_height: Annotated[float | None, Flag("PERCENT")] = Field(
        None, gt=0, description="dF/F: a fixed threshold for transients instead, in %."
    )
