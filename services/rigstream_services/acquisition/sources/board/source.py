"""A board as a source: its runs, its breaks, and the commands that it is given."""

import contextlib
import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

from rigstream_protocols.bus.hub import Outlet
from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.devices.board import HAS_STOPPED, IS_STOPPING
from rigstream_protocols.devices.board_packets import Op
from rigstream_protocols.errors import Refused, RigstreamError
from rigstream_protocols.wire.fields import Fields
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.board.commands import BoardCommands, Wish
from rigstream_services.acquisition.sources.board.own_session import OwnSession
from rigstream_services.acquisition.sources.board.ports import BoardError, Port
from rigstream_services.acquisition.sources.board.publisher import Publisher
from rigstream_services.acquisition.sources.board.repl import Repl
from rigstream_services.acquisition.sources.board.session import Order, Session
from rigstream_services.acquisition.sources.board.setup import Setup
from rigstream_services.acquisition.sources.board.stock_session import StockSession
from rigstream_services.runtime.commands import TOO_LATE, call_command

log = logging.getLogger(__name__)

RETRY_SECONDS = 0.5
_IDENTIFY = "import pyb\nprint(''.join(['%02x' % byte for byte in pyb.unique_id()]))"


class Place(Protocol):
    name: str

    def open(self) -> Port: ...


class _Waiting(NamedTuple):
    wish: Wish
    expires: int
    outcome: Future[Fields]


class BoardSource:
    """Making one takes the board over and loads its firmware. Nothing is lit until `run`."""

    def __init__(
        self, place: Place, setup: Setup, settings: AcquireSettings, speed: float, about: Fields
    ) -> None:
        self.speed = speed
        self._place, self._setup, self._about = place, setup, about
        self._block, self._seconds_left = settings.block, settings.seconds or 1e12
        self._waiting: deque[_Waiting] = deque()
        self._lock = threading.Lock()
        self._closed: str | None = "the board has not started yet"  # why it takes no commands
        self._port: Port | None = None
        self._has_sampled = False
        self._id: str | None = None
        try:
            self._load()
        except (OSError, RigstreamError) as error:
            self.close()
            kind = type(error) if isinstance(error, RigstreamError) else BoardError
            raise kind(f"board {place.name}: {error}") from None

    def prepare(self, command: str, arguments: Fields) -> Callable[[int], Future[Fields]]:
        wish = call_command("a board", BoardCommands(self._setup).table(), command, arguments)
        return partial(self._queue, wish)

    def run(
        self, outlet: Outlet, stopped: Callable[[], bool], wait_for_room: Callable[[], None]
    ) -> None:
        try:
            while not stopped():
                try:
                    if not self._stream(outlet, stopped, wait_for_room):
                        return
                except (OSError, BoardError) as error:
                    if not self._has_sampled:  # it does not work, and will not by waiting
                        raise BoardError(_explained(error)) from None
                    self._report_break(outlet, error)
                    if not self._reconnect(stopped):
                        return
                    log.warning("'%s' is back, as a new run", outlet.info.name)
                metadata = self.info.metadata | {"speed": self.speed}
                outlet = outlet.successor(replace(self.info, metadata=metadata))
        finally:
            self._refuse_all(HAS_STOPPED)
            self.close()

    def close(self) -> None:
        """Leave the board dark at its ordinary prompt, if it is still there."""
        port, self._port = self._port, None
        if port is not None:
            with contextlib.suppress(OSError):
                Repl(port).leave()
            port.close()

    def _load(self) -> None:
        self._port = self._port or self._place.open()
        repl, setup = Repl(self._port), self._setup
        repl.enter()
        found = repl.run(_IDENTIFY)
        if not re.fullmatch(r"[0-9a-f]+", found) or self._id not in (None, found):
            raise BoardError("another board than before is there")
        self._id = found
        self._session: Session = (
            StockSession(repl, setup, self.speed)
            if setup.settings.firmware == "stock"
            else OwnSession(repl, setup, self._block)
        )
        device = {"port": self._place.name, "id": found, "firmware": self._session.firmware}
        info = setup.describe(self._session.layout, device)
        self.info = replace(info, metadata=info.metadata | self._about)

    def _stream(
        self, outlet: Outlet, stopped: Callable[[], bool], wait_for_room: Callable[[], None]
    ) -> bool:
        """One run. True if another, with new settings, is to follow."""
        session, rate, change = self._session, self._setup.rate, None
        publish = Publisher(outlet, session.layout, round(self._seconds_left * rate))
        try:
            session.start()
            self._closed = None
            while not (stopped() or change or publish.reached >= publish.stop):
                if not self.speed:
                    wait_for_room()
                session.poll(publish)
                if self._waiting and session.order is None:
                    change = self._begin_next(session)
            self._refuse_all(IS_STOPPING)
            session.stop(publish)
            outlet.end(publish.reached)
        except BaseException as error:
            outlet.end(publish.reached, _explained(error))
            self._refuse_all("the board broke off", change)
            raise
        finally:
            self._has_sampled |= publish.reached > 0
            self._seconds_left -= publish.reached / rate
        if change is not None:
            self._reconfigure(change)
        return change is not None

    def _reconfigure(self, change: _Waiting) -> None:
        before = self._setup
        try:
            self._setup = before.changed(**change.wish.changes or {})
            self._load()
        except (OSError, RigstreamError) as error:
            change.outcome.set_exception(Refused(f"{error}; it goes on as it was"))
            self._setup = before
            self._load()
        else:
            change.outcome.set_result({"mode": self._setup.mode.name, "rate": self._setup.rate})

    def _queue(self, wish: Wish, expires: int) -> Future[Fields]:
        outcome = Future[Fields]()
        with self._lock:
            if self._closed is not None:
                outcome.set_exception(Refused(self._closed))
                return outcome
            self._waiting.append(_Waiting(wish, expires, outcome))
        if (port := self._port) is not None:
            port.wake()
        return outcome

    def _begin_next(self, session: Session) -> _Waiting | None:
        """Returns the command instead, if it calls for a new run."""
        waiting = wish, expires, outcome = self._waiting.popleft()
        if now_ns() > expires:
            outcome.set_exception(Refused(TOO_LATE))
        elif wish.op is None:
            return waiting
        elif wish.op == Op.SET_CURRENTS:
            wanted = self._setup.settings.model_copy(update=wish.changes)
            order = Order(wish.op, (wanted.led_1, wanted.led_2))
            order.outcome.add_done_callback(partial(self._currents_set, waiting))
            session.send(order)
        else:
            session.send(Order(wish.op, wish.arguments, outcome))
        return None

    def _currents_set(self, waiting: _Waiting, done: Future[Fields]) -> None:
        if (error := done.exception()) is not None:
            waiting.outcome.set_exception(error)
            return
        self._setup = self._setup.changed(**waiting.wish.changes or {})
        led_1, led_2 = self._setup.currents
        waiting.outcome.set_result(done.result() | {"led_1": led_1, "led_2": led_2})

    def _refuse_all(self, why: str, also: _Waiting | None = None) -> None:
        with self._lock:
            self._closed = why
            outcomes = [each.outcome for each in (*self._waiting, also) if each is not None]
            self._waiting.clear()
        if (order := self._session.order) is not None:
            self._session.order = None
            order.outcome.set_exception(Refused(f"{why}, and did not confirm the command"))
        for outcome in outcomes:
            outcome.set_exception(Refused(why))

    def _report_break(self, outlet: Outlet, error: Exception) -> None:
        self.close()
        outlet.error = outlet.error or _explained(error)
        log.warning(
            "'%s' broke off after %.1f s: %s. Waiting for it to come back",
            outlet.info.name,
            outlet.position / outlet.info.rate,
            outlet.error,
        )

    def _reconnect(self, stopped: Callable[[], bool]) -> bool:
        said = None
        while not stopped() and round(self._seconds_left * self._setup.rate) > 0:
            time.sleep(RETRY_SECONDS)
            try:
                self._load()
                return True
            except (OSError, RigstreamError) as error:
                if self._port is not None and str(error) != said:
                    log.warning("board %s: %s", self._place.name, said := str(error))
                self.close()
        return False


def _explained(error: BaseException) -> str:
    if isinstance(error, OSError):
        return "the connection to the board was lost; check its USB cable"
    return str(error) or type(error).__name__
