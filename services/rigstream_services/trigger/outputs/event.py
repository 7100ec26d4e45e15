"""A plain event on the rig, for a behaviour program or a bridge to act on."""

from rigstream_protocols.bus.link import Link
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import label
from rigstream_services.trigger.outputs.base import Target
from rigstream_services.trigger.outputs.host_timed import HostTimed


class RigEvent(HostTimed):
    """Posts an event for each pulse."""

    has_levels = False

    @classmethod
    def place_of(cls, given: str) -> str:
        return label(given, "an event's name")

    def attach(self, link: Link, source: StreamInfo, streams: list[StreamInfo]) -> None:
        self._link = link

    def set_level(self, target: Target, high: bool) -> None:
        self._link.post({"kind": "event", "name": target.place}, 0)
