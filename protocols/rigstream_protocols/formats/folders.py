"""A folder with one recording, perhaps in a file for each channel, and its tables of events."""

import functools
import logging
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats import (
    doric,
    neurophotometrics,
    nwb,
    plugins,
    pycontrol,
    pyphotometry,
    readers,
    tdt,
)
from rigstream_protocols.formats.model.recording import ReadOptions, Recording, recording_of
from rigstream_protocols.formats.model.sampled import FileContents
from rigstream_protocols.formats.pyphotometry import csv_reader
from rigstream_protocols.formats.tables import event_table, signal_table
from rigstream_protocols.formats.tables.added_tables import timing_problems, with_tables
from rigstream_protocols.formats.tables.cells import TABLE_SUFFIXES
from rigstream_protocols.formats.tables.number_table import layout_of

log = logging.getLogger(__name__)


class SignalFile(NamedTuple):
    """A file of samples. Without `load` it cannot be joined with others."""

    path: Path
    load: readers.Load | None = None


@dataclass
class FolderFiles:
    """The files directly in a folder, by what they hold."""

    whole: list[SignalFile] = field(default_factory=list)  # each is a recording
    channels: list[SignalFile] = field(default_factory=list)  # together they are one
    events: list[Path] = field(default_factory=list)
    unused: list[Path] = field(default_factory=list)
    of_plugins: list[Path] = field(default_factory=list)  # each is also in `whole` or `unused`
    plugin_problems: dict[str, str] = field(default_factory=dict)  # one for each plugin


def files_in(folder: Path) -> FolderFiles:
    """Sort a folder's files. A vendor's recording counts first, then a plugin's, then a table."""
    files = FolderFiles()
    plain, single, exported = list[SignalFile](), list[SignalFile](), list[SignalFile]()
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        if path.name.startswith((".", "~$")) or not path.is_file():
            continue
        suffix = path.suffix.lower()
        if _is_plugin_file(path, files):
            files.of_plugins.append(path)
        elif pyphotometry.recognises(path) or (suffix != ".json" and csv_reader.recognises(path)):
            files.whole.append(SignalFile(path))
        elif suffix == ".tsq":
            files.whole.append(SignalFile(path, tdt.load))
        elif suffix in (".doric", ".nwb"):
            files.whole.append(SignalFile(path, (doric if suffix == ".doric" else nwb).load))
        elif pycontrol.recognises(path):  # on a clock of its own
            files.unused.append(path)
        elif neurophotometrics.recognises(path):
            parts = files.channels if neurophotometrics.is_one_led(path) else files.whole
            parts.append(SignalFile(path, neurophotometrics.load))
        elif signal_table.recognises(path):
            layout = layout_of(path)
            assert layout is not None
            parts = exported if signal_table.is_doric(layout) else plain
            parts = single if signal_table.is_one_channel(path) else parts
            parts = files.channels if signal_table.is_guppy(layout) else parts
            parts.append(SignalFile(path, signal_table.load))
        elif event_table.recognises(path):
            files.events.append(path)
        elif suffix in TABLE_SUFFIXES[:2]:
            files.unused.append(path)
    _leave_out_exports(folder, files)
    if files.whole:  # its LEDs may have been saved once more, each by itself
        plain += [part for part in files.channels if part.load is neurophotometrics.load]
        files.channels = [part for part in files.channels if part.load is signal_table.load]
    added = [SignalFile(path) for path in files.of_plugins]
    if not files.whole and not files.channels:
        files.whole = exported or added
    # An ordinary table may be anything, such as tracking, so it counts only if nothing else does.
    if not files.whole and not files.channels:
        is_split = len(single) > 1 or not plain
        files.channels, files.whole = (single, []) if is_split else ([], plain)
    used = {*files.whole, *files.channels}
    files.unused += [part.path for part in added + exported + plain + single if part not in used]
    for problem in () if used else files.plugin_problems.values():
        _warn_once(problem)  # no recording will carry it
    return files


def _is_plugin_file(path: Path, files: FolderFiles) -> bool:
    claim = plugins.claim(path)
    if not any(claim) or readers.has_vendor_format(path):
        return False
    files.plugin_problems = claim.problems | files.plugin_problems
    return bool(claim.plugins)


@functools.cache
def _warn_once(problem: str) -> None:
    log.warning("%s", problem)


def _leave_out_exports(folder: Path, files: FolderFiles) -> None:
    """Pass over NWB files that are named, as `export` does it, after the folder or a recording."""
    sources = [part.path.stem for part in files.whole if part.load is not nwb.load]
    sources += [path.stem for path in files.of_plugins]
    for part in [part for part in files.whole if sources and part.load is nwb.load]:
        if part.path.stem in (folder.name, *sources):
            files.whole.remove(part)
            files.unused.append(part.path)


def plugin_files(path: Path) -> list[Path]:
    """List the plugins' files at a path, with those beside them that differ only in the suffix."""
    if not plugins.FORMAT_PLUGINS.names():
        return []
    found = [path] if _is_plugin_file(path, FolderFiles()) else files_in(path).of_plugins
    nearby = found[0].parent.iterdir() if found else ()
    return [each for each in nearby if each.stem in {file.stem for file in found}]


def read(folder: Path, options: ReadOptions) -> Recording | None:
    """Read a folder's recording together with its event tables. Return None if it has neither."""
    files = files_in(folder)
    if len(files.whole) > 1:
        raise FormatError(
            f"{folder} holds {len(files.whole)} recordings; open one of them, "
            f"such as {files.whole[-1].path}"
        )
    parts, warnings = [*files.whole, *files.channels], list(files.plugin_problems.values())
    if not parts:
        return event_table.read_several(folder, files.events) if files.events else None
    if parts[0].load is not None:
        recording = recording_of(folder, _joined(folder, parts, options))
    elif (alone := readers.read(parts[0].path, options)) is not None:
        recording = alone
        files.unused += [part.path for part in parts[1:]]
    else:
        return None
    tables = {}
    for path in files.events:
        try:
            tables[path] = event_table.events_in(path)[0]
        except FormatError as error:
            warnings.append(f"events were left out: {error}")
    recording = with_tables(recording, tables)
    if files.unused:
        listed = ", ".join(path.name for path in files.unused[:8])
        warnings.append(f"passed over, as not part of this recording: {listed}")
    warnings += timing_problems(recording)
    return replace(recording, path=folder, warnings=recording.warnings + warnings)


def _joined(folder: Path, parts: list[SignalFile], options: ReadOptions) -> FileContents:
    with ThreadPoolExecutor(2) as pool:
        loading = [pool.submit(f, path, options) for path, f in parts[1:] if f]
        assert parts[0].load is not None
        contents = parts[0].load(parts[0].path, options)
    for each in loading:
        contents.add(each.result())
    counts = Counter(channel.name for sampled in contents.signals for channel in sampled.channels)
    if twice := next((name for name, count in counts.items() if count > 1), None):
        raise FormatError(
            f"{folder} has the channel '{twice}' in several files; give each recording a folder"
        )
    return contents
