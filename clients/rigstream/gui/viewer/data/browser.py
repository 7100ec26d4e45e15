"""A recording in a window: its streams, its stored results, and analyses made on the spot."""

import tempfile
from pathlib import Path

from rigstream.api.peth import analyse_file
from rigstream.gui.viewer.data.base import PethState, ViewerData, name_of
from rigstream.gui.viewer.data.lanes import Lanes
from rigstream.gui.viewer.data.stored_traces import StoredTraces
from rigstream.gui.viewer.data.traces import Traces
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.formats.model.recording import Recording
from rigstream_protocols.formats.model.stream import Rows, Segment, Stream, file_rows
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.results import PETH_RESULT, PethResult, kind_of
from rigstream_protocols.wire.values import Block, Event, Result
from rigstream_services.peth.settings import PethSettings

OWN = "analysis"  # in place of a service's name


class Browser(ViewerData):
    """Gives a window the streams and the results of a recording."""

    def __init__(self, recording: Recording, rate: float | None) -> None:
        super().__init__()
        self.recording, self.title, self._rate = recording, recording.path.name, rate
        self.streams = dict(recording.streams.items())
        self.progress: float | None = None
        self._cancelled = False
        self._scratch = tempfile.TemporaryDirectory(prefix="rigstream-", ignore_cleanup_errors=True)
        self.traces = self._traces_of(self.streams)

    def close(self) -> None:
        super().close()
        self.cancel()
        self._scratch.cleanup()

    def cancel(self) -> None:
        self._cancelled = True

    def load_results(self) -> None:
        """Read the last stored result of each name. This is slow."""
        latest: dict[tuple[str, str], Result] = {}
        for result in self.recording.load_results():
            if self._cancelled:
                return
            if kind_of(result.data):
                latest[result.service, result.name] = result
        names = {stream.info.run: name for name, stream in self.streams.items()}
        for key, result in latest.items():
            self._keep(result)
            data = self.results[key].data if key in self.results else None
            if data is None or not data["settings"]:  # not from a `peth`
                continue
            try:
                settings = PethSettings.from_published(data["settings"])
                self._set_peth(result.service, PethState(names[data["run"]], settings))
            except Exception as error:
                self._skip(f"the settings in {name_of(*key)}", repr(error))

    def analyse(self, peth: PethState) -> PethResult:
        """Analyse it as `rigstream peth PATH` does, but write nothing. This is slow."""

        def progress(done: float) -> None:
            self.progress = done
            if self._cancelled:
                raise RigstreamError("the analysis was cancelled")

        where = {"path": self.recording.path, "stream": peth.stream, "rate": self._rate}
        settings = peth.settings.model_copy(update=where | dict.fromkeys(("out", "csv", "figure")))
        derived = _Derived(Path(self._scratch.name))
        self.progress, self._cancelled = 0.0, False
        try:
            data = analyse_file(settings, progress, derived)
        finally:
            self.progress = None
        own = {f"{OWN}_{each.name.removeprefix('peth_')}": each for each in derived.streams()}
        if own or len(self.traces) > len(self.streams):
            self.traces = self._traces_of(self.streams | own)
        self._keep(Result(OWN, PETH_RESULT, dict(data)))
        self._set_peth(OWN, peth._replace(settings=settings))
        return data

    def _traces_of(self, streams: dict[str, Stream]) -> dict[str, Traces]:
        # A derived stream has its parent's seconds, so each shows the other's events.
        by_run: dict[str, Lanes] = {}
        traces: dict[str, Traces] = {}
        for name, stream in streams.items():
            info = stream.info
            source = info.metadata.get("derived_from") if not info.parent else None
            lanes = by_run.get(info.parent) or (traces[source].lanes if source in traces else None)
            lanes = lanes or Lanes(info.start / info.rate)
            if info.run:
                by_run[info.run] = lanes
            for event in stream.records:
                lanes.add(event)
            traces[name] = StoredTraces(stream, lanes)
        return traces


class _Derived:
    """Keeps the dF/F and the like that an analysis publishes, on disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._runs: dict[str, tuple[StreamInfo, list[list[int]]]] = {}  # start, stop, first byte
        self._events: list[Event] = []

    def __call__(self, item: Block | Event | Result) -> None:
        if isinstance(item, Event):
            self._events.append(item)
        elif isinstance(item, Block):
            _, pieces = self._runs.setdefault(item.info.run, (item.info, []))
            with (self._folder / item.info.run).open("ab") as file:
                if not pieces or pieces[-1][1] != item.start:
                    pieces.append([item.start, item.start, file.tell()])
                file.write(item.data.astype(item.info.sample_type).tobytes())
            pieces[-1][1] = item.stop

    def streams(self) -> list[Stream]:
        return [
            Stream.of(
                info,
                [Segment(start, stop, self._rows(info, byte)) for start, stop, byte in pieces],
                (event for event in self._events if event.info.run == run),
            )
            for run, (info, pieces) in self._runs.items()
        ]

    def _rows(self, info: StreamInfo, byte: int) -> Rows:
        return file_rows(self._folder / info.run, info.sample_type, len(info.channels), byte)
