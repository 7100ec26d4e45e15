"""A TTL line in Open Ephys, through its Network Events plugin."""

import contextlib
import ipaddress
import logging
import socket

from pydantic import Field

from rigstream_protocols.bus.address import DEFAULT_HOST, Address
from rigstream_protocols.devices import network_events
from rigstream_protocols.errors import RigstreamError
from rigstream_services.external.network_events import NetworkEventsClient, NoAnswer
from rigstream_services.runtime.settings import BadSetting, Settings
from rigstream_services.trigger.limits import Train
from rigstream_services.trigger.outputs.base import DeviceError, Target
from rigstream_services.trigger.outputs.host_timed import HostTimed

log = logging.getLogger(__name__)


class OpenEphys(HostTimed):
    """Sets TTL lines in Open Ephys, which confirms each edge."""

    class Options(Settings):
        line: int = Field(1, ge=1, le=256)

    line_option = "line"
    usual_pulse, shortest_pulse = 0.03, 0.001  # within one of its blocks, a pulse has no length

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        super().__init__(uses, max_age)
        self._gui = NetworkEventsClient(uses[0][0].place)
        try:
            for target in self._targets:  # a trigger that died may have left it high
                self.set_level(target, False)
            if not self._is_acquiring():
                log.warning("Open Ephys is not acquiring, and drops every TTL until it is")
        except DeviceError:
            self._gui.close()
            raise
        self._gui.send_within(max_age)

    @classmethod
    def place_of(cls, given: str) -> str:
        try:
            address = Address.of_peer(given.lower(), network_events.PORT)
        except RigstreamError as error:
            raise BadSetting(str(error)) from None
        host = address.host
        with contextlib.suppress(OSError, ValueError):  # connecting will say what is wrong
            if address.is_ipv6:
                host = f"[{ipaddress.ip_address(address.bare_host)}]"
            elif (found := socket.gethostbyname(host)) != host:
                host = DEFAULT_HOST if Address(found).is_loopback else found
        return f"{host}:{address.port}"

    def set_level(self, target: Target, high: bool) -> None:
        reply = self._ask(network_events.set_line(target.options.line, high))
        if not network_events.confirms(reply, target.options.line, high):
            raise DeviceError(f"Open Ephys did not set {target}; it answered '{reply[:80]}'")

    def after_train(self, target: Target) -> None:
        with self._lock:
            if not self._is_acquiring():
                raise DeviceError("Open Ephys is not acquiring, so it dropped the last TTL")

    def close(self) -> None:
        self._gui.close()
        super().close()

    def _is_acquiring(self) -> bool:
        return self._ask(network_events.IS_ACQUIRING) == "1"

    def _ask(self, text: str) -> str:
        try:
            return self._gui.ask(text)
        except NoAnswer as error:
            raise DeviceError(str(error)) from error
