"""A pin of a pyPhotometry board on this rig, which times each train itself."""

import contextlib
import logging
import math
import threading
from collections.abc import Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass

from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now, now_ns
from rigstream_protocols.devices import board
from rigstream_protocols.errors import RigstreamError, Unreachable
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.limits import NAME_CHARACTERS, SILENCE_SECONDS
from rigstream_protocols.wire.posts import EventPost
from rigstream_services.runtime.settings import BadSetting, Settings
from rigstream_services.trigger.limits import Limits, Train
from rigstream_services.trigger.outputs.base import Device, DeviceError, Target, shortest_level

log = logging.getLogger(__name__)

CLEARANCE_SECONDS = 0.002  # an edge may wait for a reading
ABORT_SECONDS = 0.5  # that `low` waits, since other outputs may be waiting their turn


@dataclass
class _RequestedTrain:
    """A train that was asked of a board, until it is known to be over."""

    stream: StreamInfo
    daemon: str | None
    request: Future[Fields]
    free_at: float = math.inf  # until the board has said when it began
    is_checked: bool = False
    abort: Future[Fields] | None = None
    aborted_at: float = math.inf


def _has_stopped(error: BaseException) -> bool:
    """Whether a command was refused because the board is being switched off."""
    return any(each in str(error) for each in board.STOPPED)


class BoardPin(Device):
    """Asks the daemon's board for each train, and watches for the answer."""

    class Options(Settings):
        stream: str | None = None

    line_option = "stream"
    usual_pulse, shortest_pulse = 0.005, board.SHORTEST_PULSE
    is_real = True

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        self._uses, self._max_age = uses, max_age
        self._streams: dict[object, StreamInfo] = {}
        self._latest: dict[object, _RequestedTrain] = {}
        self._open: list[_RequestedTrain] = []
        self._lock = threading.Lock()

    @classmethod
    def place_of(cls, given: str) -> str:
        return given.strip().lower()

    @classmethod
    def check_train(cls, train: Train) -> None:
        super().check_train(train)
        if train.pulses > board.MOST_PULSES:
            raise BadSetting(f"a board's train has {board.MOST_PULSES} pulses at most")

    @classmethod
    def on_rig(cls, target: Target, source: StreamInfo, streams: list[StreamInfo]) -> Target:
        having = [
            info.name
            for info in streams
            if target.place in map(str.lower, board.pulse_outputs(info))
        ]
        name = target.options.stream or (having[0] if len(having) == 1 else source.name)
        if name not in having:
            raise BadSetting(
                f"several boards have the output {target.place}; add :stream=NAME"
                if len(having) > 1 and not target.options.stream
                else f"no board has {target}; start it with `acquire --outputs {target.place}`"
            )
        return target._replace(options=cls.Options(stream=name))

    def attach(self, link: Link, source: StreamInfo, streams: list[StreamInfo]) -> None:
        self._link, named = link, {info.name: info for info in streams}
        for target, train in self._uses:
            own = named[self.on_rig(target, source, streams).options.stream]
            if (details := board.live_board(own)) and train.width / 1e9 > details["longest_pulse"]:
                raise BadSetting(f"the --pulse for {target} is over the board's --longest-pulse")
            if any(
                info.name == own.name and line != target.line
                for line, info in self._streams.items()
            ):
                raise BadSetting(f"write board:{target.place} in the same way in every rule")
            if shortest_level(train) < board.ROUGH_PULSE * 1e9 and target.line not in self._streams:
                log.warning(
                    "the edges on %s can be over 1 ms late, which is much for pulses or pauses "
                    "this short; a Pulse Pal times them exactly",
                    target,
                )
            self._streams[target.line] = own

    def is_busy(self, target: Target) -> bool:
        latest = self._latest.get(target.line)
        return latest is not None and now() < latest.free_at

    def fire(self, target: Target, train: Train, limits: Limits) -> None:
        stream = self._streams[target.line]
        pulse = board.PulseArguments(
            output=target.place, width=train.width / 1e9, count=train.pulses
        )
        if train.pulses > 1:
            pulse["period"] = train.period / 1e9
        with self._lock:
            request = self._command(stream, "pulse", pulse, self._max_age)
            stimulus = _RequestedTrain(stream, self._link.daemon, request)
            self._latest[target.line] = stimulus
            self._open.append(stimulus)
        speed = stream.metadata.get("speed") or 1  # of a virtual board
        length = max(train.length, train.last_onset + limits.interval) / 1e9 / speed

        def begun(_: object) -> None:
            stimulus.free_at = min(stimulus.free_at, now() + length + CLEARANCE_SECONDS)

        request.add_done_callback(begun)

    def check(self) -> None:
        for stimulus in list(self._open):  # without the lock, since reporting may be slow
            self._check_request(stimulus)
        with self._lock:
            for stimulus in self._open:
                self._check_abort(stimulus)
            self._open = [
                each for each in self._open if not each.is_checked or now() < each.free_at
            ]

    def low(self) -> None:
        with self._lock:
            running = [each for each in self._open if now() < each.free_at]
            for each in running:
                if each.request.cancel():  # it had not left yet
                    each.free_at = 0
                elif each.abort is None:
                    self._abort(each)
        self._wait_for_aborts(ABORT_SECONDS)

    def close(self) -> None:
        try:
            self._wait_for_aborts(SILENCE_SECONDS)
            self.check()
        except DeviceError as error:
            log.warning("%s", error)

    def _abort(self, stimulus: _RequestedTrain) -> None:
        """Ask for an abort, which stays queued so that it still goes if the daemon comes back."""
        with contextlib.suppress(Unreachable):  # the link is closed
            stimulus.abort = self._command(stimulus.stream, "abort", {}, 60)
            stimulus.aborted_at = now()

    def _wait_for_aborts(self, seconds: float) -> None:
        aborts = [each.abort for each in self._open if each.abort is not None]
        if aborts and self._link.online.is_set():
            wait(aborts, seconds)
        with self._lock:
            for stimulus in self._open:
                self._check_abort(stimulus)

    def _check_request(self, stimulus: _RequestedTrain) -> None:
        request = stimulus.request
        if stimulus.is_checked or not request.done():
            return
        stimulus.is_checked = True
        if request.cancelled():
            why = "the outputs were lowered before it had left"
        elif (error := request.exception()) is None:
            return
        elif _has_stopped(error) or isinstance(error, Unreachable):
            why = str(error)
        else:
            raise DeviceError(f"the board did not give its pulse: {error}")
        self._report(stimulus.stream, f"the board did not confirm its pulse: {why}")

    def _report(self, stream: StreamInfo, what: str) -> None:
        """Record a stimulus that was lost to a stop, which is no reason to end the trigger."""
        link = self._link
        if link.online.is_set():
            name = f"{(link.name or 'trigger')[: NAME_CHARACTERS - 50]}_failed"
            post = EventPost(kind="event", name=name, run=stream.run, value={"error": what})
            # A run that has ended takes only events that name their sample.
            with contextlib.suppress(RigstreamError):
                for run in link.status(ABORT_SECONDS)["streams"]:
                    if run["run"] == stream.run:
                        post["sample"] = run["samples"] + run["lost_samples"]
            link.post(post, 0)
        log.warning("%s", what)

    def _check_abort(self, stimulus: _RequestedTrain) -> None:
        if (abort := stimulus.abort) is None:
            return
        if abort.done():
            error = abort.exception()
        elif not self._link.online.is_set():
            stimulus.aborted_at = now()  # a daemon that comes back gets its full time
            return
        elif now() > stimulus.aborted_at + SILENCE_SECONDS:
            error = TimeoutError("the daemon did not answer in time")
        else:
            return
        stimulus.abort = None
        # A new daemon has taken the board over, which ends its trains.
        if error is None or _has_stopped(error) or stimulus.daemon != self._link.daemon:
            stimulus.free_at = 0
        elif isinstance(error, Unreachable):
            self._abort(stimulus)
        elif now() < stimulus.free_at:
            raise DeviceError(
                f"the board's pulses could not be ended ({error}), so its train may go on; "
                "end it with `rigstream command acquire abort`"
            )

    def _command(
        self, stream: StreamInfo, name: str, arguments: Mapping[str, object], seconds: float
    ) -> Future[Fields]:
        expires = now_ns() + round(self._link.clock.offset + seconds * 1e9)
        arguments = {**arguments, "stream": stream.name}
        return self._link.request(
            "command", service="acquire", command=name, args=arguments, expires=expires
        )
