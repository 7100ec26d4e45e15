"""A quick look at a block of electrodes, which spares most blocks the quality monitor."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_services.dsp.kernels import NO_ALLOCATION, Floats, compiled

# The rows of `sizes`, in stored numbers: a jump that is abrupt, and an offset from which one to
# zero is. Both are infinite for a channel that is stuck or is not watched.
JUMP, OFFSET = range(2)


@compiled(**NO_ALLOCATION)
def _repeats(data: NDArray[Any], row: int, c: int, most: int) -> int:
    count = 0
    while count < most and data[row - count - 1, c] == data[row, c]:
        count += 1
    return count


@compiled(**NO_ALLOCATION)
def _has_jumped(data: NDArray[Any], row: int, c: int, sizes: Floats, context: int) -> bool:
    if abs(np.float64(data[row, c]) - np.float64(data[row - 1, c])) > sizes[JUMP, c]:
        return True
    if data[row, c] != 0:
        return False
    total, side = 0.0, np.float64(data[row - 1, c])
    for earlier in range(row - context, row):
        total += np.float64(data[earlier, c])
        if side * data[earlier, c] <= 0:
            return False
    return bool(abs(total) > context * sizes[OFFSET, c])


@compiled(**NO_ALLOCATION)
def is_unremarkable(
    data: NDArray[Any],
    bounds: NDArray[Any],
    sizes: Floats,
    flags: NDArray[np.uint8],
    chance: int,
    context: int,
    spacing: int,
) -> bool:
    """True only if the monitor would find nothing new in these rows, and doubt none of them.

    Each channel must keep within its two `bounds`, repeat no value `chance` times in any row
    that is probed, and not end on a jump. `flags` is room for each channel, padded to 8.
    """
    rows, channels = data.shape
    low, high, jump, outside = bounds[0], bounds[1], sizes[JUMP], False
    for row in range(rows):
        values = data[row]
        for c in range(channels):
            outside |= (values[c] < low[c]) | (values[c] > high[c]) | (values[c] != values[c])
    if outside:
        return False
    words = flags.view(np.uint64)
    for row in range(rows - 1, chance - 1, -spacing):
        values, before = data[row], data[row - 1]
        for c in range(channels):
            step = abs(np.float32(values[c]) - np.float32(before[c]))
            flags[c] = (values[c] == before[c]) | (values[c] == 0) | (step > jump[c])
        for word in range(len(words)):
            if not words[word]:
                continue
            for c in range(8 * word, min(8 * word + 8, channels)):
                if not flags[c] or jump[c] == np.inf:
                    continue
                count = _repeats(data, row, c, chance)
                if count == chance:
                    return False
                if row == rows - 1 and _has_jumped(data, row - count, c, sizes, context):
                    return False
    return True
