"""A session's folder: one recording, perhaps a file for each channel, and tables of events."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats import doric, neurophotometrics, pycontrol, tdt
from rigstream_protocols.formats.model.recording import ReadOptions, Recording
from rigstream_protocols.formats.model.sampled import Contents, recording_of
from rigstream_protocols.formats.nwb import reader as nwb
from rigstream_protocols.formats.pyphotometry import ppd, ppd_csv
from rigstream_protocols.formats.tables import event_table, signal_table
from rigstream_protocols.formats.tables.added_tables import misfits, with_tables
from rigstream_protocols.formats.tables.cells import TABLE_SUFFIXES
from rigstream_protocols.formats.tables.number_table import layout_of

Load = Callable[[Path, ReadOptions], Contents]


class Part(NamedTuple):
    path: Path
    load: Load | None  # None for a pyPhotometry file


@dataclass
class Session:
    """The files directly in a folder, by what they hold."""

    whole: list[Part] = field(default_factory=list)  # each is a recording
    channels: list[Part] = field(default_factory=list)  # together they are one
    events: list[Path] = field(default_factory=list)
    stray: list[Path] = field(default_factory=list)


def session_in(folder: Path) -> Session:
    session, plain, single, exported = Session(), list[Part](), list[Part](), list[Part]()
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        if path.name.startswith((".", "~$")) or not path.is_file():
            continue
        if ppd.recognises(path) or (path.suffix.lower() != ".json" and ppd_csv.recognises(path)):
            session.whole.append(Part(path, None))
        elif path.suffix.lower() == ".tsq":
            session.whole.append(Part(path, tdt.load))
        elif path.suffix.lower() in (".doric", ".nwb"):
            session.whole.append(Part(path, (doric if doric.recognises(path) else nwb).load))
        elif pycontrol.recognises(path):  # on a clock of its own
            session.stray.append(path)
        elif neurophotometrics.recognises(path):
            parts = session.channels if neurophotometrics.is_one_led(path) else session.whole
            parts.append(Part(path, neurophotometrics.load))
        elif signal_table.recognises(path):
            layout = layout_of(path)
            assert layout is not None
            parts = exported if signal_table.is_doric(layout) else plain
            parts = single if signal_table.is_one_channel(path) else parts
            parts = session.channels if signal_table.is_guppy(layout) else parts
            parts.append(Part(path, signal_table.load))
        elif event_table.recognises(path):
            session.events.append(path)
        elif path.suffix.lower() in TABLE_SUFFIXES[:2]:
            session.stray.append(path)
    # `rigstream export` names its NWB file after the folder or the file that it read.
    sources = [part.path.stem for part in session.whole if part.load is not nwb.load]
    for part in [part for part in session.whole if sources and part.load is nwb.load]:
        if part.path.stem in (folder.name, *sources):
            session.whole.remove(part)
            session.stray.append(part.path)
    if session.whole:  # its LEDs may have been saved once more, each by itself
        copies = [part for part in session.channels if part.load is neurophotometrics.load]
        session.channels = [
            part for part in session.channels if part.load is not neurophotometrics.load
        ]
        plain += copies
    if not session.whole and not session.channels:
        session.whole = exported
    # An ordinary table may be anything, such as tracking, so it counts only if nothing else does.
    if not session.whole and not session.channels:
        is_split = len(single) > 1 or not plain
        session.channels, session.whole = (single, []) if is_split else ([], plain)
    used = {*session.whole, *session.channels}
    session.stray += [part.path for part in exported + plain + single if part not in used]
    return session


def recognises(path: Path) -> bool:
    session = session_in(path)
    return bool(session.whole or session.channels or session.events)


def read(folder: Path, options: ReadOptions) -> Recording:
    session = session_in(folder)
    if len(session.whole) > 1:
        raise FormatError(
            f"{folder} holds {len(session.whole)} recordings; open one of them, "
            f"such as {session.whole[-1].path}"
        )
    parts, warnings = [*session.whole, *session.channels], list[str]()
    if not parts:
        return event_table.read_several(folder, session.events)
    if parts[0].load is None:
        path = parts[0].path
        recording = (ppd.read if ppd.recognises(path) else ppd_csv.read)(path, options)
        session.stray += [part.path for part in parts[1:]]
    else:
        contents = _loaded_together(parts, options)
        _refuse_doubles(folder, contents)
        recording = recording_of(folder, contents)
    tables = {}
    for path in session.events:
        try:
            tables[path] = event_table.moments_in(path)[0]
        except FormatError as error:
            warnings.append(f"events were left out: {error}")
    recording = with_tables(recording, tables)
    if session.stray:
        listed = ", ".join(path.name for path in session.stray[:8])
        warnings.append(f"passed over, as not part of this recording: {listed}")
    warnings += misfits(recording)
    return replace(recording, path=folder, warnings=recording.warnings + warnings)


def _loaded_together(parts: list[Part], options: ReadOptions) -> Contents:
    with ThreadPoolExecutor(2) as pool:
        loading = [pool.submit(copy_context().run, f, path, options) for path, f in parts[1:] if f]
        assert parts[0].load is not None
        contents = parts[0].load(parts[0].path, options)
    for each in loading:
        contents.add(each.result())
    return contents


def _refuse_doubles(folder: Path, contents: Contents) -> None:
    counts = Counter(channel.name for sampled in contents.sampled for channel in sampled.channels)
    if twice := next((name for name, count in counts.items() if count > 1), None):
        raise FormatError(
            f"{folder} has the channel '{twice}' in several files; give each recording a folder"
        )
