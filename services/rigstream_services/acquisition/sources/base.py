"""The interfaces between the daemon and its sources."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol, runtime_checkable

from rigstream_protocols.bus.hub import Outlet
from rigstream_protocols.devices.board import BoardAnswer
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields


class Source(Protocol):
    """Anything that gives the daemon one stream of samples."""

    info: StreamInfo
    speed: float  # 1 for anything real; 0 for as fast as subscribers follow

    def run(
        self, outlet: Outlet, stopped: Callable[[], bool], wait_for_room: Callable[[], None]
    ) -> None:
        """Publish until the end or until `stopped()`, each event before the block it falls in.

        Runs on a thread of its own. Only an unpaced source may call `wait_for_room`.
        """


@runtime_checkable
class Commandable(Protocol):
    """A source that takes commands. It is called on the daemon's thread, so it must not wait."""

    def prepare(self, command: str, arguments: Fields) -> Callable[[int], Future[BoardAnswer]]:
        """Check a command, and return a function that queues it, given the clock of its expiry."""
