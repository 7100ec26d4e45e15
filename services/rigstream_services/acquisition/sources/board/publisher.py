"""Turning a board's words into one run's blocks, edges and clipping flags."""

import logging

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.bus.hub import Outlet
from rigstream_protocols.devices.board import CLIPPING_COUNT, CURRENT_EVENT, Layout
from rigstream_protocols.wire.values import Edge, Event
from rigstream_services.acquisition.sources.board.driver import BoardReading, Frames

log = logging.getLogger(__name__)

CLEAR_SECONDS = 0.5  # without clipping, before its flag comes down
AFTER_GAP = "somewhere in the gap before this sample"


class BoardPublisher:
    """Publishes a driver's readings, up to but not including the frame `stop`."""

    def __init__(self, outlet: Outlet, layout: Layout, stop: int) -> None:
        self.outlet, self.stop = outlet, stop
        self.reached = 0  # the frames that the board is known to have counted
        self._layout = layout
        self._currents = outlet.info.metadata[CURRENT_EVENT]
        self._levels: NDArray[np.int16] | None = None
        self._clear_at: dict[int, int] = {}  # for each signal that is flagged, the sample
        self._hold = max(1, round(CLEAR_SECONDS * outlet.info.rate))
        self._warned: set[int] = set()
        self._show_health()

    def __call__(self, reading: BoardReading) -> None:
        if isinstance(reading, Frames):
            self._frames(*reading)
        elif reading.frame < self.stop:
            if reading.name == CURRENT_EVENT:
                self._currents = reading.value
                self.outlet.change(reading.frame, {CURRENT_EVENT: reading.value})
                self._show_health()
            frame, name, edge, value = reading
            self.outlet.event(Event(self.outlet.info, name, frame, edge, value))

    def _frames(self, start: int, words: NDArray[np.uint16]) -> None:
        if start < self.reached:
            return
        self.reached = min(start + len(words), self.stop)
        words = words[: max(self.reached - start, 0)]
        if len(words):
            counts, levels = self._layout.counts(words), self._layout.levels(words)
            self._edges(start, levels)
            if self._clear_at or words.max() >> 1 >= CLIPPING_COUNT:
                self._flag_clipping(start, words)
            self.outlet.samples(start, np.hstack([counts, levels]))

    def _edges(self, start: int, levels: NDArray[np.int16]) -> None:
        before = levels[0] if self._levels is None else self._levels
        self._levels = levels[-1]
        if (levels == before).all():
            return
        outlet, names = self.outlet, self._layout.line_names
        for row, line in np.argwhere(np.diff(levels, axis=0, prepend=before[None])).tolist():
            doubt = AFTER_GAP if row == 0 and start > outlet.position else None
            edge: Edge = "rising" if levels[row, line] else "falling"
            outlet.event(Event(outlet.info, names[line], start + row, edge, doubt))

    def _flag_clipping(self, start: int, words: NDArray[np.uint16]) -> None:
        layout, outlet = self._layout, self.outlet
        clipped = (words >> 1 >= CLIPPING_COUNT).reshape(len(words), layout.mode.signals, -1)
        for sample, flags in enumerate(clipped.max(axis=2).tolist(), start):
            for signal, clips in enumerate(flags):
                name, flagged = f"{layout.signal_names[signal]}_clipping", signal in self._clear_at
                if clips:
                    self._clear_at[signal] = sample + self._hold
                    if not flagged:
                        outlet.event(Event(outlet.info, name, sample, "rising"))
                        self._warn_once(signal)
                elif flagged and sample >= self._clear_at[signal]:
                    del self._clear_at[signal]
                    outlet.event(Event(outlet.info, name, sample, "falling"))
        self._show_health()

    def _warn_once(self, signal: int) -> None:
        if signal not in self._warned:
            self._warned.add(signal)
            log.warning(
                "'%s': %s is clipping; lower its LED current, or shut out ambient light",
                self.outlet.info.name,
                self._layout.signal_names[signal],
            )

    def _show_health(self) -> None:
        clipping = [self._layout.signal_names[signal] for signal in sorted(self._clear_at)]
        self.outlet.health = {
            "summary": "LEDs at {} and {} mA".format(*self._currents),
            "warning": f"clipping on {', '.join(clipping)}" if clipping else None,
            "led_current": self._currents,
            "clipping": clipping,
        }
