"""The steps that derive streams for an average: lock-in, dF/F, and a lab's own."""

import logging
from collections.abc import Callable, Iterable, Iterator

from rigstream_protocols.names import choices
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.values import Block, Event
from rigstream_services.peth.settings import PethSettings
from rigstream_services.processing.photometry.demodulation import Demodulation
from rigstream_services.processing.step import Step, StepHost, StepOutput
from rigstream_services.processing.step_plugins import (
    DFF_STEP,
    LOCK_IN_STEP,
    PluginHost,
    StepChoice,
    StepFailed,
)
from rigstream_services.runtime.settings import BadSetting

log = logging.getLogger(__name__)


class StepChain:
    """Feeds each step the stream that it reads. Their streams are called `prefix`_NAME.

    A step of `previous` goes on, with its state, if its settings and its input are the same.
    """

    def __init__(
        self,
        source: StreamInfo,
        start: int,
        settings: PethSettings,
        prefix: str,
        previous: "StepChain | None",
    ) -> None:
        self.hosts: dict[str, StepHost] = {}
        self.failures: dict[StepHost, str] = dict(previous.failures) if previous else {}
        self._source, self._start, self._settings = source, start, settings
        self._prefix, self._previous = prefix, previous
        self._setups: dict[str, object] = {}
        if settings.carrier:
            self._add(LOCK_IN_STEP, Demodulation, None)
        base = self.hosts.get(LOCK_IN_STEP)
        self.base = base.info if base else source  # what dF/F and raw averages are taken from
        if settings.signal:
            # Imported here, so that plain averages never wait for numba.
            from rigstream_services.processing.photometry.transients import TransientStep

            self._add(DFF_STEP, TransientStep, base)
        for choice in map(StepChoice.parse, settings.step):
            if choice.name in self.hosts:
                raise BadSetting(f"two steps are called '{choice.name}'; give one another name=")
            if choice.input is not None and choice.input not in self.hosts:
                hint = choices(choice.input, self.hosts)
                raise BadSetting(f"no step before '{choice.name}' is '{choice.input}'; {hint}")
            self._add(choice.name, choice, self.hosts[choice.input] if choice.input else base)
        self.failures = {host: why for host, why in self.failures.items() if host in self}
        self._previous = None

    def __contains__(self, host: StepHost) -> bool:
        return host in self.hosts.values()

    def block(self, block: Block) -> Iterator[StepOutput]:
        """Give all that follows from a block. A derived block comes after what follows from it."""
        for host in self.hosts.values():
            if host.step.source.run == block.info.run:
                yield from self._through(host, lambda host: host.block(block))

    def event(self, event: Event) -> None:
        for host in self.hosts.values():
            self._guarded(host, lambda host: host.event(event))

    def flush(self) -> Iterator[StepOutput]:
        for host in self.hosts.values():
            yield from self._through(host, lambda host: host.flush())

    def _through(
        self, host: StepHost, call: Callable[[StepHost], Iterable[StepOutput]]
    ) -> Iterator[StepOutput]:
        for item in self._guarded(host, call):
            if isinstance(item, Block):
                yield from self.block(item)
            yield item

    def _guarded(
        self, host: StepHost, call: Callable[[StepHost], Iterable[StepOutput] | None]
    ) -> Iterable[StepOutput]:
        try:
            return [] if host in self.failures else call(host) or []
        except StepFailed as error:
            if self._settings.path is not None:
                raise
            self.failures[host] = f"{error}; the rest goes on without it"[:500]
            log.warning("%s", self.failures[host])
            return []

    def _add(self, name: str, kind: type[Step] | StepChoice, upstream: StepHost | None) -> None:
        settings, previous = self._settings, self._previous
        own = None if isinstance(kind, StepChoice) else {*kind.Settings.model_fields}
        check = settings.quality_check
        setup = self._setups[name] = own and settings.model_dump(include=own), check, upstream
        source, start = (
            (upstream.info, upstream.position) if upstream else (self._source, self._start)
        )
        place = start, f"{self._prefix}_{name}", check, upstream
        if previous is not None and previous._setups.get(name) == setup:
            self.hosts[name] = previous.hosts[name]
        elif isinstance(kind, StepChoice):
            earlier = self._source, *(host.info for host in self.hosts.values())
            taken = {each for info in earlier for each in (*info.channel_names, *info.lines)}
            self.hosts[name] = PluginHost(kind, source, *place, taken)
        else:
            self.hosts[name] = StepHost(kind(source, settings), *place)
