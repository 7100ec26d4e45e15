"""The settings of `rigstream view`."""

from typing import Annotated

from pydantic import Field

from rigstream_services.settings import Flag, ServiceSettings, UserPath


class ViewSettings(ServiceSettings):
    screenshot: Annotated[UserPath | None, Flag("PICTURE.png")] = Field(
        None, description="Save a picture of the window here when it closes."
    )
