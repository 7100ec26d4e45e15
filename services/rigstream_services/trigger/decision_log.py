"""Counting decisions, and putting each on the rig as an event."""

import math
from collections import Counter, deque

import numpy as np

from rigstream_protocols.names import counted
from rigstream_services.trigger.decider import FIRED, REFUSED, SHAM, Decision

LATENCIES_KEPT = 1000
REFUSALS_A_SECOND = 200  # for each rule; beyond that, a noisy channel would flood the recording


def event_name(service: str, decision: Decision) -> str:
    """Return the name of the event that logs a decision."""
    parts = service, decision.cause.planned.name, decision.outcome != FIRED and decision.outcome
    return "_".join(str(part) for part in parts if part)


class DecisionCounts:
    """Counts the decisions, and keeps the latest latencies."""

    def __init__(self) -> None:
        self.outcomes: Counter[str] = Counter()
        self.refused: Counter[str] = Counter()
        self.by_rule: Counter[str] = Counter()  # firings
        self._latencies: deque[float] = deque(maxlen=LATENCIES_KEPT)
        self._percentiles: dict[str, float] | None = None

    def add(self, decision: Decision, latency: float | None = None) -> None:
        self.outcomes[decision.outcome] += 1
        if decision.why:
            self.refused[decision.why] += 1
        elif decision.outcome == FIRED:
            self.by_rule[decision.cause.planned.name] += 1
            if latency is not None:
                self._latencies.append(latency)
                self._percentiles = None

    @property
    def latency(self) -> dict[str, float] | None:
        """The percentiles of the latest firings' latency, in seconds."""
        if self._percentiles is None and self._latencies:
            ordered = np.sort(self._latencies)
            shares = {"p50": 0.5, "p95": 0.95, "p99": 0.99, "max": 1}
            self._percentiles = {
                name: float(ordered[math.ceil(share * len(ordered)) - 1])
                for name, share in shares.items()
            }
        return self._percentiles

    def summary(self) -> str:
        text = f"fired {self.outcomes[FIRED]}"
        text += f", {self.outcomes[SHAM]} sham" * bool(self.outcomes[SHAM])
        if latency := self.latency:
            text += f", {latency['p50'] * 1000:.2f} ms (99%: {latency['p99'] * 1000:.2f})"
        return text + "".join(f", {count} {why}" for why, count in self.refused.items())

    def conclusion(self, verb: str) -> str:
        text = f"{verb} {counted(self.outcomes[FIRED], 'time')}"
        if len(self.by_rule) > 1:
            each = (f"{name} {count}" for name, count in self.by_rule.items())
            text += f" ({', '.join(each)})"
        text += f"; {self.outcomes[SHAM]} sham" * bool(self.outcomes[SHAM])
        return text + "".join(f"; refused {count} ({why})" for why, count in self.refused.items())


class FloodGuard:
    """Lets every firing and sham through, and as many refusals as a recording can bear."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._seconds: dict[str, tuple[int, int]] = {}  # by rule: which, and the refusals in it
        self._omitted: Counter[str] = Counter()

    def admit(self, decision: Decision) -> int | None:
        """Return how many refusals were omitted before this decision, or None to omit it too."""
        name, second = decision.cause.planned.name, int(decision.cause.sample // self._rate)
        if decision.outcome == REFUSED:
            last, count = self._seconds.get(name, (second, 0))
            self._seconds[name] = max(second, last), (count := count * (second <= last) + 1)
            if count > REFUSALS_A_SECOND:
                self._omitted[name] += 1
                return None
        return self._omitted.pop(name, 0)
