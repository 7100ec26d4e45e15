"""The daemon's heartbeat: a checkpoint of every topic, and the state of the rig."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, cast

from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.fields import LARGEST_INTEGER, maps, optional, required
from rigstream_protocols.wire.status import RigStatus


class Stage(IntEnum):
    """The order in which subscribers finish, so that each gets the last word of those before."""

    STIMULUS = 1  # publishes events
    ANALYSIS = 2  # publishes results
    LISTENER = 3


class Position(NamedTuple):
    """Where a topic stands: its last message's number, and its stream's next sample."""

    seq: int
    sample: int


def read_positions(fields: Mapping[str, Any], key: str) -> dict[str, Position]:
    """The checked map of topics to positions under `key`; empty if it is absent."""
    positions = {}
    for topic, pair in (optional(fields, key, dict) or {}).items():
        if type(topic) is not str or type(pair) is not list or len(pair) != 2:
            raise Malformed(f"'{key}' must map topics to [seq, sample]")
        seq, sample = pair
        if not (type(seq) is type(sample) is int and max(abs(seq), abs(sample)) <= LARGEST_INTEGER):
            raise Malformed(f"the positions in '{key}' must be pairs of integers")
        positions[topic] = Position(seq, sample)
    return positions


class RunState(NamedTuple):
    """The state of one run, as a heartbeat lists it."""

    name: str
    run: str
    state: str  # "waiting", "live", "silent" or "ended"
    error: str | None = None


@dataclass(frozen=True)
class Heartbeat:
    """A status, with the parts that a subscriber relies on checked."""

    daemon: str
    clock: int
    uptime: float
    finished: int  # 0 while a source runs; then the latest stage that may end
    topics: dict[str, Position]
    runs: list[RunState]
    status: RigStatus  # everything that was sent

    @property
    def failure(self) -> str | None:
        """Why a source failed, unless a later run has taken its place."""
        latest = {run.name: run for run in self.runs}
        return next((run.error for run in latest.values() if run.error), None)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Heartbeat":
        runs = [
            RunState(
                required(stream, "name", str),
                required(stream, "run", str),
                required(stream, "state", str),
                optional(stream, "error", str),
            )
            for stream in maps(fields, "streams")
        ]
        return cls(
            daemon=required(fields, "daemon", str),
            clock=required(fields, "clock", int),
            uptime=required(fields, "uptime", float),
            finished=required(fields, "finished", int),
            topics=read_positions(fields, "topics"),
            runs=runs,
            status=cast(RigStatus, fields),
        )
