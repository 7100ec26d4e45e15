"""The processing step, and the host that shields it from gaps, bad signal and changes of light."""

import heapq
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from rigstream_protocols.devices.board import CURRENT_EVENT
from rigstream_protocols.formats.model.sampled import is_mark
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block, Event, Result
from rigstream_services.processing.quality.masking import Masked, Masker, runs
from rigstream_services.processing.quality.monitor import Purpose, QualityMonitor
from rigstream_services.processing.quality.quality_log import CONSTANT, NOT_FINITE
from rigstream_services.processing.streams import column_of
from rigstream_services.runtime import settings as runtime

StepOutput: TypeAlias = Block | Event | Result
UNCHECKED = NOT_FINITE  # as a tolerance, it lets every sample pass


class StepInput(NamedTuple):
    """What a step is given."""

    # The source's columns that it reads, each with the worst quality that it can use.
    tolerances: Mapping[int, int]
    purpose: Purpose | None = "signal"  # None: it gets the source's blocks with no check
    with_nan: bool = False  # bad samples come as NaN, and do not interrupt it
    raw: bool = False  # it gets all the source's channels, unscaled


SOURCE_BLOCKS = StepInput({}, None)


def purpose_of(source: StreamInfo) -> Purpose:
    """Choose the quality check for a user's code, of which nothing else is known."""
    return "spikes" if source.kind == "extracellular" else "signal"


class Step:
    """One stage of live processing: blocks go in, and blocks, events or results come out.

    Subclass it, and run it with ``rigstream peth --step`` or ``rigstream trigger --step``. Its
    output must not depend on how the stream is cut into blocks. It never sees a gap, or a flat,
    saturated or non-finite sample: `reset` is called after those, and its own stream has NaN
    where the signal was bad.

    Parameters
    ----------
    source : StreamInfo
        The stream that it reads.
    settings : Step.Settings
        Its options, already checked.

    Attributes
    ----------
    Settings : type
        A pydantic model of its options. Define a subclass of ``Step.Settings`` under this name.
    inputs : list of str
        The channels that it reads. By default, all that are not auxiliary.
    channels : list of Channel
        The channels of the stream that it makes, if it makes one.
    lines : list of str
        The names of the events that it gives.
    decimation : int
        Sample n of its stream lies at sample n × decimation of the source. By default 1.
    info : StreamInfo
        The description for its blocks and events. It is set once ``__init__`` has returned.
    """

    Settings: ClassVar[type[runtime.Settings]] = runtime.Settings
    inputs: Sequence[str] = ()
    channels: Sequence[Channel] = ()
    lines: Sequence[str] = ()
    decimation = 1
    info: StreamInfo

    def __init__(self, source: StreamInfo, settings: Any) -> None:
        self.source, self.settings = source, settings

    def process(self, block: Block) -> Iterable[StepOutput]:
        """Take the next samples.

        Parameters
        ----------
        block : Block
            One or more rows. Its ``data`` has a column for each of `inputs`, in physical units.

        Returns
        -------
        iterable of Block, Event and Result
            What follows from them. Blocks and events are made with `info`, and count its samples.
        """
        raise NotImplementedError

    def reset(self) -> None:
        """Set the state to that of a beginning.

        It is called before the first block, after a gap or bad signal, and where a photometry
        board changes an LED's current.
        """

    def flush(self) -> Iterable[StepOutput]:
        """Give whatever is held back, because the samples so far are not continued."""
        return ()

    def event(self, event: Event) -> None:
        """Take one of the source's events. It normally comes before the block that holds it."""

    def skip(self, count: int) -> None:
        """Go on after `count` missing or bad samples. By default, it calls `reset`."""
        self.reset()

    def _input(self) -> StepInput:
        columns = [column_of(self.source, name) for name in self.inputs]
        tolerances = dict.fromkeys(columns or self.source.main_columns, CONSTANT)
        return StepInput(tolerances, purpose_of(self.source))

    def _kind(self) -> str:
        return "photometry" if self.source.kind == "photometry" else "other"

    def _metadata(self) -> Fields:
        """Return the settings that are stored with its stream."""
        return dict(self.settings.model_dump(mode="json"))

    def _origin(self, column: int, first: int, last: int) -> tuple[list[int], int, int]:
        """Return the source's columns and samples that these of its own are worked out from."""
        step = self.decimation
        return [*self._input().tolerances], first * step, (last - 1) * step + 1


class StepHost:
    """Runs one step on one stream, for `peth` and the trigger, live and from a file.

    The step's own stream is called `name`. It has a hole only where its source has a gap.
    `upstream` is the host that makes the source, if that is derived in this process.
    """

    def __init__(
        self,
        step: Step,
        start: int,
        name: str = "step",
        quality_check: bool = True,
        upstream: "StepHost | None" = None,
    ) -> None:
        self.step, self.upstream, source = step, upstream, step.source
        self.expected = start  # the source's next sample
        self.position = self._own_sample(start)  # the next sample of the step's stream
        self._root: StreamInfo = upstream._root if upstream else source
        step.info = self.info = source
        if step.channels or step.lines:
            # A stream needs a channel, even if it only carries events.
            channels = step.channels or [Channel(name, "", auxiliary=True)]
            step.info = self.info = StreamInfo(
                name,
                source.rate / step.decimation,
                (*channels,),
                "float32",
                step._kind(),
                (*step.lines,),
                self.position,
                secrets.token_hex(6),
                {"derived_from": self._root.name, "settings": step._metadata()},
                self._root.run,
            )
        self._input = needs = step._input()
        self._columns = np.array([*needs.tolerances], np.intp)
        self._tolerances = np.array([*needs.tolerances.values()], np.uint8)
        self._scales, self._given = source.scales[self._columns], source
        self.masker: Masker | None = None
        if needs.purpose is not None:
            checked = sorted(c for c, worst in needs.tolerances.items() if worst != UNCHECKED)
            self.masker = Masker(QualityMonitor(source, checked, needs.purpose, quality_check))
            if not needs.raw:
                channels = tuple(replace(source.channels[c], scale=1.0) for c in needs.tolerances)
                self._given = replace(source, channels=channels, dtype="float64")
        self._latest = Block(source, start, np.empty((0, len(source.channels))))
        self._is_direct, self._missing = self.masker is None and self.info is source, 0
        self._light_changes: list[int] = []
        self._call("reset")

    def block(self, block: Block) -> Iterable[StepOutput]:
        """Give the step a block of its source, and return what comes of it."""
        if self._is_direct and block.start == self.expected and (rows := len(block.data)):
            self.expected += rows  # the closed loop's path, on which every call counts
            return self.step.process(block)
        out = [] if block.start == self.expected else self.skip_to(block.start)
        self._latest, self.expected = block, block.start + len(block.data)
        if self.masker is not None:
            self._run(self.masker.take(block.start, block.data), out)
        elif len(block.data):
            self._collect(self._call("process", block), out)
        return out

    def event(self, event: Event) -> None:
        """Give the step an event of its source, or of the stream that that is derived from."""
        if event.name == CURRENT_EVENT and not is_mark(event) and self.masker is not None:
            sample = event.sample * self.step.source.rate / event.info.rate
            heapq.heappush(self._light_changes, int(sample + 0.5))
        self._call("event", event)

    def flush(self) -> list[StepOutput]:
        """Return what was held back, at a gap or the end."""
        out: list[StepOutput] = []
        if self.masker is not None:
            self._run(self.masker.flush(), out)
        if not self._missing:
            self._collect(self._call("flush"), out)
        return out

    def skip_to(self, sample: int) -> list[StepOutput]:
        """Pass over a gap that ends at this sample, and return what was held back before it."""
        out = self.flush()
        self._missing += max(sample - self.expected, 1)
        self.expected, self.position = sample, max(self.position, self._own_sample(sample))
        if self.masker is None:
            self._resume()
        return out

    def bad_columns(self, columns: Sequence[int], first: int, last: int) -> dict[int, str]:
        """Say, by its place in `columns`, why each of the step's is bad between these samples."""
        found = (self._why_bad(column, first, last) for column in columns)
        return {index: why for index, why in enumerate(found) if why}

    def _why_bad(self, column: int, first: int, last: int) -> str | None:
        sources, first, last = self.step._origin(column, first, last)
        if self.upstream is not None:  # its NaN may be a warm-up, which is no fault of the signal
            return next(iter(self.upstream.bad_columns(sources, first, last).values()), None)
        if self.masker is None or not self.masker.log.changes:
            return None
        # Only the first must have noise. A control, say, may have been constant all along.
        reasons = self.masker.log.reasons(first, last, sources[1:])
        return next((reasons[each] for each in sources if each in reasons), None)

    def _run(self, masked: Masked, out: list[StepOutput]) -> None:
        start, data, codes = masked
        if not len(data):
            return
        if not self._input.raw:
            data = np.multiply(data[:, self._columns], self._scales, dtype=np.float64)
        stretches: Iterable[tuple[int, int, bool]] = [(0, len(data), False)]
        if codes is not None:
            bad = codes[:, self._columns] > self._tolerances
            if self._input.with_nan:
                data[bad] = np.nan
            else:
                stretches = runs(np.asarray(bad.any(axis=1)))
        data.flags.writeable = False
        for first, last, is_bad in stretches:
            if not is_bad:
                self._process(start + first, data[first:last], out)
                continue
            if not self._missing:
                self._collect(self._call("flush"), out)
            self._missing += last - first
            self._fill(self._own_sample(start + last), out)

    def _process(self, start: int, data: np.ndarray, out: list[StepOutput]) -> None:
        self._resume()
        changes, latest = self._light_changes, self._latest
        while len(data):
            while changes and changes[0] <= start:
                heapq.heappop(changes)
                self._call("reset")
            rows = data[: changes[0] - start] if changes else data
            block = Block(self._given, start, rows, latest.clock, latest.age, latest.repaired)
            self._collect(self._call("process", block), out)
            start, data = start + len(rows), data[len(rows) :]
        if self.step.lines and not self.step.channels:
            self._fill(self._own_sample(start), out)

    def _resume(self) -> None:
        if self._missing:
            missing, self._missing = self._missing, 0
            self._call("skip", missing)

    def _call(self, method: str, *arguments: object) -> Any:
        return getattr(self.step, method)(*arguments)

    def _collect(self, items: Iterable[StepOutput], out: list[StepOutput]) -> None:
        for item in items:
            if self.info is not self.step.source and not isinstance(item, Result):
                item.clock = self._latest.clock  # so that its age counts from acquisition
                if isinstance(item, Block):
                    self._fill(item.start, out)
                    self.position, item.data = item.stop, item.data.astype(np.float32, copy=False)
                    if not len(item.data):
                        continue
            out.append(item)

    def _fill(self, stop: int, out: list[StepOutput]) -> None:
        """Give NaN up to this sample of the step's stream, so that it is not taken for a loss."""
        if self.info is not self.step.source and stop > self.position:
            unknown = np.full((stop - self.position, len(self.info.channels)), np.nan, np.float32)
            out.append(Block(self.info, self.position, unknown, self._latest.clock))
            self.position = stop

    def _own_sample(self, sample: int) -> int:
        return -(-sample // self.step.decimation)
