"""A source that restarts very often."""

import sys

import numpy as np
import pytest
import zmq

from rigstream import Block, Channel, Gap, StreamInfo
from rigstream_protocols.bus.hub import Hub
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.history import History
from support.rig import wait_until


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


RESTARTING = """
import sys, time
import numpy as np
from rigstream import Channel, StreamInfo
from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.server import Server
from rigstream_services.acquisition.daemon import Daemon
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.runtime.stopping import Stop

class Restarting:
    info, speed = StreamInfo("s", 1000.0, (Channel("a"),)), 1.0

    def run(self, outlet, stopped, wait_for_room):
        for number in range(1500):
            outlet.samples(0, np.full((1, 1), number, "<i2"))
            outlet = outlet.successor(self.info)
            time.sleep(0.0005)
        while not stopped():
            time.sleep(0.05)

server = Server(Address.parse(sys.argv[1]), None)
settings = AcquireSettings(sources=["-"], wait_for="test", history=float(sys.argv[2]))
Daemon(settings, [Restarting()], server, Stop()).run()
"""


def test_no_run_is_called_lost_while_the_history_holds_it(rig):
    rig.spawn(sys.executable, "-c", RESTARTING, rig.address, 600)
    numbers = []
    for item in rig.client.subscribe():
        assert not isinstance(item, Gap)
        numbers += [item.data[0, 0]] if isinstance(item, Block) else []
        if numbers[-1:] == [1499]:
            break
    assert np.array_equal(numbers, np.arange(1500))


@pytest.mark.parametrize("stalls", [False, True])
def test_a_subscriber_forgets_the_runs_that_the_daemon_has(rig, monkeypatch, stalls):
    rig.spawn(sys.executable, "-c", RESTARTING, rig.address, 0.1)
    subscription = rig.client.subscribe()
    inner, described = subscription._inner, []
    describe = inner._describe
    monkeypatch.setattr(inner, "_describe", lambda: described.append(describe()))

    def is_over(status):
        runs = status["streams"]
        return runs[-1]["ordinal"] == 1501 and len(runs) == limits.PAST_RUNS + 1

    def is_small_again():
        while subscription.get(0):
            pass
        return is_over(inner.status) and len(inner._continuity.runs) == limits.PAST_RUNS + 1

    if stalls:  # so that its socket fills with the blocks of runs that nobody can describe
        wait_until(lambda: is_over(rig.status()))
    wait_until(is_small_again)
    assert not stalls or len(described) <= 2, "one question shows the whole backlog to be past"
    assert len(subscription._inner.report()["positions"]) == 2
    assert subscription.refused == 0
