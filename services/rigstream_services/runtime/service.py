"""The loop that every service shares: connect, follow, answer commands, report health, stop."""

import logging
import time
from collections.abc import Callable, Mapping
from typing import TypeAlias

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.keys import VIEW, Key
from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.errors import Malformed, Refused, RigstreamError
from rigstream_protocols.wire.fields import Fields, typed
from rigstream_protocols.wire.health import Health, Role
from rigstream_protocols.wire.heartbeat import Stage
from rigstream_protocols.wire.requests import CommandAnswer, ForwardedCommand
from rigstream_protocols.wire.values import Block, End, Gap, Item, Restart, Resumed, Silence
from rigstream_services.runtime.commands import TOO_LATE, call_command
from rigstream_services.runtime.gathering import BatchReader, joined
from rigstream_services.runtime.settings import ServiceSettings
from rigstream_services.runtime.stopping import Stop

log = logging.getLogger(__name__)

Commands: TypeAlias = Mapping[str, Callable[..., Mapping[str, object]]]

TICK_SECONDS = 0.1
DRAIN_SECONDS, FLUSH_SECONDS = 10.0, 3.0
# What code raises on a value that it did not expect. A client's command must not end a service.
_ODD_ARGUMENT_ERRORS = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
)


class ServiceFailure(RigstreamError):
    """An error that ends the service, even where a command has caused it."""


class Service:
    """The base of every service. Each method is called on the loop's thread."""

    command_name: str  # the command that runs it, and so its default name
    role: Role | None = None
    stage = Stage.LISTENER
    drains = True  # when stopped, first take what has been published so far
    is_prompt = True  # if not, it takes what has come several times a second
    joins_blocks = False  # and then, as one block: it needs no clock but the last one's
    never_too_late: tuple[str, ...] = ()  # commands that are obeyed even once they have expired
    done = False
    rig_ended = False
    is_cut_off = False  # the daemon is silent, so nobody knows what we are missing
    source_failure: str | None = None
    link: Link
    subscription: Subscriber

    def subscribe(self) -> Subscriber:
        return Subscriber(self.link)

    def attached(self) -> None:
        """Begin work, now that the subscription is live."""

    def handle(self, item: Item) -> None:
        raise NotImplementedError

    def tick(self) -> Health | None:
        """Do periodic work, several times a second, and return the health to show on the roster."""
        return None

    def poll_timeout(self) -> float:
        """Do what is due, and say how many seconds the loop may now wait for an item."""
        return TICK_SECONDS / 2

    def commands(self) -> Commands:
        return {}

    def failed(self, error: BaseException) -> None:
        """React to the error with which the loop has ended."""

    def finish(self) -> None:
        """Finish work before leaving the rig, however the loop ended."""

    def left(self) -> None:
        """React to the link's closing, by which it has given up what it could not deliver."""


def run_service(service: Service, settings: ServiceSettings, stop: Stop) -> None:
    """Attach a service to the rig, and run it until it is done, stopped or fails."""
    name, key = settings.name or service.command_name, Key.find(settings.key)
    address = Address.parse(settings.rig)
    link = service.link = Link(address, name, key, "service", service.stage, service.role)
    failure = None
    try:
        with service.subscribe() as subscription:
            service.subscription = subscription
            try:
                if _attach(service, name, stop):
                    _follow(service, stop)
            except BaseException as error:
                service.failed(error)
                raise
            finally:
                service.finish()
                # Once it no longer follows, the daemon may end without its last posts.
                link.outbox.wait_until_empty(FLUSH_SECONDS if link.online.is_set() else 0)
    except BaseException as error:
        failure = str(error) or type(error).__name__
        raise
    finally:
        link.close(error=failure)
        service.left()


def _attach(service: Service, wanted: str, stop: Stop) -> bool:
    link, hint_at = service.link, now() + 1.0
    while not service.subscription.go_live(TICK_SECONDS):
        if stop.requested:
            return False
        if now() > hint_at:
            log.info("waiting for a rig at %s", link.address)
            hint_at = float("inf")
    if service.stage != Stage.LISTENER:
        if link.rights == VIEW:
            raise Refused(f"{wanted} publishes, which a viewing key may not; use a control key")
        # What it publishes bears its name, which the daemon may still be settling.
        while link.name is None and not stop.requested:
            time.sleep(0.02)
    renamed = (
        f" as '{link.name}', since '{wanted}' is taken" if link.name not in (None, wanted) else ""
    )
    log.info("attached to %s%s", link.address, renamed)
    service.attached()
    return True


def _follow(service: Service, stop: Stop) -> None:
    link, subscription = service.link, service.subscription
    next_tick, rejection, batches = 0.0, None, BatchReader(subscription)
    while not (stop.requested or service.done):
        if not service.is_prompt:
            for each in joined(batches.items()) if service.joins_blocks else batches.items():
                deliver(service, each)
                if service.done:
                    break
        elif (item := subscription.get(service.poll_timeout())) is not None:
            deliver(service, item)
        while link.commands:
            _run_command(service, link.commands.popleft(), stop)
        if now() >= next_tick:
            next_tick = now() + TICK_SECONDS
            link.health = service.tick() or {}
            if link.rejection not in (None, rejection):
                rejection = link.rejection
                log.warning("%s", rejection)
    if service.drains and not service.done:
        drain(service)
    if service.source_failure is not None:
        raise RigstreamError(f"the rig ended because a source failed: {service.source_failure}")


def drain(service: Service) -> None:
    """Give a service all that has been published up to now."""
    for item in service.subscription.drain(DRAIN_SECONDS):
        deliver(service, item)
    if service.is_cut_off:
        log.warning("the daemon is silent, so whatever it published last may be missing here")


def deliver(service: Service, item: Item) -> None:
    """Give a service one item, and log what the person at the rig should know of it."""
    if type(item) is Block or (warning := _warning_for(item)) is None:
        service.handle(item)
    else:
        if item in (Silence(), Resumed()) or isinstance(item, Restart):
            service.is_cut_off = isinstance(item, Silence)
        try:  # first, so that a trigger's outputs do not wait for the log
            service.handle(item)
        finally:
            log.warning("%s", warning)
    if type(item) is End and item.stream is None:
        service.done = service.rig_ended = True
        service.is_cut_off, service.source_failure = False, item.error


def _warning_for(item: Item) -> str | None:
    """A line for the person at the rig, if `item` is something that they should know."""
    match item:
        case Gap():
            return f"gap in {item}"
        case Silence(stream=None):
            return "the daemon is silent; reconnecting"
        case Silence():
            return f"the source of '{item.stream}' is silent"
        case Resumed():
            return f"'{item.stream}' is flowing again" if item.stream else "the daemon is back"
        case Restart():
            return "the daemon was restarted; following its new run"
        case End(stream=str(), error=str()):
            return f"the source of '{item.stream}' failed: {item.error}"
    return None


def _run_command(service: Service, message: Fields, stop: Stop) -> None:
    def quit_() -> Fields:
        stop.request()
        return {}

    link, commands = service.link, {**service.commands(), "quit": quit_}
    answer, fatal = CommandAnswer(ticket=message.get("ticket", 0)), None
    try:
        command = typed(message, ForwardedCommand)
        name, arguments = command["command"], command.get("args") or {}
        expired = link.age(command["expires"]) > 0
        if (expired or command.get("daemon") != link.daemon) and name not in service.never_too_late:
            raise Refused(TOO_LATE)
        answer["result"] = call_command(f"'{link.name}'", commands, name, arguments)
    except RigstreamError as error:
        answer["error"] = str(error)
        fatal = error if isinstance(error, ServiceFailure) else None
    except _ODD_ARGUMENT_ERRORS as error:
        if service.role == Role.TRIGGER:  # nobody knows what its outputs are doing
            raise
        log.exception("a command failed")
        answer["error"] = f"the command failed ({error!r:.200}); check its arguments"
    link.health = link.health if fatal else service.tick() or {}
    link.beat_soon()  # so that whoever reads the answer then finds the roster up to date
    try:
        link.request("answer", **answer)
    except Malformed as error:
        said = f"the command was carried out, but its answer could not be sent: {error}"
        link.request("answer", **CommandAnswer(ticket=answer["ticket"], error=said))
    if fatal is not None:
        raise fatal
