"""What the daemon does for each request on the control socket."""

import itertools
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from rigstream_protocols.bus.hub import Hub
from rigstream_protocols.bus.keys import CONTROL, REVOKED, KeyHolder
from rigstream_protocols.bus.server import Request, Server
from rigstream_protocols.bus.sockets import now, now_ns
from rigstream_protocols.errors import Malformed, Refused
from rigstream_protocols.names import choices
from rigstream_protocols.wire import codec, limits
from rigstream_protocols.wire.fields import (
    Fields,
    is_too_deep,
    maps,
    optional,
    plain_value,
    required,
    too_deep,
    topic_name,
    typed,
)
from rigstream_protocols.wire.health import is_armed
from rigstream_protocols.wire.heartbeat import Position, Stage, read_positions
from rigstream_protocols.wire.requests import (
    CommandAnswer,
    CommandRequest,
    DescribeReply,
    ForwardedCommand,
    HeartbeatReply,
    HistoryReply,
    LatestReply,
    PostReply,
    SeekReply,
    StatusReply,
)
from rigstream_protocols.wire.status import DaemonStatus
from rigstream_protocols.wire.values import PostCount
from rigstream_services.acquisition.losses import LossReporter
from rigstream_services.acquisition.own_commands import OwnCommands
from rigstream_services.acquisition.posts import PostPublisher, Sender
from rigstream_services.acquisition.roster import DAEMON_NAME, Member, Roster

log = logging.getLogger(__name__)

NEEDS_CONTROL = ("post", "command", "answer")
LARGE_REPLIES = ("status", "describe", "history", "latest", "command")
LONGEST_COMMAND_SECONDS = 120.0
OPEN_COMMANDS = 256
DESCRIBED_BYTES = 256 * limits.KIB  # in one reply, for a client that can ask for the rest
ALWAYS_TAKEN = ("quit", "disarm", "abort")  # however many commands are open


@dataclass(frozen=True)
class _Ticket:
    request: Request
    service: str  # its client id
    expires: float


class RequestHandler:
    """Answers each request, and passes commands on to services."""

    def __init__(
        self,
        server: Server,
        hub: Hub,
        roster: Roster,
        rig_state: Callable[[], DaemonStatus],
        on_progress: Callable[[], None],
        own_commands: OwnCommands,
    ) -> None:
        self._server, self._hub, self._roster = server, hub, roster
        self._rig_state, self._on_progress = rig_state, on_progress
        self._own_commands = own_commands
        self.posts = PostPublisher(hub)
        self.losses = LossReporter(self.posts, lambda route: server.send(route, {"op": "ping"}))
        self._tickets: dict[int, _Ticket] = {}
        self._ticket_numbers = itertools.count(1)
        self._ops: dict[str, Callable[[Request], Mapping[str, object] | None]] = {
            "heartbeat": self._heartbeat,
            "leave": self._leave,
            "greet": self._greet,
            "status": self._status,
            "describe": self._describe,
            "seek": self._seek,
            "history": self._history,
            "latest": self._latest,
            "post": self._post,
            "command": self._command,
            "answer": self._answer,
        }

    def handle(self, request: Request) -> None:
        server, op = self._server, request.op
        try:
            holder = request.holder
            if request.former is not None and self._is_winding_down(request):
                request = replace(request, holder=request.former)
            rights = request.holder.rights
            if rights == REVOKED or (op in NEEDS_CONTROL and rights != CONTROL):
                server.refuse(request.route, request.id, "forbidden", Refused(_why_not(holder)))
            elif op in LARGE_REPLIES and server.is_backed_up(request.route):
                server.refuse(request.route, request.id, "rate", Refused("read your replies first"))
            elif op not in self._ops:
                raise Malformed(f"there is no op {op[:50]!r}; {choices(op[:50], self._ops)}")
            elif (reply := self._ops[op](request)) is not None:
                notice = {} if holder == request.holder else {"withdrawn": _why_not(holder)}
                server.reply(request, {**reply, **notice})
        except Refused as error:
            server.decline(request, str(error))
        except Malformed as error:
            server.refuse(request.route, request.id, "malformed", error)
        except Exception as error:  # no request, however odd, may end acquisition
            log.exception("a '%s' request failed", op)
            server.refuse(request.route, request.id, "failed", error)

    def housekeeping(self) -> None:
        """Expire commands, and look for withdrawn keys and losses. Each heartbeat calls this."""
        for number, ticket in list(self._tickets.items()):
            if now() > ticket.expires:
                del self._tickets[number]
        for member in self._roster.members.values():
            if member.kind != "service":
                continue
            holder = self._server.present(member.holder)
            if holder.rights != CONTROL and is_armed(member.status(now())):
                if "outputs" not in member.health:  # an older trigger, which would not notice
                    self._forward(member, 0, "disarm", {}, now_ns())
            elif holder.rights == REVOKED and member.state(now()) == "silent":
                member.error = _why_not(holder)
        self.losses.check(self._roster.members.values())

    def _is_winding_down(self, request: Request) -> bool:
        """Whether a service of stage 1, whose key has just gone, is ending or logging pulses."""
        fields, op = request.fields, request.op
        member = self._roster.members.get(optional(fields, "client", str) or "")
        if member is None or member.holder != request.former:
            return False
        if (member.kind, member.stage) != ("service", Stage.STIMULUS):
            return False
        if op == "post":
            return all(post.get("kind") == "event" for post in maps(fields, "posts"))
        if op == "command":
            return (fields.get("service"), fields.get("command")) == (DAEMON_NAME, "abort")
        return op in ("heartbeat", "answer", "leave")

    def _heartbeat(self, request: Request) -> HeartbeatReply:
        member, clock = self._roster.heartbeat(request, now()), now_ns()
        if member.following is not None:
            latest, history = self._hub.positions(), self._hub.history
            member.following = {t: seq for t, seq in member.following.items() if t in latest}
            waits = (history.waiting_since(topic, seq) for topic, seq in member.following.items())
            member.lag = (clock - min(filter(None, waits), default=clock)) / 1e9
        self._on_progress()
        rights = request.holder.rights
        return {"daemon": self._hub.id, "clock": clock, "name": member.name, "role": rights}

    def _leave(self, request: Request) -> Fields:
        if (member := self._roster.sender(request)) is not None:
            self.losses.left(_sender(request))
            self.posts.forget(_sender(request))
            self._roster.leave(member, optional(request.fields, "error", str))
            self._on_progress()
        return {}

    def _greet(self, request: Request) -> Fields:
        self._hub.changed.set()
        return {}

    def _status(self, request: Request) -> StatusReply:
        return {"status": self._hub.status(self._rig_state()), "disarmed": self.posts.disarmed}

    def _describe(self, request: Request) -> DescribeReply:
        # The status comes first, so that every run that it lists is described.
        status = self._hub.status(self._rig_state())
        outlets, after = self._hub.outlets, optional(request.fields, "after", str)
        if optional(request.fields, "latest", bool):
            outlets = list(self._hub.latest().values())
        first = next((n for n, each in enumerate(outlets, 1) if each.info.run == after), 0)
        streams: list[Fields] = []
        size = 0
        while first + len(streams) < len(outlets) and size < DESCRIBED_BYTES:
            streams.append(outlets[first + len(streams)].info.to_fields())
            size += 0 if after is None else len(codec.pack(streams[-1]))
        reply = DescribeReply(status=status, disarmed=self.posts.disarmed, streams=streams)
        if after is not None:
            reply["complete"] = first + len(streams) == len(outlets)
        return reply

    def _seek(self, request: Request) -> SeekReply:
        latest, history = self._hub.positions(), self._hub.history
        clock = optional(request.fields, "clock", int)
        samples = optional(request.fields, "samples", dict) or {}
        found = {}
        for topic, position in latest.items():
            if topic in samples:
                sample = min(required(samples, topic, int), position.sample)
                seq = history.seq_before(topic, position, sample)
                if topic.startswith("samples/") and history.floor(topic).sample > sample:
                    seq = 0  # so that the subscriber finds the hole, and reports it
                position = Position(seq, sample)
            elif clock is not None:
                position = history.position_at(topic, position, clock)
            found[topic] = position
        return {"daemon": self._hub.id, "topics": found}

    def _history(self, request: Request) -> HistoryReply:
        prefixes = tuple(required(request.fields, "prefixes", list))
        if len(prefixes) > 256 or not all(type(prefix) is str for prefix in prefixes):
            raise Malformed("'prefixes' must be a list of at most 256 strings")
        given = read_positions(request.fields, "after")
        size = min(optional(request.fields, "max_bytes", int) or limits.MIB, 2 * limits.MIB)
        status = self._hub.status(self._rig_state())
        upto = {t: seq for t, (seq, _) in status["topics"].items() if t.startswith(prefixes)}
        after = {topic: given[topic].seq if topic in given else 0 for topic in upto}
        entries, complete = self._hub.history.read(after, upto, size)
        messages = [(entry.topic, entry.header, entry.payload) for entry in entries]
        return {"messages": messages, "complete": complete, "status": status}

    def _latest(self, request: Request) -> LatestReply:
        service, name = (optional(request.fields, key, str) or "" for key in ("service", "name"))
        retained = self.posts.retained
        return {"held": list(retained), "message": retained.get((service, name))}

    def _post(self, request: Request) -> PostReply:
        fields, member = request.fields, self._roster.sender(request)
        origin = member and member.shown_name
        origin = origin or topic_name(optional(fields, "name", str) or "client", "'name'")
        behind = PostCount.from_fields(optional(fields, "behind", dict) or {})
        is_service = member is not None and member.kind == "service"
        outcomes = self.posts.accept(_sender(request), origin, maps(fields, "posts"), is_service)
        self.losses.expect(_sender(request), origin, request.route, behind)
        return {"outcomes": outcomes}

    def _command(self, request: Request) -> None:
        fields = typed(request.fields, CommandRequest)
        service, command = fields["service"][:200], fields["command"]
        is_crowded = len(self._tickets) + len(self._own_commands) >= OPEN_COMMANDS
        if is_crowded and command not in ALWAYS_TAKEN:
            raise Refused("too many commands are waiting for an answer")
        timeout = min(fields.get("timeout") or 10.0, LONGEST_COMMAND_SECONDS)
        expires = min(now_ns() + round(max(timeout, 0) * 1e9), fields.get("expires") or 2**62)
        args = plain_value(fields.get("args") or {}, "a command's arguments")
        # Kept without its fields, which may be large.
        asker = Request(request.route, request.holder, request.id, request.op, {})
        if service == DAEMON_NAME:
            self._own_commands.begin(asker, command[:200], args, expires)
            return
        member = self._roster.named(service, now())
        number = next(self._ticket_numbers)
        if not self._forward(member, number, command[:200], args, expires):
            raise Refused(f"service '{service}' has lost its connection; see `rigstream status`")
        # Answers may come after the deadline.
        self._tickets[number] = _Ticket(
            asker, member.client, now() + timeout + limits.SILENCE_SECONDS
        )

    def _forward(self, to: Member, ticket: int, command: str, args: Fields, expires: int) -> bool:
        message = ForwardedCommand(
            ticket=ticket, daemon=self._hub.id, expires=expires, command=command, args=args
        )
        return self._server.send(to.route, {"op": "command", **message})

    def _answer(self, request: Request) -> Fields:
        answer, member = typed(request.fields, CommandAnswer), self._roster.sender(request)
        number = answer["ticket"]
        ticket = self._tickets.get(number)
        if ticket is not None and member is not None and member.client == ticket.service:
            del self._tickets[number]
            if (error := answer.get("error")) is not None:
                self._server.decline(ticket.request, error)
            elif is_too_deep(answer.get("result")):
                self._server.decline(ticket.request, str(too_deep("the service's answer")))
            else:
                self._server.reply(ticket.request, {"result": answer.get("result")})
        return {}


def _sender(request: Request) -> Sender:
    return request.holder.public, (optional(request.fields, "client", str) or "")[:100]


def _why_not(holder: KeyHolder) -> str:
    if holder.rights == REVOKED:
        return "this key has been taken off the rig's allow-list"
    return (
        f"key '{holder.name}' may only view; marking, publishing and commanding need a control key"
    )
