"""SpikeGLX's pairs of .bin and .meta files: Neuropixels probes, NI cards and the OneBox."""

import re
from pathlib import Path

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.recording import ReadOptions, Recording, named
from rigstream_protocols.formats.spikeglx_lines import Lines, connect_lines
from rigstream_protocols.formats.spikeglx_meta import Meta
from rigstream_protocols.formats.stream import Segment, Stream, file_rows
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields

FORMAT = "SpikeGLX"
_NAME = re.compile(r"(.*?)\.?\b(imec\d*\.(?:ap|lf)|nidq|obx\d*(?:\.obx)?)\.meta", re.IGNORECASE)


def recognises(path: Path) -> bool:
    return bool(_metas(path))


def _metas(path: Path) -> list[Path]:
    """A probe's file brings along the cards of its run, which have the TTLs."""
    if path.is_dir():
        levels = ("*.meta", "*/*.meta", "*_g*/*/*.meta")
        return sorted(f for level in levels for f in path.glob(level) if _NAME.fullmatch(f.name))
    meta = path.with_suffix(".meta") if path.suffix.lower() == ".bin" else path
    if (own := _NAME.fullmatch(meta.name)) is None:
        return []
    nearby = (each for folder in meta.parents[:2] for each in folder.glob("*.meta"))
    cards = [
        each
        for each in (nearby if own[2].lower().startswith("imec") else ())
        if (name := _NAME.fullmatch(each.name)) and name[1] == own[1] and "imec" not in name[2]
    ]
    return [meta, *sorted(cards)]


def read(path: Path, options: ReadOptions) -> Recording:
    files = [(meta, name) for meta in _metas(path) if (name := _NAME.fullmatch(meta.name))]
    if len(runs := {name[1] for _, name in files}) > 1 or len({n[2] for _, n in files}) < len(
        files
    ):
        raise FormatError(
            f"{path} holds {max(len(runs), 2)} recordings; open one file, such as {files[0][0]}"
        )
    warnings: list[str] = []
    parts = []
    for file, name in files:
        if not file.exists():
            raise FormatError(
                f"{file.name} is missing; SpikeGLX's samples cannot be read without it"
            )
        if file.with_suffix(".bin").exists():
            parts.append(_stream(Meta(file), name[2].lower().removesuffix(".obx"), warnings))
        else:
            warnings.append(f"{file.name} has no .bin beside it")
    if not parts:
        raise FormatError(f"{files[0][0]} has no .bin beside it")
    started = parts[0].meta.text("fileCreateTime", "") or None
    return Recording(path, FORMAT, named(connect_lines(parts)), {"started": started}, warnings)


def _stream(meta: Meta, name: str, warnings: list[str]) -> Lines:
    path, channels = meta.path.with_suffix(".bin"), meta.channels()
    start = int(meta.number("firstSample", 0))
    kind = "extracellular" if name.endswith(".ap") or channels[0].name[:2] == "MN" else "other"
    about: Fields = {"spikeglx": {key: meta.text(key, "") for key in ("appVersion", "imDatPrb_pn")}}
    if channels[0].name[:2] in ("AP", "LF"):  # a probe's converter has fewer than 16 bits
        about["saturation"] = [-meta.largest_count(), meta.largest_count() - 1]
    info = StreamInfo(name, meta.rate(), tuple(channels), "int16", kind, (), start, "", about)
    rows, spare = divmod(size := path.stat().st_size, info.row_bytes)
    if size != (stated := int(meta.number("fileSizeBytes", size))) or spare:
        warnings.append(f"{path.name} has {size} bytes, of {stated}; its whole samples are read")
    segments = [Segment(start, start + rows, file_rows(path, info.sample_type, len(channels)))]
    return Lines(meta, Stream.of(info, segments if rows else [], []))
