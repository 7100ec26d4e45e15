"""The header of a pyPhotometry .ppd file, in every generation."""

import json
import re
import struct
from dataclasses import dataclass
from pathlib import Path

from rigstream_protocols.devices.board import MODES, VOLTS_PER_COUNT, Layout, find_mode
from rigstream_protocols.errors import FormatError
from rigstream_protocols.textfiles import decode_text
from rigstream_protocols.wire.fields import Fields, required

FIXED_HEADER = struct.Struct("<12s19sBHII")
FIXED_MODES = {1: "GCaMP/RFP", 2: "GCaMP/iso", 3: "GCaMP/RFP_dif"}
OWN_KEY = "rigstream"  # what our own files add to the header


@dataclass(frozen=True)
class PpdHeader:
    """A file's header, and what follows from it for reading the samples."""

    fields: Fields  # as written
    data_offset: int
    layout: Layout
    rate: float
    version: tuple[int, ...]
    scales: list[float]  # one for each analog signal


def read_header(path: Path, rate: float | None) -> PpdHeader:
    """Read the header of a .ppd file. `rate` is for the earliest files, which have none."""
    with path.open("rb") as file:
        size = int.from_bytes(file.read(2), "little")
        raw = file.read(size)
    if raw.lstrip().removeprefix(b"\xef\xbb\xbf").startswith(b'{"') or raw.startswith(b"{\n"):
        try:
            fields = json.loads(decode_text(raw, path))
        except (ValueError, RecursionError) as error:
            raise FormatError(f"{path}: its header is cut short or damaged ({error})") from error
    elif len(raw) == size == FIXED_HEADER.size and re.match(rb"\d{4}-\d\d-\d\d", raw[12:]):
        fields = _fixed_fields(raw)
    elif rate is not None:
        # The first few days' files are bare words: two channels, and nothing about them.
        layout = Layout(MODES["2EX_2EM_continuous"], paired=False)
        return PpdHeader({}, 0, layout, rate, (), [VOLTS_PER_COUNT] * 2)
    else:
        raise FormatError(
            f"{path} has no pyPhotometry header; if it is one of the headerless files of "
            "March 2018, give its sampling rate (--rate, or rate= in Python)"
        )
    return interpret_header(path, fields, 2 + size)


def _fixed_fields(raw: bytes) -> Fields:
    subject, date, mode, rate, *nanovolts = FIXED_HEADER.unpack(raw)
    return {
        "subject_ID": decode_text(subject).strip(),
        "date_time": decode_text(date),
        "mode": FIXED_MODES.get(mode, f"code {mode}"),
        "sampling_rate": rate,
        "volts_per_division": [each / 1e9 for each in nanovolts],
    }


def interpret_header(path: Path, fields: Fields, data_offset: int) -> PpdHeader:
    """Check a header's fields, from a .ppd or a .json, and work out the layout."""
    written = required(fields, "mode", str)
    mode = find_mode(written)
    if mode is None:
        # Forks pack other signals into the same words, and look believable when misread.
        raise FormatError(
            f"{path} was recorded in mode '{written}', whose layout is not known; "
            f"the known modes are {', '.join(MODES)} and their older names"
        )
    signals = mode.signals
    if str(fields.get("n_analog_signals", signals)).strip() not in (f"{signals}", f"{signals}.0"):
        raise FormatError(
            f"{path} claims {fields['n_analog_signals']!r} signals; mode '{written}' has {signals}"
        )
    number = re.match(r"v?(\d{1,6}(?:\.\d{1,6})*)", str(fields.get("version", 0)))
    if number is None:
        raise FormatError(f"{path}: version {fields['version']!r} does not say which layout it has")
    listed = fields.get("volts_per_division")
    listed = listed if isinstance(listed, list) and listed else [listed]
    # There are two entries even with three signals. The third is read on input 1.
    scales = [
        required({"volts_per_division": listed[index % len(listed)]}, "volts_per_division", float)
        for index in range(signals)
    ]
    version = tuple(int(part) for part in number[1].split("."))
    layout = Layout(mode, mode.pulsed and version >= (1, 1))
    return PpdHeader(
        fields, data_offset, layout, required(fields, "sampling_rate", float), version, scales
    )
