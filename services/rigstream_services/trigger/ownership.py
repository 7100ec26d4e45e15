"""One trigger for each output, agreed among the triggers through the daemon's roster.

A trigger shows what it wants in its health, and only then looks at the others. Of two that want
one output, at least one therefore sees the other. The daemon needs to know nothing of this.
"""

import hashlib
import secrets
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import RigstreamError, Unreachable
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.health import OutputClaim, TriggerHealth, read_health
from rigstream_protocols.wire.status import MemberStatus
from rigstream_services.external.serial_ports import port_name
from rigstream_services.runtime.service import ServiceFailure
from rigstream_services.runtime.settings import ServiceSettings
from rigstream_services.trigger.outputs.base import Target

_LOOK_SECONDS = 0.05


def _claim_of(member: MemberStatus) -> OutputClaim | None:
    """Return a member's claim, if it is a trigger and a live service."""
    if member["kind"] != "service" or member["state"] != "live":
        return None
    health = read_health(member, TriggerHealth)
    return health["outputs"] if health else None


class Ownership:
    """Claims a trigger's outputs, and knows whether that claim still holds."""

    def __init__(self, link: Link) -> None:
        self._link, self._token = link, secrets.token_hex(4)
        self._targets: dict[str, Target] = {}  # by id
        self._owned = False
        self._lapses = -1  # the link's, when the outputs were granted

    @property
    def output_claim(self) -> OutputClaim:
        return OutputClaim(token=self._token, owned=self._owned, ids=list(self._targets))

    @property
    def is_certain(self) -> bool:
        """Whether no other trigger can have taken the outputs, which it may once we seem silent."""
        link = self._link
        return not self._targets or (self._lapses == link.lapses and now() < link.live_until)

    def want(
        self, targets: Iterable[Target], source: StreamInfo, streams: list[StreamInfo]
    ) -> None:
        named = {
            _id(each.device.on_rig(each, source, streams)): each for each in targets if each.place
        }
        if named.keys() != self._targets.keys():
            self._targets, self._lapses = named, -1

    def claim(self, on_wait: Callable[[], None]) -> None:
        """Claim the outputs, unless the daemon does not answer. Raise if one has an owner."""
        link = self._link
        if self.is_certain or not link.online.is_set() or link.rejection or link.poster.refusal:
            return
        with suppress(Unreachable):
            self._show(owned=False)
            link.wait(link.beat(), limits.SILENCE_SECONDS)
            lapses, began = link.lapses, now()
            while self._must_wait(now() - began):
                on_wait()
                time.sleep(_LOOK_SECONDS)
            self._show(owned=True)
            self._lapses = lapses

    def _show(self, owned: bool) -> None:
        self._owned = owned
        self._link.health = {**self._link.health, "outputs": self.output_claim}
        self._link.beat_soon()

    def _must_wait(self, waited: float) -> bool:
        """Whether a rival may yet turn out to be dead, or to give way."""
        is_contested = False
        for member in self._link.status(limits.SILENCE_SECONDS)["members"]:
            rival = _claim_of(member)
            if rival is None or rival["token"] == self._token:
                continue
            for target in (each for name, each in self._targets.items() if name in rival["ids"]):
                if _is_port(target):  # the system lets only one process open a port
                    continue
                is_alive = member["last_heard"] < waited
                is_stuck = waited > 2 * limits.MEMBER_SILENCE_SECONDS
                if is_alive and (rival["owned"] or rival["token"] < self._token or is_stuck):
                    self._targets = {}
                    raise ServiceFailure(_taken(target, member))
                is_contested = True
        return is_contested


def name_the_owner(targets: Iterable[Target], settings: ServiceSettings) -> str | None:
    """Name the trigger of this rig that has a port which could not be opened, if one has."""
    ports = {_id(each): each for each in targets if _is_port(each)}
    if not ports:
        return None
    with (
        suppress(RigstreamError),
        closing(Link(Address.parse(settings.rig), "client", Key.find(settings.key))) as link,
    ):
        for member in sorted(link.status(1.0)["members"], key=lambda member: member["last_heard"]):
            claim = _claim_of(member)
            for name, target in ports.items():
                if claim is not None and name in claim["ids"]:
                    return _taken(target, member)
    return None


def _taken(target: Target, owner: MemberStatus) -> str:
    return (
        f"the output {target} belongs to the trigger '{owner['name']}' (process {owner['pid']} on "
        f"{owner['host']}); stop that one, or give it this rule too with --rule, "
        "so that both rules share the output's limits"
    )


def _is_port(target: Target) -> bool:
    return target.device.place_of is port_name


def _id(target: Target) -> str:
    """Return an output's id: the same on every machine, and short enough for a heartbeat."""
    name: tuple[object, ...] = target.line
    if _is_port(target):
        name = socket.gethostname(), target.place
    elif target.kind == "openephys" and Address.of_peer(target.place, 1).is_loopback:
        name = socket.gethostname(), *name
    return hashlib.sha256(repr(name).encode()).hexdigest()[:10]
