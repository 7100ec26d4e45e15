"""When a group of wires cannot be trusted, because of its own bad signal or its reference's."""

from collections import defaultdict

import numpy as np

from rigstream_services.processing.quality.quality_log import KINDS, REASONS
from rigstream_services.processing.spans import Integers, Spans
from rigstream_services.processing.spikes.groups import Group, group_of_rows
from rigstream_services.processing.spikes.step import ThresholdSpikes


def broken_groups(
    source: ThresholdSpikes, groups: list[Group], first: int, last: int, since: int
) -> dict[int, dict[str, Spans]]:
    """Return each group's bad samples around these two, by reason, the most telling first.

    A wire that has been bad `since` the trials began is dead. Like a disabled one it costs its
    group no trial, unless all of the group's wires are dead, or until it comes alive.
    """
    log = source.quality
    settling = log.recovery + source.warm_up
    columns, kinds, starts, stops = log.between(first - settling, last).T
    is_dead = starts <= since
    ends = stops + np.where(is_dead, settling, log.recovery)
    dead_until = dict(zip(columns[is_dead].tolist(), ends[is_dead].tolist(), strict=True))
    owners = group_of_rows(groups, source.rows)
    found: dict[int, dict[str, Spans]] = defaultdict(lambda: dict.fromkeys(REASONS, Spans()))

    def add(group: int, kind: int, spans: Spans) -> None:
        found[group][KINDS[kind]] |= spans

    for group, kind in set(zip(owners[columns].tolist(), kinds.tolist(), strict=True)):
        if group >= 0:
            own = (owners[columns] == group) & (kinds == kind)
            all_dead_until = min(dead_until.get(row, since) for row in groups[group].rows)
            add(group, kind, Spans(np.where(is_dead, stops, starts)[own], ends[own]))
            if (own & is_dead).any():
                add(group, kind, Spans(since, all_dead_until))
    still_dead = {column for column, until in dead_until.items() if until > last}
    for members, most in source.detector.fragile_sets(still_dead):
        own = np.isin(columns, members) & ~is_dead
        if len(spans := _covered(starts[own], ends[own], most)):
            for group in set(owners[members].tolist()) - {-1}:
                add(group, int(kinds[own].max()), spans)
    return {
        group: kept
        for group, own in found.items()
        if (kept := {why: spans for why, spans in own.items() if spans.touches(first, last)})
    }


def _covered(starts: Integers, stops: Integers, times: int) -> Spans:
    """Return the samples that lie in at least that many of the stretches."""
    if len(starts) < times:
        return Spans()
    return Spans(np.sort(starts)[times - 1 :], np.sort(stops)[: len(stops) - times + 1])
