"""Starts a rig's processes, restarts those that crash, and stops them in order."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import RigstreamError
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.runtime.stopping import PARENT_VARIABLE, Stop

STABLE_SECONDS = 60.0  # after running this long, earlier crashes no longer count
RESTART_DELAY = 0.25  # doubled after each crash
CATCH_UP_SECONDS = 15.0
STOP_SECONDS = 60.0  # a recorder may have a long queue to write
KILL_SECONDS = 5.0  # a process that waits for a hung disk cannot even be killed
LAST_SECONDS = 5.0  # for the services to finish by themselves, once the daemon has ended
ATTACHED = "attached "  # how the line begins with which a service says so


@dataclass(frozen=True)
class Program:
    """How to start, restart and stop one of a rig's processes."""

    name: str
    command: Sequence[str]
    command_after_crash: Sequence[str]
    stop_order: int
    ready_when: tuple[str, ...] = ()  # how a line may begin that shows it to be at work
    starts_first: bool = False  # nothing after it starts until it is ready
    waits_for: tuple[str, ...] = ()  # the programs without which it does not begin its work
    outlives_daemon: bool = False


class Child:
    """One supervised process. Closing its stdin stops it on every platform, also if we die."""

    def __init__(
        self, command: Sequence[str], folder: Path | None, on_line: Callable[[str], None]
    ) -> None:
        # Named, since on Windows a launcher stands between a child and its parent.
        environment = os.environ | {
            PARENT_VARIABLE: f"up-{os.getpid()}",
            "PYTHONIOENCODING": "utf-8",
        }
        # In a group of its own, so that Ctrl-C reaches only the supervisor, which knows the order.
        flags = 0
        if sys.platform == "win32":  # and off our console, whose closing would kill it
            flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        self._process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
            creationflags=flags,
        )
        self._reader = threading.Thread(target=self._read, args=(on_line,), daemon=True)
        self._reader.start()

    def poll(self) -> int | None:
        """The exit code, once it has ended and all that it printed has been passed on."""
        code = self._process.poll()
        if code is not None:
            self._reader.join(1.0)
            self.ask_to_stop()
        return code

    def ask_to_stop(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.close()

    def kill(self) -> None:
        self._process.kill()

    def _read(self, on_line: Callable[[str], None]) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                on_line(line.rstrip("\n"))


class _Supervised:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.child: Child | None = None
        self.started = 0.0
        self.restart_at: float | None = None
        self.crashes = 0
        self.ready = False
        self.has_attached = False  # since it was last started
        self.ever_attached = False
        self.was_asked_to_stop = False
        self.code: int | None = None  # set once it has ended for good
        self.last_line = ""


class Supervisor:
    """Runs programs. Call `start`, then `poll` again and again, and at last `shut_down`."""

    def __init__(
        self,
        programs: Sequence[Program],
        report: Callable[[str, str], None],
        stop: Stop,
        max_restarts: int,
        folder: Path | None = None,
    ) -> None:
        self._all = [_Supervised(program) for program in programs]
        self._report, self._stop = report, stop
        self._max_restarts, self._folder = max_restarts, folder
        self._daemon_ended_at: float | None = None

    @property
    def exit_codes(self) -> dict[str, int]:
        """The exit codes of the programs that have ended for good."""
        return {each.program.name: each.code for each in self._all if each.code is not None}

    @property
    def running(self) -> bool:
        return any(each.child is not None or each.restart_at is not None for each in self._all)

    def raise_if_any_failed(self) -> None:
        if failed := [name for name, code in self.exit_codes.items() if code]:
            raise RigstreamError(f"{', '.join(failed)} failed; see the lines above")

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
            if each.restart_at is not None and self._daemon_ended_at is not None:
                each.restart_at, each.code = None, 1
                self._report(each.program.name, "FAILED, and the rig ended before it was back")
            elif each.restart_at is not None and now() >= each.restart_at:
                self._restart(each)
        if self._daemon_ended_at is not None and now() > self._daemon_ended_at + LAST_SECONDS:
            self._stop_waiting_services()

    def shut_down(self) -> None:
        if self._stop.signals and self.running:
            self._report("rig", "stopping in order; a second Ctrl-C would kill everything at once")
        self._wait_for_restarts()
        for each in sorted(self._all, key=lambda each: each.program.stop_order):
            if each.restart_at is not None:
                each.restart_at, each.code = None, 1
            if each.child is not None:
                each.code = self._stopped(each.program.name, each.child)
                each.child = None

    def _stopped(self, name: str, child: Child) -> int:
        """Stop the child, by force if need be, and return its exit code."""
        child.ask_to_stop()
        deadline = now() + STOP_SECONDS
        while (code := child.poll()) is None and now() < deadline and not self._stop.forced:
            time.sleep(0.02)
        if code is None:
            self._report(name, "did not stop when asked; killing it")
            child.kill()
            deadline = now() + KILL_SECONDS
            while (code := child.poll()) is None and now() < deadline:
                time.sleep(0.02)
        if code is None:
            self._report(name, "cannot be killed, and is left running; is its disk hung?")
        return 1 if code is None else code

    def _stop_waiting_services(self) -> None:
        """Stop the services, which would wait for ever now that no daemon will come."""
        for each in self._all:
            if each.child and not (each.program.outlives_daemon or each.was_asked_to_stop):
                each.was_asked_to_stop = True
                each.child.ask_to_stop()

    def _wait_for_restarts(self) -> None:
        """Wait for crashed services to return, so that a recorder can close its recording."""
        deadline = now() + CATCH_UP_SECONDS
        while now() < deadline and not self._stop.forced:
            self.poll()
            if not any(
                each.crashes
                and each.code is None
                and not each.ready
                and not each.program.starts_first
                and self._daemon_ended_at is None
                for each in self._all
                if each.program.ready_when
            ):
                return
            time.sleep(0.02)

    def _launch(self, each: _Supervised, command: Sequence[str]) -> None:
        def on_line(line: str) -> None:
            each.last_line = line
            each.ready = each.ready or line.startswith(each.program.ready_when or "")
            if line.startswith(ATTACHED):
                each.has_attached = each.ever_attached = True
            self._report(each.program.name, line)

        each.has_attached = False
        each.child = Child(command, self._folder, on_line)
        each.started, each.restart_at = now(), None

    def _restart(self, each: _Supervised) -> None:
        try:
            self._launch(each, each.program.command_after_crash)
        except OSError as error:  # no memory, or its folder is gone; the others must go on
            self._report(each.program.name, f"cannot be started: {error}")
            each.started, each.restart_at = now(), None
            self._ended(each, 1)

    def _ended(self, each: _Supervised, code: int) -> None:
        name = each.program.name
        if now() - each.started > STABLE_SECONDS:
            each.crashes = 0
        is_final = self._daemon_ended_at is not None or each.crashes >= self._max_restarts
        if code == 0 and each.was_asked_to_stop and not each.has_attached:
            each.code = 1
            self._report(name, "FAILED: the rig ended before it had attached")
        elif code == 0:
            each.code = code
        elif code == BadSetting.exit_code or is_final:
            each.code = code
            self._report(name, f"FAILED with exit code {code}, and will not be restarted")
            if not each.ever_attached and any(name in e.program.waits_for for e in self._all):
                self._report("rig", f"stopping, because the daemon would wait for {name} for ever")
                self._stop.request()
        else:
            each.restart_at = now() + min(RESTART_DELAY * 2**each.crashes, 10.0)
            each.crashes += 1
            self._report(name, f"exit code {code}; restart {each.crashes} of {self._max_restarts}")
        if each.program.starts_first and each.code is not None:
            self._daemon_ended_at = now()
