"""Causal dF/F and z-score. The output does not depend on how the stream is cut up."""

import math
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block
from rigstream_services.processing.photometry import kernels
from rigstream_services.processing.photometry.settings import DffSettings
from rigstream_services.processing.quality.quality_log import CONSTANT, GOOD
from rigstream_services.processing.step import Step, StepInput, StepOutput
from rigstream_services.processing.streams import column_of
from rigstream_services.runtime.settings import BadSetting

OUTPUTS = FILTERED, FIT, DFF, ZSCORE = range(4)
BLEACHING_SECONDS = (math.inf, 100.0, 600.0, 3600.0)  # the level, and the exponentials
LONGEST_GAP_SECONDS = 10.0  # after a longer one, the baselines are learned again


def butterworth_low_pass(cut_off: float, rate: float) -> NDArray[np.float64]:
    """Design a second-order low-pass in SciPy's layout, without SciPy's slow import."""
    k = math.tan(math.pi * cut_off / rate)
    denominator = [1 + math.sqrt(2) * k + k * k, 2 * (k * k - 1), 1 - math.sqrt(2) * k + k * k]
    return np.array([each / denominator[0] for each in (k * k, 2 * k * k, k * k, *denominator)])


class OnlineDff:
    """Low-passes both channels, and takes off each one's bleaching and then the control's share.

    A baseline is a level that may wander, plus three decaying exponentials, so it follows
    bleaching without lagging behind it. `memory` is about how far back the fits look, in seconds.
    """

    def __init__(self, rate: float, cut_off: float, memory: float, warm_up: float) -> None:
        self._rate, self._memory = float(rate), float(memory)
        self._low_pass = butterworth_low_pass(cut_off, rate)
        self._fading = np.exp(-1 / (np.array(BLEACHING_SECONDS) * rate))
        self._longest_gap = round(LONGEST_GAP_SECONDS * rate)
        self._counts = round(warm_up * rate), math.ceil(rate / cut_off), self._longest_gap
        terms = len(BLEACHING_SECONDS)
        self._values = np.zeros(kernels.CORRECTION_VALUES)
        self._state = (
            np.zeros((2, kernels.CHANNEL_VALUES)),
            np.zeros((2, terms)),
            np.zeros((terms, terms)),
        )

    @property
    def gain(self) -> float:
        """How much of the control is taken off the signal at present."""
        return float(self._values[kernels.GAIN])

    @property
    def is_dark(self) -> bool:
        """Whether the light has fallen to under half, so that there is no dF/F for now."""
        return bool(self._values[kernels.DARK_FOR])

    @property
    def seconds_to_go(self) -> float:
        """The seconds of warm-up that remain."""
        return max(self._counts[0] - float(self._values[kernels.AGE]), 0.0) / self._rate

    def process(
        self, signal: NDArray[np.float64], control: NDArray[np.float64] | None = None
    ) -> NDArray[np.float64]:
        """Return samples x OUTPUTS. The z-score is NaN until dF/F can be trusted."""
        data, out = np.zeros((len(signal), 2)), np.full((len(signal), len(OUTPUTS)), np.nan)
        data[:, 0], data[:, 1] = signal, 0.0 if control is None else control
        settings = self._rate, self._low_pass, self._fading, self._memory, *self._counts
        kernels.correct_photometry(data, *settings, self._values, *self._state, out)
        return out

    def skip(self, count: int) -> None:
        self.process(np.full(min(count, self._longest_gap + 1), np.nan))

    def restart(self) -> None:
        """Forget all that was fitted, as after a change of the light."""
        self._values[:] = 0


class DffStep(Step):
    """Gives each signal's OUTPUTS. dF/F and the z-score are NaN until they can be trusted."""

    Settings: ClassVar[type[DffSettings]] = DffSettings

    def __init__(self, source: StreamInfo, settings: DffSettings) -> None:
        super().__init__(source, settings)
        self.low_pass = settings.low_pass or min(10.0, source.rate / 4)
        if self.low_pass >= source.rate / 2:
            raise BadSetting(f"at {source.rate:g} Hz, --low-pass must be below {source.rate / 2:g}")
        signals = [column_of(source, name) for name in settings.signal]
        controls = [column_of(source, name) for name in settings.control]
        controls *= len(signals) // max(len(controls), 1)
        # Each signal's column, and then its control's if it has one.
        self.sites = [[signal, *controls[at : at + 1]] for at, signal in enumerate(signals)]
        for name, site in zip(settings.signal, self.sites, strict=True):
            if site[:1] == site[1:]:
                raise BadSetting(f"'{name}' cannot be its own control")
        if len(set(signals)) < len(signals):
            raise BadSetting("one channel is given twice as --signal")
        self.names = [source.channels[signal].name for signal in signals]
        self.channels = [
            channel
            for name, signal in zip(self.names, signals, strict=True)
            for channel in (
                Channel(f"{name}_filtered", source.channels[signal].unit, auxiliary=True),
                Channel(f"{name}_fit", source.channels[signal].unit, auxiliary=True),
                Channel(f"{name}_dff", "%"),
                Channel(f"{name}_zscore", "SD"),
            )
        ]
        # A control that has always been constant does no harm.
        self._tolerances = dict.fromkeys(controls, CONSTANT) | dict.fromkeys(signals, GOOD)
        self._places = [[[*self._tolerances].index(each) for each in site] for site in self.sites]
        how = source.rate, self.low_pass, settings.memory, settings.warm_up
        self.corrections = [OnlineDff(*how) for _ in signals]
        self.corrections[0].process(np.empty(0))  # compiles it before the stream can fall behind

    def reset(self) -> None:
        for correction in self.corrections:
            correction.restart()

    def skip(self, count: int) -> None:
        for correction in self.corrections:
            correction.skip(count)

    def process(self, block: Block) -> list[StepOutput]:
        return [Block(self.info, block.start, self.trusted(self.correct(block)))]

    def correct(self, block: Block) -> list[NDArray[np.float64]]:
        """Return each signal's samples x OUTPUTS, whose dF/F may not be trusted yet."""
        return [
            correction.process(*(block.data[:, place] for place in places))
            for correction, places in zip(self.corrections, self._places, strict=True)
        ]

    @staticmethod
    def trusted(corrected: list[NDArray[np.float64]]) -> NDArray[np.float64]:
        """Set the signals' outputs side by side, with NaN for dF/F that cannot be trusted."""
        for out in corrected:
            out[~np.isfinite(out[:, ZSCORE]), DFF] = np.nan
        return np.hstack(corrected) if corrected[1:] else corrected[0]

    def control_names(self) -> dict[str, str | None]:
        """Map each signal's name to its control's."""
        names = self.source.channel_names
        return {names[site[0]]: names[site[1]] if site[1:] else None for site in self.sites}

    def _input(self) -> StepInput:
        return StepInput(self._tolerances, with_nan=True)

    def _kind(self) -> str:
        return "photometry"

    def _metadata(self) -> Fields:
        own = self.settings.model_dump(
            include={*self.Settings.model_fields} - {"signal", "control"}
        )
        return {**own, "low_pass": self.low_pass, "controls": self.control_names()}

    def _origin(self, column: int, first: int, last: int) -> tuple[list[int], int, int]:
        return self.sites[column // len(OUTPUTS)], first, last
