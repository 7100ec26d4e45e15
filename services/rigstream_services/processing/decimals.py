"""Rows of plain decimal numbers, parsed on one core faster than a general reader does it on two."""

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.compiling import Doubles, Integers, compiled

_POWERS = 10.0 ** np.arange(23)  # all that a double holds exactly
_NEWLINE, _RETURN, _QUOTE, _MINUS, _ZERO = b'\n\r"-0'


@compiled(error_model="numpy")
def parse_rows(
    text: NDArray[np.uint8], separator: int, point: int, places: Integers, columns: Doubles
) -> int:
    """How many rows it has put in `columns`, or -1 unless every wanted cell is a plain number.

    `places` has each cell's row of `columns`, or -1. The text ends in a newline.
    """
    at = row = 0
    while at < len(text):
        if row == columns.shape[1]:
            return -1
        for cell in range(len(places)):
            byte = text[np.uint64(at)]  # an unsigned index is not checked for being negative
            if places[cell] < 0:
                while byte != separator and byte != _NEWLINE and byte != _QUOTE:
                    at += 1
                    byte = text[np.uint64(at)]
            else:
                sign, first = (-1.0, at + 1) if byte == _MINUS else (1.0, at)
                at, digits, point_at = first, 0, -1
                while True:
                    byte = text[np.uint64(at)]
                    if 0 <= byte - _ZERO <= 9 and digits < 10**17:
                        digits = 10 * digits + (byte - _ZERO)
                    elif byte == point and point_at < 0:
                        point_at = at
                    else:
                        break
                    at += 1
                decimals = 0 if point_at < 0 else at - point_at - 1
                if at - first == (point_at >= 0) or decimals >= len(_POWERS):
                    return -1
                columns[places[cell], row] = sign * _divided(digits, _POWERS[decimals])
                at += byte == _RETURN
            if text[np.uint64(at)] != (_NEWLINE if cell == len(places) - 1 else separator):
                return -1
            at += 1
        row += 1
    return row


@compiled(error_model="numpy")
def _divided(digits: int, power: float) -> float:
    """Rounded once, also where a double cannot hold all the digits."""
    high = float(digits)
    quotient = high / power
    if digits < 2**53:
        return quotient
    (a, b), (c, d), product = _halves(quotient), _halves(power), quotient * power
    lost = ((a * c - product) + a * d + b * c) + b * d  # Dekker's: what the product rounded off
    return quotient + ((high - product) - lost + (digits - int(high))) / power


@compiled(error_model="numpy")
def _halves(value: float) -> tuple[float, float]:
    scaled = value * (2**27 + 1)
    high = scaled - (scaled - value)
    return high, value - high
