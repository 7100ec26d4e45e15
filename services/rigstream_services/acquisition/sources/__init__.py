"""The daemon's sources, with one module for each kind."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from rigstream_protocols.names import choices, unused
from rigstream_protocols.plugins import NAME_PATTERN, Plugins
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.base import Source
from rigstream_services.acquisition.sources.board.source import open_board
from rigstream_services.acquisition.sources.bpod import open_bpod
from rigstream_services.acquisition.sources.live import LiveSource
from rigstream_services.acquisition.sources.lsl import open_lsl
from rigstream_services.acquisition.sources.marks import MarkSource
from rigstream_services.acquisition.sources.open_ephys import open_broadcaster, open_interface
from rigstream_services.acquisition.sources.own import check_plugin, open_own, open_plugin
from rigstream_services.acquisition.sources.replay import open_replay
from rigstream_services.acquisition.sources.simulated import open_simulator
from rigstream_services.runtime.settings import BadSetting

# By the word before the colon. Anything else is the path of a recording.
SCHEMES: dict[str, Callable[[str, AcquireSettings], Sequence[Source | MarkSource]]] = {
    "sim": open_simulator,
    "board": open_board,
    "openephys": open_interface,
    "broadcaster": open_broadcaster,
    "lsl": open_lsl,
    "bpod": open_bpod,
    "python": open_own,
}
SOURCE_PLUGINS = Plugins("source", check_plugin, SCHEMES)


def _split(text: str) -> tuple[str | None, str | None, str]:
    """Return the stream's name if one is given, the scheme if it is no path, and the rest."""
    if Path(text).expanduser().exists():
        return None, None, text
    match = re.fullmatch(rf"(?:([^=:/\\]+)=)?(?:({NAME_PATTERN}):)?(.*)", text, re.DOTALL)
    assert match is not None
    name, scheme, rest = match.groups()
    if scheme and scheme not in SCHEMES and Path(f"{scheme}:{rest}").exists():
        return name, None, f"{scheme}:{rest}"  # a file with a time of day in its name
    if not scheme and not Path(rest).expanduser().exists() and rest in SOURCE_PLUGINS.names():
        return name, rest, ""
    return name, scheme, rest


def open_sources(
    settings: AcquireSettings, stopped: Callable[[], bool] = lambda: False
) -> tuple[list[Source], list[MarkSource]]:
    """Open the sources, and wait until each has described its stream or until `stopped()`."""
    sources: list[Source] = []
    markers: list[MarkSource] = []
    # All are listening before any is waited for, so that none misses its beginning.
    for name, opened in [_open(text, settings) for text in settings.sources]:
        for each in opened:
            source = each.described(stopped) if isinstance(each, LiveSource) else each
            if source is None:
                return [], []
            if isinstance(source, MarkSource):
                source.name = unused(name or source.name, [other.name for other in markers])
                markers.append(source)
                continue
            wanted = source.info.name
            if name is not None:
                wanted = name if len(opened) == 1 else f"{name}_{wanted}"
            metadata = source.info.metadata | {"speed": source.speed}
            free = unused(wanted, [other.info.name for other in sources])
            source.info = replace(source.info, name=free, metadata=metadata)
            sources.append(source)
    if not sources:
        raise BadSetting(
            f"'{markers[0].name}' gives only events, which are placed on a stream's samples; "
            "add a source that has some"
        )
    return sources, markers


def _open(text: str, settings: AcquireSettings) -> tuple[str | None, Sequence[Source | MarkSource]]:
    name, scheme, rest = _split(text)
    if scheme is None or scheme in SCHEMES:
        return name, (SCHEMES[scheme] if scheme else open_replay)(rest, settings)
    if scheme not in SOURCE_PLUGINS.names():
        known = choices(scheme, dict.fromkeys([*SCHEMES, *SOURCE_PLUGINS.names()]), most=30)
        raise BadSetting(f"'{text}' is neither a file nor a known kind of source; {known}")
    return name, open_plugin(SOURCE_PLUGINS, scheme, rest, settings)
