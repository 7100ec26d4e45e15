"""A mark is put on every stream, but happened once."""

from rigstream_protocols.wire.values import Event

REMEMBERED = 4096


class MarkCopies:
    """Recognises the copies of a mark, which is put on every stream but happened once."""

    def __init__(self) -> None:
        self._first: dict[tuple[str, str, int], str] = {}  # the run that each came on first

    def is_copy(self, event: Event) -> bool:
        """Whether the same mark has already come on another stream."""
        if event.origin is None:
            return False
        run = self._first.setdefault((event.origin, event.name, event.clock), event.info.run)
        if len(self._first) > REMEMBERED:
            del self._first[next(iter(self._first))]
        return run != event.info.run
