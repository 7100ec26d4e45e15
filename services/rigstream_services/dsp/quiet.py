"""The level of a trace between its transients."""

import numpy as np

from rigstream_services.dsp.kernels import Doubles


def quiet_level(values: Doubles, mads: float) -> tuple[float, float]:
    """The median and MAD of the values that are at most `mads` MADs above the median of all."""
    ordered = np.sort(values)
    middle, spread = _median_and_mad(ordered)
    return _median_and_mad(ordered[: np.searchsorted(ordered, middle + mads * spread, "right")])


def _median_and_mad(ordered: Doubles) -> tuple[float, float]:
    ranks = [(len(ordered) - 1) // 2, len(ordered) // 2]
    middle = float(ordered[ranks].mean())
    # Two ordered runs, which a stable sort merges in one pass.
    return middle, float(np.sort(np.abs(ordered - middle), kind="stable")[ranks].mean())
