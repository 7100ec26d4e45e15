"""Driving rigstream's own firmware."""

import logging
from collections.abc import Callable

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.devices import board_packets
from rigstream_protocols.devices.board import CURRENT_EVENT, Layout
from rigstream_protocols.devices.board_packets import Note, Noted, Op, Packet, PacketReader
from rigstream_protocols.errors import Refused
from rigstream_protocols.version import __version__
from rigstream_protocols.wire.fields import Fields
from rigstream_services.acquisition.sources.board.ports import BoardError
from rigstream_services.acquisition.sources.board.program import NATIVE_TRIAL, firmware_source
from rigstream_services.acquisition.sources.board.repl import Repl
from rigstream_services.acquisition.sources.board.session import (
    Frames,
    Listener,
    Order,
    Reading,
    Report,
)
from rigstream_services.acquisition.sources.board.setup import Setup, pulse_event

log = logging.getLogger(__name__)

KEEP_ALIVE_SECONDS = 0.25
ANSWER_QUESTIONS = 12  # keep-alives, after which an unanswered command is given up
WATCHDOG_EVENT = "watchdog"
# Close to the counter's end, so that every session crosses the wrap within seconds.
FIRST_FRAME = board_packets.FRAME_NUMBERS - 200


def configuration(setup: Setup, block_seconds: float) -> Fields:
    calibration, settings = setup.calibration, setup.settings
    return {
        "mode": setup.mode.name,
        "rate": setup.rate,
        "settle_us": round(settings.settling * 1e6),
        "slope": calibration.slope,
        "offset": calibration.offset,
        "most_continuous_ma": calibration.most_continuous_ma,
        "most_pulsed_ma": calibration.most_pulsed_ma,
        "currents": setup.currents,
        "analog_pins": calibration.analog_pins,
        "digital_pins": calibration.digital_pins,
        "outputs": list(setup.outputs.values()),
        "longest_pulse_us": round(settings.longest_pulse * 1e6),
        "sync": setup.sync,
        "batch": max(1, round(min(block_seconds, 0.1) * setup.rate)),
        "first_frame": FIRST_FRAME,
    }


def _compiles_natively(repl: Repl) -> bool:
    try:
        repl.run(NATIVE_TRIAL)
    except BoardError:
        return False
    return True


def _train(pulse: Order) -> Fields:
    """As it was asked for. Edges are known only to the sample, so they cannot tell."""
    _, width, period, count = pulse.arguments
    return {"width": width / 1e6, "period": period / 1e6 if count > 1 else None, "count": count}


class OwnSession:
    def __init__(self, repl: Repl, setup: Setup, block_seconds: float) -> None:
        self.layout = Layout(setup.mode, setup.mode.pulsed)
        self.firmware = f"rigstream {__version__}"
        self.order: Order | None = None
        self._repl, self._setup = repl, setup
        self._reader = PacketReader(self.layout.words, FIRST_FRAME)
        self._listener = Listener(repl.port, b"")
        self._number = self._questions = self._frame = 0
        self._spoke = 0.0, 0, 0  # when we last did: the time, the frame, the notes confirmed
        self._began: int | None = None  # the frame of the present order's first pulse
        self._finished = False
        repl.run(firmware_source(_compiles_natively(repl)))
        repl.run(f"board = Board({configuration(setup, block_seconds)!r})")

    def start(self) -> None:
        self._listener = Listener(self._repl.port, self._repl.begin("board.run()"))

    def send(self, order: Order) -> None:
        self.order, self._questions, self._began = order, 0, None
        self._number = self._number % 255 + 1
        self._say(order.op, *order.arguments)

    def poll(self, publish: Callable[[Reading], None]) -> None:
        for packet in self._reader.feed(self._listener.read()):
            self._listener.made_sense()
            self._take(packet, publish)
        when, frame, confirmed = self._spoke
        # By the board's clock too, which on a virtual board may outrun ours.
        if max(now() - when, (self._frame - frame) / self._setup.rate) >= KEEP_ALIVE_SECONDS:
            self._ask_again()
        elif self._reader.notes_received != confirmed:
            self._say(Op.KEEP_ALIVE)
            self._spoke = when, frame, self._reader.notes_received

    def stop(self, publish: Callable[[Reading], None]) -> None:
        self.send(halt := Order(Op.HALT))
        while not self._finished:
            self.poll(publish)
            if halt.outcome.done() and halt.outcome.exception():
                raise BoardError("the board did not confirm that it had stopped")
        self._repl.port.write(board_packets.QUIT)

    def _ask_again(self) -> None:
        order, self._questions = self.order, self._questions + 1
        if order is not None and self._questions > ANSWER_QUESTIONS:
            order.outcome.set_exception(Refused("the board did not confirm the command"))
            order = self.order = None
        if order is None or order.op == Op.PULSE:  # a late pulse is worse than none
            self._say(Op.KEEP_ALIVE)
        else:
            self._say(order.op, *order.arguments)

    def _say(self, op: Op, *arguments: int) -> None:
        self._repl.port.write(self._reader.command(self._number, op, *arguments))
        self._spoke = now(), self._frame, self._reader.notes_received

    def _take(self, packet: Packet, publish: Callable[[Reading], None]) -> None:
        order, self._frame = self.order, max(self._frame, packet.frame)
        for note in packet.notes:
            report = self._report(note)
            ours = order and order.op == Op.PULSE and note.what == Noted.OUTPUT + order.arguments[0]
            first = ours and note.value and self._began is None and packet.command == self._number
            if first and order is not None:
                self._began, report = report.frame, report._replace(value=_train(order))
            publish(report)
        # With eight notes to a packet, the last may follow the last frames.
        self._finished = packet.finished and not packet.notes
        if len(packet.words) or packet.finished:
            publish(Frames(packet.frame, packet.words))
        if order is not None and packet.command == self._number:
            self.order = None
            if packet.result:
                why = board_packets.REFUSALS.get(packet.result, "no reason was given")
                order.outcome.set_exception(Refused(f"the board refused: {why}"))
            else:
                pulsed = order.op == Op.PULSE
                order.outcome.set_result({"sample": self._began, **_train(order)} if pulsed else {})
        if packet.fault and self._finished:
            raise self._listener.failure(
                "the firmware's timer stopped, so it switched everything off"
            )

    def _report(self, note: Note) -> Report:
        frame = max(note.frame, 0)
        if note.what == Noted.CURRENTS:
            return Report(frame, CURRENT_EVENT, value=list(board_packets.currents_of(note)))
        if note.what == Noted.ASLEEP:
            return Report(frame, WATCHDOG_EVENT)
        outputs = list(self._setup.outputs)
        if note.what >= Noted.DROPPED:
            output = outputs[note.what - Noted.DROPPED]
            log.warning(
                "the board left out the last %d pulses of a train on %s, because it could not "
                "report their edges fast enough; use a longer period",
                note.value,
                output,
            )
            return Report(frame, f"{pulse_event(output)}_dropped", value=note.value)
        output = outputs[note.what - Noted.OUTPUT]
        return Report(frame, pulse_event(output), "rising" if note.value else "falling")
