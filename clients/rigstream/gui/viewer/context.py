"""What the parts of one window share, and how they get slow things done."""

import logging
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from rigstream.api.rig import Rig
from rigstream.gui.viewer.alarms import Alarm
from rigstream.gui.viewer.data.base import ViewerData
from rigstream.gui.viewer.data.receiver import ENDED, LIVE, SILENT, WAITING, Receiver
from rigstream.gui.viewer.preferences import Preferences
from rigstream_protocols.bus.keys import VIEW
from rigstream_protocols.bus.sockets import now
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.fields import Fields

log = logging.getLogger(__name__)

T = TypeVar("T")
COMMAND_SECONDS = 20.0  # a recorder that stops first takes what is still on its way
DISARM_SECONDS = 3.0
VIEWING_KEY = "This is a viewing key, which cannot control the rig. Open it with a control key."
AWAY = {
    WAITING: "No rig answers yet.",
    SILENT: "The daemon is silent.",
    ENDED: "The rig has ended.",
}


class WindowContext:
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
        """All that is known of the rig is from before it fell silent."""
        return self.receiver is not None and self.receiver.state == SILENT

    def services(self, having: str, live: bool = True) -> list[Fields]:
        """Those whose health has this key, which is how each kind is known."""
        known = self.receiver is not None and self.receiver.state in (LIVE, SILENT)
        status = self.receiver.status if self.receiver and known else {}
        own = (m for m in status.get("members", ()) if m["kind"] == "service")
        return [m for m in own if having in m["health"] and (m["state"] == "live") == live]

    def close(self) -> None:
        deadline = now() + DISARM_SECONDS
        for job in self._jobs if self.receiver else ():  # what was clicked last must still arrive
            job.join(max(deadline - now(), 0))
        self.data.close()
        for rig in self._rigs:
            rig.close()

    def notify(self, text: str) -> None:
        self.messages.append(text)

    def raise_alarm(self, text: str, severe: bool = True) -> None:
        log.warning("%s", text)
        if (alarm := Alarm(text, severe, key=text)) not in self.alarms:
            self.alarms.append(alarm)

    def warn(self, text: str) -> None:
        """Of a slip that has cost nothing."""
        self.raise_alarm(text, severe=False)

    def run(
        self,
        doing: str,
        job: Callable[[], T],
        done: Callable[[T], object] | None = None,
        failed: Callable[[str], object] | None = None,
    ) -> None:
        """On a thread of its own, so that Disarm queues behind nothing. `poll` calls back."""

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

    def command(
        self,
        doing: str,
        service: str,
        command: str,
        arguments: Fields | None = None,
        done: Callable[[Fields], Any] | None = None,
    ) -> None:
        self.run(doing, partial(self.rig.command, service, command, **arguments or {}), done)

    def poll(self) -> None:
        while self.data.skipped:
            self.notify(self.data.skipped.popleft())
        while self._finished:
            self._finished.popleft()()


def change_of(answer: Fields) -> str:
    """What `peth` answers to a change of settings, in words."""
    text = f"Changed {', '.join(answer['changed'])}" if answer["changed"] else "Nothing has changed"
    return text + (
        f". The trials so far are archived as '{answer['archived']}'" if answer["archived"] else ""
    )
