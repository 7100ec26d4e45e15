"""Outputs from plugins, whose code may raise or hang at any moment."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import ClassVar, TypeAlias

from rigstream_protocols.devices.output import Output
from rigstream_protocols.plugins import Plugins
from rigstream_services.external.serial_ports import port_name
from rigstream_services.runtime.plugins import settings_of
from rigstream_services.runtime.settings import BadSetting
from rigstream_services.trigger.limits import Limits, Train
from rigstream_services.trigger.outputs.base import Device, DeviceError, Target, answer_seconds
from rigstream_services.trigger.outputs.host_timed import HostTimed

log = logging.getLogger(__name__)

OPEN_SECONDS, CLOSE_SECONDS = 30.0, 2.0

_Call: TypeAlias = tuple[Callable[[], None], Future[None]]


class PluginOutput(HostTimed):
    """Drives an `Output` on a thread of its own, and waits only so long for each call."""

    plugins: ClassVar[Plugins[type[Device]]]
    output_class: ClassVar[type[Output]]
    usual_pulse = 0.005

    def __init__(self, uses: list[tuple[Target, Train]], max_age: float) -> None:
        super().__init__(uses, max_age)
        self._target = target = uses[0][0]
        if any(other.options != target.options for other, _ in uses):
            raise BadSetting(f"write {target} in the same way, with its options, in every rule")
        self._timeout, self._width = answer_seconds(max_age), 0.0
        self._output = Output()
        self._calls = SimpleQueue[_Call | None]()
        self._overdue: Future[None] | None = None
        threading.Thread(target=self._serve, name=str(target), daemon=True).start()
        try:
            self._call("open", self._open, OPEN_SECONDS)
            if self.has_levels:  # a trigger that died may have left it high
                self._call("go low", self._lower, OPEN_SECONDS)
        except DeviceError:
            self.close()
            raise

    @classmethod
    def place_of(cls, given: str) -> str:
        # Taking two outputs for one only tightens their limits. The reverse would loosen them.
        return port_name(given).lower()

    def fire(self, target: Target, train: Train, limits: Limits) -> None:
        self._width = train.width / 1e9
        super().fire(target, train, limits)

    def set_level(self, target: Target, high: bool) -> None:
        if not self.has_levels:
            self._call("pulse", lambda: self._output.pulse(self._width), self._timeout)
        elif high:
            self._call("go high", lambda: self._output.set_level(True), self._timeout)
        elif self._overdue is None or self._overdue.done():
            self._call("go low", self._lower, self._timeout)
        else:
            # The call that hangs may have set the line high already, or may do so yet.
            self._calls.put((self._lower, Future()))
            done = Future[None]()
            threading.Thread(target=_run, args=(self._lower, done), daemon=True).start()
            self._wait("go low", done, self._timeout)

    def close(self) -> None:
        super().close()
        # It is never cancelled, and comes after any "low" that still waits.
        self._calls.put((lambda: self._output.close(), done := Future[None]()))
        self._calls.put(None)
        try:
            self._wait("close", done, CLOSE_SECONDS)
        except DeviceError as error:
            log.warning("%s", error)

    def _open(self) -> None:
        self._output = self.output_class(**dict(self._target.options))

    def _lower(self) -> None:
        self._output.set_level(False)

    def _serve(self) -> None:
        while call := self._calls.get():
            _run(*call)

    def _call(self, what: str, function: Callable[[], None], seconds: float) -> None:
        self._calls.put((function, done := Future[None]()))
        try:
            self._wait(what, done, seconds)
        finally:
            # A stimulus that has not begun by now would be stale, but a late "low" still helps.
            if not done.done() and (function == self._lower or not done.cancel()):
                self._overdue = done

    def _wait(self, what: str, done: Future[None], seconds: float) -> None:
        if not wait([done], seconds).done:
            cause = f"it did not return within {seconds:g} s"
        elif (error := done.exception()) is not None:
            cause = self.plugins.explain(self._target.kind, error)
        else:
            return
        risk = ", so it may still be high" if what == "go low" else ""
        raise DeviceError(
            f"{self._target} failed to {what}{risk}; "
            f"in {self.plugins.title(self._target.kind)}, {cause}"
        )


def _run(function: Callable[[], None], done: Future[None]) -> None:
    if done.set_running_or_notify_cancel():
        try:
            function()
        except BaseException as error:
            done.set_exception(error)
        else:
            done.set_result(None)


def output_plugins(built_in: dict[str, type[Device]]) -> Plugins[type[Device]]:
    """Return the loader that makes a kind of `Device` of each plugin's `Output`."""

    def device_class(found: object) -> type[Device]:
        if not (isinstance(found, type) and issubclass(found, Output)):
            raise TypeError("it must be a subclass of rigstream.Output")
        output: type[Output] = found
        sets_levels = output.set_level is not Output.set_level
        if sets_levels == (output.pulse is not Output.pulse):
            raise TypeError("it must define either set_level or pulse")
        options = settings_of(output)
        if not options.model_fields:
            raise TypeError("its __init__ must take WHERE, the place of the output")

        class Installed(PluginOutput):
            Options, output_class, has_levels, plugins = options, output, sets_levels, loader

        return Installed

    loader = Plugins("output", device_class, built_in)
    return loader
