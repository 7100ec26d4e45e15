"""The settings of `rigstream peth`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rigstream_services.settings import Flag, ServiceSettings, UserPath


class PethSettings(ServiceSettings):
    path: Annotated[UserPath | None, Flag("PATH", positional=True)] = Field(
        None, description="A recording to analyse. Without one, the rig is analysed live."
    )
    event: Annotated[str, Flag("NAME")] = Field(
        min_length=1, description="The TTL line (its rising edges) or named event to align to."
    )
    window: Annotated[tuple[float, float] | None, Flag("BEFORE AFTER")] = Field(
        None,
        description="Seconds around the event, signed. "
        "Default: -0.02 0.05 for spikes, -3 7 for an average.",
    )
    stream: Annotated[str | None, Flag("NAME")] = Field(
        None, description="Which stream, where several could be meant."
    )
    out: Annotated[UserPath | None, Flag("RESULT.json")] = Field(
        None, description="Write the result here at the end."
    )
    figure: Annotated[UserPath | None, Flag("PICTURE.png")] = Field(
        None, description="Draw the result here at the end, as PNG, SVG or PDF."
    )
    group: Annotated[int, Flag("N")] = Field(
        4, ge=1, description="Spikes: consecutive channels to a histogram."
    )
    bin: Annotated[float, Flag("SECONDS")] = Field(0.001, gt=0, description="Spikes: bin width.")
    threshold: Annotated[float | None, Flag("UV")] = Field(
        None, description="Spikes: a fixed threshold, in µV below zero. Default: from the noise."
    )
    noise_factor: Annotated[float, Flag("X")] = Field(
        5.0, gt=0, description="Spikes: the automatic threshold, in SDs of each channel's noise."
    )
    reference: Literal["mean", "none"] = Field(
        "mean", description="Spikes: what is subtracted from every channel."
    )
    band: Annotated[tuple[float, float], Flag("LOW HIGH")] = Field(
        (600.0, 6000.0), description="Spikes: the band-pass, in Hz."
    )
    filter: bool = Field(True, description="Spikes: apply the band-pass.")
    past: Annotated[float, Flag("SECONDS")] = Field(
        0.0, ge=0, description="Live: begin this far back in the daemon's history."
    )
    rate: Annotated[float | None, Flag("HZ")] = Field(
        None, gt=0, description="The sampling rate of a file that does not state its own."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.window is not None and not -1e6 < self.window[0] < self.window[1] < 1e6:
            raise ValueError(
                "the window must end after it begins; BEFORE is signed, as in --window -0.02 0.05"
            )
        if not 0 < self.band[0] < self.band[1]:
            raise ValueError("the band is LOW HIGH in Hz, with 0 < LOW < HIGH")
        if self.threshold == 0:
            raise ValueError("a threshold of 0 µV would count noise; give one such as 50")
        if self.figure is not None and self.figure.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"the figure {self.figure} must end in .png, .svg or .pdf")
        return self
