"""The kinds of rule. Each is imported only when used, since some need numba."""

import importlib

from rigstream_services.trigger.rules.base import Detector
from rigstream_services.trigger.settings import Rule

KINDS = {
    "event": "schedule.NoSignal",
    "manual": "schedule.NoSignal",
    "every": "schedule.Schedule",
    "level": "level.Level",
    "dff": "level.DffLevel",
    "band": "band.Band",
    "phase": "phase.Phase",
    "spikes": "spikes.SpikeCount",
    "step": "plugin.PluginRule",
    "function": "function.Function",
}


def kind_of(rule: Rule) -> type[Detector]:
    """Import and return the class that finds a rule's causes."""
    is_dff = rule.kind == "level" and rule.measure in ("dff", "zscore")
    module, name = KINDS["step" if rule.step else "dff" if is_dff else str(rule.kind)].split(".")
    kind: type[Detector] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    return kind
