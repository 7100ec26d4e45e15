"""The range of a stream's stored numbers, at whose ends it is saturated."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.devices.board import CLIPPING_COUNT
from rigstream_protocols.wire.description import StreamInfo

SATURATION_KEY = "saturation"  # in a stream's metadata: the lowest and highest stored numbers


def valid_range(info: StreamInfo, strict: bool = True) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each column's lowest and highest stored number that is finite and not saturated."""
    dtype, count = np.dtype(info.dtype), len(info.channels)
    whole = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(dtype)
    low, high = np.full(count, whole.min, dtype), np.full(count, whole.max, dtype)
    if not strict:
        return low, high
    if dtype.kind in "iu":
        high -= 1
        # Many converters stop at -32767. Zero is an ordinary value of a count.
        low += 2 if dtype.kind == "i" else info.kind == "extracellular"
    match info.metadata.get(SATURATION_KEY):
        case [int() | float() as bottom, int() | float() as top] if (
            whole.min <= bottom < top <= whole.max
        ):
            if dtype.kind == "f":
                inside = np.nextafter(*np.array([[bottom, top], [top, bottom]], dtype))
            else:
                inside = np.array([math.floor(bottom) + 1, math.ceil(top) - 1], dtype)
            low[info.main_columns], high[info.main_columns] = inside
    if _is_board(info):
        high[[name.startswith("analog_") for name in info.channel_names]] = CLIPPING_COUNT - 1
    return low, high


def board_readings(info: StreamInfo, columns: list[int]) -> dict[int, list[int]]:
    """Return the columns of the two readings behind each of a board's difference signals."""
    names = info.channel_names if _is_board(info) else []
    found = {
        channel: [at for at, name in enumerate(names) if name.startswith(f"{names[column]}_raw_")]
        for channel, column in enumerate(columns)
    }
    return {channel: readings for channel, readings in found.items() if readings}


def _is_board(info: StreamInfo) -> bool:
    return "mode" in info.metadata and info.dtype == "int16"
