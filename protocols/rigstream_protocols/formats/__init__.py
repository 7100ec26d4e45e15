"""Files, one module per format, all giving one Recording."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from rigstream_protocols.errors import FormatError, Malformed
from rigstream_protocols.formats import (
    doric,
    folders,
    native,
    neurophotometrics,
    pycontrol,
    spikeglx,
    tdt,
)
from rigstream_protocols.formats.model.recording import ReadOptions, Recording
from rigstream_protocols.formats.model.sampled import recording_of
from rigstream_protocols.formats.nwb import reader as nwb
from rigstream_protocols.formats.open_ephys import reader as openephys
from rigstream_protocols.formats.pyphotometry import ppd, ppd_csv
from rigstream_protocols.formats.tables import event_table, signal_table
from rigstream_protocols.formats.tables.cells import first_lines, is_ambiguous
from rigstream_protocols.formats.tables.number_table import is_time


class Format(NamedTuple):
    description: str
    recognises: Callable[[Path], bool]
    read: Callable[[Path, ReadOptions], Recording]


def _assembled(load: folders.Load) -> Callable[[Path, ReadOptions], Recording]:
    return lambda path, options: recording_of(path, load(path, options))


FORMATS = (
    Format("rigstream folders", native.recognises, native.read),
    Format("pyPhotometry .ppd files", ppd.recognises, ppd.read),
    Format("pyPhotometry .csv files", ppd_csv.recognises, ppd_csv.read),
    Format("Open Ephys binary folders", openephys.recognises, openephys.read),
    Format("SpikeGLX", spikeglx.recognises, spikeglx.read),
    Format("pyControl .txt and .tsv files", pycontrol.recognises, pycontrol.read),
    Format("TDT blocks", tdt.recognises, _assembled(tdt.load)),
    Format("Doric files", doric.recognises, _assembled(doric.load)),
    Format("NWB files", nwb.recognises, _assembled(nwb.load)),
    Format(
        "Neurophotometrics CSV", neurophotometrics.recognises, _assembled(neurophotometrics.load)
    ),
    Format("CSV tables of signals", signal_table.recognises, _assembled(signal_table.load)),
    Format("CSV tables of events with a column 'time'", event_table.recognises, event_table.read),
    Format("folders of such files", folders.recognises, folders.read),
)


def read(
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    leds: str | Sequence[int] | None = None,
) -> Recording:
    """Open a recording of any supported format. Samples stay on disk until asked for.

    `rate`, in Hz, is needed only for a file that does not state its own. `leds` is only for a
    Neurophotometrics file that does not: the wavelengths, in the order of its first frames.
    """
    path = Path(path).expanduser().absolute()  # samples are read later, from any directory
    if not path.exists():
        raise FormatError(f"{path} does not exist; check the path")
    try:
        for known in FORMATS:
            if known.recognises(path):
                return known.read(path, ReadOptions(rate, wavelengths(leds)))
        if path.is_file() and not path.stat().st_size:
            raise FormatError(f"{path} is empty")
    except OSError as error:
        raise FormatError(f"cannot read {error.filename or path}: {error.strerror}") from error
    except Malformed as error:
        raise FormatError(f"{path} is damaged or not described as expected: {error}") from error
    readable = ", ".join(known.description for known in FORMATS)
    found = f", and begins {lines[0][:60]!r}" if (lines := first_lines(path)) else ""
    if lines and is_ambiguous(lines[:20]):
        raise FormatError(
            f"{path}: {lines[0][:40]!r} may have a decimal comma or two columns; "
            "put a title above, such as 'time' or 'time,value'"
        )
    if len(lines) == 1 and is_time(lines[0]):
        where = " in its first 64 KiB" * (path.stat().st_size > 2**16)
        raise FormatError(f"{path} has no rows{where} below its title, {lines[0][:60]!r}")
    raise FormatError(f"{path} is not a recording that rigstream knows{found}; it reads {readable}")


def wavelengths(leds: str | Sequence[int] | None) -> tuple[int, ...]:
    """From "470,415". 0 stands for a dark frame."""
    words = leds.replace(",", " ").split() if isinstance(leds, str) else list(map(str, leds or ()))
    if not all(word.isdecimal() and (word == "0" or 300 < int(word) < 900) for word in words):
        raise FormatError(f"the LEDs are wavelengths in nm, as in 470,415; got {leds!r}")
    return tuple(map(int, words))
