"""Publishing the marks, results and samples that clients hand in, each exactly once."""

from collections import OrderedDict
from typing import Any

from rigstream_protocols.bus.hub import Hub, Outlet
from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.errors import Malformed, Refused, RigstreamError
from rigstream_protocols.names import choices
from rigstream_protocols.wire import codec, limits, topics
from rigstream_protocols.wire.clocks import UNCOUNTED
from rigstream_protocols.wire.fields import Fields, label, optional, plain_value, required
from rigstream_protocols.wire.values import DISARM_EVENT, Event
from rigstream_services.acquisition.derived import DerivedStreams, Sender
from rigstream_services.acquisition.sources.marks import Mark

POSTS_PER_REQUEST = 256
REMEMBERED_CLIENTS = 256
RETAINED_BYTES, RETAINED_RESULTS = 64 * limits.MIB, 256


class Posts:
    def __init__(self, hub: Hub) -> None:
        # The latest result of each service and name, for viewers that attach later.
        self.retained: OrderedDict[tuple[str, str], tuple[str, bytes, bytes]] = OrderedDict()
        self.derived = DerivedStreams(hub)
        # The clock of the last `disarm`, for triggers that are yet to attach.
        self.disarmed: int | None = None
        self._hub = hub
        self._outcomes: OrderedDict[Sender, dict[int, Fields]] = OrderedDict()

    def accept(self, sender: Sender, origin: str, posts: list[Fields]) -> list[Fields]:
        """One outcome for each post. A post that is sent again gets its first outcome again."""
        if len(posts) > POSTS_PER_REQUEST:
            raise Malformed(f"a request holds at most {POSTS_PER_REQUEST} posts")
        numbers = [optional(post, "number", int) for post in posts]
        seen = self._outcomes.pop(sender, {})
        outcomes = []
        for number, post in zip(numbers, posts, strict=True):
            if number is None:
                outcomes.append(self._publish(sender, origin, post))
                continue
            if number > max(seen, default=0):
                seen[number] = {"number": number} | self._publish(sender, origin, post)
                if len(seen) > POSTS_PER_REQUEST:
                    del seen[min(seen)]
            outcomes.append(seen.get(number, {"number": number}))
        self._outcomes[sender] = seen
        if len(self._outcomes) > REMEMBERED_CLIENTS:
            self._outcomes.popitem(last=False)
        return outcomes

    def mark(self, origin: str, mark: Mark) -> None:
        """For a source's thread."""
        self._event(origin, label(mark.name, "a name"), {"value": mark.value, "clock": mark.clock})

    def _publish(self, sender: Sender, origin: str, post: Fields) -> Fields:
        try:
            match required(post, "kind", str):
                case "event":
                    return {"events": self._event(origin, _name(post), post)}
                case "result":
                    self._result(origin, _name(post), post)
                case "stream":
                    self.derived.open(sender, post)
                case "samples":
                    self.derived.samples(sender, post)
                case "end":
                    self.derived.end(sender, post)
                case _:
                    raise Malformed("a post's 'kind' is event, result, stream, samples or end")
        except RigstreamError as error:
            return {"error": str(error)}
        return {}

    def _result(self, service: str, name: str, post: Fields) -> None:
        payload = required(post, "data", bytes)
        if len(payload) > limits.RESULT_BYTES:
            raise Malformed(f"a result may take {limits.RESULT_BYTES} bytes, not {len(payload)}")
        if (run := optional(post, "run", str)) is not None:
            self._of_run(run)  # or it would pass for a result of the next session
        codec.unpack(payload)  # so that no subscriber is ever sent what it cannot decode
        header = self._hub.result(service, name, payload, optional(post, "interim", bool) or False)
        retained = self.retained
        retained.pop((service, name), None)
        retained[service, name] = topics.results(service), header, payload
        while (
            len(retained) > RETAINED_RESULTS
            or sum(len(kept) for _, _, kept in retained.values()) > RETAINED_BYTES
        ):
            retained.popitem(last=False)

    def _event(self, origin: str, name: str, post: Fields) -> list[Fields]:
        edge: Any = optional(post, "edge", str)
        if edge not in (None, "rising", "falling"):
            raise Malformed("'edge' must be 'rising' or 'falling'")
        value, sample = plain_value(post.get("value")), optional(post, "sample", int)
        timing = plain_value(optional(post, "timing", dict) or {}, "'timing'")
        stated = optional(post, "acquired", int) or optional(post, "clock", int)
        clock = min(stated or now_ns(), now_ns())
        if name == DISARM_EVENT:
            self.disarmed = max(clock, self.disarmed or clock)
        outlets = self._outlets(optional(post, "stream", str), optional(post, "run", str))
        if sample is not None:
            if len(outlets) > 1:
                raise Refused("a mark with a sample number must name its stream")
            places: list[tuple[int, Fields | None] | None] = [(sample, None)]
        elif clock < self._hub.started:
            raise Refused(f"'{name}' was marked before this daemon started")
        else:
            places = [_place(outlet, clock, timing) for outlet in outlets]
        published = [
            outlet.event(
                Event(outlet.info, name, place[0], edge, value, origin, place[1], 0, clock)
            )
            for outlet, place in zip(outlets, places, strict=True)
            if place is not None
        ]
        if not published:
            raise Refused(f"'{name}' was marked after the stream had ended")
        return [
            {"stream": e.stream, "sample": e.sample, "time": e.time, "uncertainty": e.uncertainty}
            for e in published
        ]

    def _of_run(self, run: str) -> Outlet:
        for outlet in self._hub.outlets:
            if outlet.info.run == run:
                return outlet
        raise Refused("that run is not one of this daemon's")

    def _outlets(self, stream: str | None, run: str | None) -> list[Outlet]:
        if run is not None:
            return [self._of_run(run)]
        latest = self._hub.latest()
        if stream is not None and stream not in latest:
            raise Refused(f"there is no stream '{stream}'; {choices(stream, latest)}")
        if stream is None:
            return [outlet for outlet in latest.values() if not outlet.info.parent]
        return [latest[stream]]


def _name(post: Fields) -> str:
    return label(required(post, "name", str), "a name")


def _place(outlet: Outlet, clock: int, timing: Fields) -> tuple[int, Fields | None] | None:
    """The sample that was being taken at `clock`, and how well that is known."""
    fit = outlet.clock.fit() if outlet.clock else None
    if fit is None:  # unpaced or not yet begun: the clock says nothing about its samples
        return None if outlet.ended else (outlet.position, None)
    exact = fit.sample_at(clock)
    if exact > outlet.position:
        if outlet.ended:
            return None
        if outlet.info.metadata.get(UNCOUNTED) and outlet.state(clock) == "silent":
            return outlet.position, None  # its next sample has this number, whenever it comes
    sender = optional(timing, "uncertainty", float)
    uncertainty = None if sender is None else sender + fit.scatter
    return max(round(exact), outlet.info.start), timing | {
        "exact": exact,
        "uncertainty": uncertainty,
    }
