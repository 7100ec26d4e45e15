"""What a window shows: traces, results, and the settings behind those."""

import logging
from collections import Counter, deque
from typing import NamedTuple

from rigstream.gui.viewer.data.spikes import SpikeLog
from rigstream.gui.viewer.data.traces import Traces
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.results import PETH_RESULT, PethResult, kind_of, peth_result
from rigstream_protocols.wire.values import Result
from rigstream_services.peth.settings import PethSettings

log = logging.getLogger(__name__)

MOST_RESULTS, MOST_NAMED = 16, 100


class ResultToDraw(NamedTuple):
    """A result that claims to be a histogram or an average, which any program may publish."""

    seq: int
    kind: str
    stream: object
    data: PethResult | None
    fault: str | None = None  # why there is no data

    @classmethod
    def of(cls, result: Result, kind: str) -> "ResultToDraw":
        about = result.seq, kind, result.data.get("stream")
        try:
            return cls(*about, peth_result(result.data))
        except Malformed as error:
            return cls(*about, None, str(error))


def name_of(service: str, name: str) -> str:
    """Name a result for a message."""
    return f"the result '{name}' of '{service}'"


class PethState(NamedTuple):
    """The stream that a `peth` analyses, and its settings."""

    stream: str
    settings: PethSettings


class ViewerData:
    """What one window shows. Its maps are replaced, never changed, so reading needs no lock."""

    title: str

    def __init__(self) -> None:
        self.traces: dict[str, Traces] = {}
        self.results: dict[tuple[str, str], ResultToDraw] = {}
        self.peths: dict[str, PethState] = {}  # by service
        self.spikes: dict[str, SpikeLog] = {}  # likewise
        self.skipped: deque[str] = deque()  # for the window to tell
        self._named: set[str] = set()

    @property
    def sources(self) -> list[str]:
        """The streams that are not derived from another."""
        return sorted(name for name in self.traces if self.source_of(name) == name)

    def source_of(self, name: str) -> str:
        """Name the stream that this one is derived from, or else this one."""
        traces = self.traces.get(name)
        return str(traces.info.metadata.get("derived_from", name)) if traces else name

    def describe(self, name: str) -> str:
        """Name a stream, with its subject if it is one of several boards that have their own."""
        traces = self.traces.get(name)
        subject = traces.info.metadata.get("subject") if traces and len(self.sources) > 1 else None
        return f"{name} ({subject})" if subject else name

    def peth_result(self, service: str) -> PethResult | None:
        """Return the latest result of one `peth`, if it is usable."""
        known = self.results.get((service, PETH_RESULT))
        return known.data if known else None

    def close(self) -> None:
        for traces in self.traces.values():
            traces.close()

    def _keep(self, result: Result) -> None:
        known, kind = self.results.get(key := (result.service, result.name)), kind_of(result.data)
        if kind is None or (known is not None and result.seq < known.seq):
            return
        results = self.results | {key: ResultToDraw.of(result, kind)}
        if len(results) > MOST_RESULTS:  # whoever has the most panels gives one up
            counts = Counter(service for service, _ in results)
            last = max(reversed(results), key=lambda key: (counts[key[0]], key[1] != PETH_RESULT))
            del results[last]
            self._skip(name_of(*last), f"only {MOST_RESULTS} results are drawn")
        self.results = results

    def _skip(self, what: str, why: object) -> None:
        """Say that something cannot be shown, once."""
        if what not in self._named and len(self._named) < MOST_NAMED:
            self._named.add(what)
            self.skipped.append(text := f"Skipped {what}: {why}"[:300])
            log.warning("%s", text)

    def _set_peth(self, service: str, peth: PethState) -> None:
        self.peths = self.peths | {service: peth}  # first, so that each log has its entry
        others = {name: own for name, own in self.spikes.items() if name != service}
        traces, settings = self.traces.get(peth.stream), peth.settings
        detects = settings.spikes == "detect" and not settings.asks_for_averages
        if traces is None or traces.info.kind != "extracellular" or not detects:
            self.spikes = others
        elif (own := self.spikes.get(service)) is not None and own.info is traces.info:
            if own.settings != settings:
                own.settings = settings
                own.clear()
        else:
            self.spikes = others | {service: SpikeLog(traces.info, traces.lanes, settings)}
