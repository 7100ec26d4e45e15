"""Spike detection on a continuous stream. The output does not depend on how it is cut up."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigstream_services.processing.quality.masking import Codes, Masked, Masker, ScreenLimits
from rigstream_services.processing.quality.monitor import TAIL, QualityMonitor
from rigstream_services.processing.spikes import kernels
from rigstream_services.processing.spikes.detections import (
    ENOUGH_WIRES,
    SECOND_TROUGH_SECONDS,
    Detections,
    Reference,
    waveform_reach,
)
from rigstream_services.processing.spikes.shapes import least_rebound

HOLD_OFF_SECONDS = 0.00075  # from one threshold crossing to the next on the same channel
LONGEST_SECONDS = 0.01  # a channel that stays beyond threshold yields one spike, by then
WARM_UP_SECONDS = 0.1  # for an automatic threshold to find the noise
COLLAPSE_SECONDS = 30.0  # after this long, noise that has fallen by half is the new noise
MEDIAN_TO_SD = 1 / 0.6745
_CHUNK_ROWS, _SPARE_SPIKES = 1024, 4096
_NO_TRACE, _NO_CODES = np.empty((0, 0), np.float32), np.empty((0, 0), np.uint8)


def _aligned(rows: int, columns: int) -> NDArray[np.float32]:
    """Return zeros that begin on a cache line, so that no SIMD load or store straddles two."""
    room = np.zeros(rows * columns + 16, np.float32)
    first = -room.ctypes.data % 64 // 4
    return room[first : first + rows * columns].reshape(rows, columns)


def _read_only(data: NDArray[Any]) -> NDArray[Any]:
    data = np.ascontiguousarray(data).view()
    data.flags.writeable = False  # or numba would compile once more for writable arrays
    return data


@cache
def _no_limits(dtype: np.dtype[Any]) -> ScreenLimits:
    return ScreenLimits(np.zeros((2, 0), dtype), np.zeros((2, 0), np.float32), 0, 0, 0)


class SpikeDetector:
    """Finds spikes with a second-order Butterworth band-pass, a common reference and a threshold.

    A spike is the extreme sample of a run at or beyond the threshold. `scales` turn samples
    into µV; a channel whose scale is 0 is left out of everything. `threshold` is in µV, for all
    channels or for each. Where it is NaN, it is `noise_factor` times that channel's noise.
    Each of the `reference_sets` of channels has a reference of its own; by default there is one.
    The reference "auto" is the median, once enough of a set's channels have had a signal.
    `at_once` gives each spike at its crossing, with no waveform and a hold-off past its ringing.
    Where `quality` finds a channel bad, it is not searched, learned from, or part of a reference.
    """

    def __init__(
        self,
        rate: float,
        scales: NDArray[np.float64],
        band: tuple[float, float] | None = (600.0, 6000.0),
        reference: Reference = "mean",
        threshold: ArrayLike = np.nan,
        noise_factor: float = 5.0,
        reference_sets: Sequence[Sequence[int]] | None = None,
        positive: bool = False,
        at_once: bool = False,
        quality: QualityMonitor | None = None,
    ) -> None:
        channels, enabled = len(scales), scales != 0
        fixed = np.where(enabled, np.abs(np.asarray(threshold, float)), np.inf)
        automatic = np.isnan(fixed)
        self.warm_up = round(WARM_UP_SECONDS * rate) if automatic.any() else 0
        longest, (before, after) = round(LONGEST_SECONDS * rate), waveform_reach(rate)
        if at_once:
            longest = before = after = 0
        self.delay = max(longest, after) + 1  # a spike is reported within this many samples
        self.masker = None if quality is None else Masker(quality, is_screened=True)
        self._good = np.zeros((1, channels), np.uint8)
        self._has_disabled = not enabled.all()
        self.delay += quality.longest_doubt if quality else 0
        self._is_positive = positive
        self._sign = np.float32(-1 if positive else 1)  # the kernel looks for troughs only
        self._sos = np.empty((0, 6), np.float32)
        if band is not None:
            from scipy.signal import butter  # slow to import, and not always needed

            self._sos = np.asarray(butter(2, band, "bandpass", fs=rate, output="sos"), np.float32)

        self.least_rebound = least_rebound(self._sos, rate)

        asked = [range(channels)] if reference_sets is None else reference_sets
        sets = [[c for c in each if enabled[c]] for each in asked]
        self._fewest = ENOUGH_WIRES if reference == "auto" else 2  # a lone channel is its own mean
        self._sets = sets = [
            each for each in sets if reference != "none" and len(each) >= self._fewest
        ]
        self._members = np.array([[c for each in sets for c in each]] * 2, np.int64)
        self._bounds = np.array([np.cumsum([0, *map(len, sets)])] * 2, np.int64)
        mean = kernels.PLAIN_MEAN if reference_sets is None else kernels.MEAN_OF_SETS
        kind = mean if reference == "mean" else kernels.MEDIAN_OF_SETS
        hold_off = round((SECOND_TROUGH_SECONDS if at_once else HOLD_OFF_SECONDS) * rate)
        settings = kind * bool(sets), self._fewest, automatic.any(), self.warm_up, hold_off, longest
        collapse_limit = round(COLLAPSE_SECONDS * rate / kernels.NOISE_STRIDE)
        self._numbers = np.array([*settings, before, after, collapse_limit, 0, 0, 0], np.int64)

        self._floats = _aligned(len(kernels.FLOAT_ROWS), (channels + 2 + 15) // 16 * 16)
        self._rows = rows = self._floats[:, :channels]  # the median needs two places more
        rows[kernels.SCALE] = scales * self._sign
        rows[kernels.FIXED] = np.where(automatic, 0, fixed)
        rows[kernels.FACTOR] = automatic * noise_factor * MEDIAN_TO_SD
        rows[kernels.SPREAD] = 1
        self._integers = np.zeros((len(kernels.INTEGER_ROWS), channels + 1), np.int64)
        self._phase = np.zeros(channels, np.uint8)
        self._flags = np.zeros(-(-channels // 32) * 32, np.uint8)
        self._recent = _aligned(1 << (before + after).bit_length(), channels)
        self._held = np.zeros((channels, before + after + 1), np.float32)
        # A spike needs a sample beyond the threshold and one within, and its hold-off.
        spacing = max(hold_off, 2)
        self._waiting = np.empty((channels * (after // spacing + 3), 2), np.int64)
        most = channels * (_CHUNK_ROWS // spacing + 2) + len(self._waiting) + _SPARE_SPIKES
        self._found = np.empty((most, 2), np.int64)
        self._found_samples = self._found[:, 0].data  # quicker to slice than an array
        self._waveforms = np.empty((most, before + after + 1), np.float32)
        self._nothing, self._peak = (
            Detections.none(rate)._replace(waveforms=self._waveforms[:0]),
            before,
        )
        self._since_reset = self._position = self._count = 0
        self._kept: list[Detections] = []
        self._earlier_thresholds = np.full(channels, np.nan, np.float32)
        self._state: tuple[Any, ...] = (
            *(self._numbers, self._members, self._bounds, self._sos, self._floats, self._integers),
            *(self._phase, self._flags, self._recent, self._held, self._waiting),
            *(self._found, self._waveforms),
        )
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rows": None, "_found_samples": None}  # views, which a copy remakes

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._rows, self._found_samples = (
            self._floats[:, : len(self._phase)],
            self._found[:, 0].data,
        )

    @property
    def thresholds(self) -> NDArray[np.float32]:
        """Each channel's latest threshold, in µV; NaN if it has had none."""
        rows = self._rows
        learned = rows[kernels.NOISE] * rows[kernels.FACTOR] * rows[kernels.SPREAD]
        levels = -(rows[kernels.FIXED] + learned) * self._sign
        unknown = (rows[kernels.FACTOR] > 0) & (rows[kernels.UPDATES] == 0)
        return np.where(np.isfinite(levels) & ~unknown, levels, self._earlier_thresholds)

    def fragile_sets(self, dead: set[int]) -> Iterator[tuple[list[int], int]]:
        """Give each reference's channels, and how many must be bad for none to be searched."""
        for each in self._sets if self.warm_up else ():
            if (usual := len(set(each) - dead)) >= self._fewest:
                yield each, usual - min(usual // 2, ENOUGH_WIRES - 1)

    def compile_for(self, dtype: np.dtype[Any]) -> None:
        """Compile its loops for such samples now, before there is a stream to fall behind."""
        nothing = _read_only(np.empty((0, len(self._phase)), dtype))
        self._search(0, nothing, _NO_TRACE, _NO_CODES)
        kernels.is_plainly_good(
            _read_only(nothing[:, :0]), self._flags, *_no_limits(dtype)[:2], 1, 1, 1
        )

    def process(
        self, start: int, data: NDArray[Any], trace: NDArray[np.float32] | None = None
    ) -> Detections:
        """Return the spikes whose waveforms ended in this block of samples x channels.

        `trace`, shaped like `data`, receives the filtered and referenced signal.
        """
        if trace is not None and trace.shape != data.shape:
            raise ValueError(f"the trace must have the shape {data.shape}")
        if trace is not None and self.masker is not None and self.masker.holds_back:
            raise ValueError("a trace needs a monitor that holds no samples back")
        self.feed(start, data, _NO_TRACE if trace is None else trace)
        if trace is not None:
            trace *= self._sign
        return self.collect()

    def feed(self, start: int, data: NDArray[Any], trace: NDArray[np.float32] = _NO_TRACE) -> None:
        """Search a block, and keep its spikes: collecting them costs a fifth of a 1 ms block."""
        if data.shape[1:] != self._phase.shape:
            raise ValueError(f"expected samples x {len(self._phase)} channels, not {data.shape}")
        if (flags := data.flags).writeable or not flags.c_contiguous:
            data = _read_only(data)
        if (masker := self.masker) is None:
            self._search(start, data, trace, _NO_CODES)
        elif start != masker.screened_from or not self._search_if_plainly_good(start, data, trace):
            self._search_masked(masker.take(start, data), trace)

    def _search_if_plainly_good(
        self, start: int, data: NDArray[Any], trace: NDArray[np.float32]
    ) -> bool:
        masker, rows = self.masker, len(data)
        assert masker is not None
        if TAIL <= rows <= _CHUNK_ROWS and self._count <= _SPARE_SPIKES:  # in one call
            count = kernels.detect_spikes(
                data,
                start,
                self._since_reset,
                self._count,
                trace,
                _NO_CODES,
                *masker.limits,
                *self._state,
            )
            if count < 0:
                return False
            self._count, self._position = count, start + rows
            self._since_reset += rows
        else:
            latest = data if rows >= TAIL else masker.with_earlier(data)
            if not kernels.is_plainly_good(latest, self._flags, *masker.limits):
                return False
            self._search(start, data, trace, _NO_CODES)
            data = latest
        masker.screened_from, masker.latest = start + rows, data
        return True

    def _search_masked(self, masked: Masked, trace: NDArray[np.float32] = _NO_TRACE) -> None:
        start, data, codes = masked
        if not len(data):
            return
        if self._has_disabled and data.dtype.kind == "f":  # a NaN times 0 is no 0
            data = np.where(self._rows[kernels.SCALE] != 0, data, 0)
        self._search(start, _read_only(data), trace, self._good if codes is None else codes)

    def _search(
        self, start: int, data: NDArray[Any], trace: NDArray[np.float32], codes: Codes
    ) -> None:
        if len(data) > _CHUNK_ROWS:
            for at in range(0, len(data), _CHUNK_ROWS):
                rows = slice(at, at + _CHUNK_ROWS)
                self._search(start + at, data[rows], trace[rows], codes[rows])
            return
        if self._since_reset == 0 and len(self._sos) and len(data):
            # Measured from the first sample, an electrode's offset does not ring the filter.
            self._rows[kernels.ORIGIN] = np.where(self._rows[kernels.SCALE] != 0, data[0], 0)
        if self._count > _SPARE_SPIKES:
            self._kept.append(self._emptied())
        self._count = kernels.detect_spikes(
            data,
            start,
            self._since_reset,
            self._count,
            trace,
            codes,
            *_no_limits(data.dtype),
            *self._state,
        )
        self._since_reset += len(data)
        self._position = start + len(data)

    def collect(self) -> Detections:
        parts, self._kept = [*self._kept, self._emptied()], []
        return parts[0] if len(parts) == 1 else Detections.joined(parts)

    def crossings(self, start: int, data: NDArray[Any]) -> list[int]:
        """Return only the samples of a block's spikes, as quickly as a trigger needs."""
        self.feed(start, data)
        if not self._kept and not self._count:
            return []
        samples = self.collect().samples if self._kept else self._found_samples[: self._count]
        self._count = 0
        found: list[int] = samples.tolist()
        return found

    def reset(self) -> Detections:
        """Give the spikes still under way and forget the signal, at a gap or the end."""
        if self.masker is not None:
            self._search_masked(self.masker.flush())
        for channel in np.flatnonzero(self._phase == kernels.IN_SPIKE):
            place = self._numbers[kernels.WAITING]
            self._waiting[place] = self._integers[kernels.PEAK_AT, channel], channel
            self._numbers[kernels.WAITING] += 1
        state = self._numbers, self._recent, self._held, self._waiting
        self._count = kernels.release_spikes(
            self._position - 1, True, *state, self._count, self._found, self._waveforms
        )
        self._phase[:] = kernels.IDLE
        self._recent[:] = self._floats[kernels.Z1 : kernels.Z4 + 1] = 0
        self._earlier_thresholds = self.thresholds
        self._floats[[kernels.NOISE, kernels.RECENT_NOISE]] = 10.0
        self._floats[[kernels.UPDATES, kernels.COLLAPSED_FOR]] = 0
        self._integers[kernels.HAS_WORKED] = 0
        self._integers[kernels.RESUME_AT] = np.iinfo(np.int64).min
        self._since_reset = 0
        return self.collect()

    def _emptied(self) -> Detections:
        count, self._count = self._count, 0
        if not count:
            return self._nothing
        found, waveforms = self._found[:count].copy(), self._waveforms[:count].copy()
        if self._is_positive:
            np.negative(waveforms, out=waveforms)
        return Detections(found[:, 0], found[:, 1], waveforms[:, self._peak], waveforms)
