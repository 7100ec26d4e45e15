"""`rigstream trigger`: fires only when armed and on fresh data, and logs what it does."""

import gc
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.bus.yielding import YieldAfterSend
from rigstream_protocols.errors import Refused, RigstreamError, Unreachable
from rigstream_protocols.names import choices
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.health import Role, TriggerHealth
from rigstream_protocols.wire.heartbeat import Stage
from rigstream_protocols.wire.requests import ArmAnswer, DecisionValue, FireAnswer
from rigstream_protocols.wire.values import (
    DISARM_EVENT,
    Block,
    End,
    Event,
    Gap,
    Item,
    Restart,
    Silence,
    Start,
)
from rigstream_services.processing.quality.quality_log import warning_of
from rigstream_services.processing.streams import is_awaited, unknown_event_hint
from rigstream_services.runtime.service import TICK_SECONDS, Commands, Service
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.decider import FIRED, SHAM, Cause, Decider, Decision
from rigstream_services.trigger.decision_log import DecisionCounts, FloodGuard, event_name
from rigstream_services.trigger.devices import Devices
from rigstream_services.trigger.log_check import LogCheck
from rigstream_services.trigger.outputs.base import DeviceError
from rigstream_services.trigger.ownership import Ownership, name_the_owner
from rigstream_services.trigger.plan import followed, plan
from rigstream_services.trigger.rules import kind_of
from rigstream_services.trigger.sample_times import SampleTimes
from rigstream_services.trigger.settings import TriggerSettings
from rigstream_services.trigger.watchdog import Watchdog

log = logging.getLogger(__name__)

T = TypeVar("T")

POLL_SECONDS = 0.0015  # ZeroMQ waits in whole milliseconds, so the last stretch is polled
LISTED_RULES = 24  # its health has to fit in a heartbeat


class TriggerService(Service):
    """Follows a live stream, decides on each cause, and drives the outputs."""

    command_name = "trigger"
    role = Role.TRIGGER
    stage = Stage.STIMULUS
    drains = False
    never_too_late = ("disarm",)

    def __init__(self, settings: TriggerSettings) -> None:
        self._started = now_ns() - time.process_time_ns()
        self._settings, self._rules = settings, plan(settings)
        for each in self._rules:
            kind_of(each.rule).prepare(each.rule)
        try:
            self._devices = Devices(self._rules, settings.max_age)
        except RigstreamError as error:
            if taken := name_the_owner((each.target for each in self._rules), settings):
                raise RigstreamError(taken) from error
            raise
        self._bad_signal: str | None = None
        self._unlogged: str | None = None  # why it disarmed itself, until it is armed again
        self._armed, self._armed_at = settings.arm, 0
        self._decider: Decider | None = None
        self._newest: Block | None = None
        self._times: SampleTimes | None = None  # None too for a source that is not paced
        self._position = 0
        self._watchdog: Watchdog | None = None
        self._fault: str | None = None  # of a rule, which stays idle until it is armed again
        self._counts, self._max_age = DecisionCounts(), settings.max_age * 1e9
        self._last: Decision | None = None
        self._yielding = YieldAfterSend()
        self._early: deque[Event] = deque(maxlen=1000)

    def subscribe(self) -> Subscriber:
        self._log_check, self._ownership = LogCheck(self.link), Ownership(self.link)
        # Lossless, so that whatever it was too late for is still logged as refused. Samples are
        # needed even for events, since only they show how old an edge in a backlog is.
        return Subscriber(self.link, None, ("samples", "events"))

    def attached(self) -> None:
        self._name = (self.link.name or self.command_name)[: limits.NAME_CHARACTERS - 50]
        try:
            disarmed = self.link.last_disarm(10.0)
        except Unreachable:  # so a `disarm` may have been missed
            disarmed = None
            self._disarm("because the daemon went silent")
        if disarmed is not None and disarmed >= self._started + self.link.clock.offset:
            self._disarm("by a command that came while it was starting")
        if self._chosen() is None:
            log.warning("waiting for a `peth` or a script to publish what the rules name")
        if not self._armed:
            log.info("disarmed; arm it with `rigstream command %s arm`", self.link.name)

    def commands(self) -> Commands:
        return {"arm": self._arm, "disarm": lambda: self._disarm("by command"), "fire": self._fire}

    def handle(self, item: Item) -> None:
        decider = self._decider
        if type(item) is Block:
            if decider is not None and item.info.run == decider.info.run:
                self._newest, self._position = item, item.start + len(item.data)
                if self._times is not None:
                    self._times.take(item)
                if self._fault is None:
                    self._guarded(decider.block, item)
                    decider.warm_up(item)
        elif isinstance(item, Event):
            self._event(item)
        elif isinstance(item, Start):
            if (chosen := self._chosen()) is not None and item.stream == chosen.name:
                self._begin(item)
        elif isinstance(item, Restart) or item == Silence():
            self._disarm("because the daemon went silent")
        elif decider is not None and isinstance(item, Gap | End):
            self._break(decider, item)

    def poll_timeout(self) -> float:
        decider = self._decider
        if self._armed and (self.link.poster.waited or self._log_check.is_doubtful):
            self._check_log()
        while decider is not None and (due := decider.next_due) is not None:
            # A timer may run a little ahead of the data, but not on into a silence.
            if self._times is None or due > self._horizon():
                break
            if (left := (self._times.clock_at(due) - self._now()) / 1e9) > 0:
                return min(left - 0.001, TICK_SECONDS / 2) if left > POLL_SECONDS else 0
            decider.advance(due, only_waiting=True)
        return TICK_SECONDS / 2

    def tick(self) -> TriggerHealth:
        self._feed_watchdog()
        for device in self._devices:
            device.check()
        if not self._log_check.is_doubtful:
            self._ownership.claim(self._feed_watchdog)
        bad_signal = warning_of(self._decider.quality if self._decider else [])
        if bad_signal and not self._bad_signal:
            log.warning("%s; rules do not look at such signal", bad_signal)
        self._bad_signal = bad_signal
        return self._health(None if self._decider else "its stream has not begun yet")

    def _health(self, waiting: str | None = None) -> TriggerHealth:
        counts = self._counts
        return {
            "outputs": self._ownership.output_claim,
            "armed": self._armed,
            "summary": f"{'ARMED' if self._armed else 'disarmed'}, {counts.summary()}"[:500],
            "warning": self._fault or self._unlogged or waiting or self._bad_signal,
            "rules": [each.name for each in self._rules[:LISTED_RULES]],
            "fired": counts.outcomes[FIRED],
            "sham": counts.outcomes[SHAM],
            "refused": dict(counts.refused),
            "latency": counts.latency,
        }

    def failed(self, error: BaseException) -> None:
        self._armed = False
        self._devices.close()
        self._mark("failed", {"error": str(error)[:500]})

    def finish(self) -> None:
        if self._watchdog is not None:
            self._watchdog.rest()
        was_armed, self._armed = self._armed, False
        self.close()
        if was_armed:
            self._mark("disarmed", {"why": "because it stopped"})
        if self._decider is not None:
            self._decider.end()
        print(self._counts.conclusion("Fired"), flush=True)

    def left(self) -> None:
        self._log_check.report()

    def close(self) -> None:
        self._devices.close()

    def refusal_reason(self, cause: Cause, is_due: bool) -> str | None:
        link, item = self.link, cause.item
        if not self._armed:
            return "disarmed"
        # Another daemon's clock says nothing about the age of this one's data.
        same_clock = link.daemon == self.subscription.status["daemon"]
        if (item is not None and item.repaired) or not same_clock:
            return "stale"
        if now_ns() + link.clock.offset - self._taken(cause, is_due) > self._max_age:
            return "stale"
        if self._log_check.is_doubtful:
            return "unloggable"
        return None if self._ownership.is_certain else "output not claimed"

    def output_refusal(self, cause: Cause) -> str | None:
        return self._devices.refusal_reason(cause.planned)

    def fire(self, cause: Cause) -> None:
        self._devices.fire(cause.planned)

    def decided(self, decision: Decision) -> None:
        assert self._decider is not None
        cause, now, rate = decision.cause, self._now(), self._decider.info.rate
        if decision.outcome == FIRED:  # or whatever carries it on may wait for the logging
            self._yielding.after_send(now_ns())
        self._last = decision
        prompt = cause.due == cause.sample and decision.why != "stale"
        is_due = cause.due <= self._position or not decision.why
        since = cause.item.clock if cause.item and prompt else self._taken(cause, is_due)
        latency = (now - since) / 1e9
        self._counts.add(decision, latency)
        if (omitted := self._flood.admit(decision)) is None:
            return
        step, name = self._source.rate / rate, cause.planned.name
        rule = name or self._decider.detector(name).description[:200]
        value = DecisionValue(rule=rule, cause=round(cause.sample * step), latency=latency)
        if decision.why:
            value["why"] = decision.why
        elif self._times is not None and self._times.is_known:
            value["sent"] = round(self._times.sample_at(now) * step)
        if cause.item is None:
            value["manual"] = True
        if omitted:
            value["omitted"] = omitted
        self._post(event_name(self._name, decision), round(cause.due * step), value)

    def _arm(self) -> ArmAnswer:
        self._log_check.forget_losses()
        if self._log_check.is_doubtful:
            reason = self._log_failure() or "the daemon does not acknowledge them"
            raise Refused(f"it was not armed, because its decisions cannot be recorded: {reason}")
        if self._fault is not None and self._decider is not None:
            self._decider.restart(self._position)
        if not self._armed:
            log.warning("armed by command")
            self._mark("armed", None)
        self._armed, self._armed_at, self._fault = True, self._now(), None
        self._unlogged = None
        return {"armed": True}

    def _log_failure(self) -> str | None:
        last_beat = self.subscription.status["clock"]
        return self._log_check.failure(last_beat, self._devices.is_stimulating)

    def _check_log(self) -> None:
        if (reason := self._log_failure()) is not None:
            why = f"because its decisions cannot be recorded: {reason}"[:400]
            self._unlogged = f"disarmed {why}"
            self._disarm(why)
            self.link.health = self._health()
            self.link.beat_soon()

    def _feed_watchdog(self) -> None:
        if self._watchdog is not None:
            self._watchdog.feed()

    def _disarm(self, why: str, cancelled_as: str = "disarmed") -> ArmAnswer:
        was_armed, self._armed = self._armed, False
        self._devices.low()
        if self._decider is not None:
            self._decider.cancel(cancelled_as)
        if was_armed:
            self._mark("disarmed", {"why": why})
            log.warning("disarmed %s", why)
        return {"armed": False}

    def _fire(self, rule: str | None = None) -> FireAnswer:
        names = [each.name for each in self._rules]
        manual = [each.name for each in self._rules if each.rule.manual] or names
        if rule is None and len(manual) > 1:
            raise Refused(f"say which with rule=: {', '.join(manual)}")
        if (rule := manual[0] if rule is None else rule) not in names:
            raise Refused(f"there is no rule '{rule}'; {choices(rule, filter(None, names))}")
        if self._decider is None or self._newest is None:
            raise Refused("its stream has not begun yet")
        sample, self._last = self._position - 1, None
        if self._times is not None:
            sample = max(sample, min(self._times.sample_at(self._now()), self._horizon()))
        self._decider.command(rule, sample)
        if (decision := self._last) is not None and decision.why:
            raise Refused(f"it did not fire: {decision.why}")
        return {"outcome": decision.outcome if decision else "waiting", "sample": sample}

    def _event(self, event: Event) -> None:
        if event.name == DISARM_EVENT and event.clock >= self._armed_at:
            self._disarm(f"by {event.origin or 'an event'}")
        elif (decider := self._decider) is None:
            self._early.append(event)
        # Firing on its own log would never end.
        elif (
            event.info.run in (decider.info.run, self._source.run)
            and event.origin != self.link.name
        ):
            self._guarded(decider.event, event)

    def _break(self, decider: Decider, item: Gap | End) -> None:
        if item.run not in (decider.info.run, self._source.run):
            return
        if isinstance(item, End):
            self._devices.low()
            decider.end()
        elif item.kind == "events":
            self._disarm("because events were lost, which a `disarm` may have been among", "gap")
            decider.lost_events()
        elif item.run == decider.info.run:
            decider.cancel("gap")

    def _guarded(self, step: Callable[[T], None], item: T) -> None:
        try:
            step(item)
        except DeviceError:
            raise
        except Exception as error:  # whatever it is, the outputs must not be left to it
            said = str(error) if isinstance(error, RigstreamError) else repr(error)
            self._fault = f"a rule failed: {said}"[:500]
            self._disarm(f"because {self._fault}")
            log.warning("%s; `arm` starts the rules afresh", self._fault)
            self._mark("failed", {"error": self._fault})

    def _hung(self) -> None:
        """Lower the outputs and disarm, on the watchdog's thread, since the loop's is stuck."""
        was_armed, self._armed = self._armed, False
        self._fault = fault = "a rule has hung for 2 s"
        try:
            self._devices.low()
        except DeviceError as error:
            fault = f"{fault}, and {error}"[:400]
        self.link.health = {
            **self.link.health,
            "armed": False,
            "warning": fault,
            "summary": "disarmed",
        }
        if was_armed:
            self._mark("disarmed", {"why": f"because {fault}"})
        log.warning("%s; disarmed", fault)

    def _chosen(self) -> StreamInfo | None:
        streams, named = self.subscription.streams, self._settings.stream
        if is_awaited(named, streams, self.subscription.status):
            return None
        return followed(streams, named, self._rules)

    def _begin(self, start: Start) -> None:
        if self._decider is not None:
            # A line that was taken for a mark may turn out to be a step's, of the same run.
            if start.info.parent != self._decider.info.run:
                self._disarm("because the stream began a new run")
            self._decider.end()
        info, streams = start.info, list(self.subscription.streams.values())
        self._source = next((each for each in streams if each.run == info.parent), info)
        speed = self._source.metadata.get("speed", 1.0)
        self._times = SampleTimes(info.rate * speed) if speed else None
        self._newest = None
        self._position, self._flood = start.sample, FloodGuard(info.rate)
        for device in self._devices:
            device.attach(self.link, self._source, streams)
        self.link.health = self._health()  # by which `disarm` knows it, before it can fire
        self._ownership.want((each.target for each in self._rules), self._source, streams)
        self._ownership.claim(self._feed_watchdog)
        self._decider = Decider(
            info, start.sample, self._rules, self, [*self._source.lines, *info.lines]
        )
        for name in dict.fromkeys(each.event for each in self._decider.selectors):
            if all(hints := [unknown_event_hint(each, name) for each in (self._source, info)]):
                # A misspelt edge would leave a gate open for good.
                if name.split()[0] in (*self._source.lines, *info.lines):
                    raise BadSetting(f"in '{name}', a line is followed by rising or falling")
                log.warning("%s", hints[0])
        for each in self._rules:
            said = self._decider.detector(each.name).description
            to = f"to {each.target}" if each.target.place else "only logged"
            log.info("%s: %s, %s", each.name or "rule", said, to)
        if self._watchdog is None and any(
            each.rule.function or each.rule.step for each in self._rules
        ):
            self._watchdog = Watchdog(self._hung)
        while self._early:  # its source's lines may have risen before a derived stream began
            if (event := self._early.popleft()).info.run == self._source.run:
                self._decider.gate(event)
        if self._armed:
            self._mark("armed", None)
        gc.freeze()  # or a collection of all that was imported could hold a stimulus up

    def _now(self) -> int:
        return now_ns() + round(self.link.clock.offset)

    def _horizon(self) -> int:
        assert self._decider is not None
        if self._newest is None:
            return self._position - 1
        ahead = self._settings.max_age * self._decider.info.rate
        return self._position + len(self._newest.data) + int(ahead)

    def _taken(self, cause: Cause, is_due: bool) -> float:
        """Return the daemon's clock when the cause happened, or when its stimulus was to."""
        delayed, times, item = is_due and cause.due > cause.sample, self._times, cause.item
        if times is None or not times.is_known:
            item = self._newest if delayed or item is None else item
            return item.clock if item else self._now()
        if delayed or item is None:
            return times.clock_at(cause.due if delayed else cause.sample)
        return min(times.clock_at(cause.sample), item.clock)

    def _mark(self, what: str, value: Fields | None) -> None:
        if self._decider is not None and self.link.daemon == self.subscription.status["daemon"]:
            step = self._source.rate / self._decider.info.rate
            self._post(f"{self._name}_{what}", round(self._position * step), value)

    def _post(self, name: str, sample: int, value: DecisionValue | Fields | None) -> None:
        run = self._source.run
        self.link.post(
            {"kind": "event", "name": name, "run": run, "sample": sample, "value": value}, 0
        )
