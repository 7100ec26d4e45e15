"""A source that restarts very often."""

import pytest
import zmq

from rigstream import Channel, StreamInfo
from rigstream_protocols.bus.hub import Hub
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.history import History


@pytest.fixture
def hub():
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        yield Hub(socket, History(0, 0))


def stream(name):
    return StreamInfo(name, 1000.0, (Channel("a"),))


def test_each_streams_runs_are_counted_even_once_they_are_no_longer_listed(hub):
    for name in ["a"] * 200 + ["b"]:
        hub.open(stream(name))
    hub.forget_old_runs()
    listed = [(each["name"], each["ordinal"]) for each in hub.status({})["streams"]]
    assert listed == [("a", n) for n in range(200 - limits.PAST_RUNS, 201)] + [("b", 1)]
