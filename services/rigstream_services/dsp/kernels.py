"""Every compiled loop. They share a file because numba's cache misses edits in other files."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])
Floats = NDArray[np.float32]

# Rows of the two arrays that hold each channel's state.
SCALE, ORIGIN, Z1, Z2, Z3, Z4, LEVEL, NOISE, PEAK, WORK = FLOAT_ROWS = range(10)
RUN_START, PEAK_AT, RESUME_AT = INTEGER_ROWS = range(3)
IDLE, IN_SPIKE, STUCK = range(3)

MEDIAN_TO_SD = 1 / 0.6745
QUIETEST = 0.25  # µV; keeps a dead channel's threshold away from zero
NOISE_STRIDE = 16  # after the warm-up, the noise estimate looks at one sample in this many
SLOWEST_STEP = 6e-5  # about a 10 s memory at 30 kHz


def _compiled(**options: Any) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        try:
            return cast(F, numba.njit(cache=True, nogil=True, **options)(function))
        except RuntimeError:  # no writable folder for the cache
            return cast(F, numba.njit(nogil=True, **options)(function))

    return decorate


@_compiled(fastmath={"reassoc", "nsz"})
def _total(values: Floats) -> np.float32:
    total = np.float32(0)
    for index in range(len(values)):
        total += values[index]
    return total


@_compiled()
def _scale(row: NDArray[Any], origin: Floats, scale: Floats, out: Floats) -> None:
    for c in range(len(out)):
        out[c] = (np.float32(row[c]) - origin[c]) * scale[c]


@_compiled(fastmath={"contract"})
def _band_pass(
    work: Floats, common: np.float32, sos: Floats, z1: Floats, z2: Floats, z3: Floats, z4: Floats
) -> None:
    """Two biquads in one pass over contiguous channels, which the compiler turns into SIMD."""
    b0, b1, b2, a1, a2 = sos[0, 0], sos[0, 1], sos[0, 2], sos[0, 4], sos[0, 5]
    d0, d1, d2, c1, c2 = sos[1, 0], sos[1, 1], sos[1, 2], sos[1, 4], sos[1, 5]
    for c in range(len(work)):
        # The offset keeps a silent channel's state out of the slow denormal range.
        x = work[c] - common + np.float32(1e-18)
        middle = b0 * x + z1[c]
        z1[c] = b1 * x - a1 * middle + z2[c]
        z2[c] = b2 * x - a2 * middle
        y = d0 * middle + z3[c]
        z3[c] = d1 * middle - c1 * y + z4[c]
        z4[c] = d2 * middle - c2 * y
        work[c] = y


@_compiled()
def _track_noise(work: Floats, noise: Floats, level: Floats, updates: int, factor: float) -> None:
    """Step toward the median of |signal|, which spikes and artifacts hardly move."""
    up = np.float32(1 + max(3 / (updates + 8), SLOWEST_STEP))
    down, gain = np.float32(1) / up, np.float32(-factor * MEDIAN_TO_SD)
    for c in range(len(work)):
        noise[c] = max(noise[c] * (up if abs(work[c]) > noise[c] else down), np.float32(QUIETEST))
        level[c] = noise[c] * gain


@_compiled()
def _flag(work: Floats, level: Floats, phase: NDArray[np.uint8], flags: NDArray[np.uint8]) -> None:
    for c in range(len(work)):
        flags[c] = np.uint8(work[c] <= level[c]) | phase[c]


@_compiled()
def detect_spikes(
    data: NDArray[Any],
    start: int,
    since_reset: int,
    reference: bool,
    sos: Floats,
    noise_factor: float,
    warm_up: int,
    hold_off: int,
    longest: int,
    floats: Floats,
    integers: NDArray[np.int64],
    phase: NDArray[np.uint8],
    flags: NDArray[np.uint8],
    found: NDArray[np.int64],
    trace: Floats,
) -> int:
    """Reference, filter and search `data`. Fills `found` with (sample, channel); returns how many.

    `flags` is padded to a multiple of eight. `trace`, unless empty, receives the filtered signal.
    """
    scale, origin, level, noise = floats[SCALE], floats[ORIGIN], floats[LEVEL], floats[NOISE]
    z1, z2, z3, z4 = floats[Z1], floats[Z2], floats[Z3], floats[Z4]
    peak, work, words = floats[PEAK], floats[WORK], flags.view(np.uint64)
    count, channels = 0, len(work)
    for row in range(len(data)):
        _scale(data[row], origin, scale, work)
        common = _total(work) / np.float32(channels) if reference else np.float32(0)
        if len(sos):
            _band_pass(work, common, sos, z1, z2, z3, z4)
        elif reference:
            for c in range(channels):
                work[c] -= common
        if len(trace):
            for c in range(channels):
                trace[row, c] = work[c]
        age = since_reset + row
        if age < warm_up:
            _track_noise(work, noise, level, age, noise_factor)
            continue
        if noise_factor > 0 and age % NOISE_STRIDE == 0:
            _track_noise(work, noise, level, warm_up + age // NOISE_STRIDE, noise_factor)

        # Nearly every channel is idle, so they are passed over eight at a time.
        _flag(work, level, phase, flags)
        now = start + row
        for word in range(len(words)):
            if words[word] == 0:
                continue
            for c in range(8 * word, min(8 * word + 8, channels)):
                below = work[c] <= level[c]
                if phase[c] == IDLE:
                    if below and now >= integers[RESUME_AT, c]:
                        phase[c], peak[c] = IN_SPIKE, work[c]
                        integers[RUN_START, c] = integers[PEAK_AT, c] = now
                        integers[RESUME_AT, c] = now + hold_off
                elif phase[c] == STUCK:
                    phase[c] = STUCK if below else IDLE
                elif below and now - integers[RUN_START, c] < longest:
                    if work[c] < peak[c]:
                        peak[c], integers[PEAK_AT, c] = work[c], now
                else:
                    found[count, 0], found[count, 1] = integers[PEAK_AT, c], c
                    count += 1
                    phase[c] = STUCK if below else IDLE
    return count
