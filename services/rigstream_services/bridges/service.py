"""`rigstream bridge`: one subscription, handed to each bridge that was asked for."""

import logging

from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.wire.health import Health, Role
from rigstream_protocols.wire.values import Block, Event, Item, Start
from rigstream_services.bridges.as_open_ephys import AsOpenEphys
from rigstream_services.bridges.base import Bridge, Sockets
from rigstream_services.bridges.lsl import LslOutlets
from rigstream_services.bridges.network_events import NetworkEventsServer
from rigstream_services.bridges.settings import BridgeSettings
from rigstream_services.bridges.text import TextBridge
from rigstream_services.bridges.to_open_ephys import ToOpenEphys
from rigstream_services.processing.streams import choose_stream
from rigstream_services.runtime.service import Service

log = logging.getLogger(__name__)

MOST_NAMED = 100


class BridgeService(Service):
    """The service that runs the bridges. What a client has published cannot end it."""

    command_name = "bridge"
    role = Role.BRIDGE

    def __init__(self, settings: BridgeSettings) -> None:
        self._settings, self._sockets = settings, Sockets(settings)
        self._bridges: list[Bridge] = []
        self._skipped: dict[str, None] = {}  # in the order in which they came
        try:
            self._add_bridges(settings, self._sockets)
        except BaseException:
            self.finish()
            raise

    def _add_bridges(self, settings: BridgeSettings, sockets: Sockets) -> None:
        commands, add = None, self._bridges.append
        if settings.network_events:
            add(commands := NetworkEventsServer(settings, sockets, settings.network_events))
        if settings.zmq_interface or settings.opeth or settings.event_broadcaster:
            add(AsOpenEphys(settings, sockets, lambda: commands is None or commands.acquiring))
        if settings.text:
            add(TextBridge(settings, sockets, settings.text))
        if settings.lsl:
            add(LslOutlets(settings))
        if settings.to_openephys:
            add(ToOpenEphys(settings, settings.to_openephys))

    def subscribe(self) -> Subscriber:
        for bridge in self._bridges:
            bridge.begin(self.link)
            log.info("%s", bridge.description)
        kinds = ["events"] + ["samples"] * any(each.needs_samples for each in self._bridges)
        stream = self._settings.stream
        return Subscriber(self.link, [stream] if stream else None, kinds)

    def attached(self) -> None:
        if self._settings.stream:
            choose_stream(self.subscription.streams, self._settings.stream)
        else:
            for name, line in self._settings.forwarded:
                having = {k: v for k, v in self.subscription.streams.items() if name in v.lines}
                if line and having:  # the edges of several would be mixed on one line
                    choose_stream(having, None, name)
        self.tick()

    def handle(self, item: Item) -> None:
        for bridge in self._bridges:
            try:
                bridge.handle(item)
            except Exception as error:
                if (what := _from_a_client(item)) is None:
                    raise
                if what not in self._skipped and len(self._skipped) < MOST_NAMED:
                    self._skipped[what] = None
                    log.warning("skipped %s for %s: %r", what, bridge.description, error)

    def tick(self) -> Health:
        for bridge in self._bridges:
            bridge.tick(self.subscription)
        warnings = [bridge.warning for bridge in self._bridges if bridge.warning]
        warnings += [f"skipped {what}" for what in list(self._skipped)[-1:]]
        return {
            "summary": "; ".join(bridge.description for bridge in self._bridges)[:1000],
            "warning": "; ".join(warnings)[:1000] or None,
        }

    def finish(self) -> None:
        try:
            for bridge in self._bridges:
                bridge.close()
        finally:
            self._sockets.close()


def _from_a_client(item: Item) -> str | None:
    """What to call an item that another program made, or None for a source's own."""
    if isinstance(item, Event) and (item.origin is not None or item.info.parent):
        return f"the event '{item.name}'"
    if isinstance(item, Start | Block) and item.info.parent:
        return f"the stream '{item.stream}'"
    return None
