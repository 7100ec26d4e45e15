"""Which reader gets a path: a vendor's format first, then a plugin, then the general tables."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats import (
    doric,
    native,
    neurophotometrics,
    nwb,
    open_ephys,
    plugins,
    pycontrol,
    pyphotometry,
    spikeglx,
    tdt,
)
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, recording_of
from rigstream_protocols.formats.model.sampled import FileContents
from rigstream_protocols.formats.pyphotometry import csv_reader
from rigstream_protocols.formats.tables import event_table, signal_table
from rigstream_protocols.plugins import PluginError

Load = Callable[[Path, ReadOptions], FileContents]


class Format(NamedTuple):
    """A built-in format. A plugin goes first for a file that `is_general`."""

    description: str
    recognises: Callable[[Path], bool]
    read: Callable[[Path, ReadOptions], Recording]
    is_general: Callable[[Path], bool] = lambda _: False


def _reader(load: Load) -> Callable[[Path, ReadOptions], Recording]:
    return lambda path, options: recording_of(path, load(path, options))


FORMATS = (
    Format("rigstream folders", native.recognises, native.read),
    Format("pyPhotometry .ppd files", pyphotometry.recognises, pyphotometry.read),
    Format("pyPhotometry .csv files", csv_reader.recognises, csv_reader.read),
    Format("Open Ephys binary folders", open_ephys.recognises, open_ephys.read),
    Format("SpikeGLX", spikeglx.recognises, spikeglx.read),
    Format("pyControl .txt and .tsv files", pycontrol.recognises, pycontrol.read),
    Format("TDT blocks", tdt.recognises, _reader(tdt.load)),
    Format("Doric files", doric.recognises, _reader(doric.load)),
    Format("NWB files", nwb.recognises, _reader(nwb.load)),
    Format(
        "Neurophotometrics CSV",
        neurophotometrics.recognises,
        _reader(neurophotometrics.load),
        neurophotometrics.has_no_titles,
    ),
    Format(
        "CSV tables of signals",
        signal_table.recognises,
        _reader(signal_table.load),
        signal_table.is_general,
    ),
    Format(
        "CSV tables of events with a column 'time'",
        event_table.recognises,
        event_table.read,
        lambda _: True,
    ),
)


def _format_of(path: Path) -> Format | None:
    return next((each for each in FORMATS if each.recognises(path)), None)


def has_vendor_format(path: Path) -> bool:
    """Say whether a file has the marks of a built-in format, so that no plugin may have it."""
    try:
        return (known := _format_of(path)) is not None and not known.is_general(path)
    except FormatError:  # a damaged one
        return True


def read(path: Path, options: ReadOptions) -> Recording | None:
    """Read a file, or a folder that is one vendor's recording. Return None for anything else."""
    known = _format_of(path)
    if known is not None and not known.is_general(path):
        return known.read(path, options)
    claim = plugins.claim(path)
    problems = list(claim.problems.values())
    if claim.plugins:
        try:
            return plugins.read(path, claim.plugins)
        except PluginError as error:
            if known is None:
                raise FormatError(str(error)) from error
            problems.append(str(error))
    if known is None:
        return None
    try:
        recording = known.read(path, options)
    except FormatError as error:
        if not problems:
            raise
        raise FormatError(f"{'; '.join(problems)}; nor is it an ordinary table: {error}") from error
    recording.warnings.extend(f"read as an ordinary table, since {each}" for each in problems)
    return recording
