import random

import numpy as np

from rigstream import Block, Channel, Event, Gap, StreamInfo
from rigstream_protocols.wire import limits
from rigstream_services.gathering import joined

A, B = (StreamInfo(name, 100.0, (Channel("x"), Channel("y"))) for name in "ab")


def sample_by_sample(items):
    for item in items:
        if type(item) is Block:
            yield from ((item.stream, item.start + n, *row) for n, row in enumerate(item.data))
        else:
            yield item


def test_joining_blocks_changes_no_sample_and_no_order():
    chance, items, at = random.Random(3), [], {"a": 0, "b": 0}
    for clock in range(600):
        info, what = chance.choice([A, A, A, B]), chance.random()
        if what < 0.1:
            items.append(Event(info, "lick", at[info.name]))
        elif what < 0.15:
            at[info.name] += 5
            items += [Gap(info.name, at[info.name] - 5, at[info.name], 5)] * chance.randrange(2)
        else:
            data = np.full((chance.randint(1, 4), 2), clock, np.int16)
            items.append(Block(info, at[info.name], data, clock))
            at[info.name] += len(data)
    made = list(joined(items))
    assert list(sample_by_sample(made)) == list(sample_by_sample(items))
    assert len(made) < 0.7 * len(items)
    assert all(item.clock == item.data[-1, 0] for item in made if type(item) is Block)


def test_joined_blocks_stay_within_the_limit():
    rows = limits.BLOCK_BYTES // 4 // 3
    blocks = [Block(A, n * rows, np.zeros((rows, 2), np.int16)) for n in range(7)]
    assert [len(block.data) // rows for block in joined(blocks)] == [3, 3, 1]
