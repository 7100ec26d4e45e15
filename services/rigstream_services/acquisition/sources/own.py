"""python:FILE.py[:FUNCTION], a user's own generator of samples and events."""

import operator
from collections.abc import Generator, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.clocks import UNCOUNTED
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import label, plain_value, required
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.live import LiveSource, Readings
from rigstream_services.runtime.plugins import explained, load_function
from rigstream_services.runtime.settings import BadSetting


def open_own(text: str, settings: AcquireSettings) -> list[LiveSource]:
    named = f"{text}:source" if text.lower().endswith(".py") else text
    if not named.rpartition(":")[0].lower().endswith(".py"):
        raise BadSetting(f"write 'python:{text}' as python:FILE.py or python:FILE.py:FUNCTION")
    path, function = load_function(named)
    readings = _checked(_guarded(function, path), path)
    return [LiveSource(f"{path.name} to describe its stream", readings, settings.seconds, True)]


def _guarded(function: Any, path: Path) -> Generator[object, None, None]:
    try:
        if not isinstance(given := function(), Iterator):
            raise TypeError("a source is a generator, which gives its samples with `yield`")
        yield from given
    except (Exception, SystemExit) as error:
        raise BadSetting(explained(error, path)) from error


def _checked(given: Generator[object, None, None], path: Path) -> Readings:
    info, position = None, 0
    try:
        for item in given:
            if isinstance(item, StreamInfo):
                yield (info := _description(item))
                position = info.start
            elif item is None:
                yield None
            elif info is None:
                raise Malformed("the first thing that it yields must be a rigstream.StreamInfo")
            elif isinstance(item, Event):
                yield _event(item, info)
            else:
                start, data = (
                    (item.start, item.data) if isinstance(item, Block) else (position, item)
                )
                yield (block := Block(info, _whole(start), _samples(data, info)))
                position = block.stop
    except (Malformed, TypeError, ValueError) as error:
        raise BadSetting(f"{path.name}: {error}") from None
    finally:
        given.close()


def _description(info: StreamInfo) -> StreamInfo:
    """As a subscriber will read it, so that a slip is found here."""
    given: tuple[Any, ...] = info.channels
    channels = tuple(Channel(each) if isinstance(each, str) else each for each in given)
    if isinstance(given, str) or not all(isinstance(each, Channel) for each in channels):
        raise Malformed("'channels' is a list of names, or of rigstream.Channel")
    names = [label(channel.name, "a channel's name") for channel in channels]
    if len(set(names)) < len(names):
        raise Malformed("two channels have the same name")
    channels = tuple(replace(each, scale=float(each.scale)) for each in channels)
    metadata = plain_value(info.metadata, "the metadata") | {UNCOUNTED: True}
    plain = replace(info, channels=channels, rate=float(info.rate), metadata=metadata, parent="")
    return StreamInfo.from_fields(plain.to_fields() | {"start": _whole(info.start)})


def _whole(sample: int) -> int:
    return required({"sample": operator.index(sample)}, "sample", int)


def _event(event: Event, info: StreamInfo) -> Event:
    if event.edge not in (None, "rising", "falling"):
        raise Malformed("an event's edge is 'rising', 'falling' or None")
    name, value = label(event.name, "an event's name"), plain_value(event.value)
    return Event(info, name, _whole(event.sample), event.edge, value)


def _samples(given: object, info: StreamInfo) -> NDArray[Any]:
    data, channels = np.asarray(given), len(info.channels)
    if data.ndim < 2 and (channels == 1 or data.size in (0, channels)):
        data = data.reshape(-1, channels)
    if data.ndim != 2 or data.shape[1] != channels or data.dtype.kind not in "biuf":
        raise Malformed(
            f"it must yield numbers, as samples x {channels} channels, not {data.dtype} "
            f"of shape {data.shape}"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        stored = data.astype(info.sample_type, copy=False)
    if stored.dtype.kind != "f" and stored is not data and not np.array_equal(stored, data):
        raise Malformed(f"its samples do not fit {info.dtype}; describe it with dtype='float32'")
    return stored
