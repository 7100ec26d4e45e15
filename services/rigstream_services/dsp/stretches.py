"""Splitting a block where it is not finite, since a NaN would poison a filter or a sum for good."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray


def stretches(values: NDArray[np.generic]) -> Iterator[tuple[int, int, bool]]:
    """Rows from and to, and whether they are finite."""
    if values.dtype.kind != "f" or (finite := np.isfinite(values)).all():
        yield 0, len(values), True
        return
    yield from runs(finite.reshape(len(values), -1).all(axis=1))


def runs(flags: NDArray[np.bool_]) -> Iterator[tuple[int, int, bool]]:
    """Rows from and to between which the flag stays the same, and that flag."""
    edges = (np.flatnonzero(np.diff(flags)) + 1).tolist()
    for first, last in pairwise([0, *edges, len(flags)] if len(flags) else []):
        yield first, last, bool(flags[first])
