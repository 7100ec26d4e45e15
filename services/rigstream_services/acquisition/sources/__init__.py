"""Where samples come from, one file per source."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from rigstream_protocols.names import choices, unused
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.base import Source
from rigstream_services.acquisition.sources.board.opening import open_board
from rigstream_services.acquisition.sources.bpod import open_bpod
from rigstream_services.acquisition.sources.live import LiveSource
from rigstream_services.acquisition.sources.lsl import open_lsl
from rigstream_services.acquisition.sources.marks import MarkSource
from rigstream_services.acquisition.sources.open_ephys import open_broadcaster, open_interface
from rigstream_services.acquisition.sources.own import open_own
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


def split_source(text: str) -> tuple[str | None, str | None, str]:
    """The stream's name if one is given, the scheme if it is no path, and the rest."""
    if Path(text).expanduser().exists():
        return None, None, text
    # One letter before a colon is a Windows drive.
    match = re.fullmatch(r"(?:([^=:/\\]+)=)?(?:([a-z]{2,}):)?(.*)", text, re.DOTALL)
    assert match is not None
    return match[1], match[2], match[3]


def open_sources(
    settings: AcquireSettings, stopped: Callable[[], bool] = lambda: False
) -> tuple[list[Source], list[MarkSource]]:
    """Waits until each has said what its stream is. There are none if `stopped()` comes first."""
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
    name, scheme, rest = split_source(text)
    if scheme is not None and scheme not in SCHEMES:
        raise BadSetting(
            f"'{text}' is neither a file nor a known kind of source; {choices(scheme, SCHEMES)}"
        )
    return name, SCHEMES[scheme](rest, settings) if scheme else open_replay(rest, settings)
