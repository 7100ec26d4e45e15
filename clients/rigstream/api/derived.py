"""A stream that a script computes from a source's, and publishes on the rig."""

import operator
import secrets
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rigstream.api.links import LossWarnings
from rigstream_protocols.bus import publishing
from rigstream_protocols.bus.link import Link
from rigstream_protocols.errors import Malformed, Refused, RigstreamError
from rigstream_protocols.names import counted
from rigstream_protocols.wire import codec, limits
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import label, plain_value, required
from rigstream_protocols.wire.heartbeat import Stage
from rigstream_protocols.wire.posts import PostOutcome
from rigstream_protocols.wire.status import RigStatus, StreamStatus
from rigstream_protocols.wire.values import Block, Event

KINDS = ("photometry", "extracellular", "other")
SLACK_SECONDS = 1.0  # a first block that lies further outside its parent is wrongly numbered


def derived_info(
    parent: StreamInfo,
    name: str,
    channels: str | Sequence[str],
    units: str | Sequence[str],
    rate: float | None,
    kind: str,
    metadata: Mapping[str, object] | None,
) -> StreamInfo:
    """The description of a new run, from the checked arguments of `Rig.derive`."""
    if parent.parent:
        source = parent.metadata.get("derived_from", "its source")
        raise Malformed(f"'{parent.name}' is itself derived; give '{source}' as the parent")
    names = [channels] if isinstance(channels, str) else list(channels)
    names = [label(each, "a channel's name") for each in names]
    units = [units] * len(names) if isinstance(units, str) else list(units)
    if len(set(names)) < len(names):
        raise Malformed(f"the channels of '{name}' must have different names")
    if len(units) != len(names) or not all(isinstance(each, str) for each in units):
        raise Malformed(f"`units` is one text for all channels, or one for each of {len(names)}")
    if kind not in KINDS:
        raise Malformed(f"`kind` is one of {', '.join(KINDS)}")
    return StreamInfo(
        name=name,
        rate=parent.rate if rate is None else float(rate),
        channels=tuple(map(Channel, names, units)),
        dtype="float32",
        kind=kind,
        run=secrets.token_hex(6),
        metadata=plain_value(dict(metadata or {}), "`metadata`") | {"derived_from": parent.name},
        parent=parent.run,
    )


class DerivedStream:
    """A stream that this program publishes. `Rig.derive` makes it, and any thread may use it.

    It appears on the rig with its first block. Close it, or use it in a `with` block, since the
    rig's end waits for a subscriber that has an open stream.

    Attributes
    ----------
    info : StreamInfo
        Its description. Its `start` is that of the first block.
    """

    def __init__(
        self,
        link: Link,
        info: StreamInfo,
        parent: StreamInfo,
        timeout: float,
        on_close: Callable[["DerivedStream"], None],
    ) -> None:
        self.info = info
        self._link, self._parent, self._timeout, self._on_close = link, parent, timeout, on_close
        self._daemon: str | None = None
        self._position: int | None = None  # the next sample, once the run has begun
        self._early: list[tuple[Event, int]] = []  # marks from before that, with their sizes
        self._refusal: Refused | None = None
        self._closed = False
        self._lock, self._warnings = threading.RLock(), LossWarnings()
        self._check_rig()

    def __repr__(self) -> str:
        state = "closed" if self._closed else f"at sample {self._position or 0}"
        return f"<DerivedStream {self.info.name!r} of {self._parent.name!r}, {state}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            self.close()
        except RigstreamError:
            if kind is None:  # otherwise it would hide the error that ended the block
                raise

    def write(self, start: int, values: ArrayLike) -> None:
        """Publish consecutive samples. Only the first call waits for the daemon's answer.

        Parameters
        ----------
        start : int
            The number of the first sample. Sample `n` lies at `n / rate` seconds on the parent's
            clock. Samples that are left out between two calls become a gap.
        values : array_like
            Samples × channels, or the samples of a single channel. They are stored as float32.

        Raises
        ------
        Malformed
            If `values` has the wrong shape, or `start` lies before the end of the last block.
        Refused
            If the daemon has been restarted, the stream is closed, or an earlier block was refused.
        """
        name, start, data = self.info.name, _sample_number(start, "start"), self._rows(values)
        with self._lock:
            self._check_usable()
            if not len(data):
                return
            if self._position is None:
                self._begin(start)
            elif start < self._position:
                raise Malformed(
                    f"'{name}' is already at sample {self._position}, and cannot go back to "
                    f"{start}; if '{self._parent.name}' has begun a new run, derive it again"
                )
            self._position = start + len(data)
            self._watch(publishing.post_block(self._link, Block(self.info, start, data)))

    def mark(self, name: str, sample: int, value: object = None) -> None:
        """Publish an event on one of this stream's samples.

        Parameters
        ----------
        name : str
            The event's name.
        sample : int
            The sample that it happened at, numbered as for `write`.
        value : optional
            Anything that JSON can hold, up to 4 KiB.

        Raises
        ------
        Malformed, Refused
            As for `write`.
        """
        name, value = label(name, "an event's name"), plain_value(value)
        event = Event(self.info, name, _sample_number(sample, "sample"), value=value)
        size = 0 if value is None else len(codec.pack({"value": value}))
        with self._lock:
            self._check_usable()
            if self._position is None:
                self._early.append((event, size))
            else:
                self._watch(publishing.post_event(self._link, event, size))

    def close(self) -> None:
        """Deliver what is still on its way, and end the stream.

        Raises
        ------
        Refused
            If the daemon refused a block or an event, and no other call has raised that yet.
        """
        with self._lock:
            if self._closed:
                return
            try:
                if self._link.daemon == self._daemon:
                    self._end()
            finally:
                self._closed = True
                self._on_close(self)

    def _check_rig(self) -> None:
        """Refuse a stream that the rig could not publish, or that would replace another."""
        link, name = self._link, self.info.name
        link.wait(link.beat(), self._timeout)  # so that the daemon knows the link's new stage
        status = link.status(self._timeout)
        self._daemon = status["daemon"]
        self._parent_status(status)
        if status["finished"] >= Stage.LISTENER:
            raise Refused(f"the rig has ended; derive '{name}' before you subscribe")
        if any(each["name"] == name and each["state"] == "live" for each in status["streams"]):
            raise Refused(f"another program is publishing '{name}'; choose another name")

    def _parent_status(self, status: RigStatus) -> StreamStatus:
        for each in status["streams"]:
            if each["run"] == self._parent.run:
                return each
        raise Refused(
            f"this rig does not have that run of '{self._parent.name}'; "
            "give the parent by name, or take its description from the latest Start"
        )

    def _rows(self, values: ArrayLike) -> np.ndarray:
        name, width = self.info.name, len(self.info.channels)
        try:
            data = np.asarray(values)
        except ValueError as error:
            raise Malformed(f"the rows of '{name}' must all have the same length") from error
        if data.dtype.kind not in "biuf":
            raise Malformed(f"'{name}' takes real numbers, not {data.dtype}")
        if data.ndim == 1 and (width == 1 or not data.size):
            data = data.reshape(-1, width)
        if data.shape[1:] != (width,):
            wanted = f"samples × {counted(width, 'channel')}"
            raise Malformed(f"'{name}' takes {wanted}, not the shape {data.shape}")
        return data.astype(self.info.sample_type)

    def _check_usable(self) -> None:
        name = self.info.name
        if self._closed:
            raise Refused(f"'{name}' has been closed")
        if self._link.daemon != self._daemon:
            raise Refused(f"the daemon was restarted, which ended '{name}'; derive it again")
        self._raise_refusal()

    def _raise_refusal(self) -> None:
        refusal, self._refusal = self._refusal, None
        if refusal is not None:
            raise Refused(f"part of '{self.info.name}' was not published: {refusal}")

    def _begin(self, start: int) -> None:
        link, parent, rate = self._link, self._parent, self.info.rate
        run = self._parent_status(link.status(self._timeout))
        reached = (parent.start + run["samples"] + run["lost_samples"]) / parent.rate
        began = parent.start / parent.rate
        if not began - SLACK_SECONDS <= start / rate <= reached + SLACK_SECONDS:
            raise Malformed(
                f"at {rate:g} Hz, sample {start} lies at {start / rate:.1f} s, but '{parent.name}' "
                f"spans {began:.1f} to {reached:.1f} s; number the samples at "
                "the derived stream's own rate"
            )
        info = replace(self.info, start=start, run=secrets.token_hex(6))
        link.wait(publishing.open_stream(link, info), self._timeout)
        self.info, self._position = info, start
        for event, size in self._early:
            self._watch(publishing.post_event(link, replace(event, info=info), size))
        self._early.clear()

    def _end(self) -> None:
        if self._early:
            self._begin(min(event.sample for event, _ in self._early))
        if self._position is not None:
            self._watch(publishing.end_stream(self._link, self.info, self._position))
            self._link.outbox.wait_until_empty(min(self._timeout, limits.MEMBER_SILENCE_SECONDS))
        self._raise_refusal()

    def _watch(self, outcome: Future[PostOutcome] | None) -> None:
        if outcome is not None:
            outcome.add_done_callback(partial(self._warnings.if_failed, self.info.name))
            outcome.add_done_callback(self._note)

    def _note(self, outcome: Future[PostOutcome]) -> None:
        # A block that merely found the queue full is a gap, and no reason to stop the program.
        if isinstance(error := outcome.exception(), Refused):
            self._refusal = error


def _sample_number(number: int, what: str) -> int:
    try:
        return required({what: operator.index(number)}, what, int)
    except TypeError:
        raise Malformed(f"`{what}` is a whole sample number, not {number!r:.50}") from None
