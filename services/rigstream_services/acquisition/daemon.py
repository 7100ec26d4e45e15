"""The daemon's life: listen, wait for services, run the sources, let subscribers finish."""

import contextlib
import logging
import math
import os
import socket
import sys
import threading
import time
from collections.abc import Sequence

from rigstream_protocols.bus.address import Address
from rigstream_protocols.bus.hub import Hub, Outlet
from rigstream_protocols.bus.keys import Key
from rigstream_protocols.bus.server import Server
from rigstream_protocols.bus.sockets import now, now_ns
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.version import __version__
from rigstream_protocols.wire import limits
from rigstream_protocols.wire.heartbeat import Stage
from rigstream_protocols.wire.history import History
from rigstream_protocols.wire.status import ClockStatus, DaemonStatus
from rigstream_services.acquisition.own_commands import OwnCommands
from rigstream_services.acquisition.requests import RequestHandler
from rigstream_services.acquisition.roster import Roster
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources import open_sources
from rigstream_services.acquisition.sources.base import Source
from rigstream_services.acquisition.sources.marks import Mark, MarkSource
from rigstream_services.runtime.stopping import Stop

log = logging.getLogger(__name__)

UNPACED_BACKLOG = limits.QUEUED_MESSAGES // 4  # messages that an unpaced source may run ahead
STALL_SECONDS = 30.0  # at the end, how long subscribers that make no progress are waited for
FIT_SECONDS = 2.0
REMIND_SECONDS = 5.0  # after this long, a name in --wait-for may be misspelt
BEAT_SPACING = 0.01  # the least time between heartbeats, however many are asked for
ANSWER_SPACING = 0.002  # how often a source is looked at while it carries out a command
BEAT_SHARE = 0.1  # the most of its time that goes on extra heartbeats, which many runs make slow
OPEN_FILES = 10_240  # the most that macOS grants


def run_daemon(settings: AcquireSettings, stop: Stop) -> None:
    """Open the sources and serve them, until they end or `stop` is requested."""
    address = Address.parse(settings.listen)
    if not (address.is_loopback or settings.key or settings.insecure):
        raise RigstreamError(
            f"listening on {address.host} opens the rig to the network; make keys with "
            "`rigstream keys` and pass --key, or accept the risk with --insecure"
        )
    _allow_many_connections()
    # First, so that a second daemon started by mistake touches no device.
    server = Server(address, Key.load(settings.key) if settings.key else None)
    # A source's thread must get its turn soon, even while the control thread is kept busy.
    sys.setswitchinterval(0.0005)
    try:
        sources, markers = open_sources(settings, lambda: stop.requested)
        if not sources:
            return
        names = ", ".join(source.info.name for source in sources)
        log.info("serving %s on %s%s", names, address, " with keys" if settings.key else "")
        Daemon(settings, sources, server, stop, markers).run()
    finally:
        server.close()


def _allow_many_connections() -> None:
    # The usual limit of 256 or 1,024 open files would let leaked clients keep `disarm` out.
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else min(OPEN_FILES, hard)
        if 0 <= soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class Daemon:
    """The control thread's loop. Each source has a thread of its own, and waits for nobody."""

    def __init__(
        self,
        settings: AcquireSettings,
        sources: list[Source],
        server: Server,
        stop: Stop,
        markers: Sequence[MarkSource] = (),
    ) -> None:
        history = History(settings.history, round(settings.history_mib * limits.MIB))
        self._hub = hub = Hub(server.publisher, history, server.publishing)
        self._server, self._stop = server, stop
        self._roster = Roster(hub.id, lambda route: server.send(route, {"op": "ping"}))
        self._progress = threading.Condition()
        self._own_commands = OwnCommands(server, sources, stop.request)
        self._requests = RequestHandler(
            server, hub, self._roster, self._state, self._note_progress, self._own_commands
        )
        self._awaited = settings.awaited
        self._unpaced = any(source.speed == 0 for source in sources)
        self._threads = [
            threading.Thread(
                target=self._run_source,
                args=(source, hub.open(source.info, source.speed)),
                name=source.info.name,
                daemon=True,
            )
            for source in sources
        ]
        self._markers = [
            threading.Thread(target=self._run_marker, args=(each,), name=each.name, daemon=True)
            for each in markers
        ]
        self._finished = 0
        self._last_beat = self._next_fit = 0.0
        self._beat_spacing = BEAT_SPACING
        self._clocks: dict[str, ClockStatus | None] = {}
        self._host = socket.gethostname()

    def run(self) -> None:
        if self._awaited:
            log.info("waiting for %s", ", ".join(self._awaited))
        remind_at = now() + REMIND_SECONDS
        while (awaited := self._still_awaited()) and not self._stop.requested:
            self._serve()
            if now() > remind_at and (there := self._attached() - {*self._awaited}):
                remind_at, lists = math.inf, (", ".join(each) for each in (awaited, sorted(there)))
                log.warning("still waiting for %s, and not for %s, which is here", *lists)
        self._awaited = []
        for thread in (*self._threads, *self._markers):
            thread.start()
        while any(thread.is_alive() for thread in self._threads) and not self._stop.forced:
            self._serve()
        self._let_subscribers_finish()
        for thread in self._markers:
            thread.join(3.0)
        latest = self._hub.latest().values()
        failures = [f"'{o.info.name}' failed: {o.error}" for o in latest if o.error]
        if failures:
            raise RigstreamError("; ".join(failures))

    def _attached(self) -> set[str]:
        members = self._roster.members.values()
        return {m.name for m in members if m.name and m.subscribed and m.state(now()) == "live"}

    def _still_awaited(self) -> list[str]:
        attached = self._attached()
        return [name for name in self._awaited if name not in attached]

    def _serve(self) -> None:
        hub = self._hub
        idle = BEAT_SPACING if hub.changed.is_set() else 0.05
        for request in self._server.requests(ANSWER_SPACING if self._own_commands else idle):
            self._requests.handle(request)
        self._own_commands.answer_finished()
        since = now() - self._last_beat
        if since >= (self._beat_spacing if hub.changed.is_set() else limits.HEARTBEAT_SECONDS):
            began = time.thread_time()
            self._beat()
            spacing = max(BEAT_SPACING, (time.thread_time() - began) / BEAT_SHARE)
            self._beat_spacing = min(spacing, limits.HEARTBEAT_SECONDS)

    def _beat(self) -> None:
        self._last_beat = now()
        self._hub.changed.clear()
        self._roster.forget_departed(now())
        self._requests.housekeeping()
        if now() >= self._next_fit:
            self._next_fit = now() + FIT_SECONDS
            self._hub.forget_old_runs()
            self._fit_clocks()
        self._hub.beat(self._state())

    def _fit_clocks(self) -> None:
        clocks = {}
        for outlet in self._hub.outlets:
            run = outlet.info.run
            is_final = outlet.ended and run in self._clocks
            clocks[run] = self._clocks[run] if is_final else _clock_status(outlet)
        self._clocks = clocks

    def _state(self) -> DaemonStatus:
        return {
            "software": __version__,
            "host": self._host,
            "pid": os.getpid(),
            "finished": self._finished,
            "clocks": self._clocks,
            "unpaced": self._unpaced,
            "waiting_for": self._still_awaited(),
            "members": self._roster.describe(now()),
            "attached": len(self._roster.members),
            "refused": dict(self._server.refused),
        }

    def _run_source(self, source: Source, outlet: Outlet) -> None:
        try:
            source.run(outlet, lambda: self._stop.requested, self._wait_for_room)
            self._hub.latest()[outlet.info.name].end()
        except Exception as error:  # the other sources, and the recording, carry on
            if self._server.publisher.closed:  # a second Ctrl-C did not wait for this source
                return
            expected = isinstance(error, RigstreamError | OSError)
            log.error("source '%s' failed: %s", source.info.name, error, exc_info=not expected)
            self._hub.latest()[outlet.info.name].end(error=str(error) or type(error).__name__)

    def _run_marker(self, source: MarkSource) -> None:
        def stopped() -> bool:
            return self._stop.forced or not any(thread.is_alive() for thread in self._threads)

        try:
            source.run(self._requests.posts.mark, stopped)
        except Exception as error:
            if self._server.publisher.closed:
                return
            expected = isinstance(error, RigstreamError | OSError)
            log.error("source '%s' failed: %s", source.name, error, exc_info=not expected)
            self._requests.posts.mark(
                source.name, Mark(f"{source.name}_gone", str(error), now_ns())
            )

    def _note_progress(self) -> None:
        with self._progress:
            self._progress.notify_all()

    def _wait_for_room(self) -> None:
        with self._progress:
            while self._backlog() >= UNPACED_BACKLOG and not self._stop.requested:
                self._progress.wait(0.1)

    def _backlog(self) -> int:
        """The most messages that any lossless subscriber has yet to take."""
        latest = self._hub.positions()
        places = (member.following or {} for member in self._roster.waited_for(now()))
        behind = (
            sum(latest[t].seq - seq for t, seq in place.items() if t in latest) for place in places
        )
        return max(behind, default=0)

    def _finish_stage(self, stage: int) -> None:
        for outlet in self._hub.outlets:
            if stage == Stage.LISTENER or not outlet.info.parent:
                outlet.end()
        self._finished = int(stage)
        self._hub.changed.set()

    def _let_subscribers_finish(self) -> None:
        self._finish_stage(0)
        # A burst of marks that is still arriving belongs in the recording.
        losses, deadline = self._requests.losses, now() + STALL_SECONDS
        while losses.are_posts_arriving and now() < deadline and not self._stop.forced:
            self._serve()
        losses.give_up()
        places, moved = None, now()
        while (members := self._roster.waited_for(now())) and not self._stop.forced:
            stage = min(member.stage for member in members)
            if (now_at := [member.following for member in members]) != places:
                places, moved = now_at, now()
            elif now() - moved > STALL_SECONDS:
                stuck = [m.shown_name for m in members if m.stage <= self._finished]
                log.warning("no longer waiting for %s to finish", ", ".join(stuck))
                if self._finished == Stage.LISTENER:
                    break
                stage, moved = self._finished + 1, now()
            if stage > self._finished:
                self._finish_stage(stage)
            self._serve()
        self._finish_stage(Stage.LISTENER)
        self._beat()
        for member in self._roster.members.values():
            if member.following is not None and member.error is not None:
                log.warning("'%s' has stopped: %s", member.shown_name, member.error)
            elif member.following is not None:
                log.warning("'%s' had not finished, and may lack the end", member.shown_name)
        for outlet in self._hub.outlets:
            count = outlet.position - outlet.info.start - outlet.lost_samples
            log.info("'%s' ended after %d samples", outlet.info.name, count)


def _clock_status(outlet: Outlet) -> ClockStatus | None:
    if outlet.clock is None or (fit := outlet.clock.fit()) is None:
        return None
    drift = outlet.clock.period / fit.period - 1 if fit.has_drift else None
    return {"sample": fit.sample, "clock": fit.clock, "drift": drift, "scatter": fit.scatter}
