"""rigstream export"""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from rigstream.cli._common import LedsOption, RateOption, RecordingArgument, progress_bar
from rigstream_protocols.devices.board import MODES, find_mode
from rigstream_protocols.errors import FormatError, RigstreamError
from rigstream_protocols.formats.exporting import ExportProgress, whole_or_absent
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.nwb.details import Details, read_details
from rigstream_protocols.formats.open_ephys.export import export_open_ephys
from rigstream_protocols.formats.pyphotometry.export import export_board_stream
from rigstream_protocols.formats.tables.export import export_tables
from rigstream_protocols.names import choices, unused
from rigstream_services.offline.files import open_recording

log = logging.getLogger(__name__)

BOARD_SUFFIXES = {"ppd": ".ppd", "ppd-csv": ".csv"}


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
    if (metadata and to != "nwb") or ((mode or ppd_layout) and to not in BOARD_SUFFIXES):
        raise typer.BadParameter("--metadata is for nwb; --mode and --ppd-layout for ppd, ppd-csv.")
    out, suffix = out.expanduser(), (BOARD_SUFFIXES | {"nwb": ".nwb"}).get(to)
    if out.suffix.lower() in {".ppd", ".csv", ".json", ".nwb"} - {suffix} and not out.is_dir():
        wanted = f"end in {suffix}" if suffix else f"be a folder, since {to} makes several files"
        raise typer.BadParameter(f"--out {out} must {wanted}.")
    recording = open_recording(path, rate, leds)
    if stream is not None and stream not in recording.streams:
        raise FormatError(f"there is no stream '{stream}'; {choices(stream, recording.streams)}")
    streams = [each for each in recording.streams.values() if stream in (None, each.name)]
    if to in BOARD_SUFFIXES:
        boards = [each for each in streams if stream or "analog_1" in each.channels]
        _export_boards(recording, boards, out, BOARD_SUFFIXES[to], ppd_layout, mode)
        return
    if not streams:
        raise FormatError(f"{path} holds no streams")
    write = _nwb_writer(metadata) if to == "nwb" else _folder_writer(to)
    target = _target(recording, out, to)
    with whole_or_absent(target) as scratch, progress_bar("Exporting") as show:
        write(recording, streams, scratch, ExportProgress(streams, show))
    print(target)


Writer = Callable[[Recording, list[Stream], Path, ExportProgress], None]


def _folder_writer(to: str) -> Writer:
    return export_tables if to == "csv" else lambda _, *rest: export_open_ephys(*rest)


def _nwb_writer(metadata: Path | None) -> Writer:
    details = read_details(metadata.expanduser()) if metadata else Details()
    try:
        from rigstream_protocols.formats.nwb.export import export_nwb
    except ImportError as error:
        raise RigstreamError(f'NWB needs: pip install "rigstream[nwb]" ({error})') from None
    return partial(export_nwb, details=details)


def _target(recording: Recording, out: Path, to: str) -> Path:
    """`out` itself if it is a new file or folder of the right kind, else a new name inside it."""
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
) -> None:
    known = find_mode(mode) if mode else None
    if mode and known is None:
        raise typer.BadParameter(f"there is no mode '{mode}'; choose from {', '.join(MODES)}.")
    if not streams:
        raise FormatError(f"{recording.path} holds no pyPhotometry board's signals")
    if len(streams) > 1 and out.suffix.lower() == suffix:
        raise FormatError(
            f"{recording.path} has several streams; give --stream, or a folder as --out"
        )
    failures: dict[str, Exception] = {}
    for each in streams:
        try:
            written = export_board_stream(
                recording, each, out, suffix, layout, known.name if known else None
            )
        except (RigstreamError, OSError) as error:
            if len(streams) == 1:
                raise
            failures[each.name] = error  # the other boards' files are still wanted
            continue
        if lost := sum(gap.count for gap in each.gaps if gap.kind == "samples"):
            log.warning("%s: %d missing samples are stored as zeros", written.name, lost)
        print(written)
    if failures:
        raise FormatError("; ".join(f"'{n}' was not written: {e}" for n, e in failures.items()))
