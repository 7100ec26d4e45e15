"""Counting a spike once, however many wires of its group have seen it."""

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.compiling import NO_ALLOCATION, Floats, Integers, compiled


@compiled(**NO_ALLOCATION)
def find_largest(
    samples: Integers,
    groups: Integers,
    sizes: Floats,
    kinds: Integers,
    together: int,
    shares: Floats,
    largest: NDArray[np.bool_],
) -> None:
    """Mark the detections, sorted by sample, that no other of their group accounts for.

    One that follows another by n samples must be over `shares[its kind, n]` times as large.
    """
    for own in range(len(samples)):
        group, size, largest[own] = groups[own], sizes[own], True
        other = own - 1
        while other >= 0 and largest[own] and samples[own] - samples[other] < shares.shape[1]:
            if groups[other] == group:
                largest[own] = (
                    size > sizes[other] * shares[kinds[own], samples[own] - samples[other]]
                )
            other -= 1
        other = own + 1
        while other < len(samples) and largest[own] and samples[other] - samples[own] <= together:
            largest[own] = groups[other] != group or size >= sizes[other]
            other += 1
