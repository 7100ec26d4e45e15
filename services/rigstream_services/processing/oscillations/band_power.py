"""The strength of a frequency band. The output does not depend on how the stream is cut up."""

import math

import numpy as np
from scipy.signal import butter

from rigstream_services.processing.compiling import Doubles
from rigstream_services.processing.oscillations import kernels

SETTLING_WIDTHS = 5.0  # the filter is given this many times 1 / bandwidth to settle


class BandPower:
    """A Butterworth band-pass of order 2, squared and smoothed over one cycle of its low edge.

    With `warm_up` seconds, the result is in SDs of a baseline of about `memory` seconds.
    """

    def __init__(
        self,
        rate: float,
        band: tuple[float, float],
        channels: int,
        warm_up: float | None,
        memory: float,
    ) -> None:
        sos = np.ascontiguousarray(butter(2, band, "bandpass", fs=rate, output="sos"))
        smoothing, learning = 1 - math.exp(-band[0] / rate), round((warm_up or 0) * rate)
        self._settings = sos, smoothing, float(memory * rate), learning, warm_up is not None
        self._settling = math.ceil(SETTLING_WIDTHS * rate / min(band[0], band[1] - band[0]))
        self._delays, self._values = np.zeros((channels, 2, 2)), np.zeros(kernels.BAND_VALUES)
        self._origin: Doubles | None = None
        self.process(np.empty((0, channels)))  # compiles it now

    def process(self, values: Doubles) -> Doubles:
        """Return the envelope of samples x channels, which must be finite."""
        if self._origin is None and len(values):  # so that an offset does not ring the filter
            self._origin = values[0].copy()
            self._values[kernels.SETTLING] = self._settling
        data = np.ascontiguousarray(values if self._origin is None else values - self._origin)
        out = np.empty(len(data))
        kernels.band_envelope(data, *self._settings, self._delays, self._values, out)
        return out

    def reset(self) -> None:
        """Restart the filter, as after a gap, and keep the baseline."""
        self._origin = None
        self._delays[:] = self._values[kernels.POWER] = 0
