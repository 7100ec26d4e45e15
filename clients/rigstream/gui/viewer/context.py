"""What the parts of one window share, and how they get slow things done."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from rigstream.api.rig import Rig
from rigstream.gui.viewer.alarms import Alarm
from rigstream.gui.viewer.data.base import ViewerData
from rigstream.gui.viewer.data.receiver import ENDED, LIVE, SILENT, WAITING, Receiver
from rigstream.gui.viewer.preferences import Preferences
from rigstream_protocols.bus.keys import VIEW
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.fields import typed
from rigstream_protocols.wire.health import Health, read_health
from rigstream_protocols.wire.results import ChangeAnswer
from rigstream_protocols.wire.status import MemberStatus

log = logging.getLogger(__name__)

T = TypeVar("T")
H = TypeVar("H", bound=Health)
COMMAND_SECONDS = 20.0  # a recorder that stops first takes what is still on its way
DISARM_SECONDS = 3.0
VIEWING_KEY = "This is a viewing key, which cannot control the rig. Open it with a control key."
AWAY = {
    WAITING: "No rig answers yet.",
    SILENT: "The daemon is silent.",
    ENDED: "The rig has ended.",
}


class ServiceReport(NamedTuple, Generic[H]):
    """A service of a known role, with its health in that role's type."""

    name: str
    host: str
    health: H


class WindowContext:
    """What the parts of one window share: its data, its rig, its messages and its jobs."""

    def __init__(self, data: ViewerData, preferences: Preferences) -> None:
        self.data, self.preferences = data, preferences
        self.receiver = data if isinstance(data, Receiver) else None
        self.messages: deque[str] = deque(maxlen=1)  # for the status bar
        self.alarms: deque[Alarm] = deque(maxlen=5)  # for the banner, until dismissed
        self._finished: deque[Callable[[], object]] = deque()
        self._jobs: list[threading.Thread] = []
        self._rigs = [
            Rig(self.receiver.link, seconds)
            for seconds in (COMMAND_SECONDS, DISARM_SECONDS)
            if self.receiver
        ]

    @property
    def rig(self) -> Rig:
        return self._rigs[0]

    @property
    def urgent_rig(self) -> Rig:
        """The rig with a short timeout, for disarming and for pulses."""
        return self._rigs[1]

    @property
    def may_control(self) -> bool:
        return self.receiver is not None and self.receiver.link.rights != VIEW

    @property
    def disabled_reason(self) -> str | None:
        """Why the rig cannot be controlled now."""
        if self.receiver is None:
            return "This is a recording."
        return AWAY.get(self.receiver.state) if self.may_control else VIEWING_KEY

    @property
    def is_out_of_date(self) -> bool:
        """Whether all that is known of the rig is from before it fell silent."""
        return self.receiver is not None and self.receiver.state == SILENT

    @property
    def services(self) -> list[MemberStatus]:
        """The services of a rig that has not ended, whether they are alive or not."""
        if self.receiver is None or self.receiver.state not in (LIVE, SILENT):
            return []
        return [each for each in self.receiver.status["members"] if each["kind"] == "service"]

    def reports(self, kind: type[H], live: bool = True) -> list[ServiceReport[H]]:
        """List the living services of one role, such as `RecorderHealth`, or else the dead ones."""
        return [
            ServiceReport(each["name"], each["host"], health)
            for each in self.services
            if (each["state"] == "live") == live and (health := read_health(each, kind)) is not None
        ]

    def close(self) -> None:
        deadline = now() + DISARM_SECONDS
        for job in self._jobs if self.receiver else ():  # what was clicked last must still arrive
            job.join(max(deadline - now(), 0))
        self.data.close()
        for rig in self._rigs:
            rig.close()

    def notify(self, text: str) -> None:
        """Show a message in the status bar."""
        self.messages.append(text)

    def raise_alarm(self, text: str, severe: bool = True) -> None:
        """Show a problem in the banner until it is dismissed."""
        log.warning("%s", text)
        if (alarm := Alarm(text, severe, key=text)) not in self.alarms:
            self.alarms.append(alarm)

    def warn(self, text: str) -> None:
        """Show a problem that has cost nothing in the banner, in amber."""
        self.raise_alarm(text, severe=False)

    def run(
        self,
        doing: str,
        job: Callable[[], T],
        done: Callable[[T], object] | None = None,
        failed: Callable[[str], object] | None = None,
    ) -> None:
        """Do a slow job on its own thread, so that Disarm waits for nothing. `poll` calls back."""

        def work() -> None:
            try:
                outcome = job()
            except Exception as error:
                plain = isinstance(error, RigstreamError | OSError)
                text = f"Could not {doing}: {error if plain else repr(error)}"
                self._finished.append(partial(failed or self.raise_alarm, text))
            else:
                self._finished.append(partial(done or (lambda _: None), outcome))

        self._jobs = [each for each in self._jobs if each.is_alive()]
        self._jobs.append(threading.Thread(target=work, name=doing))
        self._jobs[-1].start()

    def ask(self, answer: type[T], service: str, command: str, /, **arguments: object) -> T:
        """Send a command and wait for its answer, which has that type. Call it inside `run`."""
        return typed(self.rig.command(service, command, **arguments), answer)

    def poll(self) -> None:
        """Call back for the jobs that have finished. Only the window's thread calls it."""
        while self.data.skipped:
            self.notify(self.data.skipped.popleft())
        while self._finished:
            self._finished.popleft()()


def change_of(answer: ChangeAnswer) -> str:
    """Put `peth`'s answer to a change of settings into words."""
    text = f"Changed {', '.join(answer['changed'])}" if answer["changed"] else "Nothing has changed"
    archived = answer["archived"]
    return text + f". The trials so far are archived as '{archived}'" * bool(archived)
