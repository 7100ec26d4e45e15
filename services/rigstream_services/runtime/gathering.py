"""Taking a rig's messages some at a time, for a service that is in no hurry.

Waking up costs a process more than a small block does.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.values import Block, Item

PAUSE_SECONDS = 0.1
# What may pile up in a pause, well within ZeroMQ's queue.
PAUSE_BYTES, PAUSE_MESSAGES = limits.BLOCK_BYTES, limits.QUEUED_MESSAGES // 4


class BatchReader:
    """Reads a subscription in batches, with a pause between them while little arrives."""

    def __init__(self, subscription: Subscriber) -> None:
        self._subscription = subscription
        self._last = self._next = now()

    def items(self) -> Iterator[Item]:
        """What has come since the last call, after a pause if that was not long ago."""
        subscription, size, count = self._subscription, 1, 0
        time.sleep(max(0.0, self._next - now()))
        began = now()
        item = subscription.get(PAUSE_SECONDS / 2)
        while item is not None:
            size, count = size + (item.data.nbytes if type(item) is Block else 0), count + 1
            yield item
            if now() > began + PAUSE_SECONDS:  # commands must get their turn
                break
            item = subscription.get(0)
        since, self._last = now() - self._last, now()
        if item is None and subscription.can_wait:
            share = min(PAUSE_BYTES / size, PAUSE_MESSAGES / max(count, 1), 2)
            self._next = self._last + min(since * share, PAUSE_SECONDS)


def joined(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, with small blocks that follow on from each other made into one."""
    held: list[Block] = []
    size = 0
    for item in items:
        if held and not _continues(held[-1], item, size):
            yield _as_one(held)
            held, size = [], 0
        if type(item) is Block:
            held.append(item)
            size += item.data.nbytes
        else:
            yield item
    if held:
        yield _as_one(held)


def _continues(last: Block, item: Item, size: int) -> bool:
    return (
        type(item) is Block
        and item.info is last.info
        and item.start == last.stop
        and size + item.data.nbytes <= limits.BLOCK_BYTES
    )


def _as_one(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    data = np.concatenate([block.data for block in blocks])
    data.flags.writeable = False
    return replace(blocks[-1], start=blocks[0].start, data=data)
