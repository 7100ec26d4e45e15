"""Our own reader of ZeroMQ's wire, beside the real one's PUB socket."""

import random
import socket

import pytest
import zmq

from ports import free_address
from rigstream_protocols.bus.feed import ZmqFeed
from rigstream_protocols.bus.local_feed import LocalFeed
from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import limits
from support.rig import wait_until

FEEDS = {"own": LocalFeed, "libzmq": lambda address, prefixes: ZmqFeed(address, None, prefixes)}
HELLO = b"\xff" + bytes(8) + b"\x7f\3\1" + b"NULL".ljust(52, b"\0")
HELLO += b"\4\x19\5READY\x0bSocket-Type\0\0\0\3PUB"


class Publisher:
    def __init__(self, address):
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.XPUB)
        self.socket.sndhwm, self.socket.linger, self.socket.xpub_verbose = 0, 0, True
        self.socket.bind(address.data)

    def wait_for(self, feed):
        def subscribed():
            assert feed.receive(0) is None
            return self.socket.poll(0) and self.socket.recv() == b"\1status/"

        wait_until(subscribed)


@pytest.fixture(params=FEEDS)
def pair(request):
    address = free_address()
    feed, publisher = FEEDS[request.param](address, ("a/", "b" * 300)), Publisher(address)
    publisher.wait_for(feed)
    yield publisher, feed, address
    feed.close()
    publisher.context.destroy()


def next_of(feed):
    return [bytes(frame) for frame in wait_until(lambda: feed.receive(100))]


def test_frames_of_every_size_arrive_whole_and_in_order(pair):
    publisher, feed, _ = pair
    chance = random.Random(1)
    sizes = [0, 1, 254, 255, 256, 257, 8191, 70_000, 2**20 - 9, 2**20, 3 * 2**20]
    sent = [
        [
            chance.choice([b"a/1", b"b" * 301, b"c/"]),
            *map(chance.randbytes, chance.sample(sizes, 2)),
        ]
        for _ in range(80)
    ]
    for frames in sent:
        publisher.socket.send_multipart(frames)
    wanted = [frames for frames in sent if frames[0] != b"c/"]
    assert [next_of(feed) for _ in wanted] == wanted


@pytest.mark.parametrize("count", [1, 2, 4, 50])
def test_a_wrong_number_of_frames_costs_only_that_message(pair, count):
    publisher, feed, _ = pair
    publisher.socket.send_multipart([b"a/"] * count)
    publisher.socket.send_multipart([b"a/", b"b", b"c"])
    with pytest.raises(Malformed):
        next_of(feed)
    assert next_of(feed) == [b"a/", b"b", b"c"]


def test_it_finds_a_daemon_that_starts_again(pair):
    publisher, feed, address = pair
    publisher.context.destroy()
    publisher.__init__(address)
    publisher.wait_for(feed)
    publisher.socket.send_multipart([b"a/", b"b", b"c"])
    assert next_of(feed) == [b"a/", b"b", b"c"]


@pytest.fixture
def raw():
    """The feed, and the other end of its connection."""
    address = free_address()
    with socket.create_server((address.host, address.port + 1)) as server:
        feed = LocalFeed(address, ())
        with server.accept()[0] as peer:
            peer.settimeout(30)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            yield feed, peer
        feed.close()


def is_dropped(peer):
    try:
        while peer.recv(4096):
            pass
    except ConnectionResetError:
        pass
    return True


def test_a_message_may_come_a_byte_at_a_time_with_commands_between(raw):
    feed, peer = raw
    long = b"\2" + (300).to_bytes(8) + b"p" * 300
    for byte in (HELLO + b"\4\5\4PING" + b"\1\2a/" + b"\1\0" + long)[:-1]:
        peer.send(bytes([byte]))
        assert feed.receive(1) is None
    peer.send(b"p")
    assert next_of(feed) == [b"a/", b"", b"p" * 300]


@pytest.mark.parametrize(
    "said",
    [
        b"HTTP/1.1 400 Bad Request\r\n" * 20,
        HELLO.replace(b"NULL\0", b"CURVE"),
        HELLO.replace(b"PUB", b"SUB"),
        HELLO + b"\2" + (limits.FRAME_BYTES + 1).to_bytes(8),
    ],
)
def test_a_stranger_or_an_oversized_frame_is_hung_up_on(raw, said):
    feed, peer = raw
    peer.sendall(said)
    assert feed.receive(1000) is None
    assert is_dropped(peer)


def test_after_an_interrupt_no_half_read_message_is_completed(raw, monkeypatch):
    feed, peer = raw
    peer.sendall(HELLO + b"\1\2a/\1\0\0\4ab")
    assert feed.receive(200) is None

    def lose_bytes(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(socket.socket, "recv_into", lose_bytes)
    with pytest.raises(KeyboardInterrupt):
        feed.receive(200)
    monkeypatch.undo()
    assert is_dropped(peer)
