"""The compiled loops for running dF/F and its transients."""

import numpy as np

from rigstream_services.processing.compiling import Doubles, compiled

# The running values of one photometry signal's correction.
AGE, MISSING, FILTERED_FOR, GAIN, SIZE, FAST_SIZE, SHARED, CONTROL_POWER, MEAN, VARIANCE = range(10)
# Samples until the baselines' levels are known again, and for which the light has been out.
LEVELLING, DARK_FOR, CORRECTION_VALUES = 10, 11, 12
# Those of each of its two channels. ERROR is what lies above its baseline, FAST that part's change.
DELAY_1, DELAY_2, FIRST, SMOOTH, ERROR, FAST_MEAN, FAST = range(7)
CHANNEL_VALUES = 7
BLEACHING_DOUBT = 50.0  # how large each exponential may be, in SDs of a one-second mean
MOTION_SECONDS = 1.0  # the control's gain is fitted on what changes faster than this
OUTLIER_SIZES = 4.0
# After a long gap, light within this share of what it was needs only its level learned again.
SAME_LIGHT, LEVELLING_SECONDS = 0.1, 2.0
OTHER_LIGHT = 0.5
# Below that share of its baseline a channel is dark, which is like a gap for up to this long.
# A baseline this many residuals high is light, and one that is exceeded this many times was none.
DARK_SECONDS, CLEAR_SIZES, DAWN_FACTOR = 60.0, 20.0, 5.0


@compiled()
def _restart_correction(
    values: Doubles, channels: Doubles, terms: Doubles, doubt: Doubles, row: Doubles
) -> None:
    # Plain loops throughout, because array expressions take seconds to compile.
    for k in range(len(values)):
        values[k] = 0.0
    for k in range(len(doubt)):
        for c in range(2):
            terms[c, k], channels[c, FAST_MEAN] = 0.0 if k else row[c], 0.0
        for j in range(len(doubt)):
            doubt[k, j] = BLEACHING_DOUBT**2 if j == k else 0.0
    doubt[0, 0] = 1e6


@compiled()
def _sum(values: Doubles) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@compiled()
def _follow_baselines(
    terms: Doubles, doubt: Doubles, channels: Doubles, noise: float, work: Doubles
) -> None:
    """Update the Kalman filter, which both channels share since their gains would be the same."""
    for k in range(len(doubt)):
        work[k] = _sum(doubt[k])
        noise += work[k]
    for k in range(len(doubt)):
        for c in range(len(terms)):
            terms[c, k] += work[k] / noise * channels[c, ERROR]
        for j in range(len(doubt)):
            doubt[k, j] -= work[k] * work[j] / noise


@compiled()
def correct_photometry(
    data: Doubles,
    rate: float,
    low_pass: Doubles,
    fading: Doubles,
    memory: float,
    warm_up: int,
    settling: int,
    longest_gap: int,
    values: Doubles,
    channels: Doubles,
    terms: Doubles,
    doubt: Doubles,
    out: Doubles,
) -> None:
    """Turn rows of (signal, control) into rows of (filtered, fit, dF/F in %, z-score).

    NaN is a gap. What cannot be worked out is left as it is in `out`.
    """
    b0, b1, b2, a1, a2 = low_pass[0], low_pass[1], low_pass[2], low_pass[4], low_pass[5]
    signal, control, work = channels[0], channels[1], np.empty(len(fading))
    forget = 1 / (memory * rate)
    for row in range(len(data)):
        for k in range(len(fading)):
            for c in range(2):
                terms[c, k] = terms[c, k] * fading[k] if abs(terms[c, k]) > 1e-100 else 0.0
            for j in range(len(fading)):  # cut off before the slow denormal range
                doubt[k, j] = doubt[k, j] * fading[k] * fading[j] * (abs(doubt[k, j]) > 1e-100)
        doubt[0, 0] += rate * forget**2
        is_dark, clear = False, CLEAR_SIZES * values[SIZE]
        for c in range(2 if values[AGE] > rate else 0):
            usual = _sum(terms[c])
            is_dark |= usual > clear and data[row, c] < OTHER_LIGHT * usual
            if np.inf > data[row, c] > DAWN_FACTOR * max(usual, clear):
                values[AGE] = 0
        values[DARK_FOR] = values[DARK_FOR] + 1 if is_dark else 0
        is_dark &= values[DARK_FOR] <= DARK_SECONDS * rate
        if is_dark or not (np.isfinite(data[row, 0]) and np.isfinite(data[row, 1])):
            values[MISSING] += 1
            values[FILTERED_FOR] = 0
            continue
        if values[MISSING] > longest_gap:
            doubt[0, 0], values[LEVELLING] = 1e6, LEVELLING_SECONDS * rate
            for c in range(2):
                if abs(data[row, c] - _sum(terms[c])) > SAME_LIGHT * abs(data[row, c]):
                    values[AGE] = 0
        if values[MISSING] and abs(data[row, 1] - _sum(terms[1])) > OTHER_LIGHT * abs(data[row, 1]):
            values[AGE] = 0  # as when a dead control has come alive
        if values[AGE] == 0:
            _restart_correction(values, channels, terms, doubt, data[row])
        values[MISSING] = 0
        for c in range(2):
            own = channels[c]
            if values[FILTERED_FOR] == 0:
                own[DELAY_1], own[DELAY_2], own[FIRST] = 0.0, 0.0, data[row, c]
            x = data[row, c] - own[FIRST]
            y = b0 * x + own[DELAY_1]
            own[DELAY_1], own[DELAY_2] = b1 * x - a1 * y + own[DELAY_2], b2 * x - a2 * y
            own[SMOOTH] = y + own[FIRST]
            own[ERROR] = own[SMOOTH] - _sum(terms[c])
            own[FAST] = own[ERROR] - own[FAST_MEAN]
            own[FAST_MEAN] += own[FAST] * min(1 / (MOTION_SECONDS * rate), 0.5)
        values[FILTERED_FOR] += 1
        values[AGE] += 1
        age, gain = values[AGE], values[GAIN]
        step, baseline = max(1 / age, forget), signal[SMOOTH] - signal[ERROR]
        residual, fast_residual = (
            signal[ERROR] - gain * control[ERROR],
            signal[FAST] - gain * control[FAST],
        )

        # Transients and artifacts get less weight in both fits.
        values[SIZE] += (abs(residual) - values[SIZE]) * step
        excess = abs(residual) / (OUTLIER_SIZES * values[SIZE] + 1e-300)
        _follow_baselines(terms, doubt, channels, rate * max(excess, 1.0), work)
        values[FAST_SIZE] += (abs(fast_residual) - values[FAST_SIZE]) * step
        weight = 1 / (1 + (fast_residual / (1.5 * values[FAST_SIZE] + 1e-300)) ** 2)
        values[SHARED] += (weight * signal[FAST] * control[FAST] - values[SHARED]) * step
        values[CONTROL_POWER] += (weight * control[FAST] ** 2 - values[CONTROL_POWER]) * step
        if age > rate and values[CONTROL_POWER] > 1e-18 * control[SMOOTH] ** 2:
            values[GAIN] = values[SHARED] / values[CONTROL_POWER]

        values[LEVELLING] = max(values[LEVELLING] - 1, 0)
        if values[FILTERED_FOR] <= settling or values[LEVELLING] > 0:
            continue
        out[row, 0], out[row, 1] = signal[SMOOTH], signal[SMOOTH] - residual
        if age <= warm_up // 3 or baseline <= 2 * values[SIZE]:  # the latter: there is no light
            continue
        out[row, 2] = dff = 100 * residual / baseline
        step = max(1 / (age - warm_up // 3), forget)
        deviation = dff - values[MEAN]
        values[MEAN] += deviation * step
        values[VARIANCE] = (1 - step) * (values[VARIANCE] + step * deviation**2)
        if age > warm_up:
            out[row, 3] = (dff - values[MEAN]) / (np.sqrt(values[VARIANCE]) + 1e-300)


SMOOTHED, LOW, HIGH, TOP, TOP_AT, RISING = range(6)
TRANSIENT_VALUES = 6


@compiled()
def find_transients(
    dff: Doubles,
    start: int,
    smoothing: float,
    level: float,
    threshold: float,
    state: Doubles,
    found: Doubles,
) -> int:
    """Fill `found` with (sample, peak, rise), and return how many. NaN breaks a transient off."""
    count = 0
    for row in range(len(dff)):
        value = dff[row]
        if np.isnan(value) or np.isnan(state[SMOOTHED]):
            state[SMOOTHED] = state[LOW] = value
            state[TOP], state[RISING] = -np.inf, 0
            continue
        smoothed = state[SMOOTHED] = state[SMOOTHED] + (value - state[SMOOTHED]) * smoothing
        if value > state[TOP]:
            state[TOP], state[TOP_AT] = value, start + row
        if not state[RISING]:
            if smoothed <= state[LOW]:
                state[LOW], state[TOP] = smoothed, -np.inf
            elif smoothed - max(state[LOW], level) >= threshold:
                state[RISING], state[HIGH] = 1, smoothed
        elif smoothed > state[HIGH]:
            state[HIGH] = smoothed
        elif state[HIGH] - smoothed >= max(threshold / 2, (state[HIGH] - state[LOW]) / 10):
            found[count, 0], found[count, 1] = state[TOP_AT], state[TOP]
            found[count, 2] = state[TOP] - state[LOW]
            count += 1
            state[LOW], state[TOP], state[RISING] = smoothed, -np.inf, 0
    return count


@compiled()
def _distance(ordered: Doubles, middle: float, rank: int) -> float:
    """Return the distance from `middle` that has this rank, from the run of nearest values."""
    low, high = 0, len(ordered) - rank - 1
    while low < high:
        first = (low + high) // 2
        if middle - ordered[first] > ordered[first + rank + 1] - middle:
            low = first + 1
        else:
            high = first
    return float(max(middle - ordered[low], ordered[low + rank] - middle))


@compiled()
def _median_and_mad(ordered: Doubles) -> tuple[float, float]:
    low, high = (len(ordered) - 1) // 2, len(ordered) // 2
    middle = float(ordered[low] + ordered[high]) / 2
    return middle, (_distance(ordered, middle, low) + _distance(ordered, middle, high)) / 2


@compiled()
def quiet_level(ordered: Doubles, mads: float, fewest: float, repeat: bool) -> tuple[float, float]:
    """Return the median and MAD of sorted values, without those over `mads` MADs above it."""
    count = len(ordered)
    level, spread = _median_and_mad(ordered)
    while True:
        quiet = int(np.searchsorted(ordered, level + mads * spread, "right"))
        if not fewest <= quiet < count:
            return level, spread
        count = quiet
        level, spread = _median_and_mad(ordered[:quiet])
        if not repeat:
            return level, spread
