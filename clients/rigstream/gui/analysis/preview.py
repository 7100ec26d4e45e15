"""One recording's channels and fit, worked out away from the window's thread."""

from dataclasses import dataclass, field
from pathlib import Path

from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.model.recording import Recording
from rigstream_services.analysis.channels import NONE, Pairing, pairings, sources_of
from rigstream_services.analysis.events import events_of, suggested
from rigstream_services.analysis.loading import Loaded, column, load, open_with_events
from rigstream_services.analysis.preprocessing import preprocess
from rigstream_services.analysis.results import Doubles, Site
from rigstream_services.analysis.settings import Method


@dataclass
class Preview:
    method: Method
    channels: list[str] = field(default_factory=list)
    pairs: list[Pairing] = field(default_factory=list)
    counts: dict[str, int | None] = field(default_factory=dict)  # of each event; None for a part
    suggested: list[str] = field(default_factory=list)
    unlabelled: dict[str, tuple[Doubles, Doubles]] = field(default_factory=dict)  # to tell apart
    sites: list[Site] = field(default_factory=list)
    recorded: list[tuple[Doubles, Doubles | None]] = field(default_factory=list)  # of each site
    events: dict[str, Doubles] = field(default_factory=dict)
    error: str | None = None
    warnings: list[str] = field(default_factory=list)


class Previewer:
    """It keeps the last recording open."""

    def __init__(self) -> None:
        self._opened: tuple[object, list[Recording]] = None, []

    def preview(self, paths: list[Path], method: Method) -> Preview:
        found = Preview(method)
        try:
            self._fill(found, paths, method)
        except (RigstreamError, OSError) as error:
            found.error = str(error)
        return found

    def _fill(self, found: Preview, paths: list[Path], method: Method) -> None:
        if (key := (paths, method.rate, method.leds, method.events)) != self._opened[0]:
            self._opened = key, [open_with_events(path, method) for path in paths]
        parts = self._opened[1]
        sources = sources_of(parts[0])
        found.channels, found.suggested = list(sources), suggested(parts[0])
        found.counts = {name: len(each) for name, each in events_of(parts[0]).items() if len(each)}
        found.counts |= {name: None for name in found.suggested if name not in found.counts}
        try:
            found.pairs = pairings(parts[0], method)[0]
        except RigstreamError:
            found.unlabelled = {name: column(sources[name]) for name in found.channels[:3]}
            if method.signal or not sources or parts[0].metadata.get("leds_unknown"):
                raise
            raise RigstreamError(
                "Under Channels, tick the signal and choose its control."
            ) from None
        # Artifacts stay open, so that the plot's times are the recording's.
        method = method.model_copy(update={"artifact_mode": "nan", "events": []})
        loaded = self._load(parts, method, found)
        found.events = {name: each.times for name, each in loaded.events.items()}
        found.warnings = loaded.warnings
        for site in loaded.sites:
            control = None if site.control is None else site.control.copy()
            found.recorded.append((site.signal.copy(), control))
            found.sites.append(site)
            try:
                found.warnings += preprocess(site, method)
            except RigstreamError as error:  # its channels are still worth seeing
                found.error = str(error)

    def _load(self, parts: list[Recording], method: Method, found: Preview) -> Loaded:
        try:
            return load(parts, method)
        except RigstreamError as error:
            found.error = str(error)
            return load(parts, method.model_copy(update={"event": [NONE], "covariate": []}))
