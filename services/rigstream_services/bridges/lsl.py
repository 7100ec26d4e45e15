"""Each stream as a Lab Streaming Layer outlet, and all events as one of markers."""

import json
import socket
import time
from typing import Any

import numpy as np

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.formats.model.spikes import is_spike
from rigstream_protocols.wire.clocks import SampleClock, SampleFit
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.marks import MarkCopies
from rigstream_protocols.wire.values import Block, Event, Item, Start
from rigstream_services.bridges.base import Bridge
from rigstream_services.bridges.settings import BridgeSettings
from rigstream_services.external.lsl import import_pylsl

BUFFER_BYTES = 256 * 2**20  # for each inlet
CLOSE_SECONDS = 0.5  # an outlet that is closed drops what it has not sent
_UNITS = {"uV": "microvolts", "mV": "millivolts", "V": "volts"}


class _RunOutlet:
    """One run's outlet. Its timestamps lie on a line fitted to when blocks were handed over."""

    def __init__(self, info: StreamInfo, outlet: Any) -> None:
        self.info, self.outlet = info, outlet
        self.fit: SampleFit | None = None
        self._clock = SampleClock(info, info.metadata.get("speed") or 1.0)
        self._fit_at = 0.0

    def note(self, block: Block) -> SampleFit:
        self._clock.add(block.stop - 1, block.clock)
        if self.fit is None or (now() >= self._fit_at and self.info.metadata.get("speed", 1)):
            self.fit, self._fit_at = self._clock.fit(), now() + 1.0
        assert self.fit is not None
        return self.fit


class LslOutlets(Bridge):
    """The bridge that publishes to Lab Streaming Layer."""

    needs_samples = True

    def __init__(self, settings: BridgeSettings) -> None:
        self._pylsl, self._prefix = import_pylsl(), settings.name or "rigstream"
        self.description = f"LSL streams {self._prefix}-*"
        self._runs: dict[str, _RunOutlet] = {}  # by name
        self._copies = MarkCopies()

    def begin(self, link: Link) -> None:
        self._link = link
        self._markers = self._pylsl.StreamOutlet(self._stream("events", "Markers", 1, 0, "string"))

    def handle(self, item: Item) -> None:
        if isinstance(item, Start):
            self._runs[item.stream] = _RunOutlet(item.info, self._outlet(item.info))
        elif isinstance(item, Block):
            run = self._runs[item.stream]
            stamps = self._stamps(run.note(item), np.arange(item.start, item.stop))
            run.outlet.push_chunk(item.values().astype(np.float32), stamps.tolist())
        elif isinstance(item, Event) and not is_spike(item) and not self._copies.is_copy(item):
            known = self._runs.get(item.stream)
            if known and known.fit and known.info.run == item.info.run:
                stamp = float(self._stamps(known.fit, item.sample))
            else:
                stamp = self._pylsl.local_clock() - self._link.age(item.clock)
            name = item.name if item.is_onset else f"{item.name}_off"
            text = name if item.value is None else f"{name} {json.dumps(item.value, default=repr)}"
            self._markers.push_sample([text], stamp)

    def close(self) -> None:
        if self._runs:
            time.sleep(CLOSE_SECONDS)
        self._runs.clear()

    def _stamps(self, fit: SampleFit, samples: Any) -> Any:
        """The samples' times on LSL's clock."""
        # The least of three, since a pause between the two readings can only add to it.
        readings = [(self._link.age(fit.clock), self._pylsl.local_clock()) for _ in range(3)]
        origin = min(clock - age for age, clock in readings)
        return origin + (samples - fit.sample) * (fit.period / 1e9)

    def _stream(self, name: str, kind: str, channels: int, rate: float, dtype: str) -> Any:
        full = f"{self._prefix}-{name}"
        source = f"{full}@{socket.gethostname()}/{self._link.address}"
        return self._pylsl.StreamInfo(full, kind, channels, rate, dtype, source)

    def _outlet(self, info: StreamInfo) -> Any:
        known = self._runs.get(info.name)
        if known and (known.info.rate, known.info.channels) == (info.rate, info.channels):
            return known.outlet
        described = self._stream(info.name, info.kind, len(info.channels), info.rate, "float32")
        channels = described.desc().append_child("channels")
        for channel in info.channels:
            entry = channels.append_child("channel")
            entry.append_child_value("label", channel.name)
            entry.append_child_value("unit", _UNITS.get(channel.unit, channel.unit))
        seconds = BUFFER_BYTES / (info.rate * (4 * len(info.channels) + 64))
        return self._pylsl.StreamOutlet(described, 0, int(min(max(seconds, 1), 360)))
