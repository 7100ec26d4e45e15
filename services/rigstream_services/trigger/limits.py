"""What one output may be asked for, whichever rules ask. Times are whole nanoseconds."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.settings import Rule

BUSY, RATE, DUTY, COUNT = "busy", "rate limit", "duty limit", "count limit"
USUAL_MAX_PULSE, USUAL_MAX_DUTY = 1.0, 0.5


def nanoseconds(seconds: float) -> int:
    return round(seconds * 1e9)


class Train(NamedTuple):
    """The pulses of one stimulus."""

    width: int
    period: int  # more than `width`, and of no consequence for a single pulse
    pulses: int

    @property
    def last_onset(self) -> int:
        return (self.pulses - 1) * self.period

    @property
    def length(self) -> int:
        return self.last_onset + self.width

    def on_before(self, elapsed: int) -> int:
        whole, part = divmod(min(max(elapsed, 0), self.length), self.period)
        return whole * self.width + min(part, self.width)


class Limits(NamedTuple):
    """The most that one output may be asked for."""

    longest: int
    interval: int  # the least from one onset to the next
    window: int
    budget: int  # the most time on, within any window
    pulses: int | None

    @classmethod
    def strictest(cls, rules: Iterable[Rule], duty_window: float) -> "Limits":
        rules = list(rules)

        def least(name: str) -> float | None:
            given = (getattr(rule, name) for rule in rules)
            return min((each for each in given if each is not None), default=None)

        rate, count = least("max_rate"), least("max_count")
        return cls(
            nanoseconds(min(1e9, *(rule.max_pulse or USUAL_MAX_PULSE for rule in rules))),
            nanoseconds(1 / rate) if rate else 0,
            nanoseconds(duty_window),
            nanoseconds(duty_window * min(rule.max_duty or USUAL_MAX_DUTY for rule in rules)),
            None if count is None else int(count),
        )

    def check(self, train: Train) -> None:
        """Refuse at the start what could never be sent."""
        width, period = train.width / 1e9, train.period / 1e9
        if train.width > self.longest:
            raise BadSetting(
                f"a pulse of {width:g} s is over --max-pulse, {self.longest / 1e9:g} s"
            )
        if train.pulses > 1 and train.period < self.interval:
            raise BadSetting(f"a --period of {period:g} s is faster than --max-rate allows")
        if (on := train.on_before(self.window)) > self.budget:
            raise BadSetting(
                f"this stimulus is on for {on / 1e9:g} s in {self.window / 1e9:g} s, which is over "
                f"--max-duty, {self.budget / self.window:g}"
            )


class Limiter:
    """Keeps one output within its limits, for trains that `Limits.check` has passed."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self.pulses = limits, 0
        self._clear_at, self._weighs = 0, False  # from then on, no earlier train matters
        self._starts: list[int] = []
        self._trains: list[tuple[Train, int]] = []  # each with the time on before it

    def refusal_reason(self, start: int, train: Train) -> str | None:
        limits = self.limits
        if limits.pulses is not None and self.pulses + train.pulses > limits.pulses:
            return COUNT
        if not self._starts or start >= self._clear_at:
            return None
        (last, earlier), since = self._trains[-1], max(start - self._starts[-1], 0)
        if since < last.length:
            return BUSY
        if since < last.last_onset + limits.interval:
            return RATE
        # The fullest window ends where a pulse does. Those inside this train are known to fit.
        so_far, opens = earlier + last.width * last.pulses, start + train.width - limits.window
        if so_far - self._on_before(opens) + train.width * train.pulses <= limits.budget:
            return None
        for index in range(min(train.pulses, limits.window // train.period + 1)):
            edge = opens + index * train.period
            own = (index + 1) * train.width - train.on_before(edge - start)
            if so_far - self._on_before(edge) + own > limits.budget:
                return DUTY
        return None

    def add(self, start: int, train: Train) -> None:
        start = max([start, *self._starts[-1:]])
        self._trains.append((train, self._on_before(start)))
        self._starts.append(start)
        self.pulses += train.pulses
        self._weighs |= train.width > 0
        rest = self.limits.window if self._weighs else 0
        self._clear_at = start + max(train.length + rest, train.last_onset + self.limits.interval)
        old = bisect_right(self._starts, start - self.limits.window) - 1
        if old > len(self._starts) // 2:
            del self._starts[:old], self._trains[:old]

    def _on_before(self, time: int) -> int:
        if not self._starts:
            return 0
        index = max(bisect_right(self._starts, time) - 1, 0)
        train, earlier = self._trains[index]
        return earlier + train.on_before(time - self._starts[index])
