"""A board as a source: opening it, its runs, its breaks, and the commands that it is given."""

import contextlib
import difflib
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
from rigstream_protocols.devices.board import HAS_STOPPED, IS_STOPPING, BoardAnswer, BoardIdentity
from rigstream_protocols.devices.board_packets import Op
from rigstream_protocols.errors import Refused, RigstreamError
from rigstream_protocols.wire.fields import Fields
from rigstream_services.acquisition.board_settings import BoardSettings
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.board import ports
from rigstream_services.acquisition.sources.board.commands import BoardCommands, BoardRequest
from rigstream_services.acquisition.sources.board.config import BoardConfig
from rigstream_services.acquisition.sources.board.driver import FirmwareCommand, FirmwareDriver
from rigstream_services.acquisition.sources.board.own_driver import OwnDriver
from rigstream_services.acquisition.sources.board.ports import BoardError, Port
from rigstream_services.acquisition.sources.board.publisher import BoardPublisher
from rigstream_services.acquisition.sources.board.repl import Repl
from rigstream_services.acquisition.sources.board.stock_driver import StockDriver
from rigstream_services.acquisition.sources.board.virtual.optics import VirtualOptions
from rigstream_services.acquisition.sources.board.virtual.port import VirtualLocation
from rigstream_services.runtime.commands import TOO_LATE, call_command
from rigstream_services.runtime.settings import BadSetting, split_place

log = logging.getLogger(__name__)

VIRTUAL = "virtual"
RETRY_SECONDS = 0.5
_IDENTIFY = "import pyb\nprint(''.join(['%02x' % byte for byte in pyb.unique_id()]))"


class BoardLocation(Protocol):
    """Where a board is, so that it can be opened again after a break."""

    name: str
    speed: float
    metadata: Fields  # what it adds to the stream's

    def open(self) -> Port: ...


class _Queued(NamedTuple):
    request: BoardRequest
    expires: int
    outcome: Future[BoardAnswer]


class BoardSource:
    """The source of one board. Making one loads its firmware, but nothing is lit until `run`."""

    def __init__(
        self, location: BoardLocation, config: BoardConfig, settings: AcquireSettings
    ) -> None:
        self._location, self._config, self.speed = location, config, location.speed
        self._block, self._seconds_left = settings.block, settings.seconds or 1e12
        self._queued: deque[_Queued] = deque()
        self._lock = threading.Lock()
        self._refusal: str | None = "the board has not started yet"  # why it takes no commands
        self._port: Port | None = None
        self._has_sampled = False
        self._id: str | None = None
        try:
            self._load()
        except (OSError, RigstreamError) as error:
            self.close()
            kind = type(error) if isinstance(error, RigstreamError) else BoardError
            raise kind(f"board {location.name}: {error}") from None

    def prepare(self, command: str, arguments: Fields) -> Callable[[int], Future[BoardAnswer]]:
        request = call_command("a board", BoardCommands(self._config).table(), command, arguments)
        return partial(self._queue, request)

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
                        raise BoardError(_failure_text(error)) from None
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
        self._port = self._port or self._location.open()
        repl, config = Repl(self._port), self._config
        repl.enter()
        found = repl.run(_IDENTIFY)
        if not re.fullmatch(r"[0-9a-f]+", found) or self._id not in (None, found):
            raise BoardError("another board than before is there")
        self._id = found
        self._driver: FirmwareDriver = (
            StockDriver(repl, config, self.speed)
            if config.settings.firmware == "stock"
            else OwnDriver(repl, config, self._block)
        )
        identity = BoardIdentity(port=self._location.name, id=found, firmware=self._driver.firmware)
        info = config.describe(self._driver.layout, identity)
        self.info = replace(info, metadata=info.metadata | self._location.metadata)

    def _stream(
        self, outlet: Outlet, stopped: Callable[[], bool], wait_for_room: Callable[[], None]
    ) -> bool:
        """Publish one run, and return whether another is to follow with new settings."""
        driver, rate, change = self._driver, self._config.rate, None
        publish = BoardPublisher(outlet, driver.layout, round(self._seconds_left * rate))
        try:
            driver.start()
            self._refusal = None
            while not (stopped() or change or publish.reached >= publish.stop):
                if not self.speed:
                    wait_for_room()
                driver.poll(publish)
                if self._queued and driver.pending is None:
                    change = self._begin_next(driver)
            self._refuse_all(IS_STOPPING)
            driver.stop(publish)
            outlet.end(publish.reached)
        except BaseException as error:
            outlet.end(publish.reached, _failure_text(error))
            self._refuse_all("the board broke off", change)
            raise
        finally:
            self._has_sampled |= publish.reached > 0
            self._seconds_left -= publish.reached / rate
        if change is not None:
            self._reconfigure(change)
        return change is not None

    def _reconfigure(self, change: _Queued) -> None:
        """Load new settings, and answer only once the client's next command would be taken."""
        before = self._config
        try:
            self._config = before.changed(**change.request.changes or {})
            self._load()
        except (OSError, RigstreamError) as error:
            self._config = before
            try:
                self._load()
                self._refusal = None
            finally:
                change.outcome.set_exception(Refused(f"{error}; it goes on as it was"))
        else:
            self._refusal = None
            change.outcome.set_result({"mode": self._config.mode.name, "rate": self._config.rate})

    def _queue(self, request: BoardRequest, expires: int) -> Future[BoardAnswer]:
        outcome = Future[BoardAnswer]()
        with self._lock:
            if self._refusal is not None:
                outcome.set_exception(Refused(self._refusal))
                return outcome
            self._queued.append(_Queued(request, expires, outcome))
        if (port := self._port) is not None:
            port.wake()
        return outcome

    def _begin_next(self, driver: FirmwareDriver) -> _Queued | None:
        """Send the next command to the board, or return it if it calls for a new run."""
        queued = request, expires, outcome = self._queued.popleft()
        if now_ns() > expires:
            outcome.set_exception(Refused(TOO_LATE))
        elif request.op is None:
            return queued
        elif request.op == Op.SET_CURRENTS:
            wanted = self._config.settings.model_copy(update=request.changes)
            command = FirmwareCommand(request.op, (wanted.led_1, wanted.led_2))
            command.outcome.add_done_callback(partial(self._currents_set, queued))
            driver.send(command)
        else:
            driver.send(FirmwareCommand(request.op, request.arguments, outcome))
        return None

    def _currents_set(self, queued: _Queued, done: Future[BoardAnswer]) -> None:
        if (error := done.exception()) is not None:
            queued.outcome.set_exception(error)
            return
        self._config = self._config.changed(**queued.request.changes or {})
        led_1, led_2 = self._config.currents
        queued.outcome.set_result({**done.result(), "led_1": led_1, "led_2": led_2})

    def _refuse_all(self, why: str, also: _Queued | None = None) -> None:
        with self._lock:
            self._refusal = why
            outcomes = [each.outcome for each in (*self._queued, also) if each is not None]
            self._queued.clear()
        if (command := self._driver.pending) is not None:
            self._driver.pending = None
            command.outcome.set_exception(Refused(f"{why}, and did not confirm the command"))
        for outcome in outcomes:
            outcome.set_exception(Refused(why))

    def _report_break(self, outlet: Outlet, error: Exception) -> None:
        self.close()
        outlet.error = outlet.error or _failure_text(error)
        log.warning(
            "'%s' broke off after %.1f s: %s. Waiting for it to come back",
            outlet.info.name,
            outlet.position / outlet.info.rate,
            outlet.error,
        )

    def _reconnect(self, stopped: Callable[[], bool]) -> bool:
        said = None
        while not stopped() and round(self._seconds_left * self._config.rate) > 0:
            time.sleep(RETRY_SECONDS)
            try:
                self._load()
                return True
            except (OSError, RigstreamError) as error:
                if self._port is not None and str(error) != said:
                    log.warning("board %s: %s", self._location.name, said := str(error))
                self.close()
        return False


def _failure_text(error: BaseException) -> str:
    if isinstance(error, OSError):
        return "the connection to the board was lost; check its USB cable"
    return str(error) or type(error).__name__


def open_board(text: str, settings: AcquireSettings) -> list[BoardSource]:
    """Take over the board that the text after `board:` names."""
    return [BoardSource(*find_board(text, settings), settings)]


def find_board(text: str, settings: AcquireSettings) -> tuple[BoardLocation, BoardConfig]:
    """Return a board's location and its configuration, and open nothing."""
    port, options = split_place(text)
    if not port.strip():
        raise BadSetting(
            f"name the board, as in board:COM3 or board:{VIRTUAL}. {ports.describe_boards()}"
        )
    if "version" in options:
        options["board_version"] = options.pop("version")

    def spell(name: str) -> str:
        return f"'{name}' of board:{port}"

    given = settings.model_dump(include=set(BoardSettings.model_fields))
    if port.lower() != VIRTUAL:
        if difflib.get_close_matches(port.lower(), [VIRTUAL], cutoff=0.75):
            raise BadSetting(f"there is no board '{port}'; did you mean board:{VIRTUAL}?")
        config = BoardConfig.of(BoardSettings.parse(given | options, spell))
        return ports.UsbLocation(port), config
    own = {name: options.pop(name) for name in VirtualOptions.model_fields if name in options}
    given["board_version"] = given["board_version"] or "2.0"
    config = BoardConfig.of(BoardSettings.parse(given | options, spell))
    virtual = VirtualOptions.parse({"third_led": "digital_2" not in config.outputs} | own, spell)
    return VirtualLocation(virtual, config.calibration, settings.speed), config
