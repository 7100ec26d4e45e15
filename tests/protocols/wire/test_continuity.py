"""A daemon and a subscriber joined in memory, by a network that does its worst."""

import random
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from rigstream import Block, Channel, End, Event, Gap, Result, Resumed, Silence, Start, StreamInfo
from rigstream_protocols.wire import continuity as reasons
from rigstream_protocols.wire import topics
from rigstream_protocols.wire.continuity import Continuity
from rigstream_protocols.wire.heartbeat import Heartbeat, Position, RunState
from rigstream_protocols.wire.history import ENTRY_OVERHEAD, History

EVERYTHING = topics.prefixes(topics.KINDS)


class Daemon:
    def __init__(self, held=10_000):
        self.history = History(1e9, held * ENTRY_OVERHEAD)
        self.history.open("results/peth/", 0)
        self.seqs, self.messages, self.runs, self.ends = {"results/peth/": 0}, {}, [], {}
        self.skipped = set()
        self.new_run()

    def new_run(self):
        self.info = StreamInfo(
            "s", 100.0, (Channel("a"),), "int32", start=50, run=f"r{len(self.runs)}"
        )
        self.runs.append(self.info)
        self.ends[self.info.run] = self.info.start
        for topic in (topics.samples(self.info), topics.events(self.info)):
            self.seqs[topic] = 0
            self.history.open(topic, self.info.start)

    @property
    def position(self):
        return self.ends[self.info.run]

    def block(self, rows, skip=0):
        start = self.position + skip
        self.skipped |= {(self.info.run, sample) for sample in range(self.position, start)}
        self.ends[self.info.run] = start + rows
        return self._publish(
            topics.samples(self.info),
            Block(self.info, start, np.arange(start, start + rows)[:, None]),
        )

    def event(self):
        topic = topics.events(self.info)
        return self._publish(topic, Event(self.info, "e", self.position, seq=self.seqs[topic] + 1))

    def result(self):
        return self._publish(
            "results/peth/", Result("peth", "r", {}, seq=self.seqs["results/peth/"] + 1)
        )

    def beat(self, state="live"):
        positions = {
            t: Position(seq, self.ends.get(t.split("/")[2], 0)) for t, seq in self.seqs.items()
        }
        runs = [
            RunState("s", info.run, state if info is self.info else "ended") for info in self.runs
        ]
        return Heartbeat("d", 0, 0.0, 0, positions, runs, {})

    def _publish(self, topic, message):
        self.seqs[topic] += 1
        self.messages[topic, self.seqs[topic]] = message
        self.history.add(topic, self.seqs[topic], self.position, 0, b"", b"")
        return topic, self.seqs[topic]


class Subscriber:
    def __init__(self, daemon, lossless=True, begin=None):
        self.daemon = daemon
        self.continuity = Continuity("d", EVERYTHING, lossless, begin or {})
        self.describe()

    def describe(self):
        self.continuity.learn(self.daemon.runs, self.daemon.beat())

    def receive(self, packet):
        if isinstance(packet, Heartbeat):
            self.describe()
            self.continuity.heartbeat(packet)
            return
        message = self.daemon.messages[packet]
        if not isinstance(message, Result) and message.info.run not in self.continuity.runs:
            self.describe()
        self.continuity.live(*packet, replace(message))

    def repair(self, most=10_000, state="live"):
        self.describe()
        beat, places = self.daemon.beat(state), self.continuity.positions()
        after = {topic: places[topic].seq if topic in places else 0 for topic in beat.topics}
        entries, complete = self.daemon.history.read(after, self.daemon.seqs, most * ENTRY_OVERHEAD)
        for entry in entries:
            self.continuity.repaired(
                entry.topic, entry.seq, replace(self.daemon.messages[entry.topic, entry.seq])
            )
        if complete:
            self.continuity.caught_up(beat)

    def finish(self):
        self.receive(self.daemon.beat("ended"))
        while self.continuity.behind:
            self.repair(state="ended")
        return list(self.continuity.ready)


def play(seed, held, lossless):
    chance = random.Random(seed)
    daemon = Daemon(held)
    subscriber, in_flight = Subscriber(daemon, lossless), []
    loss, disorder = chance.choice([0, 0.05, 0.5, 0.95]), chance.choice([0, 0.3])
    for _ in range(150):
        if chance.random() < 0.015:
            daemon.new_run()
        (packet,) = chance.choices(
            [
                lambda: daemon.block(chance.randint(1, 9), chance.choice([0] * 30 + [4])),
                daemon.event,
                daemon.result,
                daemon.beat,
            ],
            [6, 2, 1, 1],
        )
        packet = packet()
        if chance.random() >= loss:
            in_flight += [packet] * chance.choice([1, 1, 1, 2])
        while in_flight and chance.random() < 0.55:
            subscriber.receive(
                in_flight.pop(chance.randrange(len(in_flight)) if chance.random() < disorder else 0)
            )
        if subscriber.continuity.behind and chance.random() < 0.2:
            subscriber.repair(chance.randint(1, 12))
    return daemon, subscriber.finish()


def of_run(items, info, *kinds):
    return [
        i
        for i in items
        if isinstance(i, kinds) and (i.run if isinstance(i, Gap | End) else i.info.run) == info.run
    ]


def assert_accounts_for_everything(daemon, items):
    for info in daemon.runs:
        own = of_run(items, info, Start, Block, Event, Gap, End)
        assert own[0] == Start(info, info.start)
        assert of_run(own, info, Start, End) == [
            own[0],
            End("s", daemon.ends[info.run], None, info.run),
        ]
        pieces = [
            i for i in own if isinstance(i, Block) or (isinstance(i, Gap) and i.kind == "samples")
        ]
        bounds = [
            info.start,
            *(edge for piece in pieces for edge in (piece.start, piece.stop)),
            daemon.ends[info.run],
        ]
        assert bounds[::2] == bounds[1::2], "samples and gaps must tile the run exactly"
        assert not any(isinstance(a, Gap) and isinstance(b, Gap) for a, b in pairwise(pieces))
        for block in of_run(own, info, Block):
            assert block.data[:, 0].tolist() == list(range(block.start, block.stop))
        assert_numbered(own, Event, "events", daemon.seqs[topics.events(info)])
    assert_numbered(items, Result, "results", daemon.seqs["results/peth/"])
    signal = [item.info.run for item in items if isinstance(item, Block | Start)]
    assert signal == sorted(signal, key=lambda run: int(run[1:])), "runs must not interleave"


def assert_numbered(items, kind, name, total):
    expected = 1
    for item in items:
        if isinstance(item, kind):
            assert item.seq == expected
            expected += 1
        elif isinstance(item, Gap) and item.kind == name:
            expected += item.count
    assert expected == total + 1


@pytest.mark.parametrize("batch", range(4))
def test_with_enough_history_only_the_sources_own_losses_remain(batch):
    for seed in range(100 * batch, 100 * batch + 100):
        daemon, items = play(seed, held=10_000, lossless=True)
        assert_accounts_for_everything(daemon, items)
        gaps = [item for item in items if isinstance(item, Gap)]
        assert {
            (gap.run, sample) for gap in gaps for sample in range(gap.start, gap.stop)
        } == daemon.skipped
        assert {gap.reason for gap in gaps} <= {reasons.LOST_AT_SOURCE}


@pytest.mark.parametrize(("held", "lossless"), [(0, True), (3, True), (20, True), (0, False)])
def test_whatever_cannot_be_repaired_is_reported_exactly(held, lossless):
    for seed in range(200):
        assert_accounts_for_everything(*play(seed, held, lossless))


def test_a_lost_last_event_is_noticed_by_the_heartbeat():
    daemon = Daemon()
    subscriber = Subscriber(daemon)
    subscriber.receive(daemon.block(5))
    daemon.event()
    assert not subscriber.continuity.behind
    subscriber.receive(daemon.beat())
    assert subscriber.continuity.behind


def test_an_outage_longer_than_the_history_is_one_gap():
    daemon = Daemon(held=2)
    subscriber = Subscriber(daemon)
    subscriber.receive(daemon.block(10))
    packets = [daemon.block(10) for _ in range(6)]
    subscriber.receive(packets[-1])
    gaps = [item for item in subscriber.finish() if isinstance(item, Gap)]
    assert gaps == [Gap("s", 60, 100, 40, "samples", reasons.AGED_OUT, "r0")]


def test_what_a_dead_daemon_still_owed_is_reported():
    daemon = Daemon()
    subscriber = Subscriber(daemon)
    daemon.block(10)
    subscriber.receive(daemon.block(10))
    subscriber.continuity.give_up()
    assert subscriber.continuity.ready[-1] == Gap("s", 50, 70, 20, "samples", reasons.CUT_OFF, "r0")


def test_a_subscriber_may_begin_in_the_middle_of_a_block():
    daemon = Daemon()
    daemon.block(10), daemon.block(10)
    items = Subscriber(daemon, begin={topics.samples(daemon.info): Position(0, 63)}).finish()
    assert items[0] == Start(daemon.info, 63)
    assert [(item.start, item.stop) for item in items if isinstance(item, Block)] == [(63, 70)]


def test_a_silent_source_is_reported_once_and_so_is_its_return():
    daemon = Daemon()
    subscriber = Subscriber(daemon)
    for state in ("waiting", "live", "silent", "silent", "live", "live"):
        subscriber.receive(daemon.beat(state))
    assert list(subscriber.continuity.ready)[1:] == [Silence("s"), Resumed("s")]


def test_a_run_that_began_after_a_repairs_checkpoint_is_not_lost():
    daemon, continuity = Daemon(), Continuity("d", EVERYTHING, True, {})
    checkpoint = replace(daemon.beat(), clock=1)
    daemon.new_run()
    topic, seq = daemon.block(5)
    block = daemon.messages[topic, seq]
    daemon.new_run()
    continuity.learn(daemon.runs, replace(daemon.beat(), clock=2))
    continuity.caught_up(checkpoint)
    assert continuity.behind, "it must ask again"
    continuity.repaired(topic, seq, block)
    assert [item for item in continuity.ready if isinstance(item, Block | Gap)] == [block]
