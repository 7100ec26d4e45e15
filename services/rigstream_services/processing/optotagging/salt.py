"""The stimulus-associated spike latency test (Kvitsiani et al. 2013, Nature 498:363)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Doubles = NDArray[np.float64]


def salt(
    baseline: ArrayLike, test: ArrayLike, dt: float, window: float = 0.01, reference: bool = False
) -> tuple[float, float]:
    """Run the stimulus-associated spike latency test (SALT).

    Parameters
    ----------
    baseline, test : array_like
        Rasters of trials × bins, without light and from each pulse on. Non-zero is a spike.
    dt : float
        The width of a bin, in seconds.
    window : float
        The seconds in which first-spike latencies are compared.
    reference : bool
        Use the distances of CellBase's salt.m, which gives p = 1 for a neuron that always fires
        in the same bin. Otherwise they are the ordinary Jensen-Shannon ones.

    Returns
    -------
    p : float
        The p-value for the latencies after a pulse being like those of the baseline.
    I : float
        The information difference, a measure of the effect's size.

    Raises
    ------
    ValueError
        If a raster is empty, or too short for the window.
    """
    before, after = np.asarray(baseline) != 0, np.asarray(test) != 0
    bins = math.floor(window / dt + 0.5)
    if before.ndim != 2 or after.ndim != 2 or not (len(before) and len(after)):
        raise ValueError("both rasters are trials x bins, with at least one trial")
    if bins < 1 or before.shape[1] < 2 * bins or after.shape[1] < bins:
        raise ValueError(f"the baseline must hold two windows of {bins} bins, and the test one")
    windows = before[:, : before.shape[1] // bins * bins].reshape(len(before), -1, bins)

    def histogram(raster: NDArray[Any]) -> Doubles:
        firsts = np.where(raster.any(axis=1), raster.argmax(axis=1) + 1, 0)
        return np.asarray(np.bincount(firsts, minlength=bins + 1) / len(raster), np.float64)

    null = np.array([histogram(each) for each in windows.transpose(1, 0, 2)])
    p, information = from_histograms(null, histogram(after[:, :bins]), reference)
    return float(p), float(information)


def from_histograms(null: Doubles, test: Doubles, reference: bool) -> tuple[Doubles, Doubles]:
    """Return SALT's p and I from histograms of first-spike latencies, each summing to 1.

    `null` is ... x windows x latencies, and `test` is ... x latencies.
    """
    one, other = np.triu_indices(null.shape[-2], 1)
    among = _distance(null[..., one, :], null[..., other, :], reference)
    typical = np.median(_distance(null, test[..., None, :], reference), axis=-1)
    # Ties count against significance, whichever way rounding has taken them.
    p = np.mean(among >= typical[..., None] - 1e-12, axis=-1)
    return p, typical - np.median(among, axis=-1)


def _distance(one: Doubles, other: Doubles, reference: bool) -> Doubles:
    middle = (one + other) / 2
    total = np.zeros(middle.shape[:-1])
    for side in np.broadcast_arrays(one, other):
        ratios = np.divide(side, middle, out=np.ones_like(middle), where=side > 0)
        total += np.sum(side * np.log(ratios), axis=-1)
        if reference:  # it rescales the middle to sum to 1 over this side's latencies
            total += np.log(np.sum(middle, axis=-1, where=side > 0))
    return np.sqrt(np.maximum(total, 0))
