"""What the daemon asks of a source."""

from collections.abc import Callable
from typing import Protocol

from rigstream_protocols.bus.hub import Outlet
from rigstream_protocols.wire.description import StreamInfo


class Source(Protocol):
    info: StreamInfo
    speed: float  # 1 for anything real; 0 for as fast as subscribers follow

    def run(
        self, outlet: Outlet, stopped: Callable[[], bool], wait_for_room: Callable[[], None]
    ) -> None:
        """Publish until the end or until `stopped()`, each event before the block it falls in.

        Runs on a thread of its own. Only an unpaced source may call `wait_for_room`.
        """
