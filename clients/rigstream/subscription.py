"""What `Rig.subscribe` gives: the part of a subscription that programs may rely on."""

from collections.abc import Iterator
from typing import Self

from rigstream_protocols.bus import subscription
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Item


class Subscription:
    """Iterate over it, or poll it with `get`. It belongs to one thread, but any may close it."""

    def __init__(self, inner: subscription.Subscription, rig: object) -> None:
        self._inner = inner
        self._rig = rig  # which leaves once nothing refers to it

    @property
    def streams(self) -> dict[str, StreamInfo]:
        """The latest run of each of the rig's streams."""
        return self._inner.streams

    @property
    def refused(self) -> int:
        """How many messages were malformed."""
        return self._inner.refused

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Item]:
        """Every item, the rig's End being the last."""
        yield from self._inner

    def get(self, timeout: float | None = None) -> Item | None:
        """The next item, or None if `timeout` seconds pass without one."""
        return self._inner.get(timeout)

    def close(self) -> None:
        self._inner.close()
