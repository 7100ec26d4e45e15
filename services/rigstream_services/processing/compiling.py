"""Compiling the kernels, the inner loops of processing, with numba.

A loop shares its file with every loop and constant that it uses, because numba's cache misses
edits in other files.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])
Floats = NDArray[np.float32]
Integers = NDArray[np.int64]
Doubles = NDArray[np.float64]

# A loop that makes no arrays need not count references. numba does not promise this option.
_OPTIONS = getattr(getattr(numba.core, "cpu", None), "CPUTargetOptions", None)
NO_ALLOCATION = {"_nrt": False} if hasattr(_OPTIONS, "_nrt") else {}


def compiled(**options: Any) -> Callable[[F], F]:
    """Compile a function on its first use, and keep the result on disk where that is possible."""

    def decorate(function: F) -> F:
        try:
            return cast(F, numba.njit(cache=True, nogil=True, **options)(function))
        except RuntimeError:  # no writable folder for the cache
            return cast(F, numba.njit(nogil=True, **options)(function))

    return decorate
