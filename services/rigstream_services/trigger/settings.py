"""The settings of `rigstream trigger`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from rigstream_services.settings import Flag, ServiceSettings


class TriggerSettings(ServiceSettings):
    event: Annotated[str | None, Flag("NAME")] = Field(
        None, min_length=1, description="Fire on this TTL line's rising edges, or this named event."
    )
    channel: Annotated[str | None, Flag("CHANNEL")] = Field(
        None,
        min_length=1,
        description="Fire when this channel (a name, or a number) crosses a level.",
    )
    above: Annotated[float | None, Flag("LEVEL")] = Field(
        None, description="The level to cross upward, in the channel's unit."
    )
    below: Annotated[float | None, Flag("LEVEL")] = Field(
        None, description="The level to cross downward, in the channel's unit."
    )
    stream: Annotated[str | None, Flag("NAME")] = Field(
        None, description="Which stream, where several could be meant."
    )
    port: Annotated[str | None, Flag("PORT")] = Field(
        None, description="The serial port, such as COM3. Without one, firings are only logged."
    )
    baud: Annotated[int, Flag("N")] = Field(115_200, gt=0, description="The serial port's speed.")
    byte: Annotated[int, Flag("0-255")] = Field(1, ge=0, le=255, description="The byte to send.")
    refractory: Annotated[float, Flag("SECONDS")] = Field(
        0.1, ge=0, le=1e6, description="The least time between firings, on the stream's clock."
    )
    max_age: Annotated[float, Flag("SECONDS")] = Field(
        0.1, gt=0, description="Never fire on data older than this."
    )
    arm: bool = Field(False, description="Start armed. Otherwise it waits for the command `arm`.")

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        levels = (self.above is not None) + (self.below is not None)
        if (self.event is None) == (self.channel is None) or levels != (self.channel is not None):
            raise ValueError("give either --event, or --channel with one of --above and --below")
        return self
