"""Starting the trains of a programmed Pulse Pal, and finding out whether it played them."""

import contextlib
import logging
import math
import threading
import time
from dataclasses import dataclass

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.devices import pulse_pal
from rigstream_protocols.devices.pulse_pal import Parameter, Program, Status
from rigstream_services.trigger.outputs.base import DeviceError, answer_seconds, wait_until
from rigstream_services.trigger.outputs.serial_port import SerialPort

log = logging.getLogger(__name__)

# It remembers a trigger that comes during a train, so ours keep clear of one, USB's delays too.
CLEARANCE_SECONDS, CLOCK_TOLERANCE = 0.005, 1.0002
# A click of the joystick ends all trains and holds it up for 1 s, which these two cannot miss.
ASK_EVERY_SECONDS, SILENCE_SECONDS = 0.2, 0.7
ASK_AFTER_SECONDS = 0.002  # so that answering cannot hold up the first pulse
OVERDUE_SECONDS = 0.05  # with an answer this overdue, a trigger would only wait in a queue


def abort(port: SerialPort) -> None:
    """End all trains. The first abort can start a train that was remembered."""
    port.write(pulse_pal.ABORT)
    time.sleep(0.003)
    port.write(pulse_pal.ABORT)


@dataclass
class _PendingTrain:
    """A train that is not yet known to have ended. Times are seconds."""

    sent: float
    earliest_end: float
    latest_end: float
    is_taken: bool = False  # a question that followed its trigger has been answered
    is_counted: bool = False
    is_aborted: bool = False


class Playback:
    """Triggers channels. A trigger gets no answer, so a thread asks questions behind it.

    Commands are obeyed in order, so any answer shows that the trigger was taken by then.
    Firmware 22 also tells its programs, and how often each channel has started.
    """

    def __init__(
        self,
        port: SerialPort,
        programs: dict[int, Program],
        max_age: float,
        tells_programs: bool,
        tells_status: bool,
    ) -> None:
        self._port, self._programs = port, programs
        self._timeout = min(answer_seconds(max_age), SILENCE_SECONDS)
        self._programs_size = pulse_pal.PARAMETERS.size * tells_programs
        self._status_size = pulse_pal.STATUS.size * tells_status
        question = pulse_pal.ASK_PARAMETERS * tells_programs + pulse_pal.ASK_STATUS * tells_status
        self._question = question or pulse_pal.ping(min(programs))
        self._trains: dict[int, _PendingTrain] = {}
        self._free_at = dict.fromkeys(programs, 0.0)
        self._asked, self._is_answered, self._heard = 0.0, True, b""
        self._error: DeviceError | None = None
        self._was_raised = self._is_closed = False
        self._lock, self._changed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="Pulse Pal", daemon=True)
        self._thread.start()

    def is_busy(self, channel: int) -> bool:
        """Whether a trigger would come during a train, or wait behind an unanswered question."""
        if now() < self._free_at[channel]:
            return True
        if self._is_ready(channel):
            return False
        self._step()  # the answer may be there already
        return not self._is_ready(channel)

    def start(self, channel: int, pause: float) -> None:
        """Trigger a channel, which then stays busy until `pause` seconds after its train."""
        with self._lock:
            before = now()
            self._port.write(pulse_pal.soft_trigger(channel))
            sent, seconds = now(), self._programs[channel][Parameter.TRAIN] * pulse_pal.TICK_SECONDS
            train = _PendingTrain(
                sent, before + seconds / CLOCK_TOLERANCE, sent + seconds * CLOCK_TOLERANCE
            )
            self._trains[channel] = train
            self._free_at[channel] = train.latest_end + max(CLEARANCE_SECONDS, pause)
        self._changed.set()

    def abort(self) -> None:
        with self._lock:
            abort(self._port)
            for channel, train in self._trains.items():
                train.is_aborted, train.latest_end, self._free_at[channel] = True, now(), 0.0
        self._changed.set()

    def check(self) -> None:
        if self._error is not None:
            self._was_raised = True
            raise self._error

    def close(self) -> None:
        self._is_closed = True
        self._changed.set()
        self._thread.join()
        if self._error is not None and not self._was_raised:
            log.warning("%s", self._error)

    def _is_ready(self, channel: int) -> bool:
        is_prompt = self._is_answered or now() < self._asked + OVERDUE_SECONDS
        return is_prompt and channel not in self._trains and self._error is None

    def _watch(self) -> None:
        while not self._is_closed and self._error is None:
            wait_until(round(self._step() * 1e9), self._changed)
            self._changed.clear()

    def _step(self) -> float:
        """Take an answer, or ask. Return when there will be more to do."""
        with self._lock:
            try:
                if self._error is None:
                    self._listen()
                    self._ask_if_due()
            except DeviceError as error:
                with contextlib.suppress(DeviceError):  # it queues behind a trigger that is late
                    abort(self._port)
                self._error = error
            return self._next_question() if self._is_answered else now() + 0.001

    def _next_question(self) -> float:
        trains = self._trains.values()
        due = [train.latest_end if train.is_taken else train.sent for train in trains]
        soonest = max([self._asked, *(train.sent for train in trains)]) + ASK_AFTER_SECONDS
        regular = self._asked + ASK_EVERY_SECONDS
        return min(max(min(due, default=math.inf), soonest), regular + OVERDUE_SECONDS * bool(due))

    def _ask_if_due(self) -> None:
        if self._is_answered and now() >= self._next_question():
            self._port.write(self._question)
            self._asked, self._is_answered = now(), False

    def _listen(self) -> None:
        looked = now()  # before reading, so that a stall of this process is not the device's
        self._heard += self._port.unread()
        if self._is_answered:
            return
        size = self._programs_size + self._status_size or len(pulse_pal.ACKNOWLEDGED)
        if len(self._heard) >= size:
            answer, self._heard, self._is_answered = self._heard[:size], b"", True
            self._take(answer)
            return
        for channel, train in self._trains.items():
            if not train.is_taken and looked > max(self._asked, train.sent) + self._timeout:
                raise self._failure(
                    f"did not take the trigger for channel {channel} within {self._timeout:g} s, "
                    "so that stimulus is late or missing; leave its joystick alone"
                )
        if looked > self._asked + SILENCE_SECONDS:
            harm = "a train was probably cut short" if self._trains else "it cannot be triggered"
            raise self._failure(
                f"stopped answering, as it does when its joystick is used, so {harm}"
            )

    def _take(self, answer: bytes) -> None:
        if self._programs_size:
            found = pulse_pal.programs_in(answer[: self._programs_size])
            for channel, program in self._programs.items():
                if found[channel] != program:
                    raise self._failure(f"says that the program of channel {channel} was changed")
        statuses = pulse_pal.statuses_in(answer[self._programs_size :]) if self._status_size else {}
        for channel in self._programs:
            train, status = self._trains.get(channel), statuses.get(channel)
            if status is not None:
                self._compare(channel, train, status)
            if train is not None and train.sent < self._asked:
                train.is_taken = True
                is_open = status and (
                    status.is_playing or not (train.is_counted or train.is_aborted)
                )
                if self._asked >= train.latest_end and not is_open:
                    del self._trains[channel]

    def _compare(self, channel: int, train: _PendingTrain | None, status: Status) -> None:
        if status.starts > (train is not None and not train.is_counted):
            raise self._failure(f"says that something else started channel {channel}")
        if train is None:
            return
        train.is_counted |= bool(status.starts)
        if status.is_playing and self._asked > train.latest_end + SILENCE_SECONDS:
            raise self._failure(f"went on playing channel {channel} after its train")
        if train.is_aborted:
            return
        # It starts a cycle after it has read the trigger, so only the second answer can tell.
        if train.is_taken and not train.is_counted:
            raise self._failure(f"did not start channel {channel}")
        if train.is_counted and not status.is_playing and now() < train.earliest_end:
            raise self._failure(
                f"says that the train on channel {channel} ended early; leave its joystick alone"
            )

    def _failure(self, what: str) -> DeviceError:
        return DeviceError(f"the Pulse Pal on {self._port.name} {what}")
