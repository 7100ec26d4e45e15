"""Who is attached to the rig, under which name, and how far each has got."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import get_args

from rigstream_protocols.bus.keys import VIEW, KeyHolder
from rigstream_protocols.bus.server import Request, Route
from rigstream_protocols.errors import Malformed, Refused
from rigstream_protocols.names import choices, unused
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.fields import (
    Fields,
    label,
    maps,
    optional,
    plain_value,
    topic_name,
    typed,
)
from rigstream_protocols.wire.health import role_of
from rigstream_protocols.wire.heartbeat import Stage, read_positions
from rigstream_protocols.wire.requests import HeartbeatRequest, SubscriptionReport
from rigstream_protocols.wire.status import MemberClock, MemberKind, MemberState, MemberStatus

DAEMON_NAME = "acquire"
WAIT_SECONDS = 15.0  # seconds for which a silent lossless subscriber is waited for
CLIENT_SECONDS, SERVICE_SECONDS = 5.0, 3600.0  # how long a silent member stays on the roster
REMEMBERED_CLIENTS = 1024  # beyond that, one that is idle makes room, and joins anew
_UNDEFINED = "'kind' or 'stage' has a value that the protocol does not define"


@dataclass
class Member:
    """What the daemon knows of one attached program."""

    client: str
    holder: KeyHolder
    wanted: str
    kind: MemberKind
    joined: float
    stage: int = Stage.LISTENER
    name: str | None = None  # None until it is known whether the name's holder is alive
    route: Route = ()
    heard: float = 0.0
    role: str | None = None  # as it declared it
    host: str = "?"
    pid: int | None = None
    health: Fields = field(default_factory=dict)
    clock: MemberClock = field(default_factory=lambda: _clock({}))
    gaps: int = 0
    refused: int = 0
    lag: float | None = None
    subscribed: bool = False
    following: dict[str, int] | None = None  # its lossless place in each topic, until it is done
    inherited: dict[str, int] | None = None  # its dead predecessor's, until it has its own
    connected: bool = True
    error: str | None = None

    @property
    def shown_name(self) -> str:
        return self.name or self.wanted

    def status(self, now: float) -> MemberStatus:
        """The member's entry in a heartbeat."""
        status = MemberStatus(
            host=self.host,
            pid=self.pid,
            health=self.health,
            clock=self.clock,
            gaps=self.gaps,
            refused=self.refused,
            name=self.shown_name,
            kind=self.kind,
            role=self.role,
            key=self.holder.name or None,
            state=self.state(now),
            error=self.error,
            subscribed=self.subscribed,
            last_heard=now - self.heard,
        )
        status["role"] = role_of(status)
        if self.lag is not None:
            status["lag"] = self.lag
        return status

    def state(self, now: float) -> MemberState:
        if self.error is not None:
            return "failed"
        return "silent" if now - self.heard > limits.MEMBER_SILENCE_SECONDS else "live"

    def is_waited_for(self, now: float) -> bool:
        """Whether an unpaced source, and the rig's end, hold back for it."""
        if self.error is not None:
            return False
        has_yet_to_publish = self.stage < Stage.LISTENER and self.subscribed
        if self.following is None and not has_yet_to_publish:
            return False
        # Frozen, or a recorder that may be restarting. Any other that has gone is not coming back.
        may_return = self.connected or (self.kind == "service" and self.stage == Stage.LISTENER)
        return self.state(now) == "live" or (may_return and now - self.heard < WAIT_SECONDS)


class Roster:
    """The members, by client id."""

    def __init__(self, daemon: str, is_connected: Callable[[Route], bool]) -> None:
        self.members: dict[str, Member] = {}
        self._daemon, self._is_connected = daemon, is_connected

    def heartbeat(self, request: Request, now: float) -> Member:
        """Take a heartbeat, and return its member. One that is malformed changes nothing."""
        fields, stage = request.fields, _stage(request)
        member = self.sender(request) or self._newcomer(request, now)
        reports = [
            typed(each, SubscriptionReport)
            for each in maps(fields, "subscriptions")
            if each.get("daemon") == self._daemon
        ]
        following: dict[str, int] | None = None
        for report in reports:
            if report.get("lossless") and not report.get("done"):
                following = following or {}
                for topic, position in read_positions(report, "positions").items():
                    following[topic] = min(position.seq, following.get(topic, position.seq))
        member.host, member.pid, member.health, member.clock = (
            label(optional(fields, "host", str) or "?", "'host'"),
            optional(fields, "pid", int),
            plain_value(optional(fields, "health", dict) or {}, "'health'"),
            _clock(optional(fields, "clock", dict) or {}),
        )
        member.gaps = sum(each.get("gaps") or 0 for each in reports) % 2**62
        member.refused = sum(each.get("refused") or 0 for each in reports) % 2**62
        member.inherited = None if reports else member.inherited
        member.following = following if reports else member.inherited
        member.stage, member.lag, member.subscribed = stage, None, bool(reports)
        member.route, member.heard, member.connected = request.route, now, True
        member.error = None  # its key has been restored
        self.members[member.client] = member
        if member.name is None:
            self._name(member, now)
        return member

    def sender(self, request: Request) -> Member | None:
        member = self.members.get(optional(request.fields, "client", str) or "")
        if member is not None and member.holder != request.holder:
            if member.holder.public != request.holder.public:
                raise Refused("that client id belongs to another key")
            del self.members[
                member.client
            ]  # its key's rights or name have changed, so it joins anew
            return None
        return member

    def leave(self, member: Member, error: str | None) -> None:
        if error is not None and member.kind == "service" and member.name is not None:
            member.error = error[:500]  # it stays in sight, so that its death is noticed
        else:
            del self.members[member.client]

    def named(self, name: str, now: float) -> Member:
        services = {m.name: m for m in self.members.values() if m.name and m.kind == "service"}
        if name not in services:
            known = [DAEMON_NAME, *services]
            raise Refused(f"no service called '{name}' is attached; {choices(name, known)}")
        if (state := services[name].state(now)) != "live":
            raise Refused(f"service '{name}' is {state}; see `rigstream status`")
        return services[name]

    def forget_departed(self, now: float) -> None:
        for member in list(self.members.values()):
            if member.is_waited_for(now):
                if now - member.heard > 2 * limits.HEARTBEAT_SECONDS:
                    member.connected = self._is_connected(member.route)
                continue
            remembered = member.kind == "service" and member.name is not None
            if now - member.heard > (SERVICE_SECONDS if remembered else CLIENT_SECONDS):
                del self.members[member.client]

    def waited_for(self, now: float) -> list[Member]:
        return [member for member in list(self.members.values()) if member.is_waited_for(now)]

    def describe(self, now: float) -> list[MemberStatus]:
        """Every service, and as many others as a heartbeat should carry, subscribers first."""
        others = [member for member in self.members.values() if member.kind != "service"]
        others.sort(key=lambda member: not member.subscribed)
        unlisted = {member.client for member in others[limits.MEMBERS :]}
        return [each.status(now) for each in self.members.values() if each.client not in unlisted]

    def _newcomer(self, request: Request, now: float) -> Member:
        fields = typed(request.fields, HeartbeatRequest)
        kind, role = fields.get("kind") or "client", fields.get("role")
        if kind not in get_args(MemberKind):
            raise Malformed(_UNDEFINED)
        if request.holder.rights == VIEW and kind == "service":
            kind = "client"  # so that it cannot take a name that commands go to
        client, wanted = label(fields["client"], "'client'"), topic_name(fields["name"], "'name'")
        role = label(role, "'role'") if role else None
        self._make_room(kind, now)
        return Member(client, request.holder, wanted, kind, now, role=role)

    def _make_room(self, kind: str, now: float) -> None:
        # Services have places of their own, so that no crowd of clients keeps a recorder out.
        peers = [m for m in self.members.values() if (m.kind == "service") == (kind == "service")]
        if kind != "service":  # nobody is turned away, for it may have come to disarm
            if len(peers) >= REMEMBERED_CLIENTS:
                del self.members[min(peers, key=lambda m: (m.subscribed, m.heard)).client]
        elif len(peers) >= limits.MEMBERS:
            oldest = min(peers, key=lambda member: member.heard)
            if oldest.state(now) == "live":
                raise Refused(f"the rig already has {limits.MEMBERS} services; stop some")
            del self.members[oldest.client]

    def _name(self, member: Member, now: float) -> None:
        holders = {other.name: other for other in self.members.values() if other.name}
        rival = holders.get(member.wanted)
        taken = {*holders, DAEMON_NAME}
        if rival is not None and member.kind == "service":
            if rival.kind != "service":
                rival.name = unused(member.wanted, taken, "-")
            elif rival.state(now) != "live" or not self._is_connected(rival.route):
                # Or a rig that was waiting for it would end between its joining and subscribing.
                if not member.subscribed and rival.is_waited_for(now):
                    member.following = member.inherited = rival.following
                del self.members[rival.client]
            elif rival.heard > member.joined:
                member.name = unused(member.wanted, taken, "-")
                return
            else:
                return  # it may be our own predecessor, on a machine that lost power
            member.name = member.wanted
        else:
            member.name = unused(member.wanted, taken, "-")


def _stage(request: Request) -> int:
    stage = optional(request.fields, "stage", int)
    if stage not in (None, *Stage):
        raise Malformed(_UNDEFINED)
    # A viewing key must not hold up the services' ending.
    return Stage.LISTENER if stage is None or request.holder.rights == VIEW else stage


def _clock(fields: Fields) -> MemberClock:
    offset, drift, uncertainty = (
        optional(fields, k, float) for k in ("offset", "drift", "uncertainty")
    )
    return MemberClock(offset=offset, drift=drift, uncertainty=uncertainty)
