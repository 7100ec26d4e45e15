"""Writing a recording in another program's format, for `rigstream export` and its function."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path

from rigstream_protocols.devices.board import MODES, find_mode
from rigstream_protocols.errors import FormatError, RigstreamError
from rigstream_protocols.formats.exporting import ExportProgress, whole_or_absent
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.nwb.metadata import NwbMetadata, read_metadata
from rigstream_protocols.formats.open_ephys.export import export_open_ephys
from rigstream_protocols.formats.pyphotometry.export import export_board_stream
from rigstream_protocols.formats.tables.export import export_tables
from rigstream_protocols.names import choices, unused
from rigstream_services.runtime.settings import BadSetting

log = logging.getLogger(__name__)

SUFFIXES = {"csv": None, "nwb": ".nwb", "openephys": None, "ppd": ".ppd", "ppd-csv": ".csv"}
Writer = Callable[[Recording, list[Stream], Path, ExportProgress], None]
ProgressBar = Callable[[], AbstractContextManager[Callable[[float], None]]]


def export_files(
    open_recording: Callable[[], Recording],
    to: str,
    out: Path,
    stream: str | None,
    metadata: Path | None,
    ppd_layout: str | None,
    mode: str | None,
    progress_bar: ProgressBar = lambda: nullcontext(lambda _: None),
) -> Iterator[Path]:
    """Check the options, open the recording, and yield each new path once it is complete."""
    _check_options(to, out := out.expanduser(), metadata, ppd_layout, mode)
    recording, suffix = open_recording(), SUFFIXES[to]
    if stream is not None and stream not in recording.streams:
        raise FormatError(f"there is no stream '{stream}'; {choices(stream, recording.streams)}")
    streams = [each for each in recording.streams.values() if stream in (None, each.name)]
    if suffix and to != "nwb":
        boards = [each for each in streams if stream or "analog_1" in each.channels]
        yield from _export_boards(recording, boards, out, suffix, ppd_layout, mode)
        return
    if not streams:
        raise FormatError(f"{recording.path} holds no streams")
    write, target = _writer(to, metadata), _target(recording, out, to)
    with whole_or_absent(target) as scratch, progress_bar() as show:
        write(recording, streams, scratch, ExportProgress(streams, show))
    yield target


def _check_options(
    to: str, out: Path, metadata: Path | None, ppd_layout: str | None, mode: str | None
) -> None:
    if to not in SUFFIXES:
        raise BadSetting(f"there is no format '{to}'; {choices(to, SUFFIXES)}")
    if ppd_layout not in (None, "1.1", "1.0.2"):
        raise BadSetting(f"there is no .ppd layout {ppd_layout!r}; choose '1.1' or '1.0.2'")
    if (metadata and to != "nwb") or ((mode or ppd_layout) and not to.startswith("ppd")):
        raise BadSetting("--metadata is for nwb; --mode and --ppd-layout for ppd, ppd-csv")
    if mode and find_mode(mode) is None:
        raise BadSetting(f"there is no mode '{mode}'; choose from {', '.join(MODES)}")
    suffix = SUFFIXES[to]
    if out.suffix.lower() in {".ppd", ".csv", ".json", ".nwb"} - {suffix} and not out.is_dir():
        wanted = f"end in {suffix}" if suffix else f"be a folder, since {to} makes several files"
        raise BadSetting(f"--out {out} must {wanted}")


def _writer(to: str, metadata: Path | None) -> Writer:
    if to != "nwb":
        return export_tables if to == "csv" else export_open_ephys
    details = read_metadata(metadata.expanduser()) if metadata else NwbMetadata()
    try:
        from rigstream_protocols.formats.nwb.export import export_nwb
    except ImportError as error:
        raise RigstreamError(f'NWB needs: pip install "rigstream[nwb]" ({error})') from None
    return partial(export_nwb, details=details)


def _target(recording: Recording, out: Path, to: str) -> Path:
    """Return `out` if it names a new file or folder of the right kind, or a new name inside it."""
    if not out.is_dir() and (to != "nwb" or out.suffix.lower() == ".nwb"):
        return out
    stem = recording.path.name if recording.path.is_dir() else recording.path.stem
    ending = ".nwb" if to == "nwb" else f"_{to}"
    taken = [each.name.removesuffix(ending) for each in out.glob(f"*{ending}")]
    return out / (unused(stem, taken) + ending)


def _export_boards(
    recording: Recording,
    streams: list[Stream],
    out: Path,
    suffix: str,
    layout: str | None,
    mode: str | None,
) -> Iterator[Path]:
    if not streams:
        raise FormatError(f"{recording.path} holds no pyPhotometry board's signals")
    if len(streams) > 1 and out.suffix.lower() == suffix:
        raise FormatError(
            f"{recording.path} has several streams; give --stream, or a folder as --out"
        )
    mode = known.name if mode and (known := find_mode(mode)) else None
    failures = []
    for each in streams:
        try:
            written = export_board_stream(recording, each, out, suffix, layout, mode)
        except (RigstreamError, OSError) as error:
            if len(streams) == 1:
                raise
            failures.append(f"'{each.name}' was not written: {error}")
            continue  # the other boards' files are still wanted
        if lost := sum(gap.count for gap in each.gaps if gap.kind == "samples"):
            log.warning("%s: %d missing samples are stored as zeros", written.name, lost)
        yield written
    if failures:
        raise FormatError("; ".join(failures))
