"""A lab's own generator of samples and events, from a plain file or from a plugin."""

import operator
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.errors import Malformed
from rigstream_protocols.plugins import Plugins
from rigstream_protocols.wire.clocks import UNCOUNTED
from rigstream_protocols.wire.description import Channel, StreamInfo
from rigstream_protocols.wire.fields import label, plain_value, required
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.live import LiveSource, Readings
from rigstream_services.runtime.plugins import explained, load_function, settings_of, with_place
from rigstream_services.runtime.settings import BadSetting, Settings, split_place

_Items: TypeAlias = Generator[object, None, None]


class SourcePlugin(NamedTuple):
    function: Callable[..., object]
    options: type[Settings]


def open_own(text: str, settings: AcquireSettings) -> list[LiveSource]:
    """Open python:FILE.py[:FUNCTION]."""
    named = f"{text}:source" if text.lower().endswith(".py") else text
    if not named.rpartition(":")[0].lower().endswith(".py"):
        raise BadSetting(f"write 'python:{text}' as python:FILE.py or python:FILE.py:FUNCTION")
    path, function = load_function(named)
    return _started(path.name, _guarded(function, lambda error: explained(error, path)), settings)


def check_plugin(found: object) -> SourcePlugin:
    """Check what an entry point of `rigstream.sources` names."""
    if not callable(found):
        raise TypeError("it must be a generator function")
    return SourcePlugin(found, settings_of(found))


def open_plugin(
    plugins: Plugins[SourcePlugin], name: str, text: str, settings: AcquireSettings
) -> list[LiveSource]:
    """Open NAME:[WHERE][:OPTION=VALUE,...], where `text` is what follows the first colon."""
    (function, model), title = plugins.load(name), plugins.title(name)
    options = model.parse(with_place(model, *split_place(text)), lambda key: f"'{key}' of {name}")
    items = _guarded(
        lambda: function(**dict(options)), lambda error: f"{title}: {plugins.explain(name, error)}"
    )
    return _started(title, items, settings)


def _started(title: str, items: _Items, settings: AcquireSettings) -> list[LiveSource]:
    awaited = f"{title} to describe its stream"
    return [LiveSource(awaited, _checked(items, title), settings.seconds, can_wait=True)]


def _guarded(function: Callable[[], object], explain: Callable[[BaseException], str]) -> _Items:
    try:
        if not isinstance(given := function(), Iterator):
            raise TypeError("a source is a generator, which gives its samples with `yield`")
        yield from given
    except (Exception, SystemExit) as error:
        raise BadSetting(explain(error)) from error


def _checked(given: _Items, title: str) -> Readings:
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
        raise BadSetting(f"{title}: {error}") from None
    finally:
        given.close()


def _description(info: StreamInfo) -> StreamInfo:
    """Return a description as a subscriber will read it, so that a mistake is found here."""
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
