"""From causes to decisions, on the stream's own clock. A rig and a file feed it the same items."""

import hashlib
import heapq
import itertools
import math
from collections import deque
from collections.abc import Collection
from typing import NamedTuple, Protocol

from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.processing.events import EventMatcher, EventSelector, parse_event
from rigstream_services.processing.quality.quality_log import QualityLog
from rigstream_services.processing.step import StepHost
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.gates import Gate
from rigstream_services.trigger.limits import Limiter
from rigstream_services.trigger.plan import PlannedRule
from rigstream_services.trigger.rules import kind_of
from rigstream_services.trigger.rules.base import Detector

FIRED, SHAM, REFUSED = "fired", "sham", "refused"
GATE_MEMORY_SECONDS = 60.0
DISTANT_SECONDS = 2.0  # an event further ahead of the samples waits for them
MOST_WAITING = 10_000
WARM_UP_PULSES = 20  # the duty limit may have to look at every pulse of a train


class Cause(NamedTuple):
    """A sample at which a rule's condition was met, and the sample at which its stimulus is due."""

    planned: PlannedRule
    sample: int
    due: int
    item: Block | Event | None  # what brought it; None for a command


class Decision(NamedTuple):
    """What became of a cause: fired, sham, or refused for a reason."""

    cause: Cause
    outcome: str
    why: str | None = None


class TriggerEnvironment(Protocol):
    """The checks and actions that differ between a live rig and a dry run."""

    def refusal_reason(self, cause: Cause, is_due: bool) -> str | None:
        """Say why a cause may not fire. Asked when it is due, and at once if it is delayed."""

    def output_refusal(self, cause: Cause) -> str | None:
        """Say why the output cannot take the stimulus now, by this computer's clock."""

    def fire(self, cause: Cause) -> None: ...

    def decided(self, decision: Decision) -> None: ...


class _Running:
    """One rule at work: its detector, the events that it waits for, and its gates."""

    def __init__(
        self,
        planned: PlannedRule,
        info: StreamInfo,
        start: int,
        known: Collection[str],
        limiter: Limiter,
    ) -> None:
        self.planned, self.limiter, rule = planned, limiter, planned.rule
        self.accepted: list[float] = [-math.inf, -math.inf]  # the last two causes
        self.selectors = [parse_event(text, known) for text in rule.event_texts]
        self.matcher = EventMatcher(self.selectors[0]) if rule.event and not rule.step else None
        self.gates, memory = list[Gate](), round(GATE_MEMORY_SECONDS * info.rate)
        if rule.while_high:
            high = parse_event(rule.while_high, known)
            if high.falling or high.message is not None:
                raise BadSetting(f"--while-high takes a line; for '{high.text}', use --between")
            self.gates.append(Gate(high, high.opposite._replace(text=""), memory, True))
        if rule.between:
            self.gates.append(Gate(self.selectors[-2], self.selectors[-1], memory, False))
        self.begin(info, start)

    def begin(self, info: StreamInfo, start: int) -> None:
        rule = self.planned.rule
        self.detector = kind_of(rule)(info, rule)
        self.host = StepHost(self.detector, start, quality_check=rule.quality_check)
        self.detector.masker = self.detector.masker or self.host.masker


class Decider:
    """Finds the rules' causes, and decides on each. `known` has the names of the events."""

    def __init__(
        self,
        info: StreamInfo,
        start: int,
        rules: list[PlannedRule],
        environment: TriggerEnvironment,
        known: Collection[str] = (),
    ) -> None:
        self.info, self.position, self._environment = info, start, environment
        limiters = {each.target.line: Limiter(each.limits) for each in rules}
        self._rules = {
            each.name: _Running(each, info, start, known or info.lines, limiters[each.target.line])
            for each in rules
        }
        self._watching = [each for each in self._rules.values() if each.detector.watches_signal]
        self._found: list[tuple[int, int, Cause]] = []  # heaps, by sample and then by arrival
        self._waiting: list[tuple[int, int, Cause]] = []
        self._order = itertools.count()
        self._stimuli: deque[tuple[int, int]] = deque(maxlen=256)

    @property
    def next_due(self) -> int | None:
        return self._waiting[0][0] if self._waiting else None

    @property
    def selectors(self) -> list[EventSelector]:
        """The events that the rules wait for."""
        return [each for running in self._rules.values() for each in running.selectors]

    def detector(self, name: str) -> Detector:
        return self._rules[name].detector

    @property
    def quality(self) -> list[QualityLog]:
        """The bad stretches of the rules' channels. A derived stream's NaN is only its warm-up."""
        maskers = (each.detector.masker for each in self._watching if not self.info.parent)
        return [masker.log for masker in maskers if masker]

    def block(self, block: Block) -> None:
        if block.start != self.position:
            self.interrupt("gap", block.start)
        for running in self._watching:
            for cause in running.host.block(block):
                if isinstance(cause, Event):
                    self._note(running, cause.sample, block)
        self.position = block.start + len(block.data)
        if self._found or self._waiting:
            # Causes are decided in order, so none before all rules have seen its sample.
            maskers = (each.detector.masker for each in self._watching)
            self.advance(min([self.position, *(own.position for own in maskers if own)]) - 1)

    def warm_up(self, block: Block) -> None:
        """Go through the checks to no effect, so that they are in the cache for the next cause."""
        for running in self._watching:
            if running.planned.train.pulses <= WARM_UP_PULSES:
                cause = self._cause(running, block.start, block)
                self._rule_refusal(running, cause)
                self._final_refusal(running, cause)

    def event(self, event: Event) -> None:
        """Take an event of this stream, or of the one that it is derived from."""
        sample = self.gate(event)
        for running in self._rules.values():
            if running.matcher is None:
                running.host.event(event)
                continue
            if not running.matcher.matches(event):
                continue
            # A source's edge precedes its block, which may hold earlier causes of other rules.
            precedes = event.origin is None and event.info.run == self.info.run
            ahead = sample - self.position
            if ahead > DISTANT_SECONDS * self.info.rate or (
                self._watching and precedes and ahead >= 0
            ):
                self._note(running, sample, event)
            else:
                self._at_once(running, sample, event)

    def gate(self, event: Event) -> int:
        """Show an event to the gates alone, and return its sample on this stream."""
        sample = event.sample
        if event.info.rate != self.info.rate:
            sample = round(sample * self.info.rate / event.info.rate)
        for running in self._rules.values():
            for gate in running.gates:
                gate.take(event, sample, self.position)
        return sample

    def restart(self, position: int) -> None:
        """Start the rules afresh after one has failed. The limits keep their memory."""
        self.end()
        self.position = position
        for running in self._rules.values():
            running.begin(self.info, position)

    def command(self, name: str, sample: int) -> None:
        self._at_once(self._rules[name], sample, None)

    def advance(self, sample: int, only_waiting: bool = False) -> None:
        """Decide whatever is due by then, in order."""
        found, waiting = [] if only_waiting else self._found, self._waiting
        while True:
            if waiting and waiting[0][0] <= min(sample, found[0][0] if found else sample):
                self._conclude(heapq.heappop(waiting)[2])
            elif found and found[0][0] <= sample:
                self._consider(heapq.heappop(found)[2])
            else:
                return

    def cancel(self, why: str) -> None:
        """Refuse what waits for its delay."""
        while self._waiting:
            self._refuse(heapq.heappop(self._waiting)[2], why)

    def interrupt(self, why: str, position: int) -> None:
        """Pass over a gap, so that nothing from before this position leads to a stimulus."""
        self.cancel(why)
        while self._found and self._found[0][0] < position:
            self._refuse(heapq.heappop(self._found)[2], why)
        for running in self._watching:
            running.host.skip_to(position)
        self.position = position

    def lost_events(self) -> None:
        self.cancel("gap")
        for running in self._rules.values():
            for gate in running.gates:
                gate.forget()

    def end(self) -> None:
        self.cancel("ended")
        while self._found:
            self._refuse(heapq.heappop(self._found)[2], "ended")

    def _cause(self, running: _Running, sample: int, item: Block | Event | None) -> Cause:
        wait = running.planned.rule.delay + (running.detector.ahead if item else 0)
        return Cause(running.planned, sample, sample + round(wait * self.info.rate), item)

    def _note(self, running: _Running, sample: int, item: Block | Event) -> None:
        cause = self._cause(running, sample, item)
        if isinstance(item, Event) and len(self._found) >= MOST_WAITING:
            self._environment.decided(Decision(cause, REFUSED, "too many waiting"))
        else:
            heapq.heappush(self._found, (sample, next(self._order), cause))

    def _at_once(self, running: _Running, sample: int, item: Event | None) -> None:
        if item is not None and item.origin is None:  # its sample has been taken already
            self.advance(sample, only_waiting=True)
        self._consider(self._cause(running, sample, item))

    def _consider(self, cause: Cause) -> None:
        running, sample = self._rules[cause.planned.name], cause.sample
        ignore, why = cause.planned.rule.ignore, None
        if ignore is not None and self._is_own_stimulus(sample, ignore * self.info.rate):
            why = "own stimulus"
        elif cause.item is not None and not running.detector.completes(sample):
            return
        why = why or self._rule_refusal(running, cause)
        if why is None and cause.due > sample:
            why = self._environment.refusal_reason(cause, False)
            why = why or ("too many waiting" if len(self._waiting) >= MOST_WAITING else None)
        if why is not None:
            self._environment.decided(Decision(cause, REFUSED, why))
            return
        running.accepted = [running.accepted[1], sample]
        if cause.due > sample:
            heapq.heappush(self._waiting, (cause.due, next(self._order), cause))
        else:
            self._conclude(cause)

    def _rule_refusal(self, running: _Running, cause: Cause) -> str | None:
        sample, refractory = cause.sample, cause.planned.rule.refractory * self.info.rate
        if abs(sample - running.accepted[1]) < refractory - 1e-6:
            return "refractory"
        if cause.item is not None and running.detector.is_vetoed(sample):
            return "veto"
        if running.gates and not all(gate.is_open(sample) for gate in running.gates):
            return "gate closed"
        return None

    def _final_refusal(self, running: _Running, cause: Cause) -> str | None:
        start = round(cause.due * 1e9 / self.info.rate)
        return (
            self._environment.refusal_reason(cause, True)
            or running.limiter.refusal_reason(start, cause.planned.train)
            or self._environment.output_refusal(cause)
        )

    def _conclude(self, cause: Cause) -> None:
        planned, rate = cause.planned, self.info.rate
        running = self._rules[planned.name]
        waited = cause.item is not None and cause.due > cause.sample
        why = running.detector.broken_between(cause.sample, cause.due) if waited else None
        if why := why or self._final_refusal(running, cause):
            self._refuse(cause, why)
            return
        outcome = SHAM if planned.rule.sham and _is_sham(planned, cause.sample) else FIRED
        if outcome == FIRED:
            self._environment.fire(cause)
            running.limiter.add(round(cause.due * 1e9 / rate), planned.train)
        # A sham is followed by the same blind time, or it would be no control.
        self._stimuli.append((cause.due, cause.due + math.ceil(planned.train.length * rate / 1e9)))
        self._environment.decided(Decision(cause, outcome))

    def _refuse(self, cause: Cause, why: str) -> None:
        accepted = self._rules[cause.planned.name].accepted
        if accepted[1] == cause.sample:  # only what fires begins a refractory time
            accepted[1] = accepted[0]
        self._environment.decided(Decision(cause, REFUSED, why))

    def _is_own_stimulus(self, sample: int, after: float) -> bool:
        return any(start <= sample <= stop + after for start, stop in self._stimuli)


def _is_sham(planned: PlannedRule, sample: int) -> bool:
    """Draw a sham from the cause itself, so that no other decision can shift the sequence."""
    rule = planned.rule
    drawn = hashlib.sha256(f"{rule.seed} {planned.name} {sample}".encode()).digest()
    return int.from_bytes(drawn[:6]) < rule.sham * 2**48
