"""`rigstream.export`. The writers load on its first call."""

import os
from pathlib import Path
from typing import Literal

from rigstream_protocols.formats.model.recording import Recording
from rigstream_services.offline.files import open_recording


def export(
    recording: Recording | str | os.PathLike[str],
    to: Literal["csv", "nwb", "openephys", "ppd", "ppd-csv"],
    out: str | os.PathLike[str] = ".",
    *,
    stream: str | None = None,
    metadata: str | os.PathLike[str] | None = None,
    ppd_layout: Literal["1.1", "1.0.2"] | None = None,
    mode: str | None = None,
) -> list[Path]:
    """Write a recording in another format, as `rigstream export` does. Nothing is overwritten.

    Parameters
    ----------
    recording : Recording, str or path
        What to export. Open a file that needs `rate` or `leds` with `read` first.
    to : {"csv", "nwb", "openephys", "ppd", "ppd-csv"}
        Tables of values and events; NWB; Open Ephys's binary folder; pyPhotometry's .ppd; or
        its .csv of counts with a .json.
    out : str or path
        The new file or folder, or an existing folder to make it in.
    stream : str, optional
        The one stream to write. By default, all that the format can hold.
    metadata : str or path, optional
        For NWB: a TOML file that describes the subject and the optics.
    ppd_layout : {"1.1", "1.0.2"}, optional
        For .ppd: the layout, which by default is 1.1 unless the recording has no baselines.
    mode : str, optional
        For pyPhotometry's files: the board's mode, if the recording does not say.

    Returns
    -------
    list of Path
        The new file or folder or, in pyPhotometry's formats, one file for each board.

    Raises
    ------
    RigstreamError
        If the arguments do not fit the recording, or `out` exists. No partial file is left.
    """
    from rigstream_services.offline.export import export_files

    def opened() -> Recording:
        return recording if isinstance(recording, Recording) else open_recording(Path(recording))

    toml = None if metadata is None else Path(metadata)
    return list(export_files(opened, str(to).lower(), Path(out), stream, toml, ppd_layout, mode))
