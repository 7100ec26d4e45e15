"""A trigger's decisions on an array."""

from rigstream import Block, Event
from rigstream_services.trigger.decider import Decider
from rigstream_services.trigger.dry_run import DryRunEnvironment
from rigstream_services.trigger.plan import plan
from rigstream_services.trigger.settings import TriggerSettings


def decided(info, data, events=(), size=10**6, gaps=(), **given):
    """(rule, due sample, "fired" or "sham" or the reason) for each decision."""
    world, waiting, position = DryRunEnvironment(), sorted(events, key=lambda each: each[1]), 0
    decider = Decider(info, 0, plan(TriggerSettings.parse(given)), world)
    for first, last in [*gaps, (len(data), len(data))]:
        for start in range(position, first, size):
            stop = min(start + size, first)
            while waiting and waiting[0][1] < stop:
                decider.event(Event(info, *waiting.pop(0)))
            decider.block(Block(info, start, data[start:stop]))
        position = last
    decider.end()
    return [(d.cause.planned.name, d.cause.due, d.why or d.outcome) for d in world.decisions]


def fired(decisions):
    return [sample for _, sample, outcome in decisions if outcome == "fired"]
