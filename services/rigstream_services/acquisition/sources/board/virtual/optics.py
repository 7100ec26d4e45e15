"""The simulated path of light from the virtual board's LEDs to its two photoreceivers."""

import cmath
import math
import random
from array import array
from collections.abc import MutableSequence
from typing import Literal

import numpy as np
from pydantic import Field

from rigstream_protocols.devices.board import VOLTS_PER_COUNT, Calibration
from rigstream_services.acquisition.sources.sim_photometry import (
    PhotometryOptions,
    PhotometrySimulator,
)
from rigstream_services.runtime.settings import Settings

# Volts per mA at photoreceivers 1 and 2. LED 1 excites the sensor, which also shows on
# receiver 2. The other two excite what does not follow activity.
GAINS = ((0.030, 0.004), (0.020, 0.025), (0.022, 0.002))
LED_3_MA = 10.0
# A step of light peaks after 0.76 ms, and is within about 0.01% of its level after 2.5 ms. Per µs.
POLE = complex(-3.6e-3, math.pi / 760)
SIMULATED_RATE, SIMULATED_ROWS = 1000, 1000


class VirtualOptions(Settings):
    """The options that only board:virtual has."""

    seed: int = Field(
        0, ge=0, lt=2**62, description="Of the activity, the noise and the chip's id."
    )
    response: float = Field(0.05, ge=-1, le=10, description="Peak dF/F after each reward.")
    motion: float = Field(0.004, ge=0, le=0.2, description="SD of motion, as a fraction of F.")
    bleaching: bool = Field(True, description="Whether the fluorophores fade.")
    noise: float = Field(0.0005, ge=0, le=1, description="SD of one reading's noise, in volts.")
    ambient: float = Field(
        0.05, ge=0, le=4, description="Room light in volts. It waxes and wanes by half, every 5 s."
    )
    third_led: bool = Field(
        True, description="Whether digital 2 switches a third LED. Not if it is one of --outputs."
    )
    stock: Literal["1.1", "1.0.2", "none"] = Field(
        "1.1", description="The pyPhotometry release whose behaviour its flash imitates."
    )


class Optics:
    """The virtual board's wiring. Digital 1 gets rewards and digital 2 gets sync pulses."""

    def __init__(self, options: VirtualOptions, calibration: Calibration) -> None:
        self.driven: dict[str, int | None] = {}
        shared = options.model_dump(include={"seed", "response", "motion"})
        self.simulator = PhotometrySimulator(
            PhotometryOptions.parse(shared | {"rate": SIMULATED_RATE})
        )
        self._options, self._calibration = options, calibration
        self._leds = {"DAC1": 0, "DAC2": 1}
        if options.third_led:
            self._leds[calibration.digital_pins[1]] = 2
        self._milliamps = [0.0, 0.0, 0.0]
        # How far each LED's apparent current still is from its true one, and as of when.
        self._ringing = [(0j, 0.0)] * 3
        self._noise = random.Random(options.seed)
        self._chunk, self._rows = -1, [[0.0]]

    def drive(self, name: str, value: int | None, time: float) -> None:
        self.driven[name] = value
        if (led := self._leds.get(name)) is None:
            return
        milliamps = LED_3_MA * (value or 0)
        if led < 2:
            milliamps = max((value or 0) - self._calibration.offset, 0) / self._calibration.slope
        step, self._milliamps[led] = milliamps - self._milliamps[led], milliamps
        left, since = self._ringing[led]
        begun = step * complex(1, POLE.real / POLE.imag)
        self._ringing[led] = left * cmath.exp(POLE * (time - since)) - begun, time

    def level(self, name: str, time: float) -> int:
        pins = self._calibration.digital_pins
        return int(self._row(time)[3 + pins.index(name)]) if name in pins else 0

    def volts(self, receiver: int, start: float, stop: float) -> float:
        """Return a photoreceiver's mean over a stretch of time, without noise."""
        middle = (start + stop) / 2
        total = self._options.ambient * (1 + math.sin(2 * math.pi * middle / 5e6) / 2)
        brightness = self._row(middle)
        for led, (left, since) in enumerate(self._ringing):
            swept = cmath.exp(POLE * (stop - since)) - cmath.exp(POLE * (start - since))
            apparent = self._milliamps[led] + (left * swept / (POLE * (stop - start))).real
            total += apparent * GAINS[led][receiver] * brightness[led]
        return total

    def convert(self, name: str, start: float, stop: float, into: MutableSequence[int]) -> None:
        volts = self.volts(self._calibration.analog_pins.index(name), start, stop)
        volts += self._noise.gauss(0, self._options.noise)
        count = len(into)
        total = min(max(round(volts / (8 * VOLTS_PER_COUNT) * count), 0), 4095 * count)
        low, higher = divmod(total, count)
        into[:] = array("H", [low + 1]) * higher + array("H", [low]) * (count - higher)

    def _row(self, time: float) -> list[float]:
        """Return each LED's relative fluorescence, and then the levels of the two lines."""
        chunk, row = divmod(int(time * SIMULATED_RATE / 1e6), SIMULATED_ROWS)
        if chunk != self._chunk:
            simulator, span = self.simulator, (chunk * SIMULATED_ROWS, (chunk + 1) * SIMULATED_ROWS)
            rows = np.zeros((SIMULATED_ROWS, 5))
            rows[:, :3] = (1 + simulator.motion(*span))[:, None]
            if self._options.bleaching:
                rows[:, :3] *= (simulator.bleaching(*span) / simulator.bleaching(0, 1))[
                    :, [0, 1, 1]
                ]
            rows[:, 0] *= 1 + simulator.dff(*span)
            for edge in simulator.events(span[0] - SIMULATED_ROWS, span[1]):
                column = 3 + simulator.info.lines.index(edge.name)
                rows[max(edge.sample - span[0], 0) :, column] = edge.is_onset
            self._chunk, self._rows = chunk, rows.tolist()
        return self._rows[row]
