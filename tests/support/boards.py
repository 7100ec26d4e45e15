"""Boards for tests: virtual ones with a log of their pins, faulty cables, and pseudo-terminals."""

import contextlib
import os
import select
import threading

import numpy as np

from rigstream_protocols.devices.board import VERSIONS
from rigstream_services.acquisition.board_settings import BoardSettings
from rigstream_services.acquisition.sources.board.config import BoardConfig
from rigstream_services.acquisition.sources.board.driver import FirmwareCommand, Frames
from rigstream_services.acquisition.sources.board.own_driver import OwnDriver
from rigstream_services.acquisition.sources.board.repl import Repl
from rigstream_services.acquisition.sources.board.stock_driver import StockDriver
from rigstream_services.acquisition.sources.board.virtual.optics import VirtualOptions
from rigstream_services.acquisition.sources.board.virtual.port import VirtualBoard

STILL = {"noise": 0, "motion": 0, "response": 0, "bleaching": False, "ambient": 0}


def virtual_board(speed=0, version="2.0", old=False, **scene):
    """Its `log` has (name, value, µs) for each change of a DAC or pin, and `driven` the last."""
    board = VirtualBoard(VirtualOptions.parse(scene), VERSIONS[version], speed, old)
    board.log, board.driven, drive = [], board.optics.driven, board.optics.drive

    def logged(name, value, time):
        if board.driven.get(name) != value:
            board.log.append((name, value, time))
        drive(name, value, time)

    board.optics.drive = logged
    return board


def is_dark(board):
    return not any(board.driven.values())


def pulses_on(log, pin):
    """Rows of (rise, fall) in µs, for the pulses that have ended."""
    times, high = [], False
    for name, value, time in log:
        if name == pin and bool(value) != high:
            times.append(time)
            high = not high
    return np.reshape(times[: len(times) // 2 * 2], (-1, 2))


class Cable:
    """Passes what a running board sends through `inward`, and what it is sent through `outward`."""

    def __init__(self, board):
        self.board, self.inward, self.outward = board, bytes, bytes

    def read(self):
        return self.inward(self.board.read())

    def write(self, content):
        self.board.write(self.outward(content))


class Bench:
    """A board with its driver, and all that it has sent."""

    def __init__(self, port, patch=None, **settings):
        self.config = BoardConfig.of(BoardSettings.parse({"board_version": "2.0"} | settings))
        self.repl = Repl(port)
        self.repl.enter()
        if settings.get("firmware") == "stock":
            self.driver = StockDriver(self.repl, self.config, 0)
        else:
            self.driver = OwnDriver(self.repl, self.config, 0.005)
        if patch is not None:
            self.repl.run(patch)
        self.frames, self.reports, self.position = {}, [], 0
        self.driver.start()

    def take(self, reading):
        if isinstance(reading, Frames):
            assert reading.start >= self.position
            self.frames |= dict(enumerate(reading.words.tolist(), reading.start))
            self.position = reading.start + len(reading.words)
        else:
            self.reports.append(reading)

    def run_to(self, frame):
        while self.position < frame:
            self.driver.poll(self.take)
        return self

    def run_for(self, seconds):
        return self.run_to(self.position + seconds * self.config.rate)

    def command(self, op, *arguments):
        self.driver.send(command := FirmwareCommand(op, arguments))
        while not command.outcome.done():
            self.driver.poll(self.take)
        return command.outcome.result()

    def stop(self):
        self.driver.stop(self.take)
        return self

    def counts(self, start, stop):
        words = np.array([self.frames[number] for number in range(start, stop)], np.uint16)
        return self.driver.layout.counts(words).astype(int)

    def levels(self, start, stop):
        words = np.array([self.frames[number] for number in range(start, stop)], np.uint16)
        return self.driver.layout.levels(words)


class Socket:
    """A USB socket: a name that leads to a pseudo-terminal while a board is plugged in."""

    def __init__(self, path):
        self.path, self.board, self._threads = path, None, []

    def __str__(self):
        return str(self.path)

    def plug(self, board):
        import tty

        self.board, (self._far, self._near) = board, os.openpty()
        tty.setraw(self._near)
        os.set_blocking(self._far, False)
        self.path.symlink_to(os.ttyname(self._near))
        self._plugged = True
        self._threads = [threading.Thread(target=job) for job in (self._inward, self._outward)]
        for thread in self._threads:
            thread.start()
        return board

    def unplug(self):
        if self._threads:
            self._plugged = False
            while self._threads:
                self._threads.pop().join()
            self.path.unlink()
            os.close(self._far), os.close(self._near)
            self.board.close()

    def _inward(self):
        waiting = b""
        while self._plugged:
            waiting = waiting or self.board.read()
            if waiting and select.select([], [self._far], [], 0.05)[1]:
                with contextlib.suppress(BlockingIOError):
                    waiting = waiting[os.write(self._far, waiting) :]

    def _outward(self):
        while self._plugged:
            if select.select([self._far], [], [], 0.05)[0]:
                self.board.write(os.read(self._far, 4096))
