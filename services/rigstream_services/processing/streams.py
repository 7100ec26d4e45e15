"""Choosing the stream and the channels that an analysis or a trigger follows."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.names import choices
from rigstream_protocols.wire.description import MICROVOLTS, StreamInfo
from rigstream_protocols.wire.status import RigStatus
from rigstream_services.processing.channel_lists import parse_channels
from rigstream_services.processing.events import parse_event
from rigstream_services.runtime.settings import BadSetting

# The names that exist only once a `peth` has begun to publish.
_DERIVED = re.compile(r"peth\w*_.+|.+_(lockin|dff|zscore|filtered|fit|transient)")


def choose_stream(
    streams: Mapping[str, StreamInfo],
    named: str | None,
    channels: Collection[str] = (),
    events: Collection[str] = (),
) -> StreamInfo:
    """Return the stream named, else the only one with such a channel or line, else the only source.

    An event that is written as STREAM/EVENT also names its stream.
    """
    for text in events:
        if (prefix := text.partition("/")[0]) in streams and prefix != text:
            if named not in (None, prefix):
                raise BadSetting(f"'{text}' is an event of '{prefix}', not of '{named}'")
            named = prefix
    if named is not None:
        if named not in streams:
            raise BadSetting(f"there is no stream '{named}'; {choices(named, streams)}")
        return streams[named]
    having = [info for info in streams.values() if has_any(info, channels, events)]
    candidates = having or list(sources_among(streams).values())
    if not candidates:
        raise BadSetting("there are no streams")
    if len(candidates) > 1:
        names = ", ".join(info.name for info in candidates)
        raise BadSetting(f"several streams could be meant ({names}); choose one with --stream")
    return candidates[0]


def sources_among(streams: Mapping[str, StreamInfo]) -> dict[str, StreamInfo]:
    """Return the streams that are not derived from another."""
    return {name: info for name, info in streams.items() if not info.parent}


def has_any(info: StreamInfo, channels: Collection[str], events: Collection[str]) -> bool:
    """Whether a stream has one of these channels, or the line of one of these events."""
    lines = (parse_event(text, info.lines).event for text in events)
    return not {*info.lines, *info.channel_names}.isdisjoint([*channels, *lines])


def is_yet_to_be_derived(streams: Mapping[str, StreamInfo], name: str) -> bool:
    """Whether a stream, channel or event that the rig lacks may still come from a `peth`."""
    present = ((info.name, *info.lines, *info.channel_names) for info in streams.values())
    return bool(_DERIVED.fullmatch(name)) and not any(name in names for names in present)


def is_awaited(stream: str | None, streams: Collection[str], status: RigStatus) -> bool:
    """Whether a missing stream is named after a member of the rig, which may yet publish it."""
    members = [*status["waiting_for"], *(each["name"] for each in status["members"])]
    prefixes = tuple(f"{name}_" for name in members)
    return stream is not None and stream not in streams and stream.startswith(prefixes)


def column_of(info: StreamInfo, channel: str) -> int:
    """Return the column of a channel that is given by its name, or by its number from 1."""
    names = info.channel_names
    if channel in names:
        return names.index(channel)
    if channel.isdecimal() and 1 <= int(channel) <= len(names):
        return int(channel) - 1
    raise BadSetting(f"'{info.name}' has no channel '{channel}'; {choices(channel, names)}")


def microvolt_scales(info: StreamInfo, columns: Sequence[int]) -> NDArray[np.float64]:
    """Return each channel's µV for one count, or 0 if it is not among `columns`."""
    scales = np.zeros(len(info.channels))
    for column in columns:
        if (unit := info.channels[column].unit) not in MICROVOLTS:
            raise BadSetting(f"spikes need channels in uV, mV or V, not in '{unit}'")
        scales[column] = info.channels[column].scale * MICROVOLTS[unit]
    return scales


def check_band(info: StreamInfo, band: tuple[float, float]) -> None:
    """Refuse a band that reaches half the stream's rate."""
    if band[1] >= info.rate / 2:
        raise BadSetting(
            f"at {info.rate:g} Hz the band must end below {info.rate / 2:g} Hz; set --band"
        )


def columns_of(info: StreamInfo, channels: str) -> list[int]:
    """Return the columns of a list of names, numbers and ranges."""
    columns: list[int] = []
    for part in [channels] if channels in info.channel_names else channels.split(","):
        named = part.strip() in info.channel_names or not re.search(r"\d\W+\d", part)
        try:
            own = [part.strip()] if named else [str(each + 1) for each in parse_channels(part)]
        except ValueError as error:
            raise BadSetting(str(error)) from None
        columns += [column_of(info, each) for each in own]
    return list(dict.fromkeys(columns))


def unknown_event_hint(info: StreamInfo, event: str) -> str | None:
    """Say that an event is no line. It is no error, since it may be a mark that is yet to come."""
    if event in info.lines:
        return None
    lines = ", ".join(info.lines[:12]) or "none"
    return f"listening for marks called '{event}'; the lines of '{info.name}' are {lines}"
