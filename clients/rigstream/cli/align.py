"""rigstream align"""

import json
import logging
from pathlib import Path
from typing import Annotated

import typer

from rigstream.cli._common import JsonOption, RateOption
from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.tables.event_table import clock_name, write_events
from rigstream_protocols.wire.fields import Fields
from rigstream_services.offline.aligning import Alignment, align, moved_events
from rigstream_services.offline.files import check_destination, open_recording

log = logging.getLogger(__name__)

Line = Annotated[
    str | None, typer.Option(metavar="NAME", help="Its sync line. Default: whichever matches.")
]


def run(
    a: Annotated[Path, typer.Argument(metavar="A", help="A recording or an event file.")],
    b: Annotated[Path, typer.Argument(metavar="B", help="The one whose clock is wanted.")],
    as_json: JsonOption = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="TABLE.csv", help="Write A's events on B's clock, for --events."),
    ] = None,
    line_a: Line = None,
    line_b: Line = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="How far a pulse may be off. Default: from the rates."
        ),
    ] = None,
    rate: RateOption = None,
) -> None:
    """Match the randomly spaced sync pulses of two recordings or event files."""
    first, second = open_recording(a, rate), open_recording(b, rate)
    if out is not None:
        if (out := out.expanduser()).suffix.lower() != ".csv":
            raise typer.BadParameter(f"--out {out} does not end in .csv.")
        if out.exists():
            raise FormatError(f"{out} already exists; choose another --out")
        check_destination(out)
    found = align(first, second, line_a=line_a, line_b=line_b, tolerance=tolerance)
    for warning in found.warnings:
        log.warning("%s", warning)
    if out is not None:
        write_events(out, moved_events(found), clock_name(second, found.stream_b))
    fields = _fields(found)
    if as_json:
        print(json.dumps(fields, indent=1))
        return
    print(
        f"Matched {found.matched} pulses: of {fields['pulses_a']} on '{found.line_a}' in "
        f"{first.path.name}, and of {fields['pulses_b']} on '{found.line_b}' in "
        f"{second.path.name}\n"
        f"A's time 0 is {found.offset:.6f} s on B's clock, which drifts by "
        f"{found.drift_ppm:+.2f} ppm against A's\n"
        f"Residuals: SD {fields['residual_sd'] * 1e3:.2f} ms, "
        f"largest {found.residual_max * 1e3:.2f} ms"
    )
    if out is not None:
        print(f"A's events on B's clock: {out}")


def _fields(found: Alignment) -> Fields:
    sides = {"a": (found.stream_a, found.line_a), "b": (found.stream_b, found.line_b)}
    fields: Fields = {
        "matched": found.matched,
        "drift_ppm": found.drift_ppm,
        "offset": found.offset,
        "residual_max": found.residual_max,
        "residual_sd": float(found.residuals.std()),
    }
    for side, (stream, line) in sides.items():
        name = line if line in stream.events else line.partition("/")[2]
        fields |= {f"stream_{side}": stream.name, f"line_{side}": name}
        fields[f"pulses_{side}"] = len(stream.events[name])
    pieces = [
        {
            "first": float(piece.a[0]),
            "last": float(piece.a[-1]),
            "matched": len(piece.a),
            "offset": piece.offset,
            "drift_ppm": (piece.slope - 1) * 1e6,
        }
        for piece in found.pieces
    ]
    return fields | {"pieces": pieces, "warnings": found.warnings}
