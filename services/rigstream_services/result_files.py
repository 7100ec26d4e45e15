"""Writing the files of one result, so that one that cannot be written does not cost the others."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from rigstream_protocols.errors import RigstreamError


class Written(NamedTuple):
    """The files that were written, and a phrase for each that was not."""

    paths: list[Path]
    failures: list[str]

    @property
    def problem(self) -> str | None:
        """The failures in one line, which also names what was saved."""
        if not self.failures:
            return None
        saved = [f"written: {', '.join(map(str, self.paths))}"] if self.paths else []
        return "; ".join(self.failures + saved)

    def check(self) -> None:
        """Raise an error if any file was not written."""
        if self.problem is not None:
            raise RigstreamError(self.problem)


def write_each(writers: Mapping[Path, Callable[[Path], object]]) -> Written:
    """Call every writer with its path, whatever became of those before it."""
    written = Written([], [])
    for path, write in writers.items():
        try:
            write(path)
        except Exception as error:  # a figure can fail in more ways than a disk
            why = error.strerror if isinstance(error, OSError) else None
            written.failures.append(f"cannot write {path}: {why or repr(error)}")
        else:
            written.paths.append(path)
    return written
