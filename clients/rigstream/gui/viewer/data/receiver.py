"""Follows a rig on a thread of its own."""

import logging
import threading

from rigstream.api.rig import Rig
from rigstream.gui.viewer.data.base import MOST_RESULTS, PethState, ViewerData, name_of
from rigstream.gui.viewer.data.envelope import LONGEST_SECONDS
from rigstream.gui.viewer.data.lanes import Lanes
from rigstream.gui.viewer.data.live_traces import LiveTraces
from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import RigstreamError, Unreachable
from rigstream_protocols.wire.results import (
    POSITION_RESULT,
    SETTINGS_RESULT,
    SettingsResult,
    SpikeBatch,
)
from rigstream_protocols.wire.spikes import SPIKES_RESULT
from rigstream_protocols.wire.status import empty_status
from rigstream_protocols.wire.typecheck import checked
from rigstream_protocols.wire.values import (
    Block,
    End,
    Event,
    Gap,
    Item,
    Restart,
    Result,
    Resumed,
    Silence,
    Start,
)
from rigstream_services.peth.settings import PethSettings

log = logging.getLogger(__name__)

WAITING, LIVE, SILENT, ENDED = "waiting", "live", "silent", "ended"
FLUSH_SECONDS, CATCH_SECONDS, RETRY_SECONDS = 0.02, 0.1, 2.0
OLDEST_SECONDS = 2.0  # older blocks are skipped


class Receiver(ViewerData):
    """Gives a window the streams, results and status of a live rig, which it follows."""

    def __init__(self, link: Link) -> None:
        super().__init__()
        self.link, self.title = link, str(link.address)
        self.status = empty_status()
        self.state = WAITING
        self.failure: str | None = None
        self.live: dict[str, LiveTraces] = {}
        self._rig = Rig(link, timeout=1.0)
        self._settings_seqs: dict[str, int] = {}
        self._results_due: float | None = 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="receiver", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._rig.close()

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                # Never lossless: a slow window skips ahead, and holds nothing back.
                with Subscriber(self.link, lossless=False, max_age=OLDEST_SECONDS) as items:
                    self._follow(items)
            except Exception as error:  # shown by the window, which must not just freeze
                said = str(error) if isinstance(error, RigstreamError) else repr(error)
                if said != self.failure:
                    log.warning("%s", said)
                self.failure = said
                self._closing.wait(RETRY_SECONDS)

    def _follow(self, subscription: Subscriber) -> None:
        while not subscription.go_live(0.1):
            if self._closing.is_set():
                return
        self._reset(subscription)
        flush_at = catch_at = 0.0
        while not self._closing.is_set():
            item = subscription.get(FLUSH_SECONDS)
            self.status = subscription.status
            if isinstance(item, Restart):
                self._reset(subscription)
            elif item is not None:
                self._take(item)
            if (clock := now()) >= flush_at or isinstance(item, End):
                flush_at = clock + FLUSH_SECONDS
                for traces in self.live.values():
                    traces.flush()
            if clock >= catch_at:
                catch_at = clock + CATCH_SECONDS
                for service, spikes in self.spikes.items():
                    try:
                        spikes.keep_latest_trial(self.live[self.peths[service].stream])
                    except Exception as error:  # its settings are whatever it has published
                        self._skip(f"the trials of '{service}'", repr(error))
                if self._results_due is not None and clock >= self._results_due:
                    self._fetch_results()

    def _reset(self, subscription: Subscriber) -> None:
        """Forget the last daemon. A stream that goes on under its name keeps its panel."""
        self.live = {name: own for name, own in self.live.items() if name in subscription.streams}
        self.spikes, self.peths, self.results, self.traces = {}, {}, {}, dict(self.live)
        self._settings_seqs = {}
        self.status = subscription.status
        self.state, self.failure, self._results_due = LIVE, None, 0.0

    def _fetch_results(self) -> None:
        """Fetch the results that were published while this viewer was not listening."""
        try:
            latest = self._rig.results()
        except RigstreamError as error:
            again = isinstance(error, Unreachable) and self.state == LIVE
            self._results_due = now() + RETRY_SECONDS if again else None
            return
        self._results_due = None
        for result in latest:
            if result.name not in (SPIKES_RESULT, POSITION_RESULT):
                self._take(result)

    def _take(self, item: Item) -> None:
        """Use an item. What another program published is skipped if it is unusable."""
        try:
            self._use(item)
        except Exception as error:
            if isinstance(item, Result):
                self._skip(name_of(item.service, item.name), repr(error))
            elif isinstance(item, Event):
                self._skip(f"the event '{item.name}'", repr(error))
            elif isinstance(item, Start | Block) and item.info.parent:
                self._skip(f"the stream '{item.stream}'", repr(error))
            else:
                raise

    def _use(self, item: Item) -> None:
        match item:
            case Block():
                if (traces := self.live.get(item.stream)) and traces.info.run == item.info.run:
                    traces.add(item)
            case Start():
                self._start(item)
            case Gap(kind="results"):
                self._results_due = 0.0
            case Gap() if traces := self._of_run(item.run):
                traces.gaps.append(item)
            case Event() if traces := self._of_run(item.info.run):
                traces.lanes.add(item)
            case Result():
                self._result(item)
            case Silence(stream=None):
                self.state = SILENT
            case Resumed(stream=None):
                self.state, self._results_due = LIVE, 0.0
            case End(stream=None):
                self.state = ENDED

    def _of_run(self, run: str) -> LiveTraces | None:
        return next((each for each in self.live.values() if each.info.run == run), None)

    def _start(self, start: Start) -> None:
        info, parent = start.info, self._of_run(start.info.parent)
        # A derived stream has its parent's seconds, so each shows the other's events.
        lanes = parent.lanes if parent else Lanes(start.sample / info.rate, LONGEST_SECONDS)
        self.live = self.live | {info.name: LiveTraces.of(info, start.sample, lanes)}
        self.traces = dict(self.live)
        for service, peth in self.peths.items():
            self._set_peth(service, peth)

    def _result(self, result: Result) -> None:
        service, spikes = result.service, self.spikes.get(result.service)
        self._keep(result)
        if result.name == SETTINGS_RESULT and result.seq > self._settings_seqs.get(service, 0):
            is_peths = {"settings", "stream"} <= result.data.keys()  # others may use the name too
            if is_peths and (service in self.peths or len(self.peths) < MOST_RESULTS):
                own = checked(result.data, SettingsResult, "it")
                settings = PethSettings.from_published(own["settings"] | own["files"])
                self._set_peth(service, PethState(own["stream"], settings))
                self._settings_seqs[service] = result.seq
        elif result.name == SPIKES_RESULT and spikes is not None:
            spikes.take(checked(result.data, SpikeBatch, "it"))
        elif result.name == POSITION_RESULT and spikes is not None:
            spikes.clear()
