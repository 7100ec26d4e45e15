"""rigstream export"""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from rigstream.cli._common import LedsOption, RateOption, RecordingArgument, progress_bar
from rigstream_services.offline.export import export_files
from rigstream_services.offline.files import open_recording
from rigstream_services.runtime.settings import BadSetting


def run(
    path: RecordingArgument,
    to: Annotated[
        Literal["csv", "nwb", "openephys", "ppd", "ppd-csv"],
        typer.Option(
            case_sensitive=False,
            help="Tables of values and events; NWB; Open Ephys's binary folder, for "
            "SpikeInterface; pyPhotometry's .ppd; or its .csv of counts with .json.",
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="The folder to write in, or a single file's name.")
    ] = Path(),
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: all that the format can hold.")
    ] = None,
    metadata: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="NWB: the subject and the optics.")
    ] = None,
    ppd_layout: Annotated[
        Literal["1.1", "1.0.2"] | None,
        typer.Option(help="ppd: by default 1.1, unless the recording has no baselines."),
    ] = None,
    mode: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="ppd: the mode, if the recording does not say."),
    ] = None,
    rate: RateOption = None,
    leds: LedsOption = None,
) -> None:
    """Write a recording in another format, and print each new path. Nothing is overwritten."""
    opened, bar = partial(open_recording, path, rate, leds), partial(progress_bar, "Exporting")
    try:
        for written in export_files(opened, to, out, stream, metadata, ppd_layout, mode, bar):
            print(written)
    except BadSetting as error:
        raise typer.BadParameter(f"{error}.") from None
