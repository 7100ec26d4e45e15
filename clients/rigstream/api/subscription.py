"""A script's view of the items that a rig publishes."""

from collections.abc import Iterator
from typing import Self

from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Item


class Subscription:
    """A rig's items in order, which `Rig.subscribe` makes. Iterate over it, or poll `get`.

    Iteration stops after the rig's `End`. It belongs to one thread, but any may close it.

    Attributes
    ----------
    streams : dict of str to StreamInfo
        The latest run of each of the rig's streams.
    refused : int
        How many messages were malformed.
    """

    def __init__(self, inner: Subscriber, rig: object) -> None:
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

    def __repr__(self) -> str:
        return f"<Subscription to {self._inner.description}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Item]:
        """Every item, the rig's End being the last."""
        yield from self._inner

    def get(self, timeout: float | None = None) -> Item | None:
        """Take the next item.

        Parameters
        ----------
        timeout : float, optional
            The seconds to wait for one. By default it waits for ever.

        Returns
        -------
        Block, Event, Result, Gap, Start, End, Silence, Resumed, Restart or None
            None if nothing came in time.

        Raises
        ------
        RigstreamError
            If the subscription has been closed.
        """
        return self._inner.get(timeout)

    def close(self) -> None:
        """Stop following the rig. An unpaced source no longer waits for this subscription."""
        self._inner.close()
