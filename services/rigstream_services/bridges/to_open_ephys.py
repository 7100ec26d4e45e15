"""Sending events, notes, and the start and stop of recordings to a GUI's Network Events plugin."""

import json
import logging
import threading
from collections import deque
from typing import NamedTuple

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.link import Link
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.bus.subscription import Subscriber
from rigstream_protocols.devices import network_events
from rigstream_protocols.wire.health import RecorderHealth, read_health
from rigstream_protocols.wire.marks import MarkCopies
from rigstream_protocols.wire.values import NOTE_EVENT, End, Event, Gap, Item
from rigstream_services.bridges.base import Bridge
from rigstream_services.bridges.settings import BridgeSettings
from rigstream_services.external.network_events import NetworkEventsClient, NoAnswer

log = logging.getLogger(__name__)

GUI_BLOCK_SECONDS = 0.03  # within one of its blocks, a pulse has no length and texts are lost
STALE_SECONDS = 0.5  # the GUI stamps a TTL when it comes, so a late one would be a wrong one
CHECK_SECONDS = 5.0  # each question is recorded there as a message, so they are kept few
IDLE_CHECK_SECONDS = 0.5  # while it is not acquiring, and so records none
CLOSE_SECONDS = 3.0
QUEUED = 1000


class _Level(NamedTuple):
    line: int
    high: bool
    happened: float
    is_pulse: bool = False


class ToOpenEphys(Bridge):
    """The bridge to a real GUI. It has a thread, so a busy or absent GUI holds up nothing."""

    def __init__(self, settings: BridgeSettings, place: str) -> None:
        self._gui = NetworkEventsClient(str(Address.of_peer(place, network_events.PORT)))
        self._gui.send_within(STALE_SECONDS)
        self.description = f"to Open Ephys at {self._gui.place}"
        self._forwarded = list(dict.fromkeys([*settings.forwarded, (NOTE_EVENT, None)]))
        self._recorder = settings.recorder if settings.record_along else None
        self._copies = MarkCopies()
        self._levels: deque[_Level] = deque()
        self._texts: deque[str] = deque()
        self._recording: deque[bool] = deque()  # changes that the GUI has yet to confirm
        self._we_record = self._recorder_is_live = self._acquiring = False
        self._daemon: str | None = None
        self._path: str | None = None
        self._lows: dict[int, float] = {}  # by line, when it is to fall
        self._high: set[int] = set()
        self._undelivered = 0
        self._problem: str | None = None
        self._text_at = self._check_at = 0.0
        self._give_up_at: float | None = None
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="to Open Ephys", daemon=True)

    def begin(self, link: Link) -> None:
        self._thread.start()

    def handle(self, item: Item) -> None:
        if isinstance(item, Event):
            lines = [line for name, line in self._forwarded if name == item.name]
            for line in lines if lines and not self._copies.is_copy(item) else ():
                self._queue(item, line)
        elif isinstance(item, Gap) and item.kind == "events":  # a fall may be among them
            self._levels.extend(_Level(line, False, now()) for line in self._high.copy())
        elif isinstance(item, End) and item.stream is None:
            self._follow_recorder(False)
            self._recorder = None
        self._wake.set()

    def tick(self, subscription: Subscriber) -> None:
        members, daemon = subscription.status["members"], subscription.status["daemon"]
        recorder = next((each for each in members if each["name"] == self._recorder), None)
        # One that is silent or has failed says nothing: the GUI's recording may be the only one.
        is_live = recorder is not None and recorder["state"] == "live"
        if recorder and is_live and (health := read_health(recorder, RecorderHealth)):
            path = health["first_path"] or health["path"]
            if path != self._path:  # perhaps a stop and a start between two heartbeats
                self._follow_recorder(False)
            self._follow_recorder(health["recording"])
            self._path = path
        elif recorder is None and self._recorder_is_live and self._daemon == daemon:
            self._follow_recorder(False)
        self._recorder_is_live, self._daemon = is_live, daemon
        lost = f"{self._undelivered} events did not reach Open Ephys" if self._undelivered else None
        absent = (
            None if recorder or not self._recorder else f"no recorder is called '{self._recorder}'"
        )
        self.warning = "; ".join(filter(None, (self._problem, lost, absent))) or None

    def close(self) -> None:
        self._give_up_at = now() + CLOSE_SECONDS
        if self._thread.is_alive():
            self._thread.join()
        self._gui.close()
        if lost := self._undelivered + len(self._texts) + sum(each.high for each in self._levels):
            log.warning("%d events did not reach Open Ephys", lost)
        if self._recording:
            log.warning("Open Ephys was not told to %s", "record" if self._we_record else "stop")

    def _follow_recorder(self, recording: bool) -> None:
        if recording != self._we_record:
            self._we_record = recording
            self._recording.append(recording)
            self._wake.set()

    def _queue(self, event: Event, line: int | None) -> None:
        if event.is_onset and len(self._texts if line is None else self._levels) >= QUEUED:
            self._undelivered += 1
        elif line is None:
            if event.is_onset:
                self._texts.append(message_of(event))
        elif event.is_onset or len(self._levels) < 2 * QUEUED:
            self._levels.append(_Level(line, event.is_onset, now() - event.age, not event.edge))

    def _run(self) -> None:
        answers = False
        while self._give_up_at is None or now() < self._give_up_at:
            self._wake.clear()
            if self._give_up_at is not None:
                if not (self._levels or self._texts or self._recording or self._high):
                    return
                if not self._levels:
                    self._lows |= dict.fromkeys(self._high - set(self._lows), 0.0)
            try:
                # Until it answers again, whatever is sent would be carried out at a wrong time.
                if not answers:
                    self._check()
                answers = True
                if not self._send_next():
                    self._wake.wait(0.005 if self._lows or self._texts else 0.1)
            except NoAnswer as error:
                answers = False
                self._report(str(error))

    def _send_next(self) -> bool:
        for line in [line for line, due in self._lows.items() if due <= now()]:
            self._set(line, False)
        undelivered, is_event = self._undelivered, True
        if self._recording:
            self._set_recording()
            is_event = False
        elif self._levels:
            is_event = self._levels[0].high
            self._send_level(self._levels.popleft())
        elif self._texts and now() >= self._text_at:
            self._send_text(self._texts.popleft())
        else:
            if not self._acquiring and now() >= self._check_at:
                self._check()
            return False
        if not self._acquiring or (now() >= self._check_at and not self._levels):
            self._check()
            if is_event and not self._acquiring:
                self._undelivered = undelivered + 1
        return True

    def _send_text(self, text: str) -> None:
        try:
            self._gui.ask(text)
        except NoAnswer:  # it is not sent again, since it may yet be recorded
            self._undelivered += 1
            raise
        self._text_at = now() + GUI_BLOCK_SECONDS

    def _send_level(self, level: _Level) -> None:
        line = level.line
        if line in self._high:
            self._lows[line] = 0.0
            self._set(line, False)
        if level.high and now() - level.happened > STALE_SECONDS:
            self._undelivered += 1
        elif level.high:
            self._high.add(line)
            confirmed = False
            try:
                confirmed = self._set(line, True)
            finally:
                self._undelivered += not confirmed
                if level.is_pulse:
                    self._lows[line] = now() + GUI_BLOCK_SECONDS

    def _set(self, line: int, high: bool) -> bool:
        reply = self._gui.ask(network_events.set_line(line, high))
        if not high:
            self._high.discard(line)
            self._lows.pop(line, None)
        if not (confirmed := network_events.confirms(reply, line, high)):
            self._report(f"Open Ephys did not set line {line}; it answered {reply[:80]!r}")
        return confirmed

    def _set_recording(self) -> None:
        while len(self._recording) > 2:  # whole recordings that it was away for
            self._recording.popleft()
        wanted = self._recording[0]
        reply = self._gui.ask(network_events.START_RECORD if wanted else network_events.STOP_RECORD)
        confirmed = reply == ("StartedRecording" if wanted else "StoppedRecording")
        if confirmed or self._gui.ask(network_events.IS_RECORDING) == f"{wanted:d}":
            log.info("Open Ephys %s", "is recording" if wanted else "has stopped recording")
        else:
            verb = "start" if wanted else "stop"
            self._report(f"Open Ephys did not {verb} recording; it answered {reply[:80]!r}")
        self._recording.popleft()

    def _check(self) -> None:
        self._acquiring = self._gui.ask(network_events.IS_ACQUIRING) == "1"
        self._check_at = now() + (CHECK_SECONDS if self._acquiring else IDLE_CHECK_SECONDS)
        if not self._acquiring:
            self._report("Open Ephys is not acquiring, and drops events until it is")
        elif self._problem and not self._problem.startswith("Open Ephys did not"):
            log.info("Open Ephys is there, and acquiring")
            self._problem = None

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            log.warning("%s", problem)
        self._problem = problem


def message_of(event: Event) -> str:
    """The text for an event. It names our own sample, since the GUI stamps it on arrival."""
    value = event.value if isinstance(event.value, str) else json.dumps(event.value, default=repr)
    text = event.name if event.value is None else f"{event.name} {value}"
    place = f" [{event.stream} sample {event.sample}]"
    return network_events.as_message(text)[: network_events.KEPT_CHARACTERS - len(place)] + place
