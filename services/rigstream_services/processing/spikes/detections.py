"""Threshold crossings, one for each wire that saw them, and which of them count as spikes."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

WAVEFORM_SECONDS = (-0.0003, 0.001)
TOGETHER_SECONDS = 0.0004  # peaks this close, on the wires of a group, are one spike
# The band-pass rings after a spike. What follows this soon is that if it is this much smaller,
# or if it is blunt and not much larger.
RINGING_SECONDS, RINGING_SHARE = 0.002, 0.25
SECOND_TROUGH_SECONDS, BLUNT_SHARE = 0.0016, 1.2
# A blunt one is still this high, this far to each side.
BLUNT_HEIGHT, BLUNT_SECONDS = 0.33, (0.0001, 0.000167)
ENOUGH_WIRES = 9  # a reference of fewer distorts spikes, and copies them between wires

Reference = Literal["auto", "mean", "median", "none"]


def reference_for(asked: Reference, wires: int) -> Reference:
    """Return the reference that is used, which for "auto" depends on the number of channels."""
    return asked if asked != "auto" else "median" if wires >= ENOUGH_WIRES else "none"


def waveform_reach(rate: float) -> tuple[int, int]:
    """Return the number of a waveform's samples before and after its peak."""
    return round(-WAVEFORM_SECONDS[0] * rate), round(WAVEFORM_SECONDS[1] * rate)


class Detections(NamedTuple):
    """Threshold crossings, as arrays with one entry for each."""

    samples: NDArray[np.int64]  # of each peak
    rows: NDArray[np.int64]  # each one's channel, or its unit if a source has sorted them
    amplitudes: NDArray[np.float32]  # µV, signed
    waveforms: NDArray[np.float32]  # on its own channel; NaN if unknown, no columns if not wanted
    blunt: NDArray[np.bool_] | None = None  # where it is known without the waveforms

    @classmethod
    def none(cls, rate: float | None = None) -> Self:
        width = 0 if rate is None else sum(waveform_reach(rate)) + 1
        whole = np.empty(0, np.int64)
        return cls(whole, whole, np.empty(0, np.float32), np.empty((0, width), np.float32))

    @classmethod
    def joined(cls, parts: Sequence["Detections"]) -> Self:
        columns: list[Any] = [
            None if any(each is None for each in column) else np.concatenate(column)
            for column in zip(*parts, strict=True)
        ]
        return cls(*columns)

    def picked(self, which: NDArray[Any] | slice) -> "Detections":
        columns: list[Any] = [None if column is None else column[which] for column in self]
        return Detections(*columns)

    def in_order(self) -> "Detections":
        return self.picked(np.lexsort((self.rows, self.samples)))


def are_blunt(waveforms: NDArray[np.float32], rate: float) -> NDArray[np.bool_]:
    """Say which waveforms stay near their peak for longer than a spike does."""
    peak, (near, far) = waveform_reach(rate)[0], (round(each * rate) for each in BLUNT_SECONDS)
    if waveforms.shape[1] <= peak + far or not near:
        return np.zeros(len(waveforms), np.bool_)
    steps = np.arange(near, far + 1)
    flanks = waveforms[:, np.append(peak - steps, peak + steps)].mean(axis=1)
    return np.asarray(flanks * waveforms[:, peak] > BLUNT_HEIGHT * waveforms[:, peak] ** 2)


def largest_of_each(found: Detections, groups: NDArray[np.int64], rate: float) -> NDArray[np.bool_]:
    """Say which detections, given in order and with their groups, are spikes of their own."""
    # Imported late, so that the viewer opens without waiting for numba.
    from rigstream_services.processing.spikes.merge_kernels import find_largest

    largest, together = np.empty(len(groups), np.bool_), round(TOGETHER_SECONDS * rate)
    shares = np.full((2, round(RINGING_SECONDS * rate) + 1), RINGING_SHARE, np.float32)
    shares[1, : round(SECOND_TROUGH_SECONDS * rate) + 1] = BLUNT_SHARE
    shares[:, : together + 1] = 1
    blunt = are_blunt(found.waveforms, rate) if found.blunt is None else found.blunt
    samples, sizes = np.ascontiguousarray(found.samples), np.abs(found.amplitudes)
    find_largest(samples, groups, sizes, blunt.astype(np.int64), together, shares, largest)
    return largest
