"""Loading and driving rigstream's own firmware."""

import ast
import logging
from collections.abc import Callable
from importlib import resources
from typing import TYPE_CHECKING

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.devices import board_packets
from rigstream_protocols.devices.board import CURRENT_EVENT, BoardAnswer, Layout
from rigstream_protocols.devices.board_packets import Note, Noted, Op, Packet, PacketReader
from rigstream_protocols.errors import Refused
from rigstream_protocols.version import __version__
from rigstream_services.acquisition.sources.board.config import BoardConfig, pulse_event
from rigstream_services.acquisition.sources.board.driver import (
    BoardEvent,
    BoardReading,
    FirmwareCommand,
    Frames,
    PortReader,
)
from rigstream_services.acquisition.sources.board.ports import BoardError
from rigstream_services.acquisition.sources.board.repl import Repl

if TYPE_CHECKING:
    from rigstream_firmware.board import FirmwareConfig

log = logging.getLogger(__name__)

KEEP_ALIVE_SECONDS = 0.25
MOST_RETRIES = 12  # keep-alives, after which an unanswered command is given up
WATCHDOG_EVENT = "watchdog"
# Close to the counter's end, so that every run crosses the wrap within seconds.
FIRST_FRAME = board_packets.FRAME_NUMBERS - 200


def firmware_config(config: BoardConfig, block_seconds: float) -> "FirmwareConfig":
    """Translate a board's configuration into the firmware's units."""
    calibration, settings = config.calibration, config.settings
    return {
        "mode": config.mode.name,
        "rate": config.rate,
        "settle_us": round(settings.settling * 1e6),
        "slope": calibration.slope,
        "offset": calibration.offset,
        "most_continuous_ma": calibration.most_continuous_ma,
        "most_pulsed_ma": calibration.most_pulsed_ma,
        "currents": config.currents,
        "analog_pins": calibration.analog_pins,
        "digital_pins": calibration.digital_pins,
        "outputs": list(config.outputs.values()),
        "longest_pulse_us": round(settings.longest_pulse * 1e6),
        "sync": config.sync,
        "batch": max(1, round(min(block_seconds, 0.1) * config.rate)),
        "first_frame": FIRST_FRAME,
    }


def _compiles_natively(repl: Repl) -> bool:
    try:
        repl.run(NATIVE_TEST)
    except BoardError:
        return False
    return True


def _train(pulse: FirmwareCommand) -> BoardAnswer:
    """Describe a train as it was asked for, which its edges tell only to the nearest sample."""
    _, width, period, count = pulse.arguments
    return {"width": width / 1e6, "period": period / 1e6 if count > 1 else None, "count": count}


class OwnDriver:
    """The `FirmwareDriver` of rigstream's firmware."""

    def __init__(self, repl: Repl, config: BoardConfig, block_seconds: float) -> None:
        self.layout = Layout(config.mode, config.mode.pulsed)
        self.firmware = f"rigstream {__version__}"
        self.pending: FirmwareCommand | None = None
        self._repl, self._config = repl, config
        self._reader = PacketReader(self.layout.words, FIRST_FRAME)
        self._port_reader = PortReader(repl.port, b"")
        self._number = self._retries = self._frame = 0
        self._last_write = 0.0, 0, 0  # its time, its frame, and the notes that it confirmed
        self._began: int | None = None  # the frame of the pending command's first pulse
        self._finished = False
        repl.run(firmware_source(_compiles_natively(repl)))
        repl.run(f"board = Board({firmware_config(config, block_seconds)!r})")

    def start(self) -> None:
        self._port_reader = PortReader(self._repl.port, self._repl.begin("board.run()"))

    def send(self, command: FirmwareCommand) -> None:
        self.pending, self._retries, self._began = command, 0, None
        self._number = self._number % 255 + 1
        self._write(command.op, *command.arguments)

    def poll(self, publish: Callable[[BoardReading], None]) -> None:
        for packet in self._reader.feed(self._port_reader.read()):
            self._port_reader.note_valid_data()
            self._take(packet, publish)
        when, frame, confirmed = self._last_write
        # By the board's clock too, which on a virtual board may outrun ours.
        if max(now() - when, (self._frame - frame) / self._config.rate) >= KEEP_ALIVE_SECONDS:
            self._retry()
        elif self._reader.notes_received != confirmed:
            self._write(Op.KEEP_ALIVE)
            self._last_write = when, frame, self._reader.notes_received

    def stop(self, publish: Callable[[BoardReading], None]) -> None:
        self.send(halt := FirmwareCommand(Op.HALT))
        while not self._finished:
            self.poll(publish)
            if halt.outcome.done() and halt.outcome.exception():
                raise BoardError("the board did not confirm that it had stopped")
        self._repl.port.write(board_packets.QUIT)

    def _retry(self) -> None:
        command, self._retries = self.pending, self._retries + 1
        if command is not None and self._retries > MOST_RETRIES:
            command.outcome.set_exception(Refused("the board did not confirm the command"))
            command = self.pending = None
        if command is None or command.op == Op.PULSE:  # a late pulse is worse than none
            self._write(Op.KEEP_ALIVE)
        else:
            self._write(command.op, *command.arguments)

    def _write(self, op: Op, *arguments: int) -> None:
        self._repl.port.write(self._reader.command(self._number, op, *arguments))
        self._last_write = now(), self._frame, self._reader.notes_received

    def _take(self, packet: Packet, publish: Callable[[BoardReading], None]) -> None:
        self._frame = max(self._frame, packet.frame)
        answered = self.pending if packet.command == self._number else None
        pulse = answered if answered and answered.op == Op.PULSE else None
        for note in packet.notes:
            event = self._event_of(note)
            is_first_rise = note.value and self._began is None
            if pulse and is_first_rise and note.what == Noted.OUTPUT + pulse.arguments[0]:
                self._began, event = event.frame, event._replace(value=_train(pulse))
            publish(event)
        # With eight notes to a packet, the last may follow the last frames.
        self._finished = packet.finished and not packet.notes
        if len(packet.words) or packet.finished:
            publish(Frames(packet.frame, packet.words))
        if answered is not None:
            self.pending = None
            if packet.result:
                why = board_packets.REFUSALS.get(packet.result, "no reason was given")
                answered.outcome.set_exception(Refused(f"the board refused: {why}"))
            elif pulse:
                pulse.outcome.set_result({"sample": self._began, **_train(pulse)})
            else:
                answered.outcome.set_result({})
        if packet.fault and self._finished:
            raise self._port_reader.failure(
                "the firmware's timer stopped, so it switched everything off"
            )

    def _event_of(self, note: Note) -> BoardEvent:
        frame = max(note.frame, 0)
        if note.what == Noted.CURRENTS:
            return BoardEvent(frame, CURRENT_EVENT, value=list(board_packets.currents_of(note)))
        if note.what == Noted.ASLEEP:
            return BoardEvent(frame, WATCHDOG_EVENT)
        outputs = list(self._config.outputs)
        if note.what >= Noted.DROPPED:
            output = outputs[note.what - Noted.DROPPED]
            log.warning(
                "the board left out the last %d pulses of a train on %s, because it could not "
                "report their edges fast enough; use a longer period",
                note.value,
                output,
            )
            return BoardEvent(frame, f"{pulse_event(output)}_dropped", value=note.value)
        output = outputs[note.what - Noted.OUTPUT]
        return BoardEvent(frame, pulse_event(output), "rising" if note.value else "falling")


# It fails on an interpreter that cannot compile to machine code. Every pyboard's can.
NATIVE_TEST = "import micropython\n@micropython.viper\ndef trial(): pass"


def firmware_source(native: bool = True) -> str:
    """Return the firmware as it is sent to the board."""
    source = resources.files("rigstream_firmware").joinpath("board.py").read_text("utf-8")
    return minified(source, native)


def minified(source: str, native: bool = True) -> str:
    """Remove comments, docstrings and types, which cost RAM or are new to MicroPython."""
    text = ast.unparse(ast.fix_missing_locations(_Minifier(native).visit(ast.parse(source))))
    lines = (line for line in text.splitlines() if line)
    return "".join(" " * ((len(n) - len(n.lstrip())) // 4) + n.lstrip() + "\n" for n in lines)


class _Minifier(ast.NodeTransformer):
    def __init__(self, native: bool) -> None:
        self._native = native

    def visit_Expr(self, node: ast.Expr) -> ast.AST:
        return ast.Pass() if isinstance(node.value, ast.Constant) else node

    def visit_If(self, node: ast.If) -> ast.AST:
        for_types = isinstance(node.test, ast.Name) and node.test.id == "TYPE_CHECKING"
        return ast.Pass() if for_types else self.generic_visit(node)

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        decorators = {ast.unparse(each): each for each in node.decorator_list}
        if not self._native:
            node.decorator_list = [
                d for name, d in decorators.items() if "micropython." not in name
            ]
        elif "micropython.viper" in decorators:  # its annotations decide the machine's types
            node.body = [self.visit(each) for each in node.body]
            return node
        node.returns = None
        return self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        return ast.Assign([node.target], node.value) if node.value else ast.Pass()
