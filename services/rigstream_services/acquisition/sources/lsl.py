"""The source lsl:NAME, a Lab Streaming Layer stream of samples or of markers."""

import contextlib
import logging
import re
import time
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.devices.open_ephys import printable
from rigstream_protocols.names import unused
from rigstream_protocols.wire.clocks import UNCOUNTED
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.live import (
    LiveSource,
    OnlyMarks,
    Readings,
    TimestampJump,
)
from rigstream_services.acquisition.sources.marks import Mark, MarkSource
from rigstream_services.external.lsl import import_pylsl
from rigstream_services.runtime.settings import BadSetting, Settings, split_options

log = logging.getLogger(__name__)

JUMP_EVENT = "lsl_jump"
LEAST_JUMP_SECONDS = 0.05  # senders that stamp with their own clock are this unsteady
PLAUSIBLE_AGE = 5.0  # seconds; an older stamp is of some other clock
_DTYPES = {1: "float32", 2: "float64", 4: "int32", 5: "int16", 6: "int8", 7: "float64"}
_UNITS = {"microvolts": "uV", "millivolts": "mV", "volts": "V"}


class LslOptions(Settings):
    """The options of lsl:NAME."""

    host: str | None = Field(None, description="The sender's machine, if several use the name.")
    jump: float = Field(
        0.5, gt=0, description="A jump in the timestamps that begins a new run, in s."
    )
    kind: str = Field(
        "other", pattern="^(other|photometry|extracellular)$", description="What its signal is."
    )


def open_lsl(text: str, settings: AcquireSettings) -> list[LiveSource]:
    """Open an LSL stream. Whether it has samples or markers shows only once it is found."""
    name, options = split_options(text, LslOptions, "lsl")
    finder = _LslFinder(name, options.host)
    awaited = f"an LSL stream called '{name}'"
    markers = MarkSource(printable(name) or "lsl", _markers(finder))
    return [LiveSource(awaited, _samples(finder, options, markers), settings.seconds)]


class _LslFinder:
    def __init__(self, name: str, host: str | None) -> None:
        if not name or "'" in name:
            raise BadSetting("name the stream, as in lsl:EEG; LSL cannot look for a name with a '")
        self.pylsl, self.name, self._host = import_pylsl(), name, host
        self.lost = self.pylsl.util.LostError, self.pylsl.util.TimeoutError
        self._has_warned = False

    def find(self) -> Generator[None, None, Any]:
        resolver = self.pylsl.ContinuousResolver("name", self.name, forget_after=1.5)
        while True:
            found = [each for each in resolver.results() if self._host in (None, each.hostname())]
            if len(hosts := {each.hostname() for each in found}) > 1:
                raise BadSetting(
                    f"{' and '.join(sorted(hosts))} each send '{self.name}'; "
                    f"choose with lsl:{self.name}:host=NAME"
                )
            if found:
                return max(found, key=lambda each: each.created_at())
            time.sleep(0.05)
            yield None

    def inlets(self) -> Iterator[tuple[Any, Any] | None]:
        """Yield an inlet and its description each time the sender appears, and None meanwhile."""
        while True:
            found = yield from self.find()
            # LSL's own recovery would join the two sides of a break as if nothing were missing.
            inlet = self.pylsl.StreamInlet(
                found, recover=False, processing_flags=self.pylsl.proc_clocksync
            )
            with contextlib.suppress(*self.lost):
                inlet.open_stream(2.0)
                inlet.time_correction(2.0)
                yield inlet, inlet.info(2.0)
            inlet.close_stream()
            time.sleep(0.05)
            yield None

    def clock_of(self, stamp: float) -> int:
        age = self.pylsl.local_clock() - stamp
        if abs(age) >= PLAUSIBLE_AGE and not self._has_warned:
            self._has_warned = True
            log.warning("'%s' has timestamps %.0f s off; such are taken as now", self.name, age)
        return now_ns() - round(age * 1e9 if 0 < age < PLAUSIBLE_AGE else 0)


def _samples(finder: _LslFinder, options: LslOptions, markers: MarkSource) -> Readings:
    found = yield from finder.find()
    if not found.nominal_srate() or found.channel_format() not in _DTYPES:
        raise OnlyMarks(markers)
    for opened in finder.inlets():
        if opened is not None:
            with contextlib.suppress(*finder.lost):
                yield from _run(finder, opened[0], _describe(opened[1], options.kind), options.jump)
            log.warning("the LSL stream '%s' has gone; waiting for it", finder.name)
        yield None


def _run(finder: _LslFinder, inlet: Any, info: StreamInfo, jump: float) -> Readings:
    """Yield one connection's readings. LSL numbers no samples, so only timestamps show a loss."""
    yield info
    position, last = 0, None
    noticed, breaks = (max(least, 1.5 / info.rate) for least in (LEAST_JUMP_SECONDS, jump))
    while True:
        data, stamps = _pull(inlet, info)
        yield None
        if not len(stamps):
            continue
        jumps = np.diff(stamps, prepend=stamps[0] - 1 / info.rate if last is None else last)
        jumps -= 1 / info.rate
        first, last = 0, stamps[-1]
        for row in [*np.flatnonzero(np.abs(jumps) > min(noticed, breaks)).tolist(), len(data)]:
            if row > first:
                yield Block(info, position, data[first:row], finder.clock_of(stamps[row - 1]))
                position, first = position + row - first, row
            if row < len(data) and abs(jumps[row]) > breaks:
                yield info
                position = 0
            elif row < len(data):
                yield TimestampJump()
                yield Event(info, JUMP_EVENT, position, value=round(float(jumps[row]), 6))
                yield {"warning": f"its timestamps jumped by {jumps[row]:.3f} s; see {JUMP_EVENT}"}


def _pull(inlet: Any, info: StreamInfo) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Wait for one sample and add those behind it, since a chunk's timeout is waited in full."""
    sample, stamp = inlet.pull_sample(0.05)
    if sample is None:
        return np.empty(0), np.empty(0)
    rest = np.empty((max(16, 2**18 // len(info.channels)), len(info.channels)), inlet.value_type)
    _, stamps = inlet.pull_chunk(0.0, len(rest), rest)
    data = np.concatenate([np.array([sample], rest.dtype), rest[: len(stamps)]])
    return data.astype(info.sample_type, copy=False), np.array([stamp, *stamps])


def _describe(found: Any, kind: str) -> StreamInfo:
    if not found.nominal_srate() or found.channel_format() not in _DTYPES:
        raise BadSetting(f"the LSL stream '{found.name()}' has come back without a sampling rate")
    channels: dict[str, Channel] = {}
    entry = found.desc().child("channels").child("channel")
    for number in range(1, found.channel_count() + 1):
        name = unused(printable(entry.child_value("label")) or f"CH{number}", channels)
        unit = printable(entry.child_value("unit"))
        channels[name] = Channel(name, _UNITS.get(unit.lower(), unit))
        entry = entry.next_sibling()
    about = {"type": found.type(), "source_id": found.source_id(), "host": found.hostname()}
    return StreamInfo(
        printable(found.name()),
        found.nominal_srate(),
        tuple(channels.values()),
        _DTYPES[found.channel_format()],
        kind,
        metadata={"lsl": about, UNCOUNTED: True},
    )


def _markers(finder: _LslFinder) -> Generator[Mark | bool | None, None, None]:
    for opened in finder.inlets():
        if opened is not None:
            yield True
            with contextlib.suppress(*finder.lost):
                while True:
                    try:
                        sample, stamp = opened[0].pull_sample(0.05)
                    except UnicodeDecodeError as error:  # its timestamp is lost with it
                        sample = [error.object.decode("cp1252", "replace")]
                        stamp = finder.pylsl.local_clock()
                    yield sample and _mark(printable(finder.name), sample, finder.clock_of(stamp))
            yield False
        yield None


def _mark(stream: str, sample: list[Any], clock: int) -> Mark:
    """Make a mark of a marker. A word is its name, a whole number ends it, the rest is a value."""
    first = sample[0]
    if len(sample) == 1 and isinstance(first, str) and re.fullmatch(r"\w[\w .+-]{0,39}", first):
        return Mark(first.strip(), None, clock)
    if len(sample) == 1 and not isinstance(first, str) and float(first).is_integer():
        return Mark(f"{stream}_{int(first)}"[:100], None, clock)
    return Mark(stream, first if len(sample) == 1 else sample, clock)
