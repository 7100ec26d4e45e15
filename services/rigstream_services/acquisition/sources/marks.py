"""Sources that have no samples. Each of their events is put on every stream, like a mark."""

import contextlib
import logging
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

from rigstream_protocols.bus.sockets import now_ns
from rigstream_protocols.errors import Malformed, RigstreamError
from rigstream_protocols.wire.fields import plain_value

log = logging.getLogger(__name__)


class Mark(NamedTuple):
    """An event that is yet to be placed on a sample. `clock` is when it happened."""

    name: str
    value: object
    clock: int


@dataclass
class MarkSource:
    """A source that gives only marks."""

    name: str
    # False and True say that the sender has gone and is there. None only lets it be stopped.
    marks: Generator[Mark | bool | None, None, None]

    def run(self, publish: Callable[[str, Mark], None], stopped: Callable[[], bool]) -> None:
        """Publish marks until `stopped()`, and mark each break, during which some may be lost."""
        present = True
        with contextlib.closing(self.marks):
            for mark in self.marks:
                if stopped():
                    return
                if isinstance(mark, bool) and mark != present:
                    present = mark
                    log.warning("'%s' %s", self.name, "is back" if mark else "has gone; waiting")
                    mark = Mark(f"{self.name}_{'back' if mark else 'gone'}", None, now_ns())
                if isinstance(mark, Mark):
                    try:
                        publish(self.name, mark._replace(value=_sendable(mark.value)))
                    except RigstreamError as error:
                        log.warning("an event from '%s' was not published: %s", self.name, error)


def _sendable(value: object) -> object:
    """Return a value as it can be sent, or else as text, so that the event is not lost."""
    try:
        return plain_value(value)
    except Malformed as error:
        log.warning("an event's value is kept as text of up to 1,000 characters: %s", error)
        return str(value)[:1000]
