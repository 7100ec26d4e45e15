"""Noticing the runs that the daemon has forgotten before the recorder could ask for them."""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator

from rigstream_protocols.formats.native.schema import (
    ChangeEntry,
    CountedRun,
    Description,
    RecordingPlan,
)
from rigstream_protocols.formats.native.writer import timestamp
from rigstream_protocols.wire.status import RigStatus
from rigstream_protocols.wire.values import Start


def first_runs(status: RigStatus, topics: Container[str]) -> dict[str, CountedRun]:
    """Each stream's run at the moment when a recording begins in these topics."""
    return {
        each["name"]: CountedRun(run=each["run"], ordinal=each.get("ordinal"), stored=0)
        for each in status["streams"]
        if f"samples/{each['name']}/{each['run']}/" in topics
    }


class RunCounter:
    """Compares the runs that a recording has got with the numbers that the daemon gives them."""

    def __init__(self, plan: RecordingPlan, stored: Iterable[Start]) -> None:
        self._counted: dict[str, CountedRun] = plan.get("ordinals", {}) | plan.get("counted", {})
        # An older recorder's plan does not say which runs came before it.
        self._none_yet = CountedRun(run=None, ordinal=0 if "ordinals" in plan else None, stored=0)
        self._stored: defaultdict[str, list[str]] = defaultdict(list)  # by stream
        self._begun: set[str] = set()
        for start in stored:
            self.store(start)

    def begin(self, start: Start) -> None:
        self._begun.add(start.info.run)

    def store(self, start: Start) -> None:
        self._stored[start.stream].append(start.info.run)

    def count(self, status: RigStatus) -> Iterator[Description]:
        """The changes to the description that this heartbeat calls for."""
        streams: defaultdict[str, dict[str, int | None]] = defaultdict(dict)
        for each in status["streams"]:
            streams[each["name"]][each["run"]] = each.get("ordinal")
        for name, listed in streams.items():
            last, runs = self._counted.get(name, self._none_yet), list(listed)
            for run in runs[runs.index(last["run"]) + 1 :] if last["run"] in listed else runs:
                if run not in self._begun:
                    break
                if (ordinal := listed[run]) is None or ordinal > (last["ordinal"] or 0):
                    yield self._advance(name, run, listed)

    def _advance(self, name: str, run: str, listed: dict[str, int | None]) -> Description:
        last, stored = self._counted.get(name, self._none_yet), self._stored[name]
        at, between = last["stored"], list[str]()  # which were stored, but never seen listed
        while at < len(stored) and (stored[at] == last["run"] or stored[at] not in listed):
            between = [] if stored[at] == last["run"] else [*between, stored[at]]
            at += 1
        previous, ordinal = between[-1] if between else last["run"], listed[run]
        cut = None if previous in listed else previous
        lost = None if cut else 0
        if ordinal is not None and last["ordinal"] is not None:
            lost = max(ordinal - last["ordinal"] - 1 - len(between), 0)
        self._counted[name] = CountedRun(run=run, ordinal=ordinal, stored=at)
        change: Description = {"plan": {"counted": {name: self._counted[name]}}}
        if lost or cut:
            change["changes"] = [
                ChangeEntry(
                    time=timestamp(), stream=name, lost_runs=lost, cut_run=cut, next_run=run
                )
            ]
        return change
