"""Where a mean differs from zero, or from another."""

import numpy as np

from rigstream_services.analysis import guppy
from rigstream_services.analysis.results import Doubles, Significance, step_of
from rigstream_services.analysis.settings import Method
from rigstream_services.processing.statistics.bootstrap import FEWEST, bca_band, cautious_band


def significance(
    name: str, lags: Doubles, sides: list[np.ndarray], method: Method, warnings: list[str]
) -> list[Significance]:
    """None, with a warning, if there are too few rows."""
    counts = [len(side) for side in sides]
    if min(counts) < FEWEST:
        warnings.append(
            f"'{name}' is not tested: it has {min(counts)} trials or animals, and needs {FEWEST}"
        )
        return []
    band = (bca_band if method.as_guppy else cautious_band)(sides, method.alpha, method.resamples)
    step = step_of(lags)
    least = guppy.significant_samples(method) if method.as_guppy else method.significant_for / step
    stretches = []
    for beyond in (band.lower > 0, band.upper < 0):
        turns = np.flatnonzero(np.diff(beyond, prepend=False, append=False)).reshape(-1, 2)
        stretches += [(float(lags[a]), float(lags[b - 1])) for a, b in turns if b - a >= least]
    return [Significance(name, lags, *band, sorted(stretches), counts)]
