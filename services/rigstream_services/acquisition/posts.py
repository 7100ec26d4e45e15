"""Publishing the marks, results and derived streams that clients hand in, each exactly once."""

import logging
import re
from collections import Counter, OrderedDict
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from rigstream_protocols.bus.hub import Hub, Outlet
from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.errors import Malformed, Refused, RigstreamError
from rigstream_protocols.names import choices
from rigstream_protocols.wire import codec, limits, topics
from rigstream_protocols.wire.clocks import UNCOUNTED, SampleFit
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields, label, optional, plain_value, required, typed
from rigstream_protocols.wire.posts import (
    EndPost,
    EventPost,
    MarkPlace,
    PostOutcome,
    ResultPost,
    SamplesPost,
    StreamPost,
)
from rigstream_protocols.wire.values import DISARM_EVENT, POSTS_LOST_EVENT, Event
from rigstream_services.acquisition.roster import REMEMBERED_CLIENTS
from rigstream_services.acquisition.sources.marks import Mark

log = logging.getLogger(__name__)

Sender: TypeAlias = tuple[bytes, str]  # a public key and a client's id

POSTS_PER_REQUEST = 256
DESCRIPTION_BYTES = 64 * limits.KIB
RETAINED_BYTES, RETAINED_RESULTS = 64 * limits.MIB, 256
REFIT_SECONDS = 0.05  # the most that a new fit of a clock is expected to move a mark


@dataclass
class _Client:
    """What is remembered of one sender's posts."""

    outcomes: dict[int, PostOutcome] = field(default_factory=dict)  # the latest, by rising number
    places: dict[str, tuple[str, int, float]] = field(default_factory=dict)  # see `in_order`

    def in_order(self, outlet: Outlet, clock: int, exact: float) -> float:
        """A mark's sample, kept from falling before the last one's because a fit has moved."""
        info, slack = outlet.info, REFIT_SECONDS * 1e9
        run, last_clock, last = self.places.get(info.name, ("", 0, 0.0))
        if run == info.run and clock > last_clock - slack:
            exact = last if 0 < last - exact < REFIT_SECONDS * info.rate else exact
        self.places[info.name] = info.run, clock, exact
        return exact


@dataclass
class _Batch:
    """Posts that came together, from one client or one source."""

    origin: str
    sender: Sender = (b"", "")
    is_service: bool = False
    client: _Client = field(default_factory=_Client)
    fits: dict[Outlet, SampleFit | None] = field(default_factory=dict)  # each is slow to make

    def fit(self, outlet: Outlet) -> SampleFit | None:
        if self.fits.get(outlet) is None:
            self.fits[outlet] = outlet.clock.fit() if outlet.clock else None
        return self.fits[outlet]


class PostPublisher:
    """Publishes each post once, however often it is sent."""

    def __init__(self, hub: Hub) -> None:
        # The latest result of each service and name, for viewers that attach later.
        self.retained: OrderedDict[tuple[str, str], tuple[str, bytes, bytes]] = OrderedDict()
        self.derived = DerivedStreams(hub)
        # The clock of the last `disarm`, for triggers that are yet to attach.
        self.disarmed: int | None = None
        self._hub = hub
        self._clients: OrderedDict[Sender, _Client] = OrderedDict()
        self._publishers: dict[bool, set[str]] = {True: set(), False: set()}  # services, others

    def accept(
        self, sender: Sender, origin: str, posts: list[Fields], is_service: bool = False
    ) -> list[PostOutcome]:
        """One outcome for each post. A post that is sent again gets its first outcome again."""
        if len(posts) > POSTS_PER_REQUEST:
            raise Malformed(f"a request holds at most {POSTS_PER_REQUEST} posts")
        numbers = [optional(post, "number", int) for post in posts]
        self._clients[sender] = client = self._clients.pop(sender, None) or _Client()
        if len(self._clients) > REMEMBERED_CLIENTS:
            self._clients.popitem(last=False)
        batch, seen, outcomes = _Batch(origin, sender, is_service, client), client.outcomes, []
        for number, post in zip(numbers, posts, strict=True):
            if number is None:
                outcomes.append(self._publish(batch, post))
                continue
            if number > next(reversed(seen), 0):
                seen[number] = {"number": number, **self._publish(batch, post)}
                if len(seen) > POSTS_PER_REQUEST:
                    del seen[next(iter(seen))]
            outcomes.append(seen.get(number, {"number": number}))
        return outcomes

    def forget(self, sender: Sender) -> None:
        """Forget a client that has left, and end its derived streams."""
        self._clients.pop(sender, None)
        self.derived.end_all_of(sender)

    def mark(self, origin: str, mark: Mark) -> None:
        """Publish a mark that the daemon or a source has made. Any thread may call this."""
        post = EventPost(kind="event", name=mark.name, value=mark.value, clock=mark.clock)
        self._event(_Batch(origin), post)

    def _publish(self, batch: _Batch, post: Fields) -> PostOutcome:
        try:
            match required(post, "kind", str):
                case "event":
                    return {"events": self._event(batch, typed(post, EventPost))}
                case "result":
                    self._result(batch, typed(post, ResultPost))
                case "stream":
                    self.derived.open(batch.sender, typed(post, StreamPost))
                case "samples":
                    self.derived.samples(batch.sender, typed(post, SamplesPost))
                case "end":
                    self.derived.end(batch.sender, typed(post, EndPost))
                case _:
                    raise Malformed("a post's 'kind' is event, result, stream, samples or end")
        except RigstreamError as error:
            return {"error": str(error)}
        except Exception as error:  # or it would be sent for ever, and hold up all behind it
            log.exception("a post of '%s' failed", batch.origin)
            return {"error": f"the daemon could not publish it ({type(error).__name__})"}
        return {}

    def _result(self, batch: _Batch, post: ResultPost) -> None:
        service, name, payload = batch.origin, label(post["name"], "a name"), post["data"]
        if (run := post.get("run")) is not None:
            self._of_run(run)  # or it would pass for a result of the next session
        codec.check_result(payload)
        # Services have places of their own, so that no script's many names keep `peth` out.
        names = self._publishers[batch.is_service]
        if service not in names and len(names) >= limits.PUBLISHERS:
            raise Refused(f"results have come from {limits.PUBLISHERS} names already; reuse one")
        names.add(service)
        header = self._hub.result(service, name, payload, post.get("interim") or False)
        self.retained.pop((service, name), None)
        self.retained[service, name] = topics.results(service), header, payload
        self._trim_retained()

    def _trim_retained(self) -> None:
        """Drop the oldest results of whoever has the most, so that none pushes out another's."""
        retained = self.retained
        while True:
            too_many = len(retained) > RETAINED_RESULTS
            shares: Counter[str] = Counter()
            for (service, _), (_, _, payload) in retained.items():
                shares[service] += 1 if too_many else len(payload)
            if not too_many and shares.total() <= RETAINED_BYTES:
                return
            greediest = shares.most_common(1)[0][0]
            del retained[next(key for key in retained if key[0] == greediest)]

    def _event(self, batch: _Batch, post: EventPost) -> list[MarkPlace]:
        name, edge = label(post["name"], "a name"), post.get("edge")
        if edge not in (None, "rising", "falling"):
            raise Malformed("'edge' must be 'rising' or 'falling'")
        value, sample = plain_value(post.get("value")), post.get("sample")
        timing = plain_value(post.get("timing") or {}, "'timing'")
        stated = post.get("acquired") or post.get("clock")
        clock = min(stated or now_ns(), now_ns())
        if name == DISARM_EVENT:
            self.disarmed = max(clock, self.disarmed or clock)
        outlets = self._outlets(post.get("stream"), post.get("run"))
        if sample is not None:
            if len(outlets) > 1:
                raise Refused("a mark with a sample number must name its stream")
            places: list[tuple[int, Fields | None] | None] = [(sample, None)]
        elif clock < self._hub.started:
            raise Refused(f"'{name}' was marked before this daemon started")
        else:
            places = [_place(batch, outlet, clock, timing) for outlet in outlets]
        if name == POSTS_LOST_EVENT and not any(places):  # it must be recorded, however late
            places = [(max(each.position - 1, each.info.start), None) for each in outlets]
        published = [
            outlet.event(
                Event(outlet.info, name, place[0], edge, value, batch.origin, place[1], 0, clock)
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
        for outlet in reversed(self._hub.outlets):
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


def _place(
    batch: _Batch, outlet: Outlet, clock: int, timing: Fields
) -> tuple[int, Fields | None] | None:
    """The sample that was being taken at `clock`, and how well that is known."""
    fit = batch.fit(outlet)
    if fit is None:  # unpaced or not yet begun: the clock says nothing about its samples
        return None if outlet.ended else (outlet.position, None)
    exact = fit.sample_at(clock)
    if exact > outlet.position:
        if outlet.ended:
            return None
        if outlet.info.metadata.get(UNCOUNTED) and outlet.state(clock) == "silent":
            return outlet.position, None  # its next sample has this number, whenever it comes
    if "local" in timing:  # stamped by the client's own clock, and so made in this order
        exact = batch.client.in_order(outlet, clock, exact)
    sender = optional(timing, "uncertainty", float)
    uncertainty = None if sender is None else sender + fit.scatter
    return max(round(exact), outlet.info.start), timing | {
        "exact": exact,
        "uncertainty": uncertainty,
    }


class DerivedStreams:
    """The present run of each derived stream, which only the client that opened it may add to."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._latest: dict[str, tuple[Sender, Outlet]] = {}  # by name
        self._parents: dict[str, Outlet] = {}  # by the derived stream's name

    def open(self, sender: Sender, post: StreamPost) -> None:
        description = post["info"]
        if len(codec.pack(description)) > DESCRIPTION_BYTES:
            raise Malformed(f"a derived stream's description may take {DESCRIPTION_BYTES} bytes")
        metadata = plain_value(description.get("metadata"), "a derived stream's metadata")
        info = StreamInfo.from_fields(description | {"metadata": metadata})
        runs = {outlet.info.run: outlet for outlet in self._hub.outlets}
        if not re.fullmatch(r"[0-9a-f]{12}", info.run) or info.run in runs:
            raise Malformed("a derived stream's 'run' is 12 new hexadecimal digits")
        if info.parent not in runs or runs[info.parent].info.parent:
            raise Refused("a derived stream's 'parent' is a run of one of this daemon's sources")
        if len(runs) >= limits.LISTED_RUNS:
            raise Refused(f"the daemon still holds {len(runs)} runs; wait for its history to turn")
        if info.name not in self._latest:
            if info.name in self._hub.latest():
                raise Refused(f"a source's stream is already called '{info.name}'")
            if len(self._latest) >= limits.DERIVED_STREAMS:
                raise Refused(f"{limits.DERIVED_STREAMS} streams have been derived already")
        parent = self._parents[info.name] = runs[info.parent]
        self._latest[info.name] = sender, self._hub.open(info, parent.speed, info.run)

    def samples(self, sender: Sender, post: SamplesPost) -> None:
        outlet, payload = self._outlet(sender, post["run"]), post["data"]
        info = outlet.info
        if outlet.ended:
            raise Refused(f"'{info.name}' has ended, or the whole rig has")
        if len(payload) % info.row_bytes:
            raise Malformed(f"{len(payload)} bytes are not whole samples of '{info.name}'")
        data = np.frombuffer(payload, info.sample_type).reshape(-1, len(info.channels))
        last = post["start"] + len(data) - 1
        acquired = post.get("acquired") or _clock_at(self._parents[info.name], last / info.rate)
        outlet.samples(post["start"], data, min(max(acquired, 0), now_ns()))

    def end(self, sender: Sender, post: EndPost) -> None:
        self._outlet(sender, post["run"]).end(post.get("stop"))

    def end_all_of(self, sender: Sender) -> None:
        for owner, outlet in self._latest.values():
            if owner == sender:
                outlet.end()

    def _outlet(self, sender: Sender, run: str) -> Outlet:
        for owner, outlet in self._latest.values():
            if (owner, outlet.info.run) == (sender, run):
                return outlet
        raise Refused("that is not the present run of a stream that you opened")


def _clock_at(source: Outlet, seconds: float) -> int:
    """When a source took its sample at `seconds`, or 0 if its samples follow no clock."""
    if source.clock is None or not (latest := list(source.clock.pairs)[-1:]):
        return 0
    ((sample, clock),) = latest
    return clock + round((seconds * source.info.rate - sample) * source.clock.period)
