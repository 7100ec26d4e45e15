"""Driving the pyPhotometry firmware that is already on a board's flash: 1.1 or 1.0.2."""

import math
from collections.abc import Callable

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.devices import stock_chunks
from rigstream_protocols.devices.board import CURRENT_EVENT, Layout
from rigstream_protocols.devices.board_packets import Op
from rigstream_protocols.errors import RigstreamError
from rigstream_services.acquisition.sources.board.config import BoardConfig, sync_intervals_ms
from rigstream_services.acquisition.sources.board.driver import (
    BoardEvent,
    BoardReading,
    FirmwareCommand,
    Frames,
    PortReader,
)
from rigstream_services.acquisition.sources.board.ports import BoardError
from rigstream_services.acquisition.sources.board.repl import Repl
from rigstream_services.runtime.settings import BadSetting

# Only 1.1 takes a configuration. 1.0.2 has its own on the flash, whose slope is printed.
_LOAD = """\
import photometry_upy
try:
 board = photometry_upy.Photometry({!r})
except TypeError:
 board = photometry_upy.Photometry()
 import hardware_config
 print(hardware_config.LED_calibration['slope'])
"""
_RELEASE_PINS = "import pyb\nfor name in {pins!r}:\n pyb.Pin(name, pyb.Pin.IN, pyb.Pin.PULL_DOWN)"


class StockDriver:
    """The `FirmwareDriver` of the stock firmware."""

    def __init__(self, repl: Repl, config: BoardConfig, speed: float) -> None:
        self.pending: FirmwareCommand | None = None
        self._repl, self._config, self._speed = repl, config, speed
        self._is_old = self._load()
        self.firmware = "pyPhotometry 1.0.2" if self._is_old else "pyPhotometry 1.1"
        self.layout = Layout(config.mode, config.mode.pulsed and not self._is_old)
        self._chunk_frames = max(1, config.rate // 100)
        self._reader = stock_chunks.ChunkReader(self.layout.words, self._chunk_frames)
        self._port_reader = PortReader(repl.port, b"")
        self._position, self._started = 0, 0.0
        self._changes: list[BoardEvent] = []

    def start(self) -> None:
        config, settings = self._config, self._config.settings
        arguments: list[object] = [config.rate, self._chunk_frames * self.layout.words]
        if not self._is_old:
            intervals = sync_intervals_ms(settings)
            pulse = math.ceil(1000 * max(settings.sync_pulse, 1 / config.rate))
            sync = {"pulse_duration_ms": pulse, "inter_pulse_interval_ms": intervals}
            arguments.append(settings.sync_out and sync)
        self._started = now()
        early = self._repl.begin(f"board.start{tuple(arguments)!r}")
        self._port_reader = PortReader(self._repl.port, early)

    def send(self, command: FirmwareCommand) -> None:
        if command.op == Op.SET_CURRENTS:
            for led, milliamps in enumerate(command.arguments, 1):
                self._repl.port.write(stock_chunks.current_command(led, milliamps))
            self._changes.append(
                BoardEvent(self._position, CURRENT_EVENT, value=[*command.arguments])
            )
        command.outcome.set_result({"acknowledged": False})

    def poll(self, publish: Callable[[BoardReading], None]) -> None:
        self._take(self._port_reader.read(), publish)

    def stop(self, publish: Callable[[BoardReading], None]) -> None:
        port, deadline = self._repl.port, now() + 1.0
        port.write(stock_chunks.STOP)
        while (received := port.read()) and now() < deadline:
            self._take(received, publish)
        self._repl.enter()
        # It can stop with its sync pin high.
        self._repl.run(_RELEASE_PINS.format(pins=self._config.calibration.digital_pins))

    def _load(self) -> bool:
        """Start the firmware, and return whether it is release 1.0.2."""
        config, calibration = self._config, self._config.calibration
        try:
            own_slope = self._repl.run(_LOAD.format(stock_chunks.hardware_config(calibration)))
            self._repl.run(f"board.set_mode({config.mode.name!r})")
        except BoardError as error:
            raise BoardError(
                f"it has no pyPhotometry 1.1 or 1.0.2 on its flash ({error}); connect to it once "
                "with that software, or leave out --firmware stock"
            ) from None
        if own_slope and not math.isclose(float(own_slope), calibration.slope, rel_tol=1e-3):
            raise BadSetting(
                f"its pyPhotometry 1.0.2 is calibrated for {float(own_slope):g} counts per mA, "
                f"and the version that you gave for {calibration.slope:g}; one of them is wrong"
            )
        if own_slope and config.sync:
            raise BadSetting("its pyPhotometry 1.0.2 has no sync-out")
        self._repl.run(f"board.set_LED_current{config.currents!r}")
        return bool(own_slope)

    def _take(self, received: bytes, publish: Callable[[BoardReading], None]) -> None:
        while self._changes:
            publish(self._changes.pop(0))
        for start, words in self._reader.feed(received):
            self._port_reader.note_valid_data()
            self._position = start + len(words)
            # A fork that packs more into each frame would look believable, but come too fast.
            due = (now() - self._started) * self._speed * self._config.rate
            if self._speed and self._position > 1.25 * due + self._config.rate:
                raise RigstreamError(
                    "frames come faster than the sampling rate, so this firmware's layout is "
                    f"not that of {self.firmware}; the samples so far are wrong"
                )
            publish(Frames(start, words))
