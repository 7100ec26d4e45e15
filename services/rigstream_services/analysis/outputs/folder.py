"""A folder of results. It is whole exactly when it has a summary, which is written last."""

import contextlib
import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.disk import replace_file, safe_name
from rigstream_protocols.formats.tables.writing import write_columns
from rigstream_protocols.names import unused
from rigstream_protocols.textfiles import read_json
from rigstream_protocols.version import __version__
from rigstream_services.analysis.finding import MARK
from rigstream_services.analysis.settings import Method
from rigstream_services.analysis.summary import FolderSummary, RecordingSummary

SUMMARY, REPORT, TRACES = "summary.json", "report.html", "traces.h5"


def fingerprint(method: Method, inputs: object) -> str:
    """Digest all that decides some results. Results with the same digest are up to date."""
    return hashlib.sha256(
        ascii([__version__, method.model_dump_json(), inputs]).encode()
    ).hexdigest()


def earlier_summary(folder: Path) -> FolderSummary | None:
    """Read a folder's summary, if it has one and every file that it lists is still there."""
    with contextlib.suppress(FormatError, KeyError, TypeError):
        summary = read_summary(folder)
        if all((folder / name).is_file() for name in summary["files"]):
            return summary
    return None


def read_summary(folder: Path) -> RecordingSummary:
    """Read the summary that an analysis wrote in this folder."""
    return cast(RecordingSummary, read_json(folder / SUMMARY))


class ResultFolder:
    """A folder that is being filled. Opening it removes an earlier run's files, and no others."""

    def __init__(self, path: Path) -> None:
        self.path, self._files, self._stems = path, list[str](), set[str]()
        path.mkdir(parents=True, exist_ok=True)
        mark = path / MARK
        for name in [SUMMARY, *(mark.read_text("utf-8").splitlines() if mark.exists() else [])]:
            if (path / name).resolve().is_relative_to(path.resolve()) and (path / name).is_file():
                (path / name).unlink()
        mark.write_text("")

    def file(self, name: str) -> Path:
        """List a file as one of the results, and return the path to write it to."""
        self._files.append(name)
        with (self.path / MARK).open("a", encoding="utf-8") as mark:
            mark.write(f"{name}\n")
        (self.path / name).parent.mkdir(exist_ok=True)
        return self.path / name

    def stem(self, *words: str) -> str:
        """Make an unused file name of the user's words."""
        wanted = "_".join(safe_name(word)[:30] for word in words)
        self._stems.add(lower := unused(wanted.lower(), self._stems))
        return wanted + lower[len(wanted.lower()) :]

    def table(self, name: str, blocks: Sequence[Mapping[str, object]]) -> None:
        """Write a CSV file, unless it would have no rows."""
        if blocks:
            write_columns(self.file(f"{name}.csv"), blocks)

    def finish(self, summary: FolderSummary, fingerprint: str) -> None:
        """Write the summary, which marks the folder as whole."""
        whole: FolderSummary = {**summary, "fingerprint": fingerprint, "files": self._files}
        text = json.dumps(whole, indent=1, allow_nan=False)
        replace_file(self.path / SUMMARY, text.encode())
