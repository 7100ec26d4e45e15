"""Reading and writing files. `read` opens any format, and gives the same kind of Recording."""

import os
from collections.abc import Sequence
from pathlib import Path

from rigstream_protocols.errors import FormatError, Malformed
from rigstream_protocols.formats import folders, plugins, readers
from rigstream_protocols.formats.model.recording import ReadOptions, Recording
from rigstream_protocols.formats.tables.cells import first_lines, is_ambiguous
from rigstream_protocols.formats.tables.number_table import is_time


def read(
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    leds: str | Sequence[int] | None = None,
) -> Recording:
    """Open a recording of any supported format, or of a format that a plugin adds.

    Except in text files, samples stay on disk until they are asked for.

    Parameters
    ----------
    path : str or path
        A file, or a folder that holds one recording. A folder's event tables are read too.
    rate : float, optional
        The sampling rate in Hz, for a file that does not state its own.
    leds : str or sequence of int, optional
        For a Neurophotometrics file that does not say which LED lit each frame: the wavelengths
        in the order of its first frames, as in "470,415". 0 stands for a dark frame.

    Returns
    -------
    Recording
        Its `warnings` say what the reader had to work around.

    Raises
    ------
    FormatError
        If the path is missing, damaged or of no known format, or holds several recordings.
    """
    path = Path(path).expanduser().absolute()  # samples are read later, from any directory
    if not path.exists():
        raise FormatError(f"{path} does not exist; check the path")
    options = ReadOptions(rate, _wavelengths(leds))
    try:
        if (recording := readers.read(path, options) or folders.read(path, options)) is None:
            raise FormatError(_why_unreadable(path))
    except OSError as error:
        raise FormatError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except Malformed as error:
        raise FormatError(f"{path} is damaged or not described as expected: {error}") from error
    return recording


def _why_unreadable(path: Path) -> str:
    if path.is_file() and not path.stat().st_size:
        return f"{path} is empty"
    if problems := plugins.claim(path).problems:
        return f"{path} is not a recording that rigstream knows, and {'; '.join(problems.values())}"
    lines = first_lines(path)
    if lines and is_ambiguous(lines[:20]):
        return (
            f"{path}: {lines[0][:40]!r} may have a decimal comma or two columns; "
            "put a title above, such as 'time' or 'time,value'"
        )
    if len(lines) == 1 and is_time(lines[0]):
        where = " in its first 64 KiB" * (path.stat().st_size > 2**16)
        return f"{path} has no rows{where} below its title, {lines[0][:60]!r}"
    known = [each.description for each in readers.FORMATS]
    known += [f"files of the plugin '{name}'" for name in plugins.FORMAT_PLUGINS.load_all()]
    found = f", and begins {lines[0][:60]!r}" if lines else ""
    return (
        f"{path} is not a recording that rigstream knows{found}; "
        f"it reads {', '.join(known)}, folders of such files"
    )


def _wavelengths(leds: str | Sequence[int] | None) -> tuple[int, ...]:
    words = leds.replace(",", " ").split() if isinstance(leds, str) else list(map(str, leds or ()))
    if not all(word.isdecimal() and (word == "0" or 300 < int(word) < 900) for word in words):
        raise FormatError(f"the LEDs are wavelengths in nm, as in 470,415; got {leds!r}")
    return tuple(map(int, words))
