"""Choosing the one stream that an analysis or a trigger follows, and deriving others from it."""

import re
import secrets
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from rigstream_protocols.names import choices
from rigstream_protocols.wire.description import MICROVOLTS, Channel, StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_services.processing.channel_lists import parse_channels
from rigstream_services.runtime.settings import BadSetting

# How the names end that exist only once a `peth` has begun to publish.
_DERIVED = re.compile(r".+_(lockin|dff|zscore|filtered|fit|transient)")


def choose_stream(streams: Mapping[str, StreamInfo], named: str | None, *uses: str) -> StreamInfo:
    """The stream named, else the only one that has any of `uses`, else the only source."""
    if named is not None:
        if named not in streams:
            raise BadSetting(f"there is no stream '{named}'; {choices(named, streams)}")
        return streams[named]
    having = [info for info in streams.values() if {*info.lines, *info.channel_names} & set(uses)]
    candidates = having or list(sources_among(streams).values())
    if not candidates:
        raise BadSetting("there are no streams")
    if len(candidates) > 1:
        names = ", ".join(info.name for info in candidates)
        raise BadSetting(f"several streams could be meant ({names}); choose one with --stream")
    return candidates[0]


def sources_among(streams: Mapping[str, StreamInfo]) -> dict[str, StreamInfo]:
    return {name: info for name, info in streams.items() if not info.parent}


def is_yet_to_be_derived(streams: Mapping[str, StreamInfo], name: str) -> bool:
    """Whether a stream, channel or event that the rig lacks may still come from a service."""
    present = ((info.name, *info.lines, *info.channel_names) for info in streams.values())
    return bool(_DERIVED.fullmatch(name)) and not any(name in names for names in present)


def derived_stream(
    parent: StreamInfo,
    name: str,
    channels: Sequence[Channel],
    start: int,
    settings: Fields,
    step: int,
    lines: Sequence[str] = (),
) -> StreamInfo:
    """Its sample n lies at the parent's sample n * `step`."""
    metadata = {"derived_from": parent.name, "settings": settings}
    run, rate = secrets.token_hex(6), parent.rate / step
    return StreamInfo(
        name,
        rate,
        (*channels,),
        "float32",
        "photometry",
        (*lines,),
        start,
        run,
        metadata,
        parent.run,
    )


def column_of(info: StreamInfo, channel: str) -> int:
    """The column of a channel given by its name, or by its number from 1."""
    names = info.channel_names
    if channel in names:
        return names.index(channel)
    if channel.isdecimal() and 1 <= int(channel) <= len(names):
        return int(channel) - 1
    raise BadSetting(f"'{info.name}' has no channel '{channel}'; {choices(channel, names)}")


def microvolt_scales(info: StreamInfo, columns: Sequence[int]) -> NDArray[np.float64]:
    """For every channel, and 0 for those that are not among `columns`."""
    scales = np.zeros(len(info.channels))
    for column in columns:
        if (unit := info.channels[column].unit) not in MICROVOLTS:
            raise BadSetting(f"spikes need channels in uV, mV or V, not in '{unit}'")
        scales[column] = info.channels[column].scale * MICROVOLTS[unit]
    return scales


def check_band(info: StreamInfo, band: tuple[float, float]) -> None:
    if band[1] >= info.rate / 2:
        raise BadSetting(
            f"at {info.rate:g} Hz the band must end below {info.rate / 2:g} Hz; set --band"
        )


def low_pass_of(info: StreamInfo, asked: float | None) -> float:
    """The cut-off for dF/F."""
    cut_off = asked or min(10.0, info.rate / 4)
    if cut_off >= info.rate / 2:
        raise BadSetting(f"at {info.rate:g} Hz, --low-pass must be below {info.rate / 2:g}")
    return cut_off


def columns_of(info: StreamInfo, channels: str) -> list[int]:
    """From a list of names, numbers and ranges."""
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
    """A typo and a mark that is yet to come look alike, so this is a hint and no error."""
    if event in info.lines:
        return None
    lines = ", ".join(info.lines[:12]) or "none"
    return f"listening for marks called '{event}'; the lines of '{info.name}' are {lines}"
