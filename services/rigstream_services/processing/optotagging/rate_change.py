"""Whether a group fires more, or less, at some time after a pulse than it does without light."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from rigstream_services.processing.spans import Integers, Spans

EDGES = (0.0, 0.005, 0.01, 0.02, 0.035, 0.05, 0.1, 0.2, 0.5, 1.0)  # seconds
DRIFT = 0.15  # how much a rate may wander from one train to the next, for no reason of the light's


class RateChange(NamedTuple):
    """A group's rate in one window after the pulse, beside its rate without light."""

    start: float  # seconds after the pulse
    stop: float
    rate: float
    baseline_rate: float
    p: float


class GroupSpikes(NamedTuple):
    """Spikes, each with the group that it belongs to."""

    samples: Integers  # in order
    groups: Integers


def rate_changes(
    spikes: GroupSpikes,
    quiet: GroupSpikes,
    groups: int,
    onsets: Integers,
    trains: int,
    reach: int,
    baseline: Spans,
    ignored: Spans,
    rate: float,
) -> list[RateChange | None]:
    """Find each group's clearest change within `reach` samples. p allows for the windows tried.

    `quiet` are the spikes in the `baseline`. This is a quasi-Poisson likelihood-ratio test,
    since bursts, rhythms and drift all make counts vary more than Poisson ones do.
    """
    edges = sorted({min(round(edge * rate), reach) for edge in EDGES})
    windows = list(combinations(edges, 2))
    usual = np.bincount(quiet.groups, minlength=groups)
    lengths = {last - first for first, last in windows}
    fano = {length: _fano(quiet, groups, baseline, length) for length in lengths}
    best: list[RateChange | None] = [None] * groups
    strongest = np.zeros(groups)
    for first, last in windows:
        spans = Spans.around(onsets, first, last) - ignored
        if not spans.total:
            continue
        count = np.bincount(spikes.groups[spans.holds(spikes.samples)], minlength=groups)
        share, total = spans.total / (spans.total + baseline.total), count + usual
        deviance = 2 * (
            xlogy(count, count / np.maximum(total * share, 1e-300))
            + xlogy(usual, usual / np.maximum(total * (1 - share), 1e-300))
        )
        drift = 2 * DRIFT**2 * total * share * (1 - share) / trains
        scores = deviance / (fano[last - first] + drift)
        for group in np.flatnonzero(scores > strongest).tolist():
            best[group] = RateChange(
                first / rate,
                last / rate,
                float(count[group] * rate / spans.total),
                float(usual[group] * rate / baseline.total),
                min(float(chdtrc(1, scores[group])) * len(windows), 1.0),
            )
        strongest = np.maximum(strongest, scores)
    return best


def _fano(quiet: GroupSpikes, groups: int, baseline: Spans, length: int) -> np.ndarray:
    """Return the Fano factor in pieces of this length, or shorter if those are few."""
    while len(starts := baseline.cut(length)) < 20 and length > 1:
        length //= 2
    piece = np.searchsorted(starts, quiet.samples, "right") - 1
    inside = (piece >= 0) & (quiet.samples < starts[piece] + length)
    cells, counts = np.unique(
        quiet.groups[inside] * len(starts) + piece[inside], return_counts=True
    )
    sums, squares = (np.bincount(cells // len(starts), counts**n, groups) for n in (1, 2))
    # A few spikes cannot show that a neuron does not burst, so they are taken with some that do.
    return np.maximum((squares - sums**2 / len(starts) + 10 * 2.5) / (sums + 10), 1)
