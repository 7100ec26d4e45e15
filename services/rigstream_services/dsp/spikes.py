"""Spike detection on a continuous stream. The output does not depend on how it is cut up."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_services.dsp import kernels

HOLD_OFF_SECONDS = 0.00075  # from one threshold crossing to the next on the same channel
LONGEST_SECONDS = 0.01  # a channel that stays beyond threshold yields one spike, by then
WARM_UP_SECONDS = 0.1  # for an automatic threshold to find the noise
_CHUNK_ROWS = 1024
_NO_TRACE = np.empty((0, 0), np.float32)


class SpikeDetector:
    """Common average reference, a second-order Butterworth band-pass, and a negative threshold.

    A spike is the lowest sample of a run at or below the threshold. `scales` turn samples
    into µV. Without a `threshold` in µV, it is `noise_factor` times each channel's noise.
    """

    def __init__(
        self,
        rate: float,
        scales: NDArray[np.float64],
        band: tuple[float, float] | None = (600.0, 6000.0),
        reference: bool = True,
        threshold: float | None = None,
        noise_factor: float = 5.0,
    ) -> None:
        channels = len(scales)
        self.warm_up = round(WARM_UP_SECONDS * rate) if threshold is None else 0
        self.longest = round(LONGEST_SECONDS * rate)  # how late a spike can be reported
        self._hold_off = round(HOLD_OFF_SECONDS * rate)
        self._reference = reference and channels > 1  # a lone channel is its own average
        self._noise_factor = float(noise_factor) if threshold is None else 0.0
        self._sos = np.empty((0, 6), np.float32)
        if band is not None:
            from scipy.signal import butter  # slow to import, and not always needed

            self._sos = np.asarray(butter(2, band, "bandpass", fs=rate, output="sos"), np.float32)
        self._floats = np.zeros((len(kernels.FLOAT_ROWS), channels), np.float32)
        self._floats[kernels.SCALE] = scales
        self._floats[kernels.LEVEL] = -abs(threshold or 0.0)
        self._integers = np.zeros((len(kernels.INTEGER_ROWS), channels), np.int64)
        self._phase = np.zeros(channels, np.uint8)
        self._flags = np.zeros(-(-channels // 8) * 8, np.uint8)
        # A spike needs a sample beyond the threshold and one within, and its hold-off.
        most = channels * (_CHUNK_ROWS // max(self._hold_off, 2) + 2)
        self._found = np.empty((most, 2), np.int64)
        self._since_reset = 0
        self.reset()

    @property
    def thresholds(self) -> NDArray[np.float32]:
        """Each channel's present threshold, in µV."""
        levels: NDArray[np.float32] = self._floats[kernels.LEVEL].copy()
        return levels

    def process(
        self, start: int, data: NDArray[Any], trace: NDArray[np.float32] | None = None
    ) -> NDArray[np.int64]:
        """Rows of (sample, channel) for the spikes that ended in this block of samples x channels.

        `trace`, shaped like `data`, receives the referenced and filtered signal.
        """
        if data.shape[1:] != self._phase.shape or (trace is not None and trace.shape != data.shape):
            raise ValueError(f"expected samples x {len(self._phase)} channels, not {data.shape}")
        data = np.ascontiguousarray(data).view()
        data.flags.writeable = False  # or numba would compile once more for writable arrays
        if self._since_reset == 0 and len(self._sos) and len(data):
            # Measured from the first sample, an electrode's offset does not ring the filter.
            self._floats[kernels.ORIGIN] = data[0]
        if len(data) <= _CHUNK_ROWS:
            return self._chunk(start, data, _NO_TRACE if trace is None else trace)
        return np.concatenate(
            [
                self._chunk(start + at, data[rows], _NO_TRACE if trace is None else trace[rows])
                for at in range(0, len(data), _CHUNK_ROWS)
                for rows in [slice(at, at + _CHUNK_ROWS)]
            ]
        )

    def reset(self) -> NDArray[np.int64]:
        """At a gap or the end: give the spikes still under way, and forget the signal."""
        open_channels = np.flatnonzero(self._phase == kernels.IN_SPIKE)
        spikes = np.column_stack([self._integers[kernels.PEAK_AT, open_channels], open_channels])
        self._phase[:] = kernels.IDLE
        self._floats[kernels.Z1 : kernels.Z4 + 1] = 0
        self._floats[kernels.NOISE] = 10.0
        self._integers[kernels.RESUME_AT] = np.iinfo(np.int64).min
        self._since_reset = 0
        return spikes

    def _chunk(
        self, start: int, data: NDArray[Any], trace: NDArray[np.float32]
    ) -> NDArray[np.int64]:
        count = kernels.detect_spikes(
            data,
            start,
            self._since_reset,
            self._reference,
            self._sos,
            self._noise_factor,
            self.warm_up,
            self._hold_off,
            self.longest,
            self._floats,
            self._integers,
            self._phase,
            self._flags,
            self._found,
            trace,
        )
        self._since_reset += len(data)
        return self._found[:count].copy()
