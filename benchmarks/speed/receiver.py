"""One hop with rigstream's own reader of a local rig's data socket, and with ZeroMQ's."""

import os
from functools import partial

from rigstream_protocols.bus.feed import RECEIVER_VARIABLE
from speed import hop, stamped
from speed.table import Ratio, Row


def receive(receiver, address, schedule):
    os.environ[RECEIVER_VARIABLE] = receiver
    return stamped.receive(address, schedule)


def rows():
    pairs = {name: (stamped.send, partial(receive, name)) for name in ("local", "libzmq")}
    for channels in (384, 1024):
        runs = hop.compare(pairs, channels)
        own, theirs = runs["local"], runs["libzmq"]
        ratio, beside = Ratio(own[:, 0], theirs[:, 0]), f"libzmq's receiver: {hop.told(theirs)}"
        yield Row(f"{channels:,} channels", hop.told(own), beside, *ratio.at_most(0.9))
