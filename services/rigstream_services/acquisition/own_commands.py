"""Commands for the daemon itself: `quit`, and those that it passes on to its sources."""

from collections.abc import Callable
from concurrent.futures import Future

from rigstream_protocols.bus.server import Request, Server
from rigstream_protocols.devices.board import BoardAnswer
from rigstream_protocols.errors import Refused, RigstreamError
from rigstream_protocols.names import choices
from rigstream_protocols.wire.fields import Fields
from rigstream_services.acquisition.roster import DAEMON_NAME
from rigstream_services.acquisition.sources.base import Commandable, Source

EVERY_SOURCE = "all"


class OwnCommands:
    """The daemon's open commands. Sources answer from their own threads, so it never waits."""

    def __init__(self, server: Server, sources: list[Source], on_quit: Callable[[], None]) -> None:
        self._server, self._on_quit = server, on_quit
        self._sources: dict[str, Commandable] = {
            source.info.name: source for source in sources if isinstance(source, Commandable)
        }
        self._open: list[tuple[Request, dict[str, Future[BoardAnswer]], bool]] = []

    def __len__(self) -> int:
        return len(self._open)

    def begin(self, request: Request, command: str, arguments: Fields, expires: int) -> None:
        if command == "quit":
            self._on_quit()
            self._server.reply(request, {"result": {}})
            return
        stream = arguments.pop("stream", None)
        if stream is None and command == "abort" and len(self._sources) > 1:
            stream = EVERY_SOURCE  # whoever is in a hurry to stop should not be asked which
        names = self._meant(None if stream is None else str(stream))
        try:  # all are checked before any begins
            ready = {name: self._sources[name].prepare(command, arguments) for name in names}
        except RigstreamError as error:
            raise Refused(str(error)) from None
        outcomes = {name: begin(expires) for name, begin in ready.items()}
        self._open.append((request, outcomes, stream == EVERY_SOURCE))

    def answer_finished(self) -> None:
        for entry in [each for each in self._open if all(f.done() for f in each[1].values())]:
            self._open.remove(entry)
            request, outcomes, by_name = entry
            errors = {name: each.exception() for name, each in outcomes.items() if each.exception()}
            if errors:
                done = [f"'{name}' obeyed" for name in outcomes if name not in errors]
                failed = [f"'{name}': {error}" for name, error in errors.items()]
                self._server.decline(request, "; ".join(failed + done))
                continue
            results = {name: each.result() for name, each in outcomes.items()}
            result = results if by_name else next(iter(results.values()))
            self._server.reply(request, {"result": result})

    def _meant(self, stream: str | None) -> list[str]:
        names = list(self._sources)
        if not names:
            raise Refused(f"without a board, '{DAEMON_NAME}' has one command, 'quit'")
        if stream in names:
            return [stream]
        if stream == EVERY_SOURCE or (stream is None and len(names) == 1):
            return names
        if stream is None:
            raise Refused(f"say which board with stream=: {', '.join(names)} or {EVERY_SOURCE}")
        raise Refused(f"no board's stream is called '{stream}'; {choices(stream, names)}")
