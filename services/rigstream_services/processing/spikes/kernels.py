"""Referencing, filtering and spike detection, around channels whose signal is bad."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_services.processing.compiling import NO_ALLOCATION, Floats, Integers, compiled

# Rows of the two arrays that hold each channel's state.
FLOAT_ROWS, INTEGER_ROWS = range(20), range(7)
SCALE, ORIGIN, Z1, Z2, Z3, Z4, LEVEL, NOISE, PEAK, FIXED, FACTOR, SCRATCH = FLOAT_ROWS[:12]
# The first two are 1 where the noise is learned, and where it is still warming up. MUTED is
# infinite where nothing is detected, and SPREAD is what the reference adds to the threshold.
LEARNS, WARMS, UPDATES, MUTED, SPREAD, SET_ASIDE = FLOAT_ROWS[12:18]
RECENT_NOISE, COLLAPSED_FOR = FLOAT_ROWS[18:]  # the first follows within milliseconds
RUN_START, PEAK_AT, RESUME_AT, LISTED, CODE, LEFT_OUT, HAS_WORKED = INTEGER_ROWS
IDLE, IN_SPIKE, STUCK = range(3)
NO_REFERENCE, PLAIN_MEAN, MEAN_OF_SETS, MEDIAN_OF_SETS = range(4)
# A spike detector's whole numbers. First its settings: a reference needs FEWEST channels,
# and a collapse of the noise is ignored for COLLAPSE_LIMIT of its updates.
NUMBERS = range(12)
REFERENCE, FEWEST, TRACKS_NOISE, WARM_UP, HOLD_OFF, LONGEST, BEFORE, AFTER, COLLAPSE_LIMIT = (
    NUMBERS[:9]
)
# Then the spikes that wait for their waveforms, the bad channels, and when a warm-up next ends.
WAITING, BAD_CHANNELS, NEXT_WARM = NUMBERS[9:]
# The rows of `members` and `bounds`: each reference's channels, and those that are sound now.
ALL, SOUND = range(2)
GOOD, CONSTANT = range(2)  # as in quality_log.py; every higher code is a broken signal
# The rows of `sizes`, in stored numbers: a jump that is abrupt, and an offset from which one to
# zero is. Both are infinite for a channel that is stuck or is not watched.
JUMP, OFFSET = range(2)
NEVER, ENOUGH_WIRES = 2**62, 9

QUIETEST = 0.25  # µV; keeps a dead channel's threshold away from zero
NOISE_STRIDE = 16  # after the warm-up, the noise estimate looks at one sample in this many
QUICK_STEP, COLLAPSED_SHARE = 0.08, 0.5
SLOWEST_STEP = 6e-5  # about a 10 s memory at 30 kHz

_loop = partial(compiled, **NO_ALLOCATION)


@_loop(fastmath={"reassoc", "nsz"})
def _total(values: Floats) -> np.float32:
    total = np.float32(0)
    for index in range(len(values)):
        total += values[index]
    return total


@_loop(fastmath=False)  # or it would take on its caller's, and round otherwise
def _scaled(sample: Any, origin: np.float32, scale: np.float32) -> np.float32:
    return np.float32((np.float32(sample) - origin) * scale)


@_loop(fastmath={"contract"})
def _band_pass(row: NDArray[Any], sos: Floats, floats: Floats, work: Floats) -> None:
    """Apply two biquads in one pass over contiguous channels, which compiles to SIMD."""
    b0, b1, b2, a1, a2 = sos[0, 0], sos[0, 1], sos[0, 2], sos[0, 4], sos[0, 5]
    d0, d1, d2, c1, c2 = sos[1, 0], sos[1, 1], sos[1, 2], sos[1, 4], sos[1, 5]
    origin, scale = floats[ORIGIN], floats[SCALE]
    z1, z2, z3, z4 = floats[Z1], floats[Z2], floats[Z3], floats[Z4]
    for c in range(len(work)):
        s1, s2, s3, s4 = z1[c], z2[c], z3[c], z4[c]
        # The offset keeps a silent channel's state out of the slow denormal range.
        x = _scaled(row[c], origin[c], scale[c]) + np.float32(1e-18)
        middle = b0 * x + s1
        z1[c] = b1 * x - a1 * middle + s2
        z2[c] = b2 * x - a2 * middle
        y = d0 * middle + s3
        z3[c] = d1 * middle - c1 * y + s4
        z4[c] = d2 * middle - c2 * y
        work[c] = y


@_loop()
def _median_of_few(values: Floats) -> np.float32:
    """Return the median by sorting `values` in place."""
    for index in range(1, len(values)):
        value = values[index]
        while index > 0 and values[index - 1] > value:
            values[index] = values[index - 1]
            index -= 1
        values[index] = value
    return np.float32((values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2)


@_loop()
def _ordered(bits: np.int32) -> np.int32:
    """Convert between a float's bits and an integer that sorts like it, for SIMD's sake."""
    return np.int32(bits ^ np.int32(np.int32(bits >> 31) & np.int32(0x7FFFFFFF)))


@_loop()
def _split(keys: NDArray[np.int32], pivot: np.int32) -> tuple[np.int32, np.int32, np.int32]:
    """Count the keys up to `pivot`, and find the greatest of those and the least of the others."""
    bottom, top = np.int32(-(2**31)), np.int32(2**31 - 1)
    count, below, above = np.int32(0), bottom, top
    for index in range(len(keys)):
        key = keys[index]
        count = np.int32(count + np.int32(key <= pivot))
        below = max(below, key if key <= pivot else bottom)
        above = min(above, top if key <= pivot else key)
    return count, below, above


@_loop()
def _median_of_many(values: Floats, keys: NDArray[np.int32]) -> np.float32:
    """Narrow down on the median by counting, which has no branches to mispredict.

    `keys` is the memory of `values` and two places more, and is overwritten.
    """
    size, half = len(values), len(values) // 2
    pivot = _total(values) / np.float32(size)
    spread = np.float32(0)
    for index in range(8):
        spread += abs(values[index] - pivot) / np.float32(8)
    for index in range(size):
        keys[index] = _ordered(keys[index])
    pair, pair_keys = keys[size:].view(np.float32), keys[size:]
    low, high = np.float32(-np.inf), np.float32(np.inf)  # the upper middle value lies between
    for _ in range(size + 2):  # each turn rules a value out; NaN must not make it endless
        pair[0] = pivot
        count, below, above = _split(keys[:size], _ordered(pair_keys[0]))
        pair_keys[0], pair_keys[1] = _ordered(below), _ordered(above)
        if count == half:
            return np.float32(pair[1] if size % 2 else (pair[0] + pair[1]) / 2)
        if count > half:
            high = pair[0]
        else:
            low = pair[1]
        if not low < high:
            break
        spread *= np.float32(1.1)  # so that a poor first guess cannot make it crawl
        pivot = np.float32(pivot + (half - count) * 3 * spread / size)
        if not low <= pivot < high:
            pivot = np.float32((low + high) / 2)
        if not low <= pivot < high:  # one bound is still open, or they are neighbours
            pivot = low if np.isfinite(low) else np.float32(high - abs(high) - spread - 1)
    pair[0] = high  # several values tie for the middle
    count, below, _ = _split(keys[:size], np.int32(_ordered(pair_keys[0]) - 1))
    pair_keys[0] = _ordered(below)
    return np.float32((pair[0] + high) / 2 if count == half and size % 2 == 0 else high)


@_loop()
def _subtract_references(
    work: Floats, members: Integers, bounds: Integers, median: bool, scratch: Floats
) -> None:
    for index in range(len(bounds) - 1):
        first, size = bounds[index], bounds[index + 1] - bounds[index]
        if size == 0:
            continue
        whole = size == len(work)
        if whole:
            for c in range(size):
                scratch[c] = work[c]
        else:
            for c in range(size):
                scratch[c] = work[members[first + c]]
        if not median:
            common = _total(scratch[:size]) / np.float32(size)
        elif size <= 16:
            common = _median_of_few(scratch[:size])
        else:
            common = _median_of_many(scratch[:size], scratch[: size + 2].view(np.int32))
        if whole:
            for c in range(size):
                work[c] -= common
        else:
            for c in range(size):
                work[members[first + c]] -= common


@_loop(error_model="numpy")
def _track_noise(work: Floats, floats: Floats, which: Floats, numbers: Integers) -> None:
    """Step toward the median of |signal|, which spikes and artifacts hardly move.

    An input that is shorted or nearly railed is not flat, but its noise collapses. A threshold
    that followed it would be crossed all the time once the signal is back.
    """
    # Several short loops, since the compiler turns only those into SIMD.
    noise, updates, learns, one = floats[NOISE], floats[UPDATES], floats[SCRATCH], np.float32(1)
    recent, waited, zero = floats[RECENT_NOISE], floats[COLLAPSED_FOR], np.float32(0)
    warm_up, collapse_limit = np.float32(numbers[WARM_UP]), np.float32(numbers[COLLAPSE_LIMIT])
    for c in range(len(work)):
        collapsed = (recent[c] < np.float32(COLLAPSED_SHARE) * noise[c]) & (updates[c] >= warm_up)
        waited[c] = (waited[c] + which[c]) * np.float32(collapsed)
    for c in range(len(work)):
        ignored = ((waited[c] > zero) & (waited[c] < collapse_limit)) | (
            recent[c] < np.float32(QUIETEST)
        )
        learns[c] = which[c] * np.float32(not ignored)
    for c in range(len(work)):
        step = max(np.float32(3) / (updates[c] + np.float32(8)), np.float32(SLOWEST_STEP))
        up = one + learns[c] * step
        noise[c] = max(
            noise[c] * (up if abs(work[c]) > noise[c] else one / up), np.float32(QUIETEST)
        )
    for c in range(len(work)):
        level, anew = noise[c], np.float32(1.5) * recent[c]
        noise[c] = anew if waited[c] * learns[c] >= collapse_limit else level
    for c in range(len(work)):
        step = np.float32(QUICK_STEP if abs(work[c]) > recent[c] else 1 / (1 + QUICK_STEP) - 1)
        recent[c] = max(recent[c] * (one + which[c] * step), np.float32(QUIETEST / 2))
    for c in range(len(work)):
        updates[c] += learns[c]
    _set_levels(floats, len(work))


@_loop()
def _set_levels(floats: Floats, channels: int) -> None:
    noise, level, fixed, factor = floats[NOISE], floats[LEVEL], floats[FIXED], floats[FACTOR]
    spread, muted = floats[SPREAD], floats[MUTED]
    for c in range(channels):
        level[c] = -(fixed[c] + noise[c] * factor[c] * spread[c] + muted[c])


@_loop(error_model="numpy")
def _median_spread(wires: int) -> float:
    """Return how much higher a threshold must be, for a median reference to add no crossings.

    Less the median of a few wires, noise is often near zero, but its extremes are as large as
    before. The figures are from simulated Gaussian noise, at 5 SD.
    """
    if wires < 6:
        return (1.0, 1.0, 1.0, 2.49, 1.52, 1.52)[wires]
    return 1 + 1.7 / wires + 3 / wires**2


@_loop()
def _arrange_channels(
    now: int,
    numbers: Integers,
    members: Integers,
    bounds: Integers,
    floats: Floats,
    integers: Integers,
    phase: NDArray[np.uint8],
) -> None:
    """Work out from each channel's code whether it is referenced, learned from and searched."""
    codes, worked = integers[CODE], integers[HAS_WORKED]
    numbers[BAD_CHANNELS], numbers[NEXT_WARM] = 0, NEVER
    for c in range(len(phase)):
        good, is_automatic = codes[c] == GOOD, floats[FACTOR, c] > 0
        worked[c] |= good
        floats[LEARNS, c], floats[SPREAD, c] = good, 1
        floats[MUTED, c] = 0 if good or (codes[c] == CONSTANT and not is_automatic) else np.inf
        if not good:
            integers[LEFT_OUT, numbers[BAD_CHANNELS]] = c
            numbers[BAD_CHANNELS] += 1
    for index in range(bounds.shape[1] - 1):
        own = members[ALL, bounds[ALL, index] : bounds[ALL, index + 1]]
        first, sound, usual = bounds[SOUND, index], 0, 0
        for c in own:
            usual += worked[c]
            if codes[c] == GOOD:
                members[SOUND, first + sound] = c
                sound += 1
        is_used = usual >= numbers[FEWEST]
        bounds[SOUND, index + 1] = first + sound * (is_used and sound > 1)
        # With few wires left the noise is not what it was, and with very few it is not removed.
        is_thin = is_used and sound < min(usual, ENOUGH_WIRES)
        for c in own:
            if is_used and numbers[REFERENCE] == MEDIAN_OF_SETS:
                floats[SPREAD, c] = _median_spread(usual)
            if is_thin and floats[UPDATES, c] >= numbers[WARM_UP]:
                floats[LEARNS, c] = 0
            if is_thin and 2 * sound <= usual and floats[FACTOR, c] > 0:
                floats[MUTED, c] = np.inf
    for c in range(len(phase)):
        left = numbers[WARM_UP] - np.int64(floats[UPDATES, c])
        floats[WARMS, c] = floats[LEARNS, c] if left > 0 else 0
        if left > 0:
            floats[MUTED, c] = np.inf
            if floats[LEARNS, c]:
                numbers[NEXT_WARM] = min(numbers[NEXT_WARM], now + left)
        if floats[MUTED, c] and phase[c] != IDLE:  # it was the way into the bad stretch
            phase[c] = IDLE
    _set_levels(floats, len(phase))


@_loop()
def _take_codes(
    row: NDArray[Any], codes: NDArray[np.uint8], filters: bool, floats: Floats, integers: Integers
) -> bool:
    """Take new codes, and say if any changed. A channel that recovers starts at rest."""
    known, changed = integers[CODE], False
    for c in range(len(codes)):
        changed |= known[c] != codes[c]
    if changed:
        for c in range(len(codes)):
            if filters and known[c] > CONSTANT and codes[c] <= CONSTANT:
                floats[ORIGIN, c] = row[c]
            known[c] = codes[c]
    return changed


@_loop()
def _set_aside(work: Floats, bad: Integers, floats: Floats, codes: Integers) -> None:
    """Keep bad channels out of a mean, and what is broken out of its own filter."""
    for c in bad:
        floats[SET_ASIDE, c], work[c] = work[c], 0
        if codes[c] > CONSTANT:
            floats[SET_ASIDE, c] = floats[Z1, c] = floats[Z2, c] = floats[Z3, c] = floats[Z4, c] = 0


@_loop()
def _flag(work: Floats, level: Floats, phase: NDArray[np.uint8], flags: NDArray[np.uint8]) -> bool:
    """Mark the channels that are beyond their threshold or in a spike, and say if there is any."""
    any_flag = np.uint8(0)
    for c in range(len(work)):
        flags[c] = flag = np.uint8(np.uint8(work[c] <= level[c]) | phase[c])
        any_flag = np.uint8(any_flag | flag)
    return bool(any_flag)


@_loop()
def _list_flagged(flags: NDArray[np.uint8], listed: Integers) -> int:
    """List the flagged channels. Nearly all are idle, so they are passed over 32 at a time."""
    words, count = flags.view(np.uint64), 0
    for group in range(len(words) // 4):
        if words[4 * group] | words[4 * group + 1] | words[4 * group + 2] | words[4 * group + 3]:
            for word in range(4 * group, 4 * group + 4):
                if words[word]:
                    for c in range(8 * word, 8 * word + 8):
                        listed[count] = c
                        count += flags[c] != 0
    return count


@_loop()
def _cut_out(recent: Floats, channel: int, first: int, now: int, out: Floats) -> None:
    for step in range(len(out)):
        at = first + step
        out[step] = recent[at & (len(recent) - 1), channel] if at <= now else 0


@_loop()
def release_spikes(
    now: int,
    everything: bool,
    numbers: Integers,
    recent: Floats,
    held: Floats,
    waiting: Integers,
    count: int,
    found: Integers,
    waveforms: Floats,
) -> int:
    """Move the waiting spikes whose waveforms are complete to `found`; returns its new count."""
    left, after = 0, numbers[AFTER]
    for index in range(numbers[WAITING]):
        peak_at, c = waiting[index, 0], waiting[index, 1]
        if peak_at + after > now and not everything:
            waiting[left, 0], waiting[left, 1] = peak_at, c
            left += 1
            continue
        found[count, 0], found[count, 1] = peak_at, c
        if peak_at + after < now:
            for step in range(waveforms.shape[1]):
                waveforms[count, step] = held[c, step]
        else:
            _cut_out(recent, c, peak_at - numbers[BEFORE], now, waveforms[count])
        count += 1
    numbers[WAITING] = left
    return count


@_loop()
def _repeats(data: NDArray[Any], row: int, c: int, most: int) -> int:
    count = 0
    while count < most and data[row - count - 1, c] == data[row, c]:
        count += 1
    return count


@_loop()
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


@_loop()
def is_plainly_good(
    data: NDArray[Any],
    flags: NDArray[np.uint8],
    bounds: NDArray[Any],
    sizes: Floats,
    chance: int,
    context: int,
    spacing: int,
) -> bool:
    """Whether the quality monitor would surely find and doubt nothing in these rows.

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


@_loop()
def detect_spikes(
    data: NDArray[Any],
    start: int,
    since_reset: int,
    count: int,
    trace: Floats,
    codes: NDArray[np.uint8],
    limits: NDArray[Any],
    sizes: Floats,
    chance: int,
    context: int,
    spacing: int,
    numbers: Integers,
    members: Integers,
    bounds: Integers,
    sos: Floats,
    floats: Floats,
    integers: Integers,
    phase: NDArray[np.uint8],
    flags: NDArray[np.uint8],
    recent: Floats,
    held: Floats,
    waiting: Integers,
    found: Integers,
    waveforms: Floats,
) -> int:
    """Filter, reference and search `data`. Adds (sample, channel) to `found`; gives its count.

    `flags` is padded to a multiple of 32. `recent` is a ring of the last 2^n filtered rows,
    small enough for the cache; `held` has the waveform of a peak whose run outlasts it.
    `trace`, unless empty, receives the filtered signal. `codes` has the quality of each sample
    in the first rows, and the last of them holds on. With a `spacing`, nothing is done and the
    count is -1 unless the block `is_plainly_good`: a call of its own would cost a seventh more.
    """
    if spacing and not is_plainly_good(data, flags, limits, sizes, chance, context, spacing):
        return -1
    scale, origin, level, peak = floats[SCALE], floats[ORIGIN], floats[LEVEL], floats[PEAK]
    reference, longest = numbers[REFERENCE], numbers[LONGEST]
    listed, channels = integers[LISTED], len(phase)
    for row in range(len(data)):
        now = start + row
        work = recent[now & (len(recent) - 1)]
        changed = row < len(codes) and _take_codes(
            data[row], codes[row], len(sos) > 0, floats, integers
        )
        if changed or since_reset + row == 0 or now >= numbers[NEXT_WARM]:
            _arrange_channels(now, numbers, members, bounds, floats, integers, phase)
        if len(sos):
            _band_pass(data[row], sos, floats, work)
        else:
            for c in range(channels):
                work[c] = _scaled(data[row, c], origin[c], scale[c])
        bad = integers[LEFT_OUT, : numbers[BAD_CHANNELS]]
        if len(bad):
            _set_aside(work, bad, floats, integers[CODE])
        if reference == PLAIN_MEAN and bounds[SOUND, 1]:  # channels that are left out hold zero
            common = _total(work) / np.float32(bounds[SOUND, 1])
            for c in range(channels):
                work[c] -= common
        elif reference > PLAIN_MEAN:
            is_median = reference == MEDIAN_OF_SETS
            _subtract_references(work, members[SOUND], bounds[SOUND], is_median, floats[SCRATCH])
        for c in bad:
            work[c] = floats[SET_ASIDE, c]
        if len(trace):
            for c in range(channels):
                trace[row, c] = work[c]
        if numbers[TRACKS_NOISE] and (since_reset + row) % NOISE_STRIDE == 0:
            _track_noise(work, floats, floats[LEARNS], numbers)
        elif numbers[NEXT_WARM] != NEVER:
            _track_noise(work, floats, floats[WARMS], numbers)

        flagged = _list_flagged(flags, listed) if _flag(work, level, phase, flags) else 0
        for index in range(flagged):
            c = listed[index]
            below = work[c] <= level[c]
            if phase[c] == IDLE:
                if below and now >= integers[RESUME_AT, c]:
                    phase[c], peak[c] = IN_SPIKE, work[c]
                    integers[RUN_START, c] = integers[PEAK_AT, c] = now
                    integers[RESUME_AT, c] = now + numbers[HOLD_OFF]
                    if longest == 0:  # its peak is not waited for
                        place = numbers[WAITING]
                        waiting[place, 0], waiting[place, 1] = now, c
                        numbers[WAITING] += 1
                        phase[c] = STUCK
            elif phase[c] == STUCK:
                phase[c] = STUCK if below else IDLE
            elif below and now - integers[RUN_START, c] < longest:
                if work[c] < peak[c]:
                    peak[c], integers[PEAK_AT, c] = work[c], now
                elif now == integers[PEAK_AT, c] + numbers[AFTER]:
                    _cut_out(recent, c, now - held.shape[1] + 1, now, held[c])
            else:
                place = numbers[WAITING]
                waiting[place, 0], waiting[place, 1] = integers[PEAK_AT, c], c
                numbers[WAITING] += 1
                phase[c] = STUCK if below else IDLE
        due = False  # looked for here, since a call costs more than the search
        for index in range(numbers[WAITING]):
            due |= waiting[index, 0] + numbers[AFTER] <= now
        if due:
            count = release_spikes(
                now, False, numbers, recent, held, waiting, count, found, waveforms
            )
    return count
