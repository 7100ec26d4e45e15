"""A lab's own steps: finding one by its text, and checking all that it gives."""

import inspect
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.plugins import Plugins
from rigstream_protocols.wire import codec
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import label, plain_value
from rigstream_protocols.wire.results import PETH_RESULT, POSITION_RESULT, SETTINGS_RESULT
from rigstream_protocols.wire.values import Block, Event, Result
from rigstream_services.processing.step import Step, StepHost, StepOutput
from rigstream_services.processing.trials import LATE_SECONDS
from rigstream_services.runtime.plugins import explained, load_function
from rigstream_services.runtime.settings import BadSetting, Settings, split_place

DFF_STEP, LOCK_IN_STEP = "dff", "lockin"
_OWN_RESULTS = PETH_RESULT, POSITION_RESULT, SETTINGS_RESULT, "spikes"


class StepFailed(RigstreamError):
    """A lab's step raised an error, or gave something that cannot be published."""


def _check_step(found: object) -> type[Step]:
    if not (isinstance(found, type) and issubclass(found, Step)):
        raise TypeError("it must be a subclass of rigstream.Step")
    if not (isinstance(found.Settings, type) and issubclass(found.Settings, Settings)):
        raise TypeError("its Settings must be a subclass of rigstream.Step.Settings")
    if found.process is Step.process:
        raise TypeError("it has no method `process`")
    for method in ("reset", "skip", "event"):
        if inspect.isgeneratorfunction(getattr(found, method)):
            raise TypeError(f"only `process` and `flush` may yield, and its `{method}` does")
    if taken := {"name", "input"} & set(found.Settings.model_fields):
        raise TypeError(f"every step has the option '{min(taken)}', so its Settings may not")
    return found


STEP_PLUGINS = Plugins("step", _check_step)
_GIVEN_IN_PYTHON: dict[str, type] = {}


def place_of(kind: type) -> str:
    """Return a text by which this process can name a class, such as one from a notebook."""
    _GIVEN_IN_PYTHON[place := f"{id(kind)}.py:{kind.__name__}"] = kind
    return place


class StepChoice(NamedTuple):
    """A lab's step with its options, as `--step` names it."""

    kind: type[Step]
    place: str  # a plugin's name, or FILE.py:CLASS
    name: str  # ends the name of its stream
    input: str | None  # the step whose stream it reads, if not the source's
    settings: Settings

    @classmethod
    def parse(cls, text: str) -> "StepChoice":
        """Load the step of a text such as "envelope:channel=1" or "steps.py:Envelope:channel=1"."""
        place, options = split_place(text)
        if re.fullmatch(r"(?i).+\.py:\w+", place):
            try:
                kind = _check_step(_GIVEN_IN_PYTHON.get(place) or load_function(place)[1])
            except TypeError as error:
                raise BadSetting(f"{place.rpartition(':')[2]} is no step: {error}") from None
        elif place.lower().endswith(".py"):
            raise BadSetting(f"name the step's class too, as in {place}:CLASS")
        elif flag := {DFF_STEP: "--signal", LOCK_IN_STEP: "--carrier"}.get(place):
            raise BadSetting(f"the step '{place}' is built in; switch it on with {flag}")
        else:
            kind = STEP_PLUGINS.load(place)
        name = options.pop("name", place.rpartition(":")[2].lower())
        if not re.fullmatch(r"[\w-]{1,30}", name) or name in (DFF_STEP, LOCK_IN_STEP):
            raise BadSetting(f"'{name}' cannot name a step; give another short word as name=")
        source = options.pop("input", None)
        settings = kind.Settings.parse(options, lambda option: f"'{option}' of the step {place}")
        return cls(kind, place, name, source, settings)

    def explain(self, error: BaseException) -> str:
        """Describe an error, with the last of the step's own lines that ran."""
        if isinstance(error, RigstreamError):
            return str(error)
        if ":" in self.place:
            return explained(error, Path(self.kind.process.__code__.co_filename))
        return STEP_PLUGINS.explain(self.place, error)


class PluginHost(StepHost):
    """Hosts a lab's step. Whatever goes wrong in it is raised as StepFailed.

    A channel or line whose name is `taken` gets the step's name before its own.
    """

    def __init__(
        self,
        choice: StepChoice,
        source: StreamInfo,
        start: int,
        name: str,
        quality_check: bool = True,
        upstream: StepHost | None = None,
        taken: Collection[str] = (),
    ) -> None:
        self._choice, self._read_to, self._taken = choice, start, taken
        try:
            step = choice.kind(source, choice.settings)
            step.source, step.settings = source, choice.settings
            _check_description(step)
            super().__init__(step, start, name, quality_check, upstream)
            if self.info is not source:
                channels = (replace(c, name=self._free(c.name)) for c in self.info.channels)
                lines = (*map(self._free, step.lines),)
                self.info = replace(self.info, channels=(*channels,), lines=lines)
        except StepFailed:
            raise
        except (Exception, SystemExit) as error:
            raise self._failure(error) from error

    def _call(self, method: str, *arguments: Any) -> list[StepOutput]:
        if method == "process":
            self._read_to = arguments[0].stop
        try:
            given = super()._call(method, *arguments)
            if method not in ("process", "flush") or given is None:
                return []
            items, position = [], self.position
            for item in [given] if isinstance(given, Block | Event | Result) else given:
                items.append(checked := self._checked(item, position))
                position = checked.stop if isinstance(checked, Block) else position
            behind = (self._own_sample(self._read_to) - position) / self.info.rate
            if position > self.position and behind > LATE_SECONDS:
                raise RigstreamError(
                    f"its stream is {behind:.0f} s behind its input; if it keeps only some "
                    "samples, set its `decimation`"
                )
            return items
        except (Exception, SystemExit) as error:
            raise self._failure(error) from error

    def _free(self, name: str) -> str:
        return f"{self._choice.name}_{name}" if name in self._taken else name

    def _failure(self, error: BaseException) -> StepFailed:
        return StepFailed(f"the step '{self._choice.name}' failed: {self._choice.explain(error)}")

    def _checked(self, item: object, position: int) -> StepOutput:
        """Return a copy of an item, which the step can no longer change."""
        step, end = self.step, self._own_sample(self._read_to)
        if isinstance(item, Block):
            data, width = np.array(item.data, np.float32), len(step.channels)
            data = data[:, None] if data.ndim == 1 else data
            if data.ndim != 2 or data.shape[1] != width:
                raise RigstreamError(
                    f"it has {width} `channels`, but gave data of shape {np.shape(item.data)}"
                )
            if not position <= (start := int(item.start)) <= end - len(data):
                raise RigstreamError(
                    f"it gave samples {start} to {start + len(data) - 1}, but its stream is at "
                    f"{position}, and what it has read ends before {end}"
                )
            return Block(self.info, start, data)
        if isinstance(item, Event):
            if item.name not in step.lines:
                raise RigstreamError(f"it gave an event {item.name!r}, which is not in its `lines`")
            if not self.info.start <= item.sample <= end:
                raise RigstreamError(
                    f"it gave an event at sample {item.sample}, which it never read"
                )
            if item.edge not in (None, "rising", "falling"):
                raise RigstreamError(f"{item.edge!r} is no edge; give a value as value=")
            value = plain_value(item.value, f"the value of '{item.name}'")
            return Event(self.info, self._free(item.name), int(item.sample), item.edge, value)
        if isinstance(item, Result) and item.name not in _OWN_RESULTS:
            if not isinstance(item.data, Mapping):
                raise RigstreamError(f"the data of its result {item.name!r} must be a dict")
            return Result("", label(item.name, "its result"), codec.unpack(codec.pack(item.data)))
        raise RigstreamError(
            f"it gave {repr(item)[:60]}; it may give a Block, an Event, or a Result that is not "
            f"called {', '.join(_OWN_RESULTS)}"
        )


def _check_description(step: Step) -> None:
    for name, kind in (("inputs", str), ("lines", str), ("channels", Channel)):
        listed = getattr(step, name)
        if not (isinstance(listed, list | tuple) and all(isinstance(e, kind) for e in listed)):
            raise RigstreamError(f"its `{name}` must be a list of {kind.__name__}")
    if any(channel.scale != 1 for channel in step.channels):
        raise RigstreamError("its samples are in physical units, so its `channels` have no scale")
    if not (isinstance(step.decimation, int) and step.decimation >= 1):
        raise RigstreamError("its `decimation` must be a whole number, 1 or more")
