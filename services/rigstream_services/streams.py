"""Choosing the one stream that an analysis or a trigger follows."""

from collections.abc import Mapping

from rigstream_protocols.names import choices
from rigstream_protocols.wire.description import StreamInfo
from rigstream_services.settings import BadSetting


def choose_stream(streams: Mapping[str, StreamInfo], named: str | None, uses: str) -> StreamInfo:
    """The stream named, else the only one, else the only one with the line or channel `uses`."""
    if named is not None:
        if named not in streams:
            raise BadSetting(f"there is no stream '{named}'; {choices(named, streams)}")
        return streams[named]
    having = [info for info in streams.values() if uses in (*info.lines, *info.channel_names)]
    candidates = having or list(streams.values())
    if not candidates:
        raise BadSetting("there are no streams")
    if len(candidates) > 1:
        names = ", ".join(info.name for info in candidates)
        raise BadSetting(f"several streams could be meant ({names}); choose one with --stream")
    return candidates[0]


def column_of(info: StreamInfo, channel: str) -> int:
    """The column of a channel given by its name, or by its number from 1."""
    names = info.channel_names
    if channel in names:
        return names.index(channel)
    if channel.isdecimal() and 1 <= int(channel) <= len(names):
        return int(channel) - 1
    raise BadSetting(f"'{info.name}' has no channel '{channel}'; {choices(channel, names)}")


def unknown_event_hint(info: StreamInfo, event: str) -> str | None:
    """A typo and a mark that is yet to come look alike, so this is a hint and no error."""
    if event in info.lines:
        return None
    lines = ", ".join(info.lines[:12]) or "none"
    return f"'{event}' is not a line of '{info.name}' ({lines}); waiting for marks of that name"
