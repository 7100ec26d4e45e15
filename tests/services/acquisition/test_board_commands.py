"""A board's commands, one straight after another."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import zmq

from rigstream_protocols.bus.hub import Hub
from rigstream_protocols.wire.history import History
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.board.source import open_board
from support.rig import PATIENCE, wait_until

NEVER = 2**62


def test_a_command_is_taken_as_soon_as_configure_has_been_answered():
    (board,) = open_board("virtual", AcquireSettings(sources="board:virtual"))
    stop, following = threading.Event(), queue.SimpleQueue()
    with zmq.Context() as context, context.socket(zmq.PUB) as socket, ThreadPoolExecutor() as pool:
        outlet = Hub(socket, History(0, 0)).open(board.info)
        running = pool.submit(board.run, outlet, stop.is_set, lambda: None)
        try:
            wait_until(lambda: outlet.position)
            current = board.prepare("current", {"led_1": 25})
            configured = board.prepare("configure", {"rate": 100})(NEVER)
            configured.add_done_callback(lambda _: following.put(current(NEVER)))
            assert following.get(timeout=PATIENCE).result(PATIENCE) == {"led_1": 25, "led_2": 10}
        finally:
            stop.set()
    running.result()
    assert configured.result()["rate"] == 100
