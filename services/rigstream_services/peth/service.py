"""`rigstream peth` on a live rig."""

import logging

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.bus.subscription import Subscription
from rigstream_protocols.wire import codec
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.heartbeat import Stage
from rigstream_protocols.wire.values import Block, End, Event, Gap, Item, Start
from rigstream_services.peth import report
from rigstream_services.peth.analysis import Analysis
from rigstream_services.peth.settings import PethSettings
from rigstream_services.service import Service
from rigstream_services.streams import choose_stream, unknown_event_hint

log = logging.getLogger(__name__)

RESULT_NAME = "peth"
PUBLISH_SECONDS = 0.25
KEEP_SECONDS = 60.0  # how often a result is marked for the recorder to keep


class PethService(Service):
    command_name = "peth"
    stage = Stage.ANALYSIS

    def __init__(self, settings: PethSettings) -> None:
        report.check_destinations(settings)
        self._settings = settings
        self._analysis: Analysis | None = None
        self._shown: object = None
        self._published, self._kept = 0.0, now()

    def subscribe(self) -> Subscription:
        settings = self._settings
        streams = [settings.stream] if settings.stream else None
        return Subscription(self.link, streams, ("samples", "events"), past=settings.past)

    def attached(self) -> None:
        self._chosen()

    def handle(self, item: Item) -> None:
        analysis = self._analysis
        if isinstance(item, Start):
            if item.stream == self._chosen():
                self._begin(item)
        elif analysis is None:
            return
        elif isinstance(item, Block | Event):
            if item.info.run == analysis.info.run:
                analysis.take(item)
        elif isinstance(item, Gap) and item.run == analysis.info.run:
            analysis.take(item)
        elif isinstance(item, End) and item.run == analysis.info.run:
            analysis.end_of_signal()

    def tick(self) -> Fields:
        if self._analysis is None:
            return {}
        trials = self._analysis.trials
        left_out = trials.rejected.total()
        state = trials.seen, trials.used, left_out
        # A newer result replaces an older, so none need queue up while the daemon is away.
        free = now() - self._published >= PUBLISH_SECONDS and not len(self.link.outbox)
        if state != self._shown and free:
            self._shown = state
            self._publish(self._analysis.result(), interim=now() - self._kept < KEEP_SECONDS)
        text = f"{trials.used} trial{'' if trials.used == 1 else 's'} of {self._settings.event}"
        text += f", {left_out} left out" if left_out else ""
        return {"summary": text, "trials": trials.used, "rejected": dict(trials.rejected)}

    def finish(self) -> None:
        if self._analysis is not None:
            self._conclude(self._analysis)

    def _chosen(self) -> str:
        settings = self._settings
        return choose_stream(self.subscription.streams, settings.stream, settings.event).name

    def _begin(self, start: Start) -> None:
        if self._analysis is not None:  # two runs are never pooled
            self._conclude(self._analysis, tag=f".run-{self._analysis.info.run}")
        if (hint := unknown_event_hint(start.info, self._settings.event)) is not None:
            log.warning("%s", hint)
        self._analysis, self._shown = None, None
        self._analysis = Analysis(start.info, start.sample, self._settings)

    def _conclude(self, analysis: Analysis, tag: str = "") -> None:
        analysis.finish()
        result = analysis.result()
        if analysis.info.run in {stream["run"] for stream in self.subscription.status["streams"]}:
            self._publish(result, interim=False)
        report.save(result, self._settings, tag)
        print(report.summary(result), flush=True)

    def _publish(self, result: Fields, interim: bool) -> None:
        data = codec.pack(result)
        post = {"kind": "result", "name": RESULT_NAME, "data": data, "interim": interim}
        self.link.post(post, len(data))
        self._published = now()
        if not interim:
            self._kept = now()
