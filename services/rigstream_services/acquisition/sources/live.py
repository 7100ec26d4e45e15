"""Sources that another program paces, and that describe their stream only once it flows."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import TypeAlias

from rigstream_protocols.bus.hub import Outlet
from rigstream_protocols.bus.sockets import now, now_ns
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.clocks import UNCOUNTED, SampleClock, SampleFit
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.health import SourceHealth
from rigstream_protocols.wire.values import Block, Event, Gap
from rigstream_services.acquisition.sources.marks import MarkSource

log = logging.getLogger(__name__)


class TimestampJump:
    """A reading which says that the next samples are not in step with the last."""


# A description begins each run. A Gap says how far the run had got, a dict is its health, and
# None only lets the source be stopped; it must come several times a second if nothing else does.
Reading: TypeAlias = StreamInfo | Block | Event | Gap | TimestampJump | SourceHealth | None
Readings: TypeAlias = Generator[Reading, None, None]

EARLY_BYTES = 256 * limits.MIB  # kept while the daemon is yet to begin; the oldest become a gap
STOP_SECONDS = 5.0
LEAST_SECONDS, LEAST_FRACTION = 0.1, 1e-3  # of drift; far more than delivery or a crystal explains


class OnlyMarks(Exception):
    """A source raises this in place of its first description if it turns out to have no samples."""

    def __init__(self, source: MarkSource) -> None:
        self.source = source


class LiveSource:
    """Publishes the readings of a generator.

    One thread takes all the readings, as a device's library may require.
    """

    speed = 1.0
    info: StreamInfo

    def __init__(
        self, awaited: str, readings: Readings, seconds: float | None, can_wait: bool = False
    ) -> None:
        """Begin reading. With `can_wait`, the source is held after its description until `run`."""
        self._awaited, self._readings, self._can_wait = awaited, readings, can_wait
        self._seconds_left = seconds or 1e12
        self._stopped: Callable[[], bool] = lambda: False
        self._outlet: Outlet | None = None
        self._described, self._begun = threading.Event(), threading.Event()
        self._early: deque[Reading] = deque()
        self._early_bytes = self._reach = 0
        self._failure: Exception | None = None
        self._rate_check: RateCheck | None = None
        self._thread = threading.Thread(target=self._take_all, name=awaited, daemon=True)
        self._thread.start()

    def described(self, stopped: Callable[[], bool]) -> "LiveSource | MarkSource | None":
        """Wait for the first description. Return None if the daemon is stopped before it."""
        self._stopped, hint_at = stopped, now() + 1.0
        while not self._described.wait(0.05):
            if stopped():
                self._thread.join(1.0)
                return None
            if not self._thread.is_alive() and not self._described.is_set():
                if isinstance(self._failure, OnlyMarks):
                    return self._failure.source
                raise self._failure or RigstreamError(f"{self._awaited} ended before it began")
            if now() > hint_at:
                log.info("waiting for %s", self._awaited)
                hint_at = float("inf")
        return self

    def run(
        self, outlet: Outlet, stopped: Callable[[], bool], wait_for_room: Callable[[], None]
    ) -> None:
        self._stopped = stopped
        self._publish_to(outlet)
        self._begun.set()
        while self._thread.is_alive() and not stopped():
            self._thread.join(0.1)
        self._thread.join(STOP_SECONDS)
        if self._thread.is_alive():
            log.warning("'%s' is stuck, and was not closed; it must yield often", outlet.info.name)
        else:
            self._publish_early()
        if self._failure is not None:
            raise self._failure
        assert self._outlet is not None
        self._outlet.end(self._reach)

    def _publish_to(self, outlet: Outlet) -> None:
        self._outlet, clock = outlet, outlet.clock
        is_uncounted = outlet.info.metadata.get(UNCOUNTED)
        self._rate_check = RateCheck(clock) if clock and is_uncounted else None

    def _take_all(self) -> None:
        try:
            for reading in self._readings:
                if self._begun.is_set():
                    self._publish_early()
                    self._publish(reading)
                elif isinstance(reading, StreamInfo) and not self._described.is_set():
                    self.info, self._reach = reading, reading.start
                    self._described.set()
                    while self._can_wait and not (self._begun.wait(0.05) or self._stopped()):
                        pass
                elif reading is not None:
                    self._keep(reading)
                if self._stopped() or self._seconds_left <= 0:
                    break
        except Exception as error:
            self._failure = error
        finally:
            try:
                self._readings.close()
            except Exception as error:
                self._failure = self._failure or error

    def _keep(self, reading: Reading) -> None:
        if isinstance(reading, Block | Event):
            reading.clock = reading.clock or now_ns()  # or it would pass for fresh
        self._early.append(reading)
        self._early_bytes += _size(reading)
        if self._early_bytes > EARLY_BYTES:
            self._drop_early_samples()

    def _drop_early_samples(self) -> None:
        """Make room by dropping samples and not events, since a gap can say exactly which."""
        kept: deque[Reading] = deque()
        for reading in self._early:
            if isinstance(reading, Block | dict) and self._early_bytes > EARLY_BYTES // 2:
                self._early_bytes -= _size(reading)
            else:
                kept.append(reading)
        self._early = kept
        if self._early_bytes > EARLY_BYTES * 3 // 4:
            raise RigstreamError("too many events came before the daemon began; start it again")

    def _publish_early(self) -> None:
        while self._early:
            self._publish(self._early.popleft())

    def _publish(self, reading: Reading) -> None:
        outlet = self._outlet
        assert outlet is not None
        if reading is None or self._seconds_left <= 0:
            return
        rate = outlet.info.rate
        stop = outlet.info.start + round(self._seconds_left * rate)
        if isinstance(reading, Block):
            data = reading.data[: max(stop - reading.start, 0)]
            outlet.samples(reading.start, data, reading.clock)
            self._reach = min(reading.stop, stop)
            self._seconds_left *= reading.stop < stop
            if self._rate_check is not None and (warning := self._rate_check.warning()):
                if not outlet.health.get("warning"):
                    log.warning("'%s' is %s", outlet.info.name, warning)
                outlet.health = {"warning": warning}
        elif isinstance(reading, TimestampJump):
            if outlet.clock is not None:
                outlet.clock.pairs.clear()
        elif isinstance(reading, Event):
            if reading.sample < stop:
                outlet.event(reading)
        elif isinstance(reading, Gap):
            self._reach = min(reading.stop, stop)
        elif isinstance(reading, dict):
            outlet.health = reading
        else:
            outlet.end(self._reach)
            self._seconds_left -= (outlet.position - outlet.info.start) / rate
            log.warning("'%s' has restarted or changed, so a new run begins", outlet.info.name)
            metadata = reading.metadata | {"speed": self.speed}
            self._publish_to(successor := outlet.successor(replace(reading, metadata=metadata)))
            successor.health, self._reach = outlet.health, reading.start


def _size(reading: Reading) -> int:
    return 1024 + (reading.data.nbytes if isinstance(reading, Block) else 0)


class RateCheck:
    """Notices when a stream without sample counters drifts from its stated rate."""

    def __init__(self, clock: SampleClock) -> None:
        self._clock = clock
        self._first: SampleFit | None = None
        self._oldest: tuple[int, int] | None = None

    def warning(self) -> str | None:
        """Say how far the stream is off the clock, if it is, once for each second of samples."""
        pairs = self._clock.pairs
        if len(pairs) != pairs.maxlen or pairs[0] == self._oldest:
            return None
        self._oldest, fit = pairs[0], self._clock.fit()
        assert fit is not None
        first = self._first = self._first or fit
        elapsed = (fit.clock - first.clock) / 1e9
        behind = elapsed - (fit.sample - first.sample) * fit.period / 1e9
        if abs(behind) < LEAST_SECONDS + LEAST_FRACTION * elapsed:
            return None
        if behind > 0:
            return f"{behind:.2f} s behind the clock: it misses samples, or its rate is lower"
        return f"{-behind:.2f} s ahead of the clock: its rate is higher than it says"
