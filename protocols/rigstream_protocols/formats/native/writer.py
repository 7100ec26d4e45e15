"""Writing a recording's folder. Nothing that is already on disk is ever overwritten."""

import itertools
import shutil
from collections import Counter
from collections.abc import Container
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from typing import BinaryIO, Unpack, cast

from rigstream_protocols.formats.disk import AppendFile, safe_name, sync_folder, try_lock
from rigstream_protocols.formats.model.bad_signal import BadSamples
from rigstream_protocols.formats.model.stream import Stream
from rigstream_protocols.formats.native import layout, records
from rigstream_protocols.formats.native.companion import CompanionFile, plan_companion
from rigstream_protocols.formats.native.description import DescriptionWriter
from rigstream_protocols.formats.native.parts import NEXT_PART, NextPartFile, next_part
from rigstream_protocols.formats.native.reader import gap_of, read_folder
from rigstream_protocols.formats.native.schema import (
    Description,
    GapEntry,
    OtherPart,
    ResultRecord,
    StreamEntry,
)
from rigstream_protocols.formats.native.stream_writer import StreamWriter
from rigstream_protocols.names import unused
from rigstream_protocols.version import __version__
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import typed
from rigstream_protocols.wire.values import Block, Event, Gap, Result


def timestamp() -> str:
    """Return the local time, with its zone, as a description holds it."""
    return datetime.now().astimezone().isoformat(timespec="milliseconds")


class _ResultsFile:
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(exist_ok=True)
        found = records.survey_frames(path)
        self.count = len(found.good)
        self.seq: int = max((each["seq"] for each in found.good), default=0)
        self.file = AppendFile(path, found.whole_bytes)

    def add(self, result: Result) -> None:
        first = ResultRecord(seq=result.seq, clock=result.clock, name=result.name)
        self._write({**first, "interim": result.interim, "data": result.data})

    def add_number(self, result: Result) -> None:
        """Keep only its number, or a resumed recorder would take it for lost."""
        self._write({"seq": result.seq})

    def _write(self, fields: ResultRecord) -> None:
        self.file.write(records.frame(fields))
        self.count, self.seq = self.count + 1, max(self.seq, fields["seq"])


def folder_name(subject: str | None) -> str:
    """Name a recording that begins now."""
    name = datetime.now().strftime("%Y-%m-%d_%H%M%S")
    return f"{name}_{safe_name(subject)}" if subject else name


class RecordingWriter:
    """Writes one folder, from one thread at a time. Only the latest runs keep their files open."""

    def __init__(self, folder: Path, description: Description, lock: BinaryIO | None) -> None:
        self.folder, self.description = folder, description
        self.streams: dict[str, StreamWriter] = {}  # by run
        self.results: dict[str, _ResultsFile] = {}
        self._companions: dict[str, CompanionFile] = {}
        self._interim: dict[tuple[str, str], Result] = {}
        self._latest: dict[str, str] = {}  # each source's run
        self._open: set[str] = set()  # the runs that may have files open
        self._run_counts = Counter[str]()  # by source
        self._names, self._folders, self._board_files = set[str](), set[str](), set[str]()
        with ExitStack() as files:
            if lock is not None:
                files.enter_context(lock)
            self._next_part = files.enter_context(closing(NextPartFile(folder)))
            self._saved = files.enter_context(closing(DescriptionWriter(folder, description)))
            files.callback(self._close_data_files)
            self._resume_files()
            self._files = files.pop_all()

    @classmethod
    def create(
        cls, parent: Path, details: Description, name: str | None = None
    ) -> "RecordingWriter":
        """Make a new folder inside `parent`, by default named by the time and the subject."""
        parent.mkdir(parents=True, exist_ok=True)
        name = name or folder_name(details.get("subject"))
        taken: set[str] = set()
        while True:
            folder = parent / unused(name, taken)
            try:
                folder.mkdir()
                break
            except FileExistsError:
                taken.add(folder.name)
        sync_folder(parent)
        description: Description = {
            "format": layout.FORMAT,
            "version": layout.WHOLE_VERSION,
            "software": f"rigstream {__version__}",
            "started": timestamp(),
            "ended": None,
            "subject": None,
            **details,
            "notes": details.get("notes", []),
            "changes": details.get("changes", []),
            "gaps": [],
            "streams": [],
            "results": [],
        }
        try:
            with ExitStack() as undo:
                writer = cls(folder, description, try_lock(folder / layout.LOCK))
                undo.callback(writer.abandon)
                writer.describe()
                writer._saved.save()
                undo.pop_all()
        except OSError:
            shutil.rmtree(folder, ignore_errors=True)  # it is ours, and holds nothing yet
            raise
        return writer

    @classmethod
    def reopen(cls, folder: Path) -> "RecordingWriter | None":
        """Continue a recording that was never closed, or return None if its recorder lives."""
        lock = try_lock(folder / layout.LOCK)
        if lock is None:
            return None
        description, _ = layout.read_description(folder)
        if description["ended"] is not None or next_part(folder) is not None:
            lock.close()
            return None
        return cls(folder, description, lock)

    def add_stream(self, info: StreamInfo, first_sample: int, started: str | None = None) -> None:
        """Begin a run of a stream. `started` is the time of its first sample, if not now."""
        if info.run in self.streams:
            return
        name = info.name
        if name in self._names:  # counting up from 2 would take longer with every run
            number = self._run_counts[info.name]
            names = (f"{info.name}_{n}" for n in itertools.count(max(number + 1, 2)))
            name = next(each for each in names if each not in self._names)
        entry = cast(StreamEntry, replace(info, name=name, start=first_sample).to_fields())
        entry |= {
            "source_name": info.name,
            "started": started or timestamp(),
            "folder": _free_file_name(name, self._folders),
        }
        if (board_file := plan_companion(entry, self.description, self._board_files)) is not None:
            entry["board_file"] = board_file
        self.describe(streams=[entry])
        self._saved.save()  # first, so that no sample is ever on disk undescribed
        self._open_stream(entry)

    def add(self, item: Block | Event | Result | Gap | BadSamples) -> None:
        """Append an item to the file that it belongs in."""
        if isinstance(item, Gap):
            self._add_gap(item)
        elif isinstance(item, Result):
            self._add_result(item)
        else:
            if (run := item.info.run) not in self._open:  # an event may come after its run
                self._release_earlier_runs()
                self._open.add(run)
            if isinstance(item, BadSamples):
                self.streams[run].bad_samples(item)
                return
            if isinstance(item, Block):
                self.streams[run].block(item)
            else:
                self.streams[run].event(item)
            if run in self._companions:
                self._companions[run].add(item)

    def describe(self, **fields: Unpack[Description]) -> None:
        """Merge these into the description. Entries of its lists are added to them."""
        self._saved.change(**fields)

    def sync(self) -> None:
        """Put all that was added on the disk, in this folder, or else raise."""
        for run in self._open:
            self.streams[run].sync()
            self.streams[run].check_in_place()
            if run in self._companions:
                self._companions[run].sync()
        for results in self.results.values():
            results.file.sync()
            results.file.check_in_place()
        self._next_part.check_in_place()
        self._saved.check_in_place()
        self._saved.save()

    def close(self) -> None:
        """Log the last checksums and note the totals. A recording opens without this, too.

        If it fails, `name_next_part` still works, and `abandon` must follow.
        """
        for result in self._interim.values():
            self._results_file(result.service).add(result)
        self.sync()
        for run, stream in self.streams.items():
            stream.finish()
            stream.close()
            if run in self._companions:
                self._companions[run].finish(stream.position)
            stop, events, log = stream.position, stream.events, stream.log_lines
            self.describe(streams=[{"run": run, "stop": stop, "events": events, "log": log}])
        for service, results in self.results.items():
            self.describe(results=[{"service": service, "count": results.count}])
        self.describe(ended=timestamp())
        self._saved.finish()
        self.abandon()
        for name in (NEXT_PART, layout.LOCK):
            (self.folder / name).unlink(missing_ok=True)

    def name_next_part(self, part: OtherPart) -> None:
        """Say where the recording goes on. It can then no longer be resumed here."""
        self._next_part.write(part)

    def abandon(self) -> None:
        """Let go of the files, leaving the recording unclosed."""
        self._files.close()

    def _close_data_files(self) -> None:
        with ExitStack() as files:
            for run in self._open:
                files.callback(self.streams[run].close)
                if run in self._companions:
                    files.callback(self._companions[run].close)
            for results in self.results.values():
                files.callback(results.file.close)

    def _resume_files(self) -> None:
        """Go on from whatever the folder holds already."""
        entries = self.description["streams"]
        has_boards = any(entry.get("board_file") for entry in entries)
        stored = read_folder(self.folder).streams if has_boards else None
        for entry in entries:
            self._open_stream(entry, stored[entry["name"]] if stored else None)
        for results in self.description["results"]:
            self.results[results["service"]] = _ResultsFile(
                layout.results_path(self.folder, results)
            )
        for gap in self.description["gaps"]:
            self._skip_gap(gap_of(gap))

    def _open_stream(self, entry: StreamEntry, stored: Stream | None = None) -> None:
        run, source = entry["run"], entry["source_name"]
        self._latest[source] = run
        self._release_earlier_runs()
        place = layout.stream_folder(self.folder, entry)
        self.streams[run] = StreamWriter(place, StreamInfo.from_fields(entry))
        self._open.add(run)
        self._run_counts[source] += 1
        self._names.add(entry["name"])
        self._folders.add(entry["folder"])
        if board_file := entry.get("board_file"):
            self._board_files.add(Path(board_file["name"]).stem.lower())

            def note(error: str | None) -> None:
                self.describe(streams=[{"run": run, "board_file": {"error": error}}])

            self._companions[run] = CompanionFile(
                self.folder, entry, self.description, note, stored
            )

    def _release_earlier_runs(self) -> None:
        for run in self._open - set(self._latest.values()):
            self.streams[run].check_in_place()
            self.streams[run].finish()
            self.streams[run].close()
            if run in self._companions:
                self._companions[run].release()
            self._open.remove(run)

    def _add_result(self, result: Result) -> None:
        results = self._results_file(result.service)
        self._interim.pop((result.service, result.name), None)
        if result.interim:
            self._interim[result.service, result.name] = result
        if result.seq > results.seq:
            (results.add_number if result.interim else results.add)(result)

    def _add_gap(self, gap: Gap) -> None:
        if gap.kind == "samples":
            start = max(gap.start, self.streams[gap.run].position)
            gap = replace(gap, start=start, count=gap.stop - start)
        if gap.count > 0:
            self.describe(gaps=[typed(asdict(gap), GapEntry)])
            self._skip_gap(gap)
            if gap.kind != "samples":  # unlike lost samples, these leave no trace in other files
                self._saved.save()

    def _skip_gap(self, gap: Gap) -> None:
        if gap.kind == "samples":
            stream = self.streams[gap.run]
            stream.position = max(stream.position, gap.stop)

    def _results_file(self, service: str) -> _ResultsFile:
        if service not in self.results:
            stems = [entry["file"].removesuffix(".bin") for entry in self.description["results"]]
            name = _free_file_name(service, stems) + ".bin"
            self.describe(results=[{"service": service, "file": name}])
            self._saved.save()
            self.results[service] = _ResultsFile(self.folder / layout.RESULTS / name)
        return self.results[service]


def _free_file_name(text: str, taken: Container[str]) -> str:
    # In lower case, because Windows and macOS do not tell cases apart.
    return unused(safe_name(text).lower(), taken)
