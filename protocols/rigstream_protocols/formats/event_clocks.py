"""Events that miss their signal: which other unit or clock would make them fit."""

from typing import NamedTuple

import numpy as np

from rigstream_protocols.formats.number_table import SECONDS_IN
from rigstream_protocols.formats.stamps import Doubles

_UNIT_NAMES = {"s": "seconds", "ms": "ms", "us": "µs", "min": "minutes"}


class Misfit(NamedTuple):
    is_certain: bool  # most of them miss the signal
    explanation: str


def misfit(name: str, times: Doubles, first: float, last: float) -> Misfit | None:
    """None if nothing suggests another unit or clock. The signal lasts from `first` to `last`."""
    if not len(times):
        return None

    def share(seconds: Doubles) -> float:
        return float(np.mean((seconds >= first) & (seconds <= last)))

    def is_huddled(seconds: Doubles) -> bool:
        return bool(seconds.max() - first < (last - first) / 59)

    inside = share(times)
    is_suspect = len(times) >= 5 and inside == 1 and is_huddled(times)
    if inside == 1 and not is_suspect:
        return None
    guesses = [
        (unit, counted, times * factor + (first if counted else 0))
        for unit, factor in SECONDS_IN.items()
        for counted in ((False, True) if abs(first) > 1 else (False,))
        if unit != "s" or counted
    ]
    fitting = [g for g in guesses if share(g[2]) >= max(inside + 0.05, 0.9) or is_suspect]
    fitting = [g for g in fitting if share(g[2]) >= 0.9 and not is_huddled(g[2])]
    if not fitting and inside >= 0.5:
        return None
    remedy = "they are on another clock; align them by sync pulses, with --align"
    if fitting:
        unit, counted, _ = fitting[0]
        flags = [f"--event-unit {unit}"] * (unit != "s") + ["--event-clock start"] * counted
        remedy = (
            f"they would fit as {_UNIT_NAMES[unit]}{' from the first sample' * counted}: "
            f"analyze with {' '.join(flags)}"
        )
    ours, theirs = (
        f"{a:.10g} to {b:.10g} s" for a, b in ((times.min(), times.max()), (first, last))
    )
    return Misfit(
        inside < 0.5, f"the events '{name}' lie from {ours}, and the signal from {theirs}; {remedy}"
    )
