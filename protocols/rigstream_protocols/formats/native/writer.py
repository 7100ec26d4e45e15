"""Writing a recording's folder. Nothing that is already on disk is ever overwritten."""

import json
from contextlib import ExitStack
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

from rigstream_protocols.formats.disk import (
    AppendFile,
    replace_file,
    safe_name,
    sync_folder,
    try_lock,
)
from rigstream_protocols.formats.native import layout, records
from rigstream_protocols.formats.native.companion import Companion, plan_companion
from rigstream_protocols.formats.native.reader import read_folder, stream_folder
from rigstream_protocols.formats.native.stream_writer import StreamWriter
from rigstream_protocols.formats.stream import Stream
from rigstream_protocols.names import unused
from rigstream_protocols.version import __version__
from rigstream_protocols.wire.description import StreamInfo
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.values import Block, Event, Gap, Result


def timestamp() -> str:
    return datetime.now().astimezone().isoformat(timespec="milliseconds")


class _ResultsFile:
    def __init__(self, path: Path) -> None:
        path.parent.mkdir(exist_ok=True)
        found = records.survey_frames(path)
        self.count = len(found.good)
        self.seq: int = max((each["seq"] for each in found.good), default=0)
        self.file = AppendFile(path, found.whole_bytes)

    def add(self, result: Result) -> None:
        fields = {"seq": result.seq, "clock": result.clock, "name": result.name}
        self._write(fields | {"interim": result.interim, "data": result.data})

    def pass_over(self, result: Result) -> None:
        """Keep only its number, or a resumed recorder would take it for lost."""
        self._write({"seq": result.seq})

    def _write(self, fields: Fields) -> None:
        self.file.write(records.frame(fields))
        self.count, self.seq = self.count + 1, max(self.seq, fields["seq"])


class RecordingWriter:
    """Belongs to one thread at a time."""

    def __init__(self, folder: Path, description: Fields, lock: BinaryIO | None) -> None:
        self.folder, self.description = folder, description
        self._lock = lock
        self._changed = False
        self._interim: dict[tuple[str, str], Result] = {}
        self.streams = {  # by run
            entry["run"]: StreamWriter(stream_folder(folder, entry), StreamInfo.from_fields(entry))
            for entry in description["streams"]
        }
        self.results = {
            entry["service"]: _ResultsFile(layout.inside(folder, layout.RESULTS, entry["file"]))
            for entry in description["results"]
        }
        for gap in description["gaps"]:
            self._pass_over(Gap(**gap))
        self._companions: dict[str, Companion] = {}
        if boards := [entry for entry in description["streams"] if entry.get("board_file")]:
            stored = read_folder(folder).streams
            for entry in boards:
                self._accompany(entry, stored[entry["name"]])

    @classmethod
    def create(cls, parent: Path, details: Fields) -> "RecordingWriter":
        """A new folder inside `parent`, named by the time and the subject."""
        parent.mkdir(parents=True, exist_ok=True)
        name = datetime.now().strftime("%Y-%m-%d_%H%M%S")
        if details.get("subject"):
            name += "_" + safe_name(details["subject"])
        taken: set[str] = set()
        while True:
            folder = parent / unused(name, taken)
            try:
                folder.mkdir()
                break
            except FileExistsError:
                taken.add(folder.name)
        sync_folder(parent)
        description = {
            "format": layout.FORMAT,
            "version": layout.VERSION,
            "software": f"rigstream {__version__}",
            "started": timestamp(),
            "ended": None,
            "subject": None,
            **details,
            **{key: [] for key in ("notes", "changes", "gaps", "streams", "results")},
        }
        writer = cls(folder, description, try_lock(folder / layout.LOCK))
        try:
            writer._save_description()
        except OSError:
            writer.abandon()
            raise
        return writer

    @classmethod
    def reopen(cls, folder: Path) -> "RecordingWriter | None":
        """Continue a recording that was never closed. None while its recorder still lives."""
        lock = try_lock(folder / layout.LOCK)
        if lock is None:
            return None
        description, _ = layout.read_description(folder)
        if description["ended"] is not None:
            lock.close()
            return None
        return cls(folder, description, lock)

    def add_stream(self, info: StreamInfo, first_sample: int) -> None:
        if info.run in self.streams:
            return
        entries = self.description["streams"]
        name = unused(info.name, [entry["name"] for entry in entries])
        entry = replace(info, name=name, start=first_sample).to_fields() | {
            "source_name": info.name,
            "started": timestamp(),
            "folder": _free_file_name(name, [entry["folder"] for entry in entries]),
        }
        if (board_file := plan_companion(entry, self.description)) is not None:
            entry["board_file"] = board_file
        entries.append(entry)
        self._save_description()  # first, so that no sample is ever on disk undescribed
        folder = stream_folder(self.folder, entry)
        self.streams[info.run] = StreamWriter(folder, StreamInfo.from_fields(entry))
        if board_file is not None:
            self._accompany(entry)

    def add(self, item: Block | Event | Result | Gap) -> None:
        if isinstance(item, Block):
            self.streams[item.info.run].block(item)
        elif isinstance(item, Event):
            self.streams[item.info.run].event(item)
        elif isinstance(item, Gap):
            self._add_gap(item)
        else:
            self._add_result(item)
        if isinstance(item, Block | Event) and item.info.run in self._companions:
            self._companions[item.info.run].add(item)

    def describe(self, **fields: Any) -> None:
        self.description |= fields
        self._changed = True

    def append(self, key: str, entry: Fields) -> None:
        """Add to one of the description's lists."""
        self.description[key].append(entry)
        self._changed = True

    def sync(self) -> None:
        for stream in self.streams.values():
            stream.sync()
        for companion in self._companions.values():
            companion.sync()
        for results in self.results.values():
            results.file.sync()
        if self._changed:
            self._save_description()

    def close(self) -> None:
        """Seal the last checksums and note the totals. A recording opens without this, too."""
        try:
            for result in self._interim.values():
                self._results_file(result.service).add(result)
            for entry in self.description["streams"]:
                stream = self.streams[entry["run"]]
                stream.finish()
                if entry["run"] in self._companions:
                    self._companions[entry["run"]].finish(stream.position)
                entry |= {"stop": stream.position, "events": stream.events, "log": stream.log_lines}
            for entry in self.description["results"]:
                entry["count"] = self.results[entry["service"]].count
            self.describe(ended=timestamp())
            self.sync()
        finally:
            self.abandon()
        (self.folder / layout.LOCK).unlink(missing_ok=True)

    def abandon(self) -> None:
        """Let go of the files, leaving the recording unclosed."""
        with ExitStack() as files:
            if self._lock is not None:
                files.callback(self._lock.close)
            for stream in self.streams.values():
                files.callback(stream.close)
            for companion in self._companions.values():
                files.callback(companion.close)
            for results in self.results.values():
                files.callback(results.file.close)

    def _accompany(self, entry: Fields, stored: Stream | None = None) -> None:
        companion = Companion(self.folder, entry, self.description, self.describe, stored)
        self._companions[entry["run"]] = companion

    def _add_result(self, result: Result) -> None:
        results = self._results_file(result.service)
        self._interim.pop((result.service, result.name), None)
        if result.interim:
            self._interim[result.service, result.name] = result
        if result.seq > results.seq:
            (results.pass_over if result.interim else results.add)(result)

    def _add_gap(self, gap: Gap) -> None:
        if gap.kind == "samples":
            start = max(gap.start, self.streams[gap.run].position)
            gap = replace(gap, start=start, count=gap.stop - start)
        if gap.count > 0:
            self.append("gaps", asdict(gap))
            self._pass_over(gap)
            if gap.kind != "samples":  # unlike lost samples, these leave no trace in other files
                self._save_description()

    def _pass_over(self, gap: Gap) -> None:
        if gap.kind == "samples":
            stream = self.streams[gap.run]
            stream.position = max(stream.position, gap.stop)

    def _results_file(self, service: str) -> _ResultsFile:
        if service not in self.results:
            entries = self.description["results"]
            stems = [entry["file"].removesuffix(".bin") for entry in entries]
            entries.append({"service": service, "file": _free_file_name(service, stems) + ".bin"})
            self._save_description()
            self.results[service] = _ResultsFile(self.folder / layout.RESULTS / entries[-1]["file"])
        return self.results[service]

    def _save_description(self) -> None:
        text = json.dumps(self.description, indent=1, ensure_ascii=False, default=repr) + "\n"
        for name in layout.DESCRIPTIONS:
            replace_file(self.folder / name, text.encode(errors="backslashreplace"))
        self._changed = False


def _free_file_name(text: str, taken: list[str]) -> str:
    """In lower case, because Windows and macOS do not tell cases apart."""
    return unused(safe_name(text).lower(), taken)
