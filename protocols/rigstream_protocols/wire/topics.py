"""Topic names. Each part ends in '/', because ZeroMQ matches prefixes."""

from collections.abc import Iterable

from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import topic_name

# ZeroMQ sends subscriptions in byte order and this one sorts last, so a heartbeat's arrival
# shows that all the others are live.
STATUS = "status/"
KINDS = ("samples", "events", "results")


def samples(info: StreamInfo) -> str:
    """The topic of a run's blocks."""
    return f"samples/{info.name}/{info.run}/"


def events(info: StreamInfo) -> str:
    """The topic of a run's events."""
    return f"events/{info.name}/{info.run}/"


def results(service: str) -> str:
    """The topic of a service's results."""
    return f"results/{service}/"


def prefixes(kinds: Iterable[str], streams: Iterable[str] | None = None) -> tuple[str, ...]:
    """What to subscribe to for these kinds of message, from these streams or from all."""
    names = None if streams is None else [topic_name(name, "a stream's name") for name in streams]
    wanted: list[str] = []
    for kind in kinds:
        if kind not in KINDS:
            raise Malformed(f"cannot subscribe to '{kind}'; choose from {', '.join(KINDS)}")
        if names is None or kind == "results":
            wanted.append(f"{kind}/")
        else:
            wanted += [f"{kind}/{name}/" for name in names]
    return tuple(wanted)
