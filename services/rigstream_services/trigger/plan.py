"""The rules, with their stimuli and their outputs' limits, checked before anything is opened."""

from collections.abc import Mapping
from typing import NamedTuple

from rigstream_protocols.wire.description import StreamInfo
from rigstream_services.processing.events import parse_event
from rigstream_services.processing.streams import (
    choose_stream,
    has_any,
    is_yet_to_be_derived,
    sources_among,
)
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.limits import Limits, Train, nanoseconds
from rigstream_services.trigger.outputs import output_of
from rigstream_services.trigger.outputs.base import Target
from rigstream_services.trigger.settings import Rule, TriggerSettings


class PlannedRule(NamedTuple):
    """A checked rule, with its output, its stimulus and its limits."""

    name: str
    rule: Rule
    target: Target
    train: Train
    limits: Limits


def plan(settings: TriggerSettings) -> list[PlannedRule]:
    """Work out each rule's stimulus and limits, and refuse what cannot be sent."""
    rules = settings.rules
    targets = {name: output_of(rule) for name, rule in rules.items()}
    planned: list[PlannedRule] = []
    for name, rule in rules.items():
        target = targets[name]
        sharing = [rules[other] for other in rules if targets[other].line == target.line]
        width = nanoseconds(rule.pulse or target.device.usual_pulse)
        period = nanoseconds(rule.period or 0) if rule.count > 1 else width + 1
        train, limits = (
            Train(width, period, rule.count),
            Limits.strictest(sharing, settings.duty_window),
        )
        try:
            if period <= width:
                raise BadSetting("a train needs a --period that is longer than its --pulse")
            target.device.check_train(train)
            limits.check(train)
            for other in planned:
                if (
                    other.target.line == target.line
                    and target.device.holds_one_train
                    and (other.target, other.train) != (target, train)
                ):
                    raise BadSetting(f"{target} holds one stimulus; give this one another channel")
        except BadSetting as error:
            raise BadSetting(f"in the rule '{name}', {error}" if name else str(error)) from None
        planned.append(PlannedRule(name, rule, target, train, limits))
    return planned


def followed(
    streams: Mapping[str, StreamInfo], named: str | None, rules: list[PlannedRule]
) -> StreamInfo | None:
    """Return the rules' stream, or None while a `peth` has yet to derive it."""
    channels = [each.rule.channel for each in rules if each.rule.channel and not each.rule.step]
    events = [text for each in rules for text in each.rule.event_texts]
    needed = [named] if named else [*channels, *(parse_event(text).event for text in events)]
    if any(is_yet_to_be_derived(streams, name) for name in needed):
        return None
    # A derived stream comes with its source's events, so it can serve rules that need both.
    derived = {name: info for name, info in streams.items() if info.parent}
    if named is None:
        is_derived = any(has_any(info, channels, events) for info in derived.values())
        streams = derived if is_derived else sources_among(streams)
    return choose_stream(streams, named, channels, events)
