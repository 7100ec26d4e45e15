"""Reading .npy files whose writer may have crashed before it updated their header."""

import math
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from rigstream_protocols.errors import FormatError


def map_npy(path: Path) -> NDArray[Any]:
    """The array, as long as the file's size says rather than its header."""
    try:
        with path.open("rb") as file:
            first_version = npy_format.read_magic(file) == (1, 0)
            read_header = (
                npy_format.read_array_header_1_0
                if first_version
                else npy_format.read_array_header_2_0
            )
            shape, _, dtype = read_header(file)
            offset = file.tell()
    except (ValueError, SyntaxError, TokenError) as error:
        raise FormatError(f"{path} is not a readable .npy file ({error})") from error
    row_bytes = dtype.itemsize * math.prod(shape[1:])
    if dtype.hasobject or not row_bytes:
        raise FormatError(f"{path} does not hold plain numbers or text")
    full_shape = ((path.stat().st_size - offset) // row_bytes, *shape[1:])
    if not full_shape[0]:
        return np.empty(full_shape, dtype)
    return np.memmap(path, dtype, "r", offset, full_shape)
