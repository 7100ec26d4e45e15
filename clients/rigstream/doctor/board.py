"""`rigstream doctor --board`: our firmware on a real board, for about ten seconds."""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rigstream.doctor.checks import Finding
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.devices.board import CLIPPING_COUNT
from rigstream_protocols.devices.board_packets import Op
from rigstream_protocols.errors import RigstreamError
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.board.config import BoardConfig
from rigstream_services.acquisition.sources.board.driver import (
    BoardReading,
    FirmwareCommand,
    Frames,
)
from rigstream_services.acquisition.sources.board.own_driver import WATCHDOG_EVENT, OwnDriver
from rigstream_services.acquisition.sources.board.repl import Repl
from rigstream_services.acquisition.sources.board.source import find_board

STEP_SECONDS, SILENT_SECONDS = 1.0, 2.6
TEST_MA = 10


class _RunningBoard:
    """A running board, and what it has sent."""

    def __init__(self, repl: Repl, config: BoardConfig) -> None:
        self.driver, self.rate = OwnDriver(repl, config, 0.005), config.rate
        self.position = self.lost = 0
        self.reports: list[str] = []
        self._words: list[NDArray[np.uint16]] = []
        self.driver.start()

    def take(self, reading: BoardReading) -> None:
        if isinstance(reading, Frames):
            self.lost += max(reading.start - self.position, 0)
            self.position = reading.start + len(reading.words)
            self._words.append(reading.words)
        else:
            self.reports.append(reading.name)

    def listen(self, seconds: float = STEP_SECONDS) -> NDArray[np.int16]:
        """The counts of the later half of that time."""
        stop, self._words = self.position + seconds * self.rate, []
        while self.position < stop:
            self.driver.poll(self.take)
        words = np.concatenate(self._words)
        return self.driver.layout.counts(words[len(words) // 2 :])

    def command(self, op: Op, *arguments: int) -> FirmwareCommand:
        self.driver.send(command := FirmwareCommand(op, arguments))
        while not command.outcome.done():
            self.driver.poll(self.take)
        return command


def check_board(settings: AcquireSettings) -> Iterator[tuple[str, Finding]]:
    """Run each test on a board. It lights the LEDs at 10 mA, and makes no pin an output."""
    location, config = find_board(settings.sources[0], settings)
    config = config.changed(firmware="rigstream", outputs="", sync_out=False, led_1=0, led_2=0)
    steps: dict[str, tuple[str, Callable[[_RunningBoard], Finding]]] = {
        "1 kHz": ("2EX_2EM_continuous", _check_pace),
        "130 Hz": ("2EX_2EM_pulsed", _check_pace),
        "light": ("2EX_2EM_pulsed", partial(_check_light, config)),
        "limits": ("2EX_2EM_pulsed", _check_limits),
        "watchdog": ("2EX_2EM_pulsed", _check_watchdog),
    }
    with contextlib.closing(location.open()) as port:
        repl = Repl(port)
        try:
            repl.enter()
            release = repl.run("import sys\nprint(sys.version)")
            yield "board", Finding("ok", f"{location.name} answers: {release}")
            for name, (mode, step) in steps.items():
                repl.enter()
                board = _RunningBoard(repl, config.changed(mode=mode, rate=None))
                finding = step(board)
                board.driver.stop(board.take)
                yield name, finding
        except (RigstreamError, OSError) as error:
            yield "board", Finding("FAIL", f"{error}; --firmware stock may still work")
        finally:
            with contextlib.suppress(OSError):
                repl.leave()


def _check_pace(board: _RunningBoard) -> Finding:
    board.listen(0.2)
    began, first = now(), board.position
    board.listen(2 * STEP_SECONDS)
    rate = (board.position - first) / (now() - began)
    text = f"{board.position} frames at {rate:.0f} Hz, {board.lost} lost"
    if board.lost:
        return Finding("FAIL", f"{text}; use a lower --rate, or --firmware stock")
    return Finding("ok" if abs(rate / board.rate - 1) < 0.1 else "warn", text)


def _check_light(config: BoardConfig, board: _RunningBoard) -> Finding:
    dark = board.listen(STEP_SECONDS / 2)
    milliamps = min(TEST_MA, config.calibration.most_ma(config.mode))
    board.command(Op.SET_CURRENTS, milliamps, milliamps).outcome.result()
    lit = board.listen(STEP_SECONDS / 2)
    rises = (lit.mean(axis=0) - dark.mean(axis=0))[:2]
    volts = " and ".join(f"{rise * config.calibration.volts_per_count:.3f}" for rise in rises)
    text = f"{milliamps} mA raises the two signals by {volts} V"
    if lit.max() >= CLIPPING_COUNT:
        return Finding("warn", f"{text}, but an input is clipping; shut out the room's light")
    if (rises <= 3 * dark.std(axis=0)[:2]).any():
        return Finding("warn", f"{text}; as expected only if an LED or receiver is not connected")
    return Finding("ok", text)


def _check_limits(board: _RunningBoard) -> Finding:
    # A pulse on a board with no outputs is a refusal that cannot do harm if it fails.
    if board.command(Op.PULSE, 0, 1000, 2000, 1).outcome.exception() is None:
        return Finding("FAIL", "the board accepted a pulse on an output that it does not have")
    board.command(Op.ABORT).outcome.result()
    return Finding("ok", "commands are acknowledged, and one beyond its limits is refused")


def _check_watchdog(board: _RunningBoard) -> Finding:
    board.listen(0.2)
    time.sleep(SILENT_SECONDS)
    board.listen(SILENT_SECONDS + 0.5)
    if WATCHDOG_EVENT not in board.reports or not board.lost:
        return Finding("FAIL", "the board did not switch off when we fell silent")
    return Finding(
        "ok", f"it switched off when we fell silent, for {board.lost} frames, and resumed"
    )
