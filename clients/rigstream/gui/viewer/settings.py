"""The settings of `rigstream view`."""

from typing import Annotated

from pydantic import Field

from rigstream_services.runtime.settings import Flag, ServiceSettings, UserPath


class ViewSettings(ServiceSettings):
    """What to show, and where to keep pictures and preferences."""

    path: Annotated[UserPath | None, Flag("PATH", positional=True)] = Field(
        None, description="A recording to browse. Without one, the rig is shown live."
    )
    rate: Annotated[float | None, Flag("HZ")] = Field(
        None, gt=0, description="The sampling rate of a file that does not state its own."
    )
    screenshot: Annotated[UserPath | None, Flag("PICTURE.png")] = Field(
        None, description="Save a picture of the window here when it closes."
    )
    preferences: Annotated[UserPath | None, Flag("FILE")] = Field(
        None,
        description="Where layouts and recent rigs are remembered. "
        "Default: in this user's configuration folder.",
    )
