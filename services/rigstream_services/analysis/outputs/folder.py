"""A folder of results. It is whole exactly when it has a summary, which is written last."""

import contextlib
import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from rigstream_protocols.errors import FormatError
from rigstream_protocols.formats.disk import replace_file, safe_name
from rigstream_protocols.formats.tables.writing import write_columns
from rigstream_protocols.names import unused
from rigstream_protocols.textfiles import read_json
from rigstream_protocols.version import __version__
from rigstream_protocols.wire.fields import Fields
from rigstream_services.analysis.finding import MARK
from rigstream_services.analysis.settings import Method

SUMMARY, REPORT, TRACES = "summary.json", "report.html", "traces.h5"


def fingerprint(method: Method, inputs: object) -> str:
    """Results that have the same one need not be made again."""
    return hashlib.sha256(
        ascii([__version__, method.model_dump_json(), inputs]).encode()
    ).hexdigest()


def earlier_summary(folder: Path) -> Fields | None:
    """None unless every file that it lists is still there."""
    with contextlib.suppress(FormatError, KeyError, TypeError):
        summary = read_json(folder / SUMMARY)
        if all((folder / name).is_file() for name in summary["files"]):
            return summary
    return None


class ResultFolder:
    """It begins by removing an earlier run's files, and nothing else."""

    def __init__(self, path: Path) -> None:
        self.path, self._files, self._stems = path, list[str](), set[str]()
        path.mkdir(parents=True, exist_ok=True)
        mark = path / MARK
        for name in [SUMMARY, *(mark.read_text("utf-8").splitlines() if mark.exists() else [])]:
            if (path / name).resolve().is_relative_to(path.resolve()) and (path / name).is_file():
                (path / name).unlink()
        mark.write_text("")

    def file(self, name: str) -> Path:
        self._files.append(name)
        with (self.path / MARK).open("a", encoding="utf-8") as mark:
            mark.write(f"{name}\n")
        (self.path / name).parent.mkdir(exist_ok=True)
        return self.path / name

    def stem(self, *words: str) -> str:
        """A new file name made of the user's words."""
        wanted = "_".join(safe_name(word)[:30] for word in words)
        self._stems.add(lower := unused(wanted.lower(), self._stems))
        return wanted + lower[len(wanted.lower()) :]

    def table(self, name: str, blocks: Sequence[Mapping[str, object]]) -> None:
        if blocks:
            write_columns(self.file(f"{name}.csv"), blocks)

    def finish(self, summary: Fields) -> None:
        text = json.dumps(summary | {"files": self._files}, indent=1, allow_nan=False)
        replace_file(self.path / SUMMARY, text.encode())
