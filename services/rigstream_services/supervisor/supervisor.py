"""Starts a rig's processes, restarts those that crash, and stops them in order."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import RigstreamError
from rigstream_services.settings import BadSetting
from rigstream_services.stopping import Stop
from rigstream_services.supervisor.child import Child

STABLE_SECONDS = 60.0  # after running this long, earlier crashes are forgiven
RESTART_DELAY = 0.25  # doubled after each crash
CATCH_UP_SECONDS = 15.0
STOP_SECONDS = 60.0  # a recorder may have a long queue to write


@dataclass(frozen=True)
class Program:
    name: str
    command: Sequence[str]
    command_after_crash: Sequence[str]
    stop_order: int
    ready_when: tuple[str, ...] = ()  # how a line may begin that shows it to be at work
    starts_first: bool = False  # nothing after it starts until it is ready


class _Supervised:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.child: Child | None = None
        self.started = 0.0
        self.restart_at: float | None = None
        self.crashes = 0
        self.ready = False
        self.code: int | None = None  # set once it has ended for good
        self.last_line = ""


class Supervisor:
    def __init__(
        self,
        programs: Sequence[Program],
        report: Callable[[str, str], None],
        stop: Stop,
        max_restarts: int,
        folder: Path | None = None,
    ) -> None:
        self._all = [_Supervised(program) for program in programs]
        self._report, self._stop, self._max_restarts, self._folder = (
            report,
            stop,
            max_restarts,
            folder,
        )

    @property
    def exit_codes(self) -> dict[str, int]:
        """Of the programs that have ended for good."""
        return {each.program.name: each.code for each in self._all if each.code is not None}

    @property
    def running(self) -> bool:
        return any(each.child is not None or each.restart_at is not None for each in self._all)

    def last_line(self, name: str) -> str:
        return next(each.last_line for each in self._all if each.program.name == name)

    def start(self) -> None:
        for each in self._all:
            if self._stop.requested:
                return
            self._launch(each, each.program.command)
            # If the daemon's port is taken, the rest would attach to somebody else's rig.
            while each.program.starts_first and not (each.ready or self._stop.requested):
                assert each.child is not None
                if (code := each.child.poll()) is not None and not each.ready:
                    each.child, each.code = None, code
                    raise RigstreamError(
                        f"{each.program.name} could not start, so nothing else was"
                    )
                time.sleep(0.02)

    def poll(self) -> None:
        for each in self._all:
            if each.child is not None and (code := each.child.poll()) is not None:
                each.child, each.ready = None, False
                self._ended(each, code)
            if each.restart_at is not None and now() >= each.restart_at:
                self._launch(each, each.program.command_after_crash)

    def shut_down(self) -> None:
        if self._stop.signals and self.running:
            self._report("rig", "stopping in order; a second Ctrl-C would kill everything at once")
        self._let_the_crashed_catch_up()
        for each in sorted(self._all, key=lambda each: each.program.stop_order):
            if each.restart_at is not None:
                each.restart_at, each.code = None, 1
            if each.child is None:
                continue
            each.child.ask_to_stop()
            deadline = now() + STOP_SECONDS
            while (code := each.child.poll()) is None:
                if now() > deadline or self._stop.forced:
                    self._report(each.program.name, "did not stop when asked; killing it")
                    each.child.kill()
                    time.sleep(0.2)
                time.sleep(0.02)
            each.child, each.code = None, code

    def _let_the_crashed_catch_up(self) -> None:
        """A recorder that has just died must come back, to complete and close its recording."""
        deadline = now() + CATCH_UP_SECONDS
        while now() < deadline and not self._stop.forced:
            self.poll()
            if not any(
                each.crashes
                and each.code is None
                and not each.ready
                and not each.program.starts_first
                for each in self._all
                if each.program.ready_when
            ):
                return
            time.sleep(0.02)

    def _launch(self, each: _Supervised, command: Sequence[str]) -> None:
        def on_line(line: str) -> None:
            each.last_line = line
            each.ready = each.ready or line.startswith(each.program.ready_when or "")
            self._report(each.program.name, line)

        each.child, each.started, each.restart_at = (
            Child(command, self._folder, on_line),
            now(),
            None,
        )

    def _ended(self, each: _Supervised, code: int) -> None:
        name = each.program.name
        if now() - each.started > STABLE_SECONDS:
            each.crashes = 0
        if code == 0:
            each.code = code
        elif code == BadSetting.exit_code or each.crashes >= self._max_restarts:
            each.code = code
            self._report(name, f"FAILED with exit code {code}, and will not be restarted")
        else:
            each.restart_at = now() + min(RESTART_DELAY * 2**each.crashes, 10.0)
            each.crashes += 1
            self._report(name, f"exit code {code}; restart {each.crashes} of {self._max_restarts}")
